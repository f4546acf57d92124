//! Actions and other exposed functions.

use std::time::Duration;

use poem::http::StatusCode;
use poem::{Body, Response};

use super::catalog::Function;
use super::exchange::Exchange;
use super::field::{Field, Purpose, Values, json_row, read_body, read_pairs};
use super::kind::Bigints;
use super::reader;
use super::write::{Answer, Change, apply, describe};
use crate::db::{Access, Query, ReportingPassword};
use crate::error::{Problem, Result};
use crate::wire::body::{Fields, parse_fields};
use crate::wire::json_response;

const LONGEST_IMPORT: Duration = Duration::from_secs(600);

pub async fn call<'a>(exchange: &Exchange<'a>, function: &'a Function, body: Body) -> Result<Response> {
    let (_, arguments) = function.split_arguments();
    let (values, _place) = match function.reader {
        Some(reader) => reader::read_arguments(exchange, function, reader, body)
            .await
            .map(|(values, place)| (values, Some(place)))?,
        None if function.takes_body() => {
            (read_body(arguments, Purpose::Arguments, &read_arguments(exchange, arguments, body).await?)?, None)
        }
        None => (read_pairs(arguments, Purpose::Arguments, &exchange.query_pairs())?, None),
    };
    let input = describe(&values);
    let mut query = Query::default();
    let password = function.takes_verifier.then(ReportingPassword::random);
    let call = invocation(exchange, function, values, password.as_ref(), &mut query);

    if function.method == "GET" {
        query.sql = format!("select {}", as_json(function, &call, exchange.bigints));
        let rows = exchange.run(Access::Read, &[exchange.admit(), query]).await?;
        let json = rows.first().and_then(|row| row.get(0)).ok_or_else(Problem::unseen)?;
        return Ok(json_response(StatusCode::OK, json));
    }

    let answer = match function.answers_with.as_deref().and_then(|path| exchange.catalog.resource(path)) {
        Some(resource) if function.returns_nothing() => Answer::Subject(resource),
        Some(resource) => Answer::Record(resource),
        None if function.returns_nothing() => Answer::Nothing,
        None if function.issues_credential => Answer::Secret,
        None => Answer::Json,
    };
    query.sql = match answer {
        Answer::Nothing | Answer::Subject(_) => format!("select {call}"),
        Answer::Inserted(_) | Answer::Record(_) => format!("select set_config('fence.outcome', {call}::text, true)"),
        Answer::Json | Answer::Secret => {
            format!("select set_config('fence.outcome', {}, true)", as_json(function, &call, exchange.bigints))
        }
    };
    let subject = exchange
        .operation
        .subject(exchange.catalog)
        .filter(|_| exchange.id.is_some() && function.reader.is_none() && !function.issues_credential);
    let (statements, timeout) = (vec![query], function.reader.map(|_| LONGEST_IMPORT));
    let change = Change { statements, creates: function.creates, subject, input, timeout, ..Change::new(answer) };
    let mut response = apply(exchange, change).await?;
    if let Some(password) = password {
        let mut login: serde_json::Value = response.take_body().into_json().await.map_err(Problem::internal)?;
        login["url"] =
            password.url(login["username"].as_str().unwrap_or_default(), &exchange.engine.reporting_address).into();
        login["password"] = password.0.into();
        response.set_body(login.to_string());
    }
    Ok(response)
}

/// For a function with one argument, a bare array is that argument.
async fn read_arguments(exchange: &Exchange<'_>, arguments: &[Field], body: Body) -> Result<Fields> {
    let bytes = exchange.read_body(body).await?;
    match arguments {
        [only] if bytes.trim_ascii().starts_with(b"[") => {
            parse_fields(&[format!("{{{}:", serde_json::json!(only.name)).as_bytes(), &bytes, b"}"].concat())
        }
        _ => parse_fields(&bytes),
    }
}

fn invocation(
    exchange: &Exchange<'_>,
    function: &Function,
    values: Values,
    password: Option<&ReportingPassword>,
    query: &mut Query,
) -> String {
    let (key, _) = function.split_arguments();
    let mut arguments: Vec<_> =
        exchange.key(&key).0.into_iter().zip(key).map(|(part, field)| query.bind(part, &field.cast)).collect();
    for (field, value) in values.into_iter().filter(|(_, value)| value.is_some()) {
        arguments.push(format!("{} => {}", field.quoted, query.bind(value, &field.cast)));
    }
    arguments.extend(
        password.map(|password| format!("scram_verifier => {}", query.bind(Some(password.verifier()), "text"))),
    );
    format!("{}({})", function.name, arguments.join(", "))
}

/// An expression for the function's result, as JSON text.
fn as_json(function: &Function, call: &str, bigints: Bigints) -> String {
    let (value, source) = match function.returned_kind() {
        Some(kind) => (format!("to_json({})", kind.for_json("t", bigints)), format!("{call} as t")),
        None => ("row_to_json(j.*)".to_owned(), format!("{call} as t, {}", json_row(function.outputs.iter(), bigints))),
    };
    match function.returns_set {
        true => format!("array_to_json(array(select {value} from {source}))::text"),
        false => format!("(select {value}::text from {source})"),
    }
}
