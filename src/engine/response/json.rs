//! Writes a record as JSON, with each value as Postgres would write it.

use std::error::Error;
use std::fmt::Write;

use tokio_postgres::Row;
use tokio_postgres::types::{FromSql, Type};

use crate::engine::catalog::{Bigints, Encoding, Shape};

const MICROS_PER_DAY: i64 = 86_400_000_000;

impl Shape {
    /// Appends the record whose columns start at `first`.
    pub fn write(&self, row: &Row, first: usize, bigints: Bigints, out: &mut String) {
        for ((name, encoding), column) in self.fields.iter().zip(first..) {
            out.push(if column == first { '{' } else { ',' });
            out.push_str(name);
            let written = match encoding {
                Encoding::Text => row.get::<_, Option<&str>>(column).map(|text| write_string(text, out)),
                Encoding::BigintJson if bigints == Bigints::Strings => {
                    row.get::<_, Option<&str>>(column).map(|json| write_with_numbers_quoted(json, out))
                }
                Encoding::Bigint if bigints == Bigints::Strings => {
                    row.get::<_, Option<i64>>(column).map(|number| append(out, format_args!("\"{number}\"")))
                }
                Encoding::Json | Encoding::BigintJson => {
                    row.get::<_, Option<&str>>(column).map(|json| out.push_str(json))
                }
                Encoding::Boolean => {
                    row.get::<_, Option<bool>>(column).map(|is| out.push_str(if is { "true" } else { "false" }))
                }
                Encoding::Uuid => row.get::<_, Option<uuid::Uuid>>(column).map(|id| {
                    out.extend(["\"", id.hyphenated().encode_lower(&mut [0; 36]), "\""]);
                }),
                Encoding::Integer | Encoding::Bigint => {
                    row.get::<_, Option<i64>>(column).map(|number| append(out, format_args!("{number}")))
                }
                Encoding::Date | Encoding::Instant => {
                    row.get::<_, Option<DateOrInstant>>(column).map(|value| value.write(out))
                }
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
enum DateOrInstant {
    Infinite(&'static str),
    /// Days from 2000-01-01, and for an instant the microseconds into that day.
    Finite(i64, Option<i64>),
}

impl FromSql<'_> for DateOrInstant {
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
                micros => Self::Finite(micros.div_euclid(MICROS_PER_DAY), Some(micros.rem_euclid(MICROS_PER_DAY))),
            },
        })
    }

    fn accepts(kind: &Type) -> bool {
        matches!(*kind, Type::DATE | Type::TIMESTAMPTZ)
    }
}

impl DateOrInstant {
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
