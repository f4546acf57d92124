//! A statement to run, with values that never reach a log.

use std::sync::Arc;

use bytes::BytesMut;
use tokio_postgres::types::{Format, IsNull, ToSql, Type, to_sql_checked};

/// SQL and its bound values.
#[derive(Clone, Default)]
pub struct Query {
    /// It has `$1`, `$2` and so on for the values.
    pub sql: String,
    values: Vec<Value>,
    pub(super) max_bytes: Option<usize>,
}

impl Query {
    /// A query with no values yet.
    pub fn new(sql: impl Into<String>) -> Self {
        Self { sql: sql.into(), ..Self::default() }
    }

    /// Other SQL over the same values.
    pub fn with_sql(&self, sql: String) -> Self {
        Self { sql, values: self.values.clone(), max_bytes: self.max_bytes }
    }

    /// Has the rows after the one that passes this size thrown away. The first three are always kept.
    pub(crate) fn keep_bytes(self, max_bytes: usize) -> Self {
        Self { max_bytes: Some(max_bytes), ..self }
    }

    /// Binds the next parameter, in the text form of whatever type the SQL gives it.
    pub fn with(self, value: impl ToString) -> Self {
        self.with_optional(Some(value))
    }

    /// As [`with`](Self::with). `None` is null.
    pub fn with_optional(mut self, value: Option<impl ToString>) -> Self {
        self.values.push(Value::Text(value.map(|value| value.to_string().into())));
        self
    }

    /// Binds the next parameter as `bytea`.
    pub fn with_bytes(mut self, bytes: Vec<u8>) -> Self {
        self.values.push(Value::Bytes(bytes));
        self
    }

    /// Binds a value, and gives the placeholder to write in the SQL.
    pub fn bind(&mut self, value: Option<String>, cast: &str) -> String {
        self.bind_shared(value.map(Into::into), cast)
    }

    /// As `bind`, without a copy of a value that may be large.
    pub(crate) fn bind_shared(&mut self, value: Option<Arc<str>>, cast: &str) -> String {
        self.values.push(Value::Text(value));
        format!("${}::{cast}", self.values.len())
    }

    pub(super) fn has_text_over(&self, length: usize) -> bool {
        self.values.iter().any(|value| matches!(value, Value::Text(Some(text)) if text.len() > length))
    }

    pub(super) fn parameters(&self) -> Vec<&(dyn ToSql + Sync)> {
        self.values.iter().map(|value| value as _).collect()
    }
}

#[derive(Clone)]
enum Value {
    Text(Option<Arc<str>>),
    Bytes(Vec<u8>),
}

// Hides the value, because the driver logs parameters at debug level and the caller's proof is a parameter.
impl std::fmt::Debug for Value {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.write_str("(hidden)")
    }
}

impl ToSql for Value {
    fn to_sql(&self, _: &Type, out: &mut BytesMut) -> Result<IsNull, Box<dyn std::error::Error + Sync + Send>> {
        match self {
            Self::Text(None) => return Ok(IsNull::Yes),
            Self::Text(Some(text)) => out.extend_from_slice(text.as_bytes()),
            Self::Bytes(bytes) => out.extend_from_slice(bytes),
        }
        Ok(IsNull::No)
    }

    fn accepts(_: &Type) -> bool {
        true
    }

    fn encode_format(&self, _: &Type) -> Format {
        match self {
            Self::Text(_) => Format::Text,
            Self::Bytes(_) => Format::Binary,
        }
    }

    to_sql_checked!();
}

/// The text form of an array.
pub fn array_literal<T: AsRef<str>>(items: impl IntoIterator<Item = T>) -> String {
    nullable_array_literal(items.into_iter().map(Some))
}

pub(crate) fn nullable_array_literal<T: AsRef<str>>(items: impl IntoIterator<Item = Option<T>>) -> String {
    let mut literal = String::from("{");
    for item in items {
        literal.extend((literal.len() > 1).then_some(','));
        let Some(item) = item else {
            literal += "NULL";
            continue;
        };
        literal.push('"');
        for letter in item.as_ref().chars() {
            literal.extend(matches!(letter, '"' | '\\').then_some('\\'));
            literal.push(letter);
        }
        literal.push('"');
    }
    literal + "}"
}
