//! What `adopt` and `scaffold` both do to a table that was designed without the fence.

mod catalog;
pub mod columns;
pub mod handover;
pub mod keys;
pub mod names;
pub mod routines;

use serde::Serialize;

pub use catalog::{Column, Family, ForeignKey, Key, KeyKind, Oid, Relation, RelationKind, Routine, Schema, Table};

/// Something that its user should know, or decide, before the migration runs.
#[derive(Debug, Clone, Serialize)]
pub struct Problem {
    /// A stable word, such as `rows_without_tenant`.
    pub kind: &'static str,
    pub table: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub column: Option<String>,
    /// How many rows it concerns.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub count: Option<i64>,
    pub message: String,
    /// Whether nothing is written until it is solved.
    pub blocks: bool,
}

impl Problem {
    pub fn new(kind: &'static str, message: impl Into<String>) -> Self {
        Self { kind, table: None, column: None, count: None, message: message.into(), blocks: false }
    }

    pub fn about(table: &Table, kind: &'static str, message: impl Into<String>) -> Self {
        Self { table: Some(table.name.clone()), ..Self::new(kind, message) }
    }

    pub fn in_column(self, column: &str) -> Self {
        Self { column: Some(column.to_owned()), ..self }
    }

    pub fn counting(self, count: i64) -> Self {
        Self { count: Some(count), ..self }
    }

    pub fn blocking(self) -> Self {
        Self { blocks: true, ..self }
    }
}

impl std::fmt::Display for Problem {
    fn fmt(&self, formatter: &mut std::fmt::Formatter) -> std::fmt::Result {
        match (&self.table, &self.column) {
            (Some(table), Some(column)) => write!(formatter, "{table}.{column}: {}", self.message),
            (Some(table), None) => write!(formatter, "{table}: {}", self.message),
            _ => formatter.write_str(&self.message),
        }
    }
}
