//! Parses the common date formats. A time of day after the date is ignored.

use jiff::ToSpan;
use jiff::civil::Date;
use jiff::fmt::strtime;

use super::Cell;

/// The unambiguous formats. A date's words are joined by slashes before they are matched.
const UNAMBIGUOUS: [&str; 6] = ["%Y/%m/%d", "%Y/%b/%d", "%d/%b/%Y", "%b/%d/%Y", "%d/%b/%y", "%b/%d/%y"];
const MONTH_FIRST: [&str; 2] = ["%m/%d/%Y", "%m/%d/%y"];
const DAY_FIRST: [&str; 2] = ["%d/%m/%Y", "%d/%m/%y"];
const DAYS_TO_1904: f64 = 1462.0;
const FILLERS: [&str; 6] = ["st", "nd", "rd", "th", "of", "z"];

/// A date parsed both month first and day first. The two differ only for a date such as 01/02/2030.
struct Readings {
    month_first: Option<Date>,
    day_first: Option<Date>,
}

/// Whether the column puts the day first, if any of its dates shows.
pub fn is_day_first(texts: impl Iterator<Item = Box<str>>) -> Option<bool> {
    let mut has_dots = false;
    for text in texts {
        match readings(&text) {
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

/// The date as 2030-01-31. The error is the end of a sentence that starts with the cell.
pub fn read(cell: &Cell, day_first: Option<bool>, counts_from_1904: bool) -> Result<String, String> {
    let mut text = cell.text()?;
    // A larger number is a date's own digits, as in 20300131.
    if let Some(days) = text.parse().ok().filter(|days: &f64| counts_from_1904 && (1e4..1e5).contains(days)) {
        text = (days + DAYS_TO_1904).to_string().into();
    }
    let date = match (readings(&text), day_first) {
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
    let words: Vec<_> = tokens(before_time).filter(|word| !FILLERS.contains(word) && !is_name("%A", word)).collect();
    let words: Vec<_> = words.into_iter().map(|word| if is_name("%B", word) { &word[..3] } else { word }).collect();
    let joined = words.join("/");
    let parse = |formats: &[&str]| {
        let mut dates = formats.iter().filter_map(|format| Date::strptime(format, &joined).ok());
        dates.find(|date| (1900..2200).contains(&date.year()))
    };
    let certain = |date: Option<Date>| Some(Readings { month_first: date, day_first: date });
    match words[..] {
        // A spreadsheet's serial date: the days since 1899-12-30.
        [days] | [days, _] if days.len() == 5 => {
            let days = days.parse::<i32>().ok().filter(|days| (20_000..80_000).contains(days))?;
            certain(jiff::civil::date(1899, 12, 30).checked_add(days.days()).ok())
        }
        [digits] if digits.len() == 8 => certain(parse(&["%Y%m%d"])),
        [_, _, year] if year.len() == 1 && words[0].len() != 4 => None,
        // In 30-01-31, the year could be the first part or the last.
        [first, _, last]
            if (first.len(), last.len()) == (2, 2)
                && first > "12"
                && text.contains('-')
                && parse(&["%y/%m/%d"]).is_some() =>
        {
            None
        }
        _ => match parse(&UNAMBIGUOUS) {
            Some(date) => certain(Some(date)),
            None => Some(Readings { month_first: parse(&MONTH_FIRST), day_first: parse(&DAY_FIRST) }),
        },
    }
}

/// Whether the word starts the name of a month (`%B`) or of a weekday (`%A`), as "Sept" and "Thurs" do.
fn is_name(format: &str, word: &str) -> bool {
    let Some(start) = word.get(..3).filter(|start| start.bytes().all(|byte| byte.is_ascii_alphabetic())) else {
        return false;
    };
    let name = strtime::parse(format.to_lowercase(), start).and_then(|parsed| parsed.to_string(format));
    name.is_ok_and(|name| name.to_lowercase().starts_with(word))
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
