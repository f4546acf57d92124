//! An input for each type of field, and the JSON for what was typed into it.

use serde_json::value::RawValue;
use serde_json::{Value, json};

use crate::engine::catalog::{Field, Kind, Purpose};
use crate::error::{Problem, Result};
use crate::portal::form::{self, in_plain_words};
use crate::web::readable;

/// Text that is likely to have several lines, by the end of its column's name.
const PROSE: [&str; 10] =
    ["address", "body", "comment", "description", "instructions", "memo", "message", "note", "notes", "reason"];

pub fn raw_text(value: &Value) -> String {
    match value {
        Value::Null => String::new(),
        Value::String(text) => text.clone(),
        other => other.to_string(),
    }
}

/// A stored value as its input holds it. JSON keeps its own text, in which no number is rounded.
pub fn input_text(field: &Field, raw: &RawValue) -> String {
    let value: Value = serde_json::from_str(raw.get()).unwrap_or_default();
    let is_line = |item: &Value| {
        let text = raw_text(item);
        !item.is_array() && !text.is_empty() && text.trim() == text && !text.contains('\n') && !text.starts_with('[')
    };
    match (&field.kind, &value) {
        (_, Value::Null) => String::new(),
        (Kind::Array(element), Value::Array(items)) if **element != Kind::Json && items.iter().all(is_line) => {
            items.iter().map(raw_text).collect::<Vec<_>>().join("\n")
        }
        (Kind::Json | Kind::Array(_), _) => raw.get().to_owned(),
        // The API gives a time in UTC, with an offset and parts of a second that an input does not take.
        (Kind::Instant | Kind::LocalDateTime, Value::String(time)) if fits_input(time) => {
            without_zero_seconds(time, 19)
        }
        (Kind::Time, Value::String(time)) => without_zero_seconds(time, 8),
        // A browser gives every line end back as one kind.
        _ => raw_text(&value).replace("\r\n", "\n").replace('\r', "\n"),
    }
}

/// A browser's inputs for dates empty themselves of `infinity`, and of years before the first.
fn fits_input(time: &str) -> bool {
    time.is_empty() || time.get(4..5) == Some("-") && !time.ends_with("BC")
}

fn without_zero_seconds(time: &str, length: usize) -> String {
    let time = time.get(..length).unwrap_or(time);
    time.strip_suffix(":00").unwrap_or(time).to_owned()
}

/// Whether it holds empty text or an empty array where another field would hold null.
fn starts_empty(field: &Field) -> bool {
    field.rules.not_null
        && matches!(field.rules.constant_default.as_deref(), Some("" | "{}"))
        && field.kind != Kind::Json
}

pub fn input(field: &Field, label: &str, purpose: Purpose, value: &str) -> form::Field {
    let name = &field.name;
    let of_kind = |kind| form::Field::of_kind(kind, name, label);
    let is_optional = match purpose {
        Purpose::Update => !field.rules.not_null || value.is_empty() || starts_empty(field),
        _ => !field.is_required(purpose),
    };
    let blank = if is_optional { "" } else { "Choose one" };
    let ends_with = |words: &[&str]| words.contains(&field.column.rsplit('_').next().unwrap_or_default());
    let input = match &field.kind {
        Kind::Boolean if field.rules.not_null && !value.is_empty() => of_kind("checkbox"),
        Kind::Boolean => form::Field::select(name, label, [("true", "Yes"), ("false", "No")]).or_blank(blank),
        Kind::Choice(choices) => {
            // A stored value may be older than the rule that lists the choices.
            let stray = Some(value).filter(|value| !value.is_empty() && choices.iter().all(|choice| choice != value));
            let choices = choices.iter().map(String::as_str).chain(stray).map(|it| (it, readable::choice(it)));
            form::Field::select(name, label, choices).or_blank(blank)
        }
        Kind::Integer { .. } | Kind::Decimal { .. } | Kind::Float => of_kind("text"),
        Kind::Date if fits_input(value) => of_kind("date"),
        Kind::Instant if fits_input(value) => of_kind("datetime-local").with("step", "any").hint("In UTC."),
        Kind::LocalDateTime if fits_input(value) => of_kind("datetime-local").with("step", "any"),
        Kind::Time if value != "24:00" => of_kind("time").with("step", "any"),
        Kind::Json => of_kind("textarea").hint("As JSON."),
        Kind::Array(_) => of_kind("textarea").hint("One on each line."),
        Kind::Bytes => of_kind("textarea").hint("In base64."),
        Kind::Text { .. } if value.contains('\n') || value.len() > 120 || ends_with(&PROSE) => of_kind("textarea"),
        Kind::Text { .. } if ends_with(&["email"]) => of_kind("text").with("inputmode", "email"),
        Kind::Text { .. } if ends_with(&["phone"]) => of_kind("tel"),
        _ if value.contains('\n') => of_kind("textarea"),
        _ => of_kind("text"),
    };
    // The glossary has such comments for analysts, and they add nothing to a label.
    let is_idle = |comment: &str| {
        comment.starts_with("Refers to ") || comment.starts_with("Its ") && comment.matches(' ').count() < 3
    };
    let comment = field.rules.comment.as_deref().filter(|comment| !is_idle(comment));
    let comment = in_plain_words(comment.unwrap_or_default(), &[]);
    let hint = format!("{comment} {}", input.hint).trim().to_owned();
    form::Field { is_optional, hint, ..input }.value(value)
}

/// What was typed, as the API's query string or JSON string has it.
pub fn api_text(field: &Field, typed: &str) -> String {
    let plain = typed.trim();
    match field.kind {
        Kind::Text { .. } | Kind::Choice(_) => typed.to_owned(),
        Kind::Instant if plain.parse::<jiff::civil::DateTime>().is_ok() && plain.contains('T') && plain.len() <= 23 => {
            format!("{plain}Z")
        }
        _ if field.kind.is_number() && is_grouped(&field.kind, plain) => plain.replace(',', ""),
        _ => plain.to_owned(),
    }
}

/// Numbers are shown with commas between the thousands, so people type them that way. Where a field takes three
/// decimals, 6,125 could as well have a decimal comma, and is left for the API to refuse.
fn is_grouped(kind: &Kind, text: &str) -> bool {
    let has_few_decimals = matches!(kind, Kind::Integer { .. } | Kind::Decimal { digits: Some((_, ..=2)), .. });
    readable::grouped(&text.replace(',', "")) == text
        && !text.trim_start_matches('-').starts_with('0')
        && (has_few_decimals || text.matches([',', '.']).count() > 1)
}

/// What was typed, as JSON text.
pub fn json_of(field: &Field, typed: &str) -> Result<String> {
    let text = api_text(field, typed);
    let checked = |text: String| match serde_json::from_str::<&RawValue>(&text) {
        Ok(_) => Ok(text),
        Err(error) => Err(Problem::invalid("invalid_value", &field.name, format!("is not valid JSON: {error}"))),
    };
    // The API takes these two only as they are, and says what is wrong with a string in their place.
    let scalar = |kind: &Kind, text: &str| match kind {
        Kind::Boolean if matches!(text, "true" | "false") => text.to_owned(),
        Kind::Float => {
            text.parse().ok().and_then(serde_json::Number::from_f64).map_or(json!(text), Value::from).to_string()
        }
        _ => json!(text).to_string(),
    };
    match &field.kind {
        Kind::Array(_) if text.is_empty() && field.rules.not_null => Ok("[]".to_owned()),
        _ if text.is_empty() && !starts_empty(field) => Ok("null".to_owned()),
        Kind::Json => checked(text),
        Kind::Array(_) if text.starts_with('[') => checked(text),
        Kind::Array(element) => {
            let lines = text.lines().map(str::trim).filter(|line| !line.is_empty());
            Ok(format!("[{}]", lines.map(|line| scalar(element, line)).collect::<Vec<_>>().join(",")))
        }
        kind => Ok(scalar(kind, &text)),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_text_that_starts_empty_can_be_emptied_again() {
        let mut field = Field::derived("note", "note".to_owned(), Kind::Text { max_length: None }, "text");
        field.rules.not_null = true;
        assert!(!input(&field, "Note", Purpose::Update, "Old").is_optional);
        field.rules.constant_default = Some(String::new());
        assert!(input(&field, "Note", Purpose::Update, "Old").is_optional);
        assert_eq!(json_of(&field, "").unwrap(), "\"\"");
    }

    #[test]
    fn choices_that_differ_by_a_sign_are_told_apart() {
        let kind = Kind::Choice(["AB-", "AB+", "not_known"].map(str::to_owned).into());
        let select = input(&Field::derived("blood", "blood".to_owned(), kind, "text"), "Blood", Purpose::Create, "");
        assert_eq!(
            select.choices.iter().map(|choice| &*choice.label).collect::<Vec<_>>(),
            ["", "AB-", "AB+", "Not known"]
        );
    }
}
