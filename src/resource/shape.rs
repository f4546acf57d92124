//! A record as JSON. `row_to_json` looks up each column's type again for each row, which would be a third of
//! the cost of a page. So the common types come in binary, and are written here as Postgres would.

use std::error::Error;
use std::fmt::Write;

use tokio_postgres::Row;
use tokio_postgres::types::{FromSql, Type};

use super::field::Field;
use super::kind::{Bigints, Kind};

const MICROS_A_DAY: i64 = 86_400_000_000;

#[derive(Debug, Default)]
pub struct Shape {
    /// What to select from `t`.
    pub columns: String,
    /// Each field's name as it stands before the value, and its column's form.
    fields: Vec<(String, Form)>,
}

#[derive(Debug, Clone, Copy)]
enum Form {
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
                    let form = if kind.is_bigint() { Form::BigintJson } else { Form::Json };
                    (format!("to_json({})::text", kind.for_json(&column, Bigints::Numbers)), form)
                };
                // The casts also keep each form true while a migration changes a column's type.
                let (column, form) = match (&field.kind, field.cast.as_str()) {
                    (kind, _) if field.rules.is_retyped => as_json(kind),
                    (Kind::Decimal { .. }, _) | (_, "text" | "character varying") => {
                        (format!("{column}::text"), Form::Text)
                    }
                    (Kind::Uuid, _) => (format!("{column}::uuid"), Form::Uuid),
                    (Kind::Integer { bits: 64 }, _) => (format!("{column}::int8"), Form::Bigint),
                    (Kind::Integer { .. }, _) => (format!("{column}::int8"), Form::Integer),
                    (Kind::Boolean, _) => (format!("{column}::bool"), Form::Boolean),
                    (Kind::Date, _) => (format!("{column}::date"), Form::Date),
                    (Kind::Instant, _) => (format!("{column}::timestamptz"), Form::Instant),
                    (kind, _) => as_json(kind),
                };
                (column, (format!("{}:", serde_json::json!(field.name)), form))
            })
            .unzip();
        Self { columns: columns.join(", "), fields }
    }

    /// Appends the record whose columns start at `first`.
    pub fn write(&self, row: &Row, first: usize, bigints: Bigints, out: &mut String) {
        for ((name, form), column) in self.fields.iter().zip(first..) {
            out.push(if column == first { '{' } else { ',' });
            out.push_str(name);
            let written = match form {
                Form::Text => row.get::<_, Option<&str>>(column).map(|text| write_string(text, out)),
                Form::BigintJson if bigints == Bigints::Strings => {
                    row.get::<_, Option<&str>>(column).map(|json| write_with_numbers_quoted(json, out))
                }
                Form::Bigint if bigints == Bigints::Strings => {
                    row.get::<_, Option<i64>>(column).map(|number| append(out, format_args!("\"{number}\"")))
                }
                Form::Json | Form::BigintJson => row.get::<_, Option<&str>>(column).map(|json| out.push_str(json)),
                Form::Boolean => {
                    row.get::<_, Option<bool>>(column).map(|is| out.push_str(if is { "true" } else { "false" }))
                }
                Form::Uuid => row.get::<_, Option<uuid::Uuid>>(column).map(|id| {
                    out.extend(["\"", id.hyphenated().encode_lower(&mut [0; 36]), "\""]);
                }),
                Form::Integer | Form::Bigint => {
                    row.get::<_, Option<i64>>(column).map(|number| append(out, format_args!("{number}")))
                }
                Form::Date | Form::Instant => row.get::<_, Option<Moment>>(column).map(|moment| moment.write(out)),
            };
            if written.is_none() {
                out.push_str("null");
            }
        }
        out.push('}');
    }
}

fn append(out: &mut String, text: std::fmt::Arguments) {
    out.write_fmt(text).expect("a string takes any text");
}

fn write_string(text: &str, out: &mut String) {
    if text.bytes().any(|byte| matches!(byte, ..b' ' | b'"' | b'\\')) {
        append(out, format_args!("{}", serde_json::json!(text)));
    } else {
        out.extend(["\"", text, "\""]);
    }
}

fn write_with_numbers_quoted(json: &str, out: &mut String) {
    let mut value: serde_json::Value = serde_json::from_str(json).expect("Postgres wrote it");
    let mut pending = vec![&mut value];
    while let Some(value) = pending.pop() {
        match value {
            serde_json::Value::Array(items) => pending.extend(items),
            serde_json::Value::Number(number) => *value = number.to_string().into(),
            _ => {}
        }
    }
    append(out, format_args!("{value}"));
}

/// A date or an instant. Postgres has years beyond those of the date libraries.
enum Moment {
    Infinite(&'static str),
    /// Days from 2000-01-01, and for an instant the microseconds into that day.
    Finite(i64, Option<i64>),
}

impl FromSql<'_> for Moment {
    fn from_sql(kind: &Type, raw: &[u8]) -> Result<Self, Box<dyn Error + Sync + Send>> {
        Ok(match *kind {
            Type::DATE => match i32::from_be_bytes(raw.try_into()?) {
                i32::MAX => Self::Infinite("infinity"),
                i32::MIN => Self::Infinite("-infinity"),
                days => Self::Finite(days.into(), None),
            },
            _ => match i64::from_be_bytes(raw.try_into()?) {
                i64::MAX => Self::Infinite("infinity"),
                i64::MIN => Self::Infinite("-infinity"),
                micros => Self::Finite(micros.div_euclid(MICROS_A_DAY), Some(micros.rem_euclid(MICROS_A_DAY))),
            },
        })
    }

    fn accepts(kind: &Type) -> bool {
        matches!(*kind, Type::DATE | Type::TIMESTAMPTZ)
    }
}

impl Moment {
    fn write(self, out: &mut String) {
        let (days, time) = match self {
            Self::Infinite(word) => return write_string(word, out),
            Self::Finite(days, time) => (days, time),
        };
        // The calendar repeats every 400 years.
        let (cycles, days) = (days.div_euclid(146_097), days.rem_euclid(146_097));
        let date = jiff::civil::date(2000, 1, 1) + jiff::SignedDuration::from_hours(days * 24);
        let year = i64::from(date.year()) + cycles * 400;
        let (year, era) = if year > 0 { (year, "\"") } else { (1 - year, " BC\"") };
        append(out, format_args!("\"{year:04}-{:02}-{:02}", date.month(), date.day()));
        if let Some(micros) = time {
            let (seconds, fraction) = (micros / 1_000_000, micros % 1_000_000);
            append(
                out,
                format_args!("T{:02}:{:02}:{:02}.{fraction:06}", seconds / 3600, seconds / 60 % 60, seconds % 60),
            );
            out.truncate(out.trim_end_matches('0').trim_end_matches('.').len());
            out.push_str("+00:00");
        }
        out.push_str(era);
    }
}
