//! The SQL that calls an exposed function.

use crate::db::{Query, ReportingPassword, quote_identifier};
use crate::engine::catalog::reader::ARGUMENT;
use crate::engine::catalog::{Bigints, Field, Function};
use crate::engine::request::key::Key;
use crate::engine::request::{Answer, ApiRequest, Values};

const STAGED: &str = "(select string_agg(current_setting('fence.part_' || n), '' order by n) \
                      from generate_series(1, current_setting('fence.parts')::int) as n)";

/// Leaves a part of a reader's JSON in a variable of the transaction. As one bound value, the server would hold the
/// whole of it three times. Parts are numbered from 1.
pub fn stage_part(number: usize, text: &str) -> Query {
    Query::new("select from set_config('fence.parts', $1, true) as n, set_config('fence.part_' || n, $2, true) as part")
        .with(number)
        .with(text)
}

/// A GET selects the result as JSON. Any other method leaves what it answers with in `fence.outcome`.
pub fn call(request: &ApiRequest, function: &Function, values: &Values, password: Option<&ReportingPassword>) -> Query {
    let mut query = Query::default();
    let (key, _) = function.split_arguments();
    let parts = Key::from_path(request.target.id, &key).0.into_iter().zip(key);
    let mut arguments: Vec<_> = parts.map(|(part, field)| query.bind(part, &field.cast)).collect();
    for (field, value) in values.iter().filter(|(_, value)| value.is_some()) {
        let value = match request.parsed_file.is_some() && field.name == ARGUMENT {
            true => format!("{STAGED}::{}", field.cast),
            false => query.bind_shared(value.clone(), &field.cast),
        };
        arguments.push(format!("{} => {value}", field.quoted));
    }
    if let Some(password) = password {
        let secret = password.for_postgres(request.sends_plain_password);
        arguments.push(format!("scram_verifier => {}", query.bind(Some(secret), "text")));
    }

    let call = format!("{}({})", function.name, arguments.join(", "));
    let json = || as_json(function, &call, request.headers.bigints);
    query.sql = match request.answer() {
        _ if function.method == "GET" => format!("select {}", json()),
        Answer::Nothing | Answer::Subject(_) => format!("select {call}"),
        Answer::Inserted(_) | Answer::Returned(_) => format!("select set_config('fence.outcome', {call}::text, true)"),
        Answer::Json | Answer::Secret => format!("select set_config('fence.outcome', {}, true)", json()),
    };
    query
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

/// A subquery over `t` whose columns have their JSON names, for `row_to_json`.
fn json_row<'a>(fields: impl Iterator<Item = &'a Field>, bigints: Bigints) -> String {
    let columns: Vec<_> = fields
        .map(|field| {
            format!(
                "{} as {}",
                field.kind.for_json(&format!("t.{}", field.quoted), bigints),
                quote_identifier(&field.name)
            )
        })
        .collect();
    format!("lateral (select {}) as j", columns.join(", "))
}
