//! Creates, updates and deletes, and what all writes share: If-Match and Idempotency-Key.

use std::time::Duration;

use poem::http::{Method, StatusCode, header};
use poem::{Body, Response};
use tokio_postgres::Row;

use super::catalog::Resource;
use super::exchange::Exchange;
use super::field::{Purpose, Values, read_body};
use super::read::{matches_tag, record, record_by, record_columns, record_json, record_response, set_header};
use super::upload::Upload;
use crate::db::{Access, Failure, Query, retrying};
use crate::error::{Problem, Result};
use crate::wire::{BASE_PATH, json_response};

pub const OUTCOME: &str = "nullif(current_setting('fence.outcome'), '')";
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
    let insert = insert(resource, values);
    let unadmitted = match resource.is_final_when_inserted {
        true => vec![insert.reworded(format!("{} returning {}", insert.sql, record_columns(resource)))],
        false => vec![insert.clone(), record_by(resource, OUTCOME)],
    };
    let change = Change { statements: vec![insert], creates: true, input, ..Change::new(Answer::Record(resource)) };
    apply(exchange, Change { unadmitted: resource.is_gated.then_some(unadmitted), ..change }).await
}

/// The trigger of `fence.protect` leaves the new key in `fence.outcome`.
pub fn insert(resource: &Resource, values: Values) -> Query {
    let mut query = Query::default();
    let (columns, values): (Vec<_>, Vec<_>) =
        values.into_iter().map(|(field, value)| (field.quoted.as_str(), query.bind(value, &field.cast))).unzip();
    query.sql = match columns.is_empty() {
        true => format!("insert into {} as t default values", resource.base),
        false => format!("insert into {} as t ({}) values ({})", resource.base, columns.join(", "), values.join(", ")),
    };
    query
}

pub async fn update(exchange: &Exchange<'_>, resource: &Resource, body: Body) -> Result<Response> {
    let values = read_body(&resource.columns, Purpose::Update, &exchange.read_fields(body).await?)?;
    let key = exchange.key_value(resource.key());
    let (base, target) = (&resource.base, target(resource));
    let may_hide = values.iter().any(|(field, _)| field.rules.can_hide_row);

    let mut query = if may_hide { Query::default() } else { Query::default().with_optional(key.clone()) };
    let assignments: Vec<_> = values
        .into_iter()
        .map(|(field, value)| format!("{} = {}", field.quoted, query.bind(value, &field.cast)))
        .collect();
    let update = format!("update {base} as t set {}", assignments.join(", "));
    let keyed = |sql: String| Query::new(sql).with_optional(key.clone());
    let locking = format!("select from {base} as t where {target} for update");

    let statements = if assignments.is_empty() {
        vec![keyed(or_refuse(resource, &locking))]
    } else if may_hide {
        // A WHERE clause would hold the new row to the select policies too. CURRENT OF does not.
        query.sql = format!("{update} where current of target");
        vec![
            keyed(or_refuse(resource, &locking)),
            keyed(format!("declare target cursor for {locking}")),
            Query::new("move target"),
            query,
        ]
    } else {
        query.sql = or_refuse(resource, &format!("{update} where {target} returning 1"));
        vec![query]
    };
    let answer = Answer::Subject(resource);
    // With nothing to change, no policy would ask for the permission.
    let unadmitted =
        (resource.is_gated && !assignments.is_empty()).then(|| [&statements[..], &[record(resource, key)]].concat());
    apply(exchange, Change { statements, unadmitted, subject: Some(resource), ..Change::new(answer) }).await
}

pub async fn delete(exchange: &Exchange<'_>, resource: &Resource) -> Result<Response> {
    exchange.expect_no_query()?;
    let sql =
        or_refuse(resource, &format!("delete from {} as t where {} returning 1", resource.base, target(resource)));
    let statements = vec![Query::new(sql).with_optional(exchange.key_value(resource.key()))];
    apply(exchange, Change { statements, subject: Some(resource), ..Change::new(Answer::Nothing) }).await
}

/// The condition for the row of `t` whose key is `$1`. Behind a view, it must be in the view too.
fn target(resource: &Resource) -> String {
    let own = format!("t.{} = $1::{}", resource.key().quoted, resource.key().cast);
    if resource.base == resource.relation { own } else { format!("{own} and {}", is_visible(resource)) }
}

fn is_visible(resource: &Resource) -> String {
    format!(
        "exists (select from {} as v where v.{} = $1::{})",
        resource.relation,
        resource.key().quoted,
        resource.key().cast
    )
}

/// Makes a statement fail if it touches no row.
fn or_refuse(resource: &Resource, statement: &str) -> String {
    format!(
        "with touched as ({statement}) select fence.fail_untouched({}) where not exists (select from touched)",
        is_visible(resource)
    )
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
        Answer::Subject(resource) => record(resource, exchange.key_value(resource.key())),
        Answer::Record(resource) => record_by(resource, OUTCOME),
        Answer::Json | Answer::Secret => Query::new(format!("select coalesce({OUTCOME}, 'null')")),
    };
    if claim.is_none() && version.is_none() && change.upload.is_none() && change.timeout.is_none() {
        if let Some(queries) = &change.unadmitted {
            match exchange.run(Access::Write, queries).await {
                // It was undone. The long way says why, or succeeds for a writer who may not read the record.
                Err(problem) if problem.status.is_client_error() => {}
                outcome => return Ok(respond(&change, &outcome?)),
            }
        }
        let rows =
            exchange.run(Access::Write, &[&[exchange.admit()], &change.statements[..], &[answer]].concat()).await?;
        return Ok(respond(&change, &rows));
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
        transaction.allow(timeout);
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
            let mut response = respond(change, &transaction.commit(&[restore, answer.clone()]).await?);
            set_header(&mut response, "idempotent-replayed", "true");
            return Ok(Ok(response));
        }
        if matches!(change.answer, Answer::Record(_) | Answer::Json) {
            queries.push(Query::new(format!("select fence.settle_request({OUTCOME})")));
        }
    }
    if let Some((tags, subject)) = version {
        let current = transaction.run(&[exchange.admit(), record(subject, exchange.key_value(subject.key()))]).await?;
        if !current.first().is_some_and(|current| matches_tag(tags, &record_json(subject, current))) {
            transaction.roll_back().await;
            let stale = Problem::new(
                StatusCode::PRECONDITION_FAILED,
                "stale_version",
                "The record has changed. Read it again.",
            );
            return Ok(Err(if current.is_empty() { Problem::unseen() } else { stale.at("If-Match") }));
        }
    }
    if let (Some(upload), Answer::Record(resource)) = (&change.upload, change.answer) {
        transaction.run(&std::mem::take(&mut queries)).await?;
        upload.store(&mut transaction, resource).await?;
    }
    queries.push(answer.clone());
    Ok(Ok(respond(change, &transaction.commit(&queries).await?)))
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

fn respond(change: &Change<'_>, rows: &[Row]) -> Response {
    let status = if change.creates { StatusCode::CREATED } else { StatusCode::OK };
    match (change.answer, rows.first()) {
        // A write may take its own record out of the writer's sight.
        (Answer::Nothing, _) | (_, None) => StatusCode::NO_CONTENT.into(),
        (Answer::Json | Answer::Secret, Some(row)) => json_response(status, row.get(0)),
        (Answer::Subject(resource) | Answer::Record(resource), Some(row)) => {
            let mut response = record_response(status, record_json(resource, row));
            if change.creates {
                let key: String = form_urlencoded::byte_serialize(row.get::<_, &str>(0).as_bytes()).collect();
                set_header(
                    &mut response,
                    "location",
                    &format!("{BASE_PATH}{}/{}", resource.path, key.replace('+', "%20")),
                );
            }
            response
        }
    }
}
