//! Writes a record as JSON, with each value as Postgres would write it.

use std::fmt::Write;

use super::binary::{self, Values};
use crate::engine::catalog::{Bigints, Encoding, Shape};
use crate::engine::request::Projection;

const MICROS_PER_DAY: i64 = 86_400_000_000;

impl Projection<'_> {
    /// Appends the record that the next values are of.
    pub(super) fn write<'r>(&self, values: &mut impl Values<'r>, bigints: Bigints, out: &mut String) {
        out.push('{');
        write_fields(&self.shape.fields, values, bigints, out);
        for label in &self.labels {
            write_key(&label.field.name, out);
            write_value(Encoding::Text, values.next().flatten(), bigints, out);
        }
        let mut cut_short = Vec::new();
        for expansion in &self.expansions {
            write_key(&expansion.name, out);
            let mut rest = values.next().flatten().unwrap_or_default();
            let is_to_many = expansion.hop.link.is_to_many;
            out.push_str(if is_to_many {
                "["
            } else if rest.is_empty() {
                "null"
            } else {
                ""
            });
            while !rest.is_empty() {
                let Some(mut row) = binary::row(&mut rest) else {
                    cut_short.push(&expansion.name);
                    break;
                };
                out.extend(out.ends_with('}').then_some(','));
                expansion.projection.write(&mut row, bigints, out);
            }
            out.extend(is_to_many.then_some(']'));
        }
        if !cut_short.is_empty() {
            write_key(&self.resource.free_name("truncated"), out);
            append(out, format_args!("{}", serde_json::json!(cut_short)));
        }
        if self.shows_allowed {
            write_key(&self.resource.free_name("allowed"), out);
            write_value(Encoding::Json, values.next().flatten(), bigints, out);
        }
        out.push('}');
    }
}

impl Shape {
    /// Appends the record that the next values are of.
    pub(super) fn write<'r>(&self, values: &mut impl Values<'r>, bigints: Bigints, out: &mut String) {
        out.push('{');
        write_fields(&self.fields, values, bigints, out);
        out.push('}');
    }
}

/// Appends members to an object that is open.
pub fn write_fields<'r>(
    fields: &[(String, Encoding)],
    values: &mut impl Values<'r>,
    bigints: Bigints,
    out: &mut String,
) {
    for ((name, encoding), value) in fields.iter().zip(values) {
        out.extend((!out.ends_with('{')).then_some(','));
        out.push_str(name);
        write_value(*encoding, value, bigints, out);
    }
}

pub fn write_key(name: &str, out: &mut String) {
    out.extend((!out.ends_with('{')).then_some(','));
    write_string(name, out);
    out.push(':');
}

fn write_value(encoding: Encoding, value: Option<&[u8]>, bigints: Bigints, out: &mut String) {
    let Some(bytes) = value else { return out.push_str("null") };
    let text = || str::from_utf8(bytes).expect("the connection's encoding is UTF-8");
    let integer = || i64::from_be_bytes(binary::fixed(bytes));
    match encoding {
        Encoding::Text => write_string(text(), out),
        Encoding::BigintJson if bigints == Bigints::Strings => write_with_numbers_quoted(text(), out),
        Encoding::Bigint if bigints == Bigints::Strings => append(out, format_args!("\"{}\"", integer())),
        Encoding::Json | Encoding::BigintJson => out.push_str(text()),
        Encoding::Boolean => out.push_str(if bytes == [0] { "false" } else { "true" }),
        Encoding::Uuid => {
            let id = uuid::Uuid::from_bytes(binary::fixed(bytes));
            out.extend(["\"", id.hyphenated().encode_lower(&mut [0; 36]), "\""]);
        }
        Encoding::Integer | Encoding::Bigint => append(out, format_args!("{}", integer())),
        Encoding::Date => match i32::from_be_bytes(binary::fixed(bytes)) {
            i32::MAX => write_string("infinity", out),
            i32::MIN => write_string("-infinity", out),
            days => write_date(days.into(), None, out),
        },
        Encoding::Instant => match integer() {
            i64::MAX => write_string("infinity", out),
            i64::MIN => write_string("-infinity", out),
            micros => write_date(micros.div_euclid(MICROS_PER_DAY), Some(micros.rem_euclid(MICROS_PER_DAY)), out),
        },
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
    for piece in json.split_inclusive([',', '[', ']']) {
        let (value, mark) = piece.split_at(piece.trim_end_matches([',', '[', ']']).len());
        let quote = if value.starts_with(|first: char| first == '-' || first.is_ascii_digit()) { "\"" } else { "" };
        out.extend([quote, value, quote, mark]);
    }
}

/// Takes the days from 2000-01-01, and for an instant the microseconds into that day. Postgres has years beyond those
/// of the date libraries.
fn write_date(days: i64, time: Option<i64>, out: &mut String) {
    // The calendar repeats every 400 years.
    let (cycles, days) = (days.div_euclid(146_097), days.rem_euclid(146_097));
    let date = jiff::civil::date(2000, 1, 1) + jiff::SignedDuration::from_hours(days * 24);
    let year = i64::from(date.year()) + cycles * 400;
    let (year, era) = if year > 0 { (year, "\"") } else { (1 - year, " BC\"") };
    append(out, format_args!("\"{year:04}-{:02}-{:02}", date.month(), date.day()));
    if let Some(micros) = time {
        let (seconds, fraction) = (micros / 1_000_000, micros % 1_000_000);
        append(out, format_args!("T{:02}:{:02}:{:02}.{fraction:06}", seconds / 3600, seconds / 60 % 60, seconds % 60));
        out.truncate(out.trim_end_matches('0').trim_end_matches('.').len());
        out.push_str("+00:00");
    }
    out.push_str(era);
}
