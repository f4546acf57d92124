//! Creates, updates and deletes, and what all writes share: If-Match and Idempotency-Key.

use std::time::Duration;

use poem::http::{Method, StatusCode, header};
use poem::{Body, Response};
use tokio_postgres::Row;

use super::catalog::Resource;
use super::exchange::Exchange;
use super::field::{Purpose, Values, read_body};
use super::read::{OUTCOME, matches_tag, noted_record, record, record_response, record_tag, set_header};
use super::upload::Upload;
use super::{key, modify};
use crate::db::{Access, Failure, Query, retrying};
use crate::error::{Problem, Result};
use crate::wire::{BASE_PATH, json_response};

const LONGEST_KEY: usize = 255;

/// A write, ready to run.
pub struct Change<'a> {
    pub statements: Vec<Query>,
    /// Where the policies ask all that admission would: the same write and its answer, to try first.
    pub unadmitted: Option<Vec<Query>>,
    pub answer: Answer<'a>,
    pub creates: bool,
    /// The resource of the path's `{id}`, whose record If-Match is about.
    pub subject: Option<&'a Resource>,
    /// What was asked for, to tell a repeat from another request under the same Idempotency-Key.
    pub input: String,
    pub upload: Option<Upload>,
    /// In place of the usual statement timeout.
    pub timeout: Option<Duration>,
}

impl<'a> Change<'a> {
    pub fn new(answer: Answer<'a>) -> Self {
        Self {
            statements: Vec::new(),
            unadmitted: None,
            answer,
            creates: false,
            subject: None,
            input: String::new(),
            upload: None,
            timeout: None,
        }
    }
}

#[derive(Clone, Copy)]
pub enum Answer<'a> {
    Nothing,
    /// The record that the path names.
    Subject(&'a Resource),
    /// The record that the statements insert.
    Inserted(&'a Resource),
    /// The record whose key the statements leave in `fence.outcome`.
    Record(&'a Resource),
    /// The JSON that the statements leave in `fence.outcome`.
    Json,
    /// As `Json`, and never stored for a repeat.
    Secret,
}

pub async fn create(exchange: &Exchange<'_>, resource: &Resource, body: Body) -> Result<Response> {
    let values = read_body(&resource.columns, Purpose::Create, &exchange.read_fields(body).await?)?;
    let input = describe(&values);
    let insert = modify::insert(resource, values.clone());
    let unadmitted = resource.is_gated.then(|| match resource.is_final_when_inserted {
        true => vec![modify::insert_returning(resource, values)],
        false => vec![insert.clone(), noted_record(resource, &resource.noted_key())],
    });
    let change = Change { statements: vec![insert], creates: true, input, ..Change::new(Answer::Inserted(resource)) };
    apply(exchange, Change { unadmitted, ..change }).await
}

pub async fn update(exchange: &Exchange<'_>, resource: &Resource, body: Body) -> Result<Response> {
    let mut values = read_body(&resource.columns, Purpose::Update, &exchange.read_fields(body).await?)?;
    let key = exchange.key(&resource.key());
    // A record may be sent back as it was read, but its key stays.
    for (field, part) in resource.key().into_iter().zip(&key.0) {
        let sent = values.extract_if(.., |(sent, _)| sent.column == field.column).next();
        if part.is_some() && sent.is_some_and(|(_, value)| value != *part) {
            return Err(Problem::invalid("unwritable_field", &field.name, "is part of the key, and cannot be changed"));
        }
    }
    let statements = modify::update(resource, &key, &values, resource.may_skip.update);
    // With nothing to change, no policy would ask for the permission.
    let unadmitted = (resource.is_gated && !values.is_empty())
        .then(|| [modify::update(resource, &key, &values, false), vec![record(resource, &key)]].concat());
    apply(
        exchange,
        Change { statements, unadmitted, subject: Some(resource), ..Change::new(Answer::Subject(resource)) },
    )
    .await
}

pub async fn delete(exchange: &Exchange<'_>, resource: &Resource) -> Result<Response> {
    exchange.expect_no_query()?;
    let statements = modify::delete(resource, &exchange.key(&resource.key()));
    apply(exchange, Change { statements, subject: Some(resource), ..Change::new(Answer::Nothing) }).await
}

pub fn describe(values: &Values) -> String {
    let digests = values
        .iter()
        .map(|(field, value)| (&field.name, value.as_ref().map(|value| crate::secret::digest(value.as_bytes()))));
    serde_json::json!(digests.collect::<Vec<_>>()).to_string()
}

pub async fn apply(exchange: &Exchange<'_>, change: Change<'_>) -> Result<Response> {
    let claim = claim(exchange, &change)?;
    let version = exchange
        .request
        .headers()
        .get(header::IF_MATCH)
        .map(|tags| tags.to_str().unwrap_or_default())
        .zip(change.subject);
    let answer = match change.answer {
        Answer::Nothing => Query::new("select where false"),
        Answer::Subject(resource) => record(resource, &exchange.key(&resource.key())),
        Answer::Inserted(resource) => noted_record(resource, &resource.noted_key()),
        Answer::Record(resource) => noted_record(resource, &resource.key()),
        Answer::Json | Answer::Secret => Query::new(format!("select coalesce({OUTCOME}, 'null')")),
    };
    if claim.is_none() && version.is_none() && change.upload.is_none() && change.timeout.is_none() {
        if let Some(queries) = &change.unadmitted {
            match exchange.run(Access::Write, queries).await {
                // It was undone. The long way says why, or succeeds for a writer who may not read the record.
                Err(problem) if problem.status.is_client_error() => {}
                outcome => return Ok(respond(exchange, &change, &outcome?)),
            }
        }
        let rows =
            exchange.run(Access::Write, &[&[exchange.admit()], &change.statements[..], &[answer]].concat()).await?;
        return Ok(respond(exchange, &change, &rows));
    }

    let outcome = retrying(|| apply_guarded(exchange, &change, claim.as_ref(), version, &answer)).await;
    outcome.map_err(|failure| exchange.explain(failure))?
}

/// A write that needs a transaction in hand: for its Idempotency-Key, its If-Match, its file or its timeout.
async fn apply_guarded(
    exchange: &Exchange<'_>,
    change: &Change<'_>,
    claim: Option<&Query>,
    version: Option<(&str, &Resource)>,
    answer: &Query,
) -> Result<Result<Response>, Failure> {
    let mut transaction =
        exchange.begin(if version.is_some() { Access::WriteUnlessChanged } else { Access::Write }).await?;
    if let Some(timeout) = change.timeout {
        transaction.set_statement_timeout(timeout);
    }
    let mut queries = change.statements.clone();
    if claim.is_none() && version.is_none() {
        queries.insert(0, exchange.admit());
    }

    if let Some(claim) = claim {
        let claimed = transaction.run(&[exchange.admit(), claim.clone()]).await?.pop().ok_or(Failure::NoRow)?;
        if claimed.get(0) {
            if matches!(change.answer, Answer::Secret) {
                transaction.roll_back().await;
                let detail = "This request was carried out already, and its secret is shown only once.";
                return Ok(Err(Problem::new(StatusCode::CONFLICT, "already_issued", detail)));
            }
            // A record is read afresh, so a repeat shows nothing that the caller may no longer see.
            let restore = Query::new("select set_config('fence.outcome', $1, true)")
                .with_optional(claimed.get::<_, Option<&str>>(1));
            let mut response = respond(exchange, change, &transaction.commit(&[restore, answer.clone()]).await?);
            set_header(&mut response, "idempotent-replayed", "true");
            return Ok(Ok(response));
        }
        if matches!(change.answer, Answer::Inserted(_) | Answer::Record(_) | Answer::Json) {
            queries.push(Query::new(format!("select fence.settle_request({OUTCOME})")));
        }
    }
    if let Some((tags, subject)) = version {
        let current = transaction.run(&[exchange.admit(), record(subject, &exchange.key(&subject.key()))]).await?;
        if !current.first().is_some_and(|current| matches_tag(tags, &record_tag(subject, current))) {
            transaction.roll_back().await;
            let stale = Problem::new(
                StatusCode::PRECONDITION_FAILED,
                "stale_version",
                "The record has changed. Read it again.",
            );
            return Ok(Err(if current.is_empty() { Problem::unseen() } else { stale.at("If-Match") }));
        }
    }
    if let (Some(upload), Answer::Inserted(resource)) = (&change.upload, change.answer) {
        transaction.run(&std::mem::take(&mut queries)).await?;
        upload.store(&mut transaction, resource).await?;
    }
    queries.push(answer.clone());
    Ok(Ok(respond(exchange, change, &transaction.commit(&queries).await?)))
}

fn claim(exchange: &Exchange<'_>, change: &Change<'_>) -> Result<Option<Query>> {
    let request = exchange.request;
    let Some(key) = request.headers().get("idempotency-key").filter(|_| request.method() == Method::POST) else {
        return Ok(None);
    };
    let Some(key) = key.to_str().ok().filter(|key| (1..=LONGEST_KEY).contains(&key.len())) else {
        return Err(Problem::invalid(
            "invalid_header",
            "Idempotency-Key",
            format!("must have from 1 to {LONGEST_KEY} ASCII characters"),
        ));
    };
    let fingerprint = crate::secret::digest(format!("{} {}", request.uri().path(), change.input).as_bytes());
    Ok(Some(Query::new("select is_repeat, outcome from fence.claim_request($1, $2)").with(key).with(fingerprint)))
}

fn respond(exchange: &Exchange<'_>, change: &Change<'_>, rows: &[Row]) -> Response {
    let status = if change.creates { StatusCode::CREATED } else { StatusCode::OK };
    match (change.answer, rows.first()) {
        // A write may take its own record out of the writer's sight.
        (Answer::Nothing, _) | (_, None) => StatusCode::NO_CONTENT.into(),
        (Answer::Json | Answer::Secret, Some(row)) => json_response(status, row.get(0)),
        (Answer::Subject(resource) | Answer::Inserted(resource) | Answer::Record(resource), Some(row)) => {
            let mut response = record_response(status, resource, row, exchange.bigints);
            let parts: Option<Vec<&str>> = (0..resource.key().len()).map(|part| row.get(part)).collect();
            if let Some(parts) = parts.filter(|_| change.creates) {
                let location = format!("{BASE_PATH}{}/{}", resource.path, key::path_segment(parts));
                set_header(&mut response, "location", &location);
            }
            response
        }
    }
}
