//! Checks one value against its column's type, and gives it in the text form that Postgres reads.

use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::value::RawValue;

use super::{datetime, items};
use crate::db::array_literal;
use crate::engine::catalog::Kind;
use crate::web::body::check_exponents;

/// The end of a sentence that starts with a field's name.
type Fault = String;

impl Kind {
    /// A JSON value other than null, in the text form that Postgres reads.
    pub fn read_json(&self, raw: &RawValue) -> Result<String, Fault> {
        let text = raw.get();
        match (self, text.as_bytes().first()) {
            (Self::Json, _) => Ok(text.to_owned()),
            (Self::Array(element), Some(b'[')) => {
                let items: Vec<&RawValue> = serde_json::from_str(text).map_err(|_| self.expectation())?;
                let read = |item: &RawValue| match item.get().as_bytes() {
                    b"null" => Ok("NULL".to_owned()),
                    [b'[', ..] if **element != Self::Json => self.read_json(item),
                    _ => match element.read_json(item).map(|item| array_literal([item])) {
                        Ok(braced) => Ok(braced[1..braced.len() - 1].to_owned()),
                        Err(fault) => Err(format!("has an item that {fault}")),
                    },
                };
                Ok(format!("{{{}}}", items.into_iter().map(read).collect::<Result<Vec<_>, _>>()?.join(",")))
            }
            (Self::Integer { .. } | Self::Float | Self::Decimal { .. }, Some(b'-' | b'0'..=b'9'))
            | (Self::Boolean, Some(b't' | b'f')) => self.read_text(text),
            (Self::Float, Some(b'"')) if is_not_finite(text.trim_matches('"')) => {
                self.read_text(text.trim_matches('"'))
            }
            (Self::Float | Self::Boolean | Self::Array(_), _) => Err(self.expectation()),
            _ => self.read_text(&serde_json::from_str::<String>(text).map_err(|_| self.expectation())?),
        }
    }

    /// A value from a path, a query string or a JSON string, in the text form that Postgres reads.
    pub fn read_text(&self, text: &str) -> Result<String, Fault> {
        let plain = || text.to_owned();
        let read = match self {
            _ if text.contains('\0') => return Err("must not contain a NUL character".to_owned()),
            Self::Integer { bits } => {
                let whole = text.split_once('.').filter(|(_, rest)| rest.bytes().all(|digit| digit == b'0'));
                let number = whole.map_or(text, |(whole, _)| whole).parse::<i64>().ok();
                number.filter(|number| matches!(number >> (bits - 1), 0 | -1)).map(|number| number.to_string())
            }
            Self::Float => (text.parse::<f64>().is_ok_and(f64::is_finite) || is_not_finite(text)).then(plain),
            Self::Decimal { digits, is_finite } => {
                (decimal_fits(text, *digits) || !is_finite && is_not_finite(text)).then(plain)
            }
            Self::Text { max_length } => {
                max_length.is_none_or(|max_length| text.chars().count() <= max_length).then(plain)
            }
            Self::Choice(labels) => labels.iter().any(|label| label == text).then(plain),
            Self::Boolean => matches!(text, "true" | "false").then(plain),
            Self::Uuid => text.parse::<uuid::Uuid>().ok().map(|id| id.to_string()),
            Self::Date => datetime::date(text),
            Self::Time => datetime::time(text),
            Self::LocalDateTime => datetime::local_date_time(text),
            Self::Instant => datetime::instant(text),
            Self::Json => {
                check_exponents(text).map(|()| serde_json::from_str::<&RawValue>(text).is_ok().then(plain))?
            }
            // An unescaped + in a query string arrives as a space.
            Self::Bytes => {
                BASE64_STANDARD.decode(text.replace(' ', "+")).ok().map(|bytes| format!("\\x{}", hex::encode(bytes)))
            }
            Self::Opaque | Self::Other { .. } => Some(plain()),
            // A JSON array, as the API returns it, or else a list with commas.
            Self::Array(element) => match serde_json::from_str(text) {
                Ok(array) if text.starts_with('[') => return self.read_json(array),
                _ => return element.read_list(text),
            },
        };
        read.ok_or_else(|| self.expectation())
    }

    /// Values with commas between them, as an array.
    pub fn read_list(&self, text: &str) -> Result<String, Fault> {
        Ok(array_literal(items::split(text)?.iter().map(|item| self.read_text(item)).collect::<Result<Vec<_>, _>>()?))
    }

    /// The same kind with no limit on length or digits. A filter may compare with a value that is too large
    /// for the column.
    pub fn without_size(&self) -> Self {
        match self {
            Self::Text { .. } => Self::Text { max_length: None },
            Self::Decimal { .. } => Self::Decimal { digits: None, is_finite: false },
            Self::Array(element) => Self::Array(Box::new(element.without_size())),
            other => other.clone(),
        }
    }

    fn expectation(&self) -> Fault {
        let expected = match self {
            Self::Integer { bits } => {
                format!("a whole number from {} to {}", i64::MIN >> (64 - bits), i64::MAX >> (64 - bits))
            }
            Self::Float => "a number".to_owned(),
            Self::Decimal { digits: None, .. } => "a decimal such as \"12.50\"".to_owned(),
            Self::Decimal { digits: Some((all, scale)), .. } => {
                format!("a decimal with at most {} digits before the point and {scale} after it", all - scale)
            }
            Self::Text { max_length: Some(max_length) } => format!("a string of at most {max_length} characters"),
            Self::Text { max_length: None } | Self::Opaque | Self::Other { .. } => "a string".to_owned(),
            Self::Bytes => "base64".to_owned(),
            Self::Choice(labels) => format!("one of {}", labels.join(", ")),
            Self::Boolean => "true or false".to_owned(),
            Self::Uuid => "a UUID".to_owned(),
            Self::Date => "a date such as 2030-01-31".to_owned(),
            Self::Time => "a time such as 14:30:00".to_owned(),
            Self::Instant => "a time with its offset, such as 2030-01-31T14:30:00Z".to_owned(),
            Self::LocalDateTime => "a date and time such as 2030-01-31T14:30:00".to_owned(),
            Self::Json => "JSON".to_owned(),
            Self::Array(_) => "an array".to_owned(),
        };
        format!("must be {expected}")
    }
}

/// Postgres would round extra decimals away in silence, so they are refused here.
fn decimal_fits(text: &str, digits: Option<(usize, usize)>) -> bool {
    let unsigned = text.strip_prefix('-').unwrap_or(text);
    let (whole, fraction) = unsigned.split_once('.').unwrap_or((unsigned, "0"));
    let (all, scale) = digits.unwrap_or((2000, 1000));
    [whole, fraction].iter().all(|part| !part.is_empty() && part.bytes().all(|byte| byte.is_ascii_digit()))
        && whole.trim_start_matches('0').len() <= all - scale
        && fraction.trim_end_matches('0').len() <= scale
}

/// How Postgres writes the values that JSON has no number for.
fn is_not_finite(text: &str) -> bool {
    matches!(text, "NaN" | "Infinity" | "-Infinity")
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(kind: &Kind, json: &str) -> Result<String, Fault> {
        kind.read_json(serde_json::from_str(json).unwrap())
    }

    #[test]
    fn a_decimal_keeps_every_digit_or_is_refused() {
        let money = Kind::Decimal { digits: Some((22, 2)), is_finite: true };
        assert_eq!(read(&money, "12345678901234567890.12").unwrap(), "12345678901234567890.12");
        assert_eq!(read(&money, "\"-0.500\"").unwrap(), "-0.500");
        for refused in ["\"1.005\"", "\"NaN\"", "\"1e3\"", "\"\"", "\"1.\"", "123456789012345678901", "true"] {
            assert!(read(&money, refused).is_err(), "{refused}");
        }
    }

    #[test]
    fn an_integer_must_fit_its_column() {
        let small = Kind::Integer { bits: 16 };
        assert_eq!(read(&small, "-32768").unwrap(), "-32768");
        assert_eq!(read(&small, "7.0").unwrap(), "7");
        assert_eq!(read(&small, "\"7\"").unwrap(), "7");
        for refused in ["32768", "1.5", "\"32768\"", "\"\"", "true"] {
            assert!(read(&small, refused).is_err(), "{refused}");
        }
    }

    #[test]
    fn array_items_stay_items() {
        let tags = Kind::Array(Box::new(Kind::Text { max_length: None }));
        assert_eq!(read(&tags, r#"["a,b", "\"}", "NULL"]"#).unwrap(), r#"{"a,b","\"}","NULL"}"#);
        assert_eq!(read(&tags, r#"[["a", null], ["b", "c"]]"#).unwrap(), r#"{{"a",NULL},{"b","c"}}"#);
        assert!(read(&tags, "[1]").is_err());
    }
}
