//! The usual spellings of a date. A time of day after it is left out.

use jiff::ToSpan;
use jiff::civil::Date;

use super::table::Cell;

const MONTHS: [&str; 12] = [
    "january",
    "february",
    "march",
    "april",
    "may",
    "june",
    "july",
    "august",
    "september",
    "october",
    "november",
    "december",
];
const WEEKDAYS: [&str; 7] = ["monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday"];

/// The readings of one spelling. They differ only for one such as 01/02/2030.
struct Readings {
    month_first: Option<Date>,
    day_first: Option<Date>,
}

/// Whether the column puts the day first, if any of its dates shows.
pub fn is_day_first<'a>(texts: impl Iterator<Item = &'a str>) -> Option<bool> {
    let mut has_dots = false;
    for text in texts {
        match readings(text) {
            Some(Readings { month_first, day_first }) if month_first.is_some() != day_first.is_some() => {
                return Some(day_first.is_some());
            }
            Some(Readings { month_first, day_first }) => {
                has_dots |= month_first != day_first && text.split(' ').next()?.contains('.')
            }
            None => {}
        }
    }
    // Those who write 01.02.2030 put the day first.
    has_dots.then_some(true)
}

pub fn read(cell: &Cell, day_first: Option<bool>) -> Result<String, String> {
    let date = match (readings(&cell.text()?), day_first) {
        (None | Some(Readings { month_first: None, day_first: None }), _) => Err("is not a date such as 2030-01-31"),
        (Some(both), Some(true)) => {
            both.day_first.ok_or("has its month first, and the file's other dates have the day first")
        }
        (Some(both), Some(false)) => {
            both.month_first.ok_or("has its day first, and the file's other dates have the month first")
        }
        (Some(both), None) => both
            .month_first
            .filter(|_| both.month_first == both.day_first)
            .ok_or("may have its month or its day first. Send dates=mdy or dates=dmy"),
    };
    Ok(date?.to_string())
}

fn readings(text: &str) -> Option<Readings> {
    let text = text.to_lowercase();
    let before_time = text.split_once(':').map_or(text.as_str(), |(start, _)| {
        start
            .trim_end_matches(|letter: char| letter.is_ascii_digit())
            .trim_end_matches(" at ")
            .trim_end_matches(['t', ' '])
    });
    let (mut numbers, mut month) = (Vec::new(), None);
    for token in tokens(before_time) {
        let names = |name: &&str| token.len() >= 3 && name.starts_with(token);
        if token.starts_with(|letter: char| letter.is_ascii_digit()) {
            numbers.push(token);
        } else if let Some(index) = MONTHS.iter().position(names) {
            month = Some((index + 1).to_string());
        } else if !WEEKDAYS.iter().any(names) && !["st", "nd", "rd", "th", "of", "z"].contains(&token) {
            return None;
        }
    }
    let certain = |date: Option<Date>| Readings { month_first: date, day_first: date };
    Some(match (&numbers[..], month.as_deref()) {
        ([year, day], Some(month)) if year.len() == 4 => certain(date(year, month, day)),
        ([day, year], Some(month)) => certain(date(year, month, day)),
        ([year, month, day], None) if year.len() == 4 => certain(date(year, month, day)),
        // 30-01-31 has its year at either end.
        ([first, second, year], None)
            if year.len() == 2
                && first.len() == 2
                && *first > "12"
                && text.contains('-')
                && date(first, second, year).is_some() =>
        {
            return None;
        }
        ([first, second, year], None) => {
            Readings { month_first: date(year, first, second), day_first: date(year, second, first) }
        }
        ([digits], None) if digits.len() == 8 => certain(date(&digits[..4], &digits[4..6], &digits[6..])),
        // A spreadsheet's count of days.
        ([days] | [days, _], None) if days.len() == 5 => {
            let days = days.parse::<i32>().ok().filter(|days| (20_000..80_000).contains(days))?;
            certain(jiff::civil::date(1899, 12, 30).checked_add(days.days()).ok())
        }
        _ => return None,
    })
}

/// Runs of digits and runs of letters.
fn tokens(text: &str) -> impl Iterator<Item = &str> {
    let mut rest = text;
    std::iter::from_fn(move || {
        rest = rest.trim_start_matches(|letter: char| !letter.is_alphanumeric());
        let is_number = rest.chars().next()?.is_ascii_digit();
        let end = rest.find(|letter: char| !letter.is_alphanumeric() || letter.is_ascii_digit() != is_number);
        let (token, after) = rest.split_at(end.unwrap_or(rest.len()));
        rest = after;
        Some(token)
    })
}

fn date(year: &str, month: &str, day: &str) -> Option<Date> {
    let year = match (year.len(), year.parse::<i16>().ok()?) {
        (2, short @ 70..) => 1900 + short,
        (2, short) => 2000 + short,
        (4, year @ 1900..2200) => year,
        _ => return None,
    };
    Date::new(year, month.parse().ok()?, day.parse().ok()?).ok()
}
