//! Parses dates and times into the text that Postgres takes. Each parser accepts every value that the API can return.

use jiff::SignedDuration;
use jiff::civil::{DateTime, Time};
use jiff::fmt::temporal::Pieces;

pub fn date(text: &str) -> Option<String> {
    let is_bare = |pieces: &Pieces| pieces.time().is_none() && pieces.time_zone_annotation().is_none();
    read(text, |pieces| is_bare(pieces).then(|| pieces.date().into()), |time| time.date().to_string())
}

/// It needs an offset, unless it is a date alone, which stands for its midnight in UTC.
pub fn instant(text: &str) -> Option<String> {
    let has_offset = |pieces: &Pieces| pieces.offset().is_some() || pieces.time().is_none();
    read(text, |pieces| in_utc(pieces).filter(|_| has_offset(pieces)), |time| format!("{time}Z"))
}

/// For a column that keeps no offset. One that is sent is applied, since Postgres would drop it in silence.
pub fn local_date_time(text: &str) -> Option<String> {
    read(text, in_utc, |time| time.to_string())
}

/// As `local_date_time`, for a time of day.
pub fn time(text: &str) -> Option<String> {
    if text == "24:00:00" {
        return Some(text.to_owned());
    }
    let text = with_plus(text);
    let on_a_day = format!("2000-01-02T{}", text.trim_start_matches('T'));
    let pieces = Pieces::parse(&on_a_day).or_else(|_| Pieces::parse(&text)).ok()?;
    Some(in_utc(&pieces).filter(|_| pieces.time().is_some())?.time().to_string())
}

/// Postgres has infinities, years before the first, and years of more than four digits. jiff has none
/// of those, so it checks such a value in a year that has the same calendar.
fn read(
    text: &str,
    convert: impl Fn(&Pieces) -> Option<DateTime>,
    write: impl Fn(DateTime) -> String,
) -> Option<String> {
    if matches!(text, "infinity" | "-infinity") {
        return Some(text.to_owned());
    }
    let (text, era) = text.strip_suffix(" BC").map_or((text, ""), |text| (text, " BC"));
    let text = with_plus(text);
    let (digits, rest) = text.split_at(text.find(|letter: char| !letter.is_ascii_digit()).unwrap_or(0));
    if era.is_empty() && !(rest.starts_with('-') && (5..=7).contains(&digits.len())) {
        return convert(&Pieces::parse(&text).ok()?).filter(|time| time.year() > 0).map(write);
    }

    let year: i64 = digits.parse().ok().filter(|year| (1..10_000_000).contains(year))?;
    let year = if era.is_empty() { year } else { 1 - year };
    let stand_in = 2000 + year.rem_euclid(400);
    let time = convert(&Pieces::parse(&format!("{stand_in}{rest}")).ok()?)?;
    // Applying the offset may have crossed New Year.
    let year = year + i64::from(time.year()) - stand_in;
    let (year, era) = if year > 0 { (year, "") } else { (1 - year, " BC") };
    Some(format!("{year:04}{}{era}", &write(time)[4..]))
}

/// A zone's name with no offset is refused, since it would be dropped.
fn in_utc(pieces: &Pieces) -> Option<DateTime> {
    let time = pieces.date().to_datetime(pieces.time().unwrap_or(Time::midnight()));
    match pieces.to_numeric_offset() {
        Some(offset) => time.checked_sub(SignedDuration::from_secs(offset.seconds().into())).ok(),
        None => pieces.time_zone_annotation().is_none().then_some(time),
    }
}

/// An unescaped + in a query string arrives as a space.
fn with_plus(text: &str) -> String {
    match text.rsplit_once(' ') {
        Some((time, offset)) if time.contains(':') => format!("{time}+{offset}"),
        _ => text.to_owned(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_instant_needs_an_offset_and_survives_a_query_string() {
        assert_eq!(instant("2030-01-31T14:30:00 02:00").unwrap(), "2030-01-31T12:30:00Z");
        assert_eq!(instant("2030-01-31").unwrap(), "2030-01-31T00:00:00Z");
        assert_eq!(instant("9999-12-31T23:59:59+00:00").unwrap(), "9999-12-31T23:59:59Z");
        for refused in ["2030-01-31T14:30:00", "now", "0000-01-01", "2030-02-30", "", " BC", "12345-02-30"] {
            assert_eq!(instant(refused), None, "{refused}");
        }
    }

    #[test]
    fn an_offset_is_applied_where_the_column_keeps_none() {
        assert_eq!(local_date_time("2030-01-01T02:00:00+05:00").unwrap(), "2029-12-31T21:00:00");
        assert_eq!(local_date_time("2030-01-01 02:00:00Z").unwrap(), "2030-01-01T02:00:00");
        assert_eq!(local_date_time("2030-01-01T02:00:00[Asia/Tokyo]"), None);
        assert_eq!((time("02:00:00+05:00").unwrap(), time("14:30").unwrap()), ("21:00:00".into(), "14:30:00".into()));
    }

    #[test]
    fn years_beyond_the_library_keep_their_value() {
        assert_eq!(date("0044-03-15 BC").unwrap(), "0044-03-15 BC");
        assert_eq!(instant("0001-01-01T01:00:00+02:00 BC").unwrap(), "0002-12-31T23:00:00Z BC");
        assert_eq!(local_date_time("12344-02-29T23:59:59.5").unwrap(), "12344-02-29T23:59:59.5");
        assert_eq!(date("2030-01-31T00:00:00"), None);
    }
}
