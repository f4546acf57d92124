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
    // A join could be planned for ten rows, and then compare each with each. So a row looks its values up by its key.
    let list = |items: &mut dyn Iterator<Item = String>| format!("array[{}]", items.collect::<Vec<_>>().join(", "));
    let given = |places: std::ops::Range<usize>| list(&mut places.map(|place| format!("given.c{place}")));
    let own_key = list(&mut key.iter().map(|part| format!("t.{}::text", part.quoted)));
    let own = format!("((select by_key from changes) -> {own_key}::text)");
    let assign =
        |(place, (field, _)): (usize, &(&Field, _))| format!("{} = ({own} ->> {place})::{}", field.quoted, field.cast);
    query.sql = format!(
        "with changes as materialized (select jsonb_object_agg({}::text, {}) as by_key from {source}) \
         update {} as t set {} where {} = any (array(select {})) and {own} is not null{} returning null",
        given(0..key.len()),
        given(key.len()..arrays.len()),
        resource.base,
        rows[0].iter().enumerate().map(assign).collect::<Vec<_>>().join(", "),
        key[0].comparable(),
        key[0].kind.for_comparison(&format!("unnest({})::{}", arrays[0], key[0].cast)),
        in_view(resource, &(key_condition_on("v", &key, |place| format!("t.{}", key[place].quoted)) + " offset 0"))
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
