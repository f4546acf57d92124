//! The SQL that writes many rows at once. Each column is one array of text, so the statement is the same for any number.

use super::record::key_condition_on;
use super::write::in_view;
use crate::db::{Query, nullable_array_literal};
use crate::engine::catalog::{Field, Resource};
use crate::engine::request::Values;
use crate::engine::request::key::Key;

pub fn fields<'v>(values: &'v Values) -> impl Iterator<Item = &'v String> {
    values.iter().map(|(field, _)| &field.column)
}

/// The rows have the same fields, and at least one. It gives `returning` for each, in their order.
pub fn insert(resource: &Resource, rows: &[&Values], returning: &str) -> Query {
    let mut query = Query::default();
    let columns = (0..rows[0].len()).map(|place| rows.iter().map(move |row| row[place].1.as_deref()));
    let (source, _) = source(&mut query, columns);
    let (names, values): (Vec<_>, Vec<_>) =
        rows[0].iter().enumerate().map(|(place, (field, _))| (&*field.quoted, cell(place, field))).unzip();
    query.sql = format!(
        "insert into {} as t ({}) select {} from {source} returning {returning}",
        resource.base,
        names.join(", "),
        values.join(", ")
    );
    query
}

/// As `insert`, for the rows with these keys. It gives an empty row for each that it changed.
pub fn update(resource: &Resource, keys: &[&Key], rows: &[&Values]) -> Query {
    let (mut query, key) = (Query::default(), resource.key());
    let of_keys = (0..key.len()).map(|place| keys.iter().map(|key| key.0[place].as_deref()).collect::<Vec<_>>());
    let of_rows = (0..rows[0].len()).map(|place| rows.iter().map(|row| row[place].1.as_deref()).collect());
    let (source, arrays) = source(&mut query, of_keys.chain(of_rows));
    let assign =
        |(place, (field, _)): (usize, &(&Field, _))| format!("{} = {}", field.quoted, cell(key.len() + place, field));
    let part = |place| format!("given.c{place}");
    // The first condition keeps the work within these rows, however Postgres joins them.
    let among = match key[0].comparable() == format!("t.{}", key[0].quoted) {
        true => format!("t.{} = any (array(select unnest({})::{}))", key[0].quoted, arrays[0], key[0].cast),
        false => "true".to_owned(),
    };
    query.sql = format!(
        "update {} as t set {} from {source} where {among} and {}{} returning null",
        resource.base,
        rows[0].iter().enumerate().map(assign).collect::<Vec<_>>().join(", "),
        key_condition_on("t", &key, part),
        in_view(resource, &key_condition_on("v", &key, part))
    );
    query
}

/// The table `given`, whose columns are `c0`, `c1` and so on, and `number` from 1. Also each column's parameter.
pub fn source<'v>(
    query: &mut Query,
    columns: impl Iterator<Item = impl IntoIterator<Item = Option<&'v str>>>,
) -> (String, Vec<String>) {
    let arrays: Vec<_> = columns.map(|cells| query.bind(Some(nullable_array_literal(cells)), "text[]")).collect();
    let names: String = (0..arrays.len()).map(|place| format!("c{place}, ")).collect();
    (format!("unnest({}) with ordinality as given ({names}number)", arrays.join(", ")), arrays)
}

pub fn cell(place: usize, field: &Field) -> String {
    format!("given.c{place}::{}", field.cast)
}
