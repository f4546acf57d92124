//! The SQL that finds one record by its key.

use crate::db::{Access, Query};
use crate::engine::catalog::{Field, Resource};
use crate::engine::request::Projection;
use crate::engine::request::key::Key;

/// Where a write leaves its new key or its result, for the next statement.
pub const OUTCOME: &str = "nullif(current_setting('fence.outcome'), '')";

impl Key {
    /// A query whose first parameters are the parts, as `key_condition` expects.
    pub(super) fn query(&self, sql: impl Into<String>) -> Query {
        self.0.iter().fold(Query::new(sql), |query, part| query.with_optional(part.as_ref()))
    }
}

/// The query for one record: the parts of its key, then its fields.
pub fn record(resource: &Resource, key: &Key) -> Query {
    key.query(record_where(resource, &key_condition("t", &resource.key())))
}

/// As `record`, for the row whose `fields` are in `fence.outcome`: one as its text, or several as a JSON array.
pub fn noted_record(resource: &Resource, fields: &[&Field]) -> Query {
    let part = |index| if fields.len() == 1 { OUTCOME.to_owned() } else { format!("({OUTCOME}::jsonb ->> {index})") };
    Query::new(record_where(resource, &key_condition_on("t", fields, part)))
}

/// As `record`, with the projection's columns after the record's own.
pub fn projected(projection: &Projection, key: &Key, access: Access) -> Query {
    let resource = projection.resource;
    if projection.is_whole() {
        return record(resource, key);
    }
    key.query(format!(
        "select {}, {} from {} as t where {}",
        record_columns(resource),
        super::projection::columns(projection, access),
        resource.relation,
        key_condition("t", &resource.key())
    ))
}

fn record_where(resource: &Resource, condition: &str) -> String {
    format!("select {} from {} as t where {condition}", record_columns(resource), resource.relation)
}

pub fn record_columns(resource: &Resource) -> String {
    let key: String =
        resource.key().iter().map(|field| field.kind.for_text(&format!("t.{}", field.quoted)) + ", ").collect();
    key + &resource.shape.columns
}

/// The condition for the row of `alias` whose key is the first parameters.
pub fn key_condition(alias: &str, fields: &[&Field]) -> String {
    key_condition_on(alias, fields, |index| format!("${}", index + 1))
}

/// As `key_condition`, with each part given by an expression.
pub fn key_condition_on(alias: &str, fields: &[&Field], part: impl Fn(usize) -> String) -> String {
    let compare = |(index, field): (usize, &&Field)| {
        let column = field.kind.for_comparison(&format!("{alias}.{}", field.quoted));
        format!("{column} = {}", field.kind.for_comparison(&format!("{}::{}", part(index), field.cast)))
    };
    fields.iter().enumerate().map(compare).collect::<Vec<_>>().join(" and ")
}
