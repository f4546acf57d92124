//! Reads a cell as a value of its column. What the API itself writes is read as that, and then what people write.

use jiff::SignedDuration;
use jiff::civil::Time;
use serde_json::value::RawValue;

use super::Column;
use super::columns::fold;
use crate::db::array_literal;
use crate::engine::catalog::Kind;
use crate::engine::catalog::uploaded::UploadedFile;
use crate::engine::request::items;
use crate::engine::request::sheet::number::{own_mark, ungrouped, without_currency};
use crate::engine::request::sheet::{Cell, date, needs_guard};
use crate::web::body;

/// The end of a sentence that starts with the cell.
type Fault = String;

/// A spreadsheet keeps 15 digits of a number.
const ROUNDED_FROM: f64 = 1e15;
const TRUE: [&str; 8] = ["true", "yes", "y", "t", "1", "wahr", "vrai", "verdadero"];
const FALSE: [&str; 8] = ["false", "no", "n", "f", "0", "falsch", "faux", "falso"];

/// How one file writes its dates and numbers.
pub struct Spelling {
    day_first: Option<bool>,
    decimal_mark: Option<char>,
    counts_from_1904: bool,
    /// Of a time that has no offset. UTC by default.
    time_zone: Option<String>,
}

impl Spelling {
    /// What the sender says, or else what any cell shows.
    pub fn of<I: Iterator<Item = Vec<Option<Cell>>>>(
        file: &UploadedFile,
        columns: &[Column],
        rows: impl Fn() -> I,
        counts_from_1904: bool,
        time_zone: Option<String>,
    ) -> Self {
        let texts = |is_wanted: fn(&Kind) -> bool| {
            let rows =
                rows().take(if columns.iter().any(|column| is_wanted(&column.field.kind)) { usize::MAX } else { 0 });
            rows.flat_map(|cells| cells.into_iter().zip(columns)).filter_map(move |(cell, column)| match cell {
                Some(Cell::Text(text)) if is_wanted(&column.field.kind) => Some(text),
                Some(Cell::Json(json)) if is_wanted(&column.field.kind) => serde_json::from_str(&json).ok(),
                _ => None,
            })
        };
        let day_first = file.option("dates").map(|order| order == "dmy").or_else(|| {
            date::is_day_first(texts(Kind::is_time).filter(|text| Kind::LocalDateTime.read_text(text).is_err()))
        });
        let decimal_mark = file.option("decimal").map(|mark| if mark == "comma" { ',' } else { '.' });
        let decimal_mark =
            decimal_mark.or_else(|| texts(Kind::is_number).find_map(|text| own_mark(&unsigned(&text).1)));
        Self { day_first, decimal_mark, counts_from_1904, time_zone }
    }

    /// The value in the text form that Postgres reads. None is JSON's null.
    pub fn read(&self, cell: &Cell, kind: &Kind) -> Result<Option<String>, Fault> {
        let Cell::Json(json) = cell else { return self.read_cell(cell, kind).map(Some) };
        let raw: &RawValue = serde_json::from_str(json).map_err(|_| "is not valid JSON")?;
        if raw.get() == "null" {
            return Ok(None);
        } else if json.starts_with(['{', '[']) || *kind == Kind::Json {
            check_json(json)?;
        }
        kind.read_json(raw).map(Some).or_else(|fault| {
            let text = serde_json::from_str::<String>(json).unwrap_or_else(|_| json.to_string());
            match Cell::of_text(&text).filter(|_| !json.starts_with(['{', '[']) && !text.contains('\0')) {
                // JSON has one way to write a number, so no mark is guessed there.
                Some(cell) if !kind.is_number() => self.read_cell(&cell, kind).map(Some),
                _ => Err(fault),
            }
        })
    }

    fn read_cell(&self, cell: &Cell, kind: &Kind) -> Result<String, Fault> {
        let shown = cell.text()?;
        let text = without_guard(&shown);
        match (kind, cell) {
            (Kind::Float, Cell::Number { value, .. }) => Ok(value.to_string()),
            (_, Cell::Number { value, .. }) if value.abs() >= ROUNDED_FROM => {
                Err("was rounded by a spreadsheet. Format the column as text, and export it again".to_owned())
            }
            (Kind::Integer { .. } | Kind::Decimal { .. }, Cell::Number { value, .. }) => {
                kind.read_text(&format!("{value:.14e}").parse().unwrap_or(*value).to_string())
            }
            (Kind::Integer { .. } | Kind::Decimal { .. } | Kind::Float, _) => self.number(text, kind),
            (Kind::Boolean, _) => match text.to_lowercase() {
                word if TRUE.contains(&&*word) => Ok("true".to_owned()),
                word if FALSE.contains(&&*word) => Ok("false".to_owned()),
                word => kind.read_text(&word),
            },
            (Kind::Choice(labels), _) => kind.read_text(text).or_else(|fault| {
                let mut alike = labels.iter().filter(|label| !fold(label).is_empty() && fold(label) == fold(text));
                let is_words = !text.contains(['+', '#', '<', '>']) && !text.ends_with('-');
                alike.next().filter(|_| is_words && alike.next().is_none()).cloned().ok_or(fault)
            }),
            (Kind::Date, _) => {
                kind.read_text(text).or_else(|_| date::read(cell, self.day_first, self.counts_from_1904))
            }
            (Kind::Instant | Kind::LocalDateTime, _) => self.moment(cell, text, kind),
            (Kind::Time, Cell::Number { value, .. }) if (0.0..1.0).contains(value) => {
                Ok(part_of_day(*value).to_string())
            }
            (Kind::Time, _) => {
                kind.read_text(text).or_else(|fault| clock(text).map(|time| time.to_string()).ok_or(fault))
            }
            (Kind::Json, _) => kind.read_text(text).and_then(|json| check_json(&json).map(|()| json)),
            (Kind::Opaque, _) if text.parse::<f64>().is_ok() => Err("is a number with no unit".to_owned()),
            (Kind::Array(_), _) if text.starts_with(['[', '{']) => match serde_json::from_str(text) {
                Ok(array) if text.starts_with('[') => kind.read_json(array),
                _ => Err(r#"must be a list such as a, b or ["a", "b"]"#.to_owned()),
            },
            (Kind::Array(element), _) => {
                let item = |item: &String| self.read_cell(&Cell::Text(item.trim().into()), element);
                let items = items::split(text)?.iter().map(item).collect::<Result<Vec<_>, _>>();
                items.map(array_literal).map_err(|fault| format!("has an item that {fault}"))
            }
            _ => kind.read_text(text),
        }
    }

    fn number(&self, text: &str, kind: &Kind) -> Result<String, Fault> {
        let (sign, digits) = unsigned(text);
        if digits.contains(|letter: char| letter.is_alphabetic()) {
            // A spreadsheet shows a larger number so after rounding it.
            let expanded = text.parse::<f64>().ok().filter(|number| number.abs() < 1e11);
            return kind.read_text(text).or_else(|fault| kind.read_text(&expanded.ok_or(fault)?.to_string()));
        }
        let has_three_decimals = matches!(kind, Kind::Float | Kind::Decimal { digits: None | Some((_, 3..)), .. });
        let mark = match own_mark(&digits).or(self.decimal_mark) {
            Some(mark) => mark,
            // The API's own 1.234 is a fraction, and where there is no third decimal 1,234 is a thousand and more.
            None if !digits.contains(if has_three_decimals { ',' } else { '.' }) => '.',
            None => {
                return Err(
                    "may be in thousands or have three decimals. Send decimal=comma or decimal=point".to_owned()
                );
            }
        };
        let (whole, fraction) = digits.split_once(mark).unwrap_or((&digits, ""));
        if own_mark(&digits).is_none() && fraction.len() == 3 && !has_three_decimals {
            return Err("has three decimals, or another mark for thousands than the rest of the file".to_owned());
        }
        match ungrouped(whole).filter(|whole| !(whole.is_empty() && fraction.is_empty())) {
            Some(whole) => kind.read_text(format!("{sign}{whole:0>1}.{fraction}").trim_end_matches('.')),
            None => Err("has a mark for thousands out of place".to_owned()),
        }
    }

    fn moment(&self, cell: &Cell, text: &str, kind: &Kind) -> Result<String, Fault> {
        let exact = kind.read_text(text);
        // A date alone is a midnight in UTC to the API, and here one in the file's zone.
        if exact.is_ok() && (text.contains(':') || !text.starts_with(|first: char| first.is_ascii_digit())) {
            return exact;
        }
        let local = Kind::LocalDateTime.read_text(text).or_else(|_| {
            let date = date::read(cell, self.day_first, self.counts_from_1904)?;
            let time = match (text.find(':'), text.parse::<f64>()) {
                (Some(colon), _) => {
                    clock(&text[text[..colon].trim_end_matches(|letter: char| letter.is_ascii_digit()).len()..])
                }
                (None, Ok(days)) => Some(part_of_day(days.fract())),
                (None, Err(_)) => Some(Time::midnight()),
            };
            time.map(|time| format!("{date}T{time}")).ok_or("has no time of day such as 14:30 or 2:30 PM".to_owned())
        })?;
        Ok(if *kind == Kind::Instant {
            format!("{local} {}", self.time_zone.as_deref().unwrap_or("UTC"))
        } else {
            local
        })
    }
}

/// Strips the apostrophe that an export puts before a formula, and the `="007"` that keeps leading zeros.
fn without_guard(text: &str) -> &str {
    let quoted =
        text.strip_prefix("=\"").and_then(|rest| rest.strip_suffix('"')).filter(|within| !within.contains('"'));
    quoted.or(text.strip_prefix('\'').filter(|rest| needs_guard(rest))).unwrap_or(text)
}

/// A number's sign, and the rest without a currency. Accountants put a negative one in brackets.
fn unsigned(text: &str) -> (&'static str, String) {
    let text = without_currency(text);
    match text.strip_prefix(['-', '−']).or_else(|| text.strip_prefix('(')?.strip_suffix(')')) {
        Some(rest) => ("-", rest.trim().to_owned()),
        None => ("", text),
    }
}

fn clock(text: &str) -> Option<Time> {
    let text = text.replace(['\u{202f}', '\u{a0}', ' '], "").to_uppercase();
    ["%H:%M:%S%.f", "%H:%M", "%I:%M:%S%.f%p", "%I:%M%p"].iter().find_map(|format| Time::strptime(format, &text).ok())
}

fn part_of_day(fraction: f64) -> Time {
    Time::midnight().saturating_add(SignedDuration::from_secs_f64((fraction * 86_400.0).round()))
}

/// The same limits as for a value in a request's body.
fn check_json(json: &str) -> Result<(), Fault> {
    let refusal = body::parse_fields(format!("{{\"\":{json}}}").as_bytes()).err();
    refusal.map_or(Ok(()), |problem| Err(problem.detail.trim().trim_end_matches('.').to_owned()))
}
