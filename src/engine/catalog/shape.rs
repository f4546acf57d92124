//! What to select for a record, worked out once for each resource. `row_to_json` looks up each column's type
//! again for each row, which would be a third of the cost of a page. So the common types come in binary.

use super::{Bigints, Field, Kind};

#[derive(Debug, Default, Clone)]
pub struct Shape {
    /// What to select from `t`.
    pub columns: String,
    /// Each field's name as it stands before the value, and its column's encoding.
    pub fields: Vec<(String, Encoding)>,
}

/// How a column arrives from Postgres.
#[derive(Debug, Clone, Copy)]
pub enum Encoding {
    Text,
    Uuid,
    Integer,
    Bigint,
    Boolean,
    Date,
    Instant,
    Json,
    /// JSON in which each number is a `bigint`.
    BigintJson,
}

impl Shape {
    pub fn of<'a>(fields: impl Iterator<Item = &'a Field>) -> Self {
        let (columns, fields): (Vec<_>, _) = fields
            .map(|field| {
                let column = format!("t.{}", field.quoted);
                let as_json = |kind: &Kind| {
                    let encoding = if kind.is_bigint() { Encoding::BigintJson } else { Encoding::Json };
                    (format!("to_json({})::text", kind.for_json(&column, Bigints::Numbers)), encoding)
                };
                // The casts also keep each encoding true while a migration changes a column's type.
                let (column, encoding) = match (&field.kind, field.cast.as_str()) {
                    (kind, _) if field.rules.is_retyped => as_json(kind),
                    (Kind::Decimal { .. }, _) | (_, "text" | "character varying") => {
                        (format!("{column}::text"), Encoding::Text)
                    }
                    (Kind::Uuid, _) => (format!("{column}::uuid"), Encoding::Uuid),
                    (Kind::Integer { bits: 64 }, _) => (format!("{column}::int8"), Encoding::Bigint),
                    (Kind::Integer { .. }, _) => (format!("{column}::int8"), Encoding::Integer),
                    (Kind::Boolean, _) => (format!("{column}::bool"), Encoding::Boolean),
                    (Kind::Date, _) => (format!("{column}::date"), Encoding::Date),
                    (Kind::Instant, _) => (format!("{column}::timestamptz"), Encoding::Instant),
                    (kind, _) => as_json(kind),
                };
                (column, (format!("{}:", serde_json::json!(field.name)), encoding))
            })
            .unzip();
        Self { columns: columns.join(", "), fields }
    }
}
