//! Parses identifiers, amounts and rates. Each error is the end of a sentence that starts with the cell.

use rowfence::sheet::number::{is_digits, own_mark, ungrouped};
use rowfence::sheet::{self, Cell};

pub fn identifier(cell: &Cell) -> Result<String, String> {
    let text = cell.text()?;
    // Strips `="007"` and `'007`, the two ways to keep a spreadsheet from dropping leading zeros.
    let text = text
        .strip_prefix("=\"")
        .and_then(|text| text.strip_suffix('"'))
        .unwrap_or(text.trim_start_matches('\''))
        .trim();
    let is_rounded = match cell {
        Cell::Number { value, .. } => value.abs() >= 1e15,
        _ => text.contains(['E', 'e']) && text.contains(['+', '.']) && text.replace(',', ".").parse::<f64>().is_ok(),
    };
    match text {
        _ if is_rounded => {
            Err("was rounded by a spreadsheet. Format the column as text, and export it again".to_owned())
        }
        _ if matches!(cell, Cell::Date(_) | Cell::DateTime(_)) => {
            Err("was made a date by a spreadsheet. Format the column as text".to_owned())
        }
        _ if !(1..=50).contains(&text.chars().count()) || text.contains(char::is_control) => {
            Err("must have from 1 to 50 characters, on one line".to_owned())
        }
        // A tool that read whole numbers as floats writes 1001 as 1001.0.
        _ => Ok(text.strip_suffix(".0").filter(|whole| is_digits(whole)).unwrap_or(text).to_owned()),
    }
}

/// The file's decimal mark, if its amounts show one, or else its rates.
pub fn decimal_mark(amounts: impl Iterator<Item = Box<str>>, rates: impl Iterator<Item = Box<str>>) -> Option<char> {
    let shown = amounts.filter_map(|text| own_mark(&without_currency(&text)));
    // A rate of 4.25 is weak evidence that 300.000 means three hundred, so only a comma counts.
    shown.chain(rates.filter_map(|text| text.contains(',').then_some(','))).next()
}

pub fn amount(cell: &Cell, file_mark: Option<char>) -> Result<String, String> {
    let expected = || "is not an amount such as 300000.00, with at most 2 decimals".to_owned();
    if let Cell::Number { value, .. } = cell {
        return plain(&format!("{value:.2}"), 12, 2).ok_or_else(expected);
    }
    let text = without_currency(&cell.text()?);
    let mark = match (own_mark(&text), file_mark) {
        (Some(mark), _) | (None, Some(mark)) => mark,
        (None, None) if text.contains('.') => {
            return Err("may be in thousands or have three decimals. Send decimal=comma or decimal=point".to_owned());
        }
        // Money has no third decimal, and 300,000 is how a lender writes three hundred thousand.
        (None, None) => '.',
    };
    let (whole, fraction) = text.split_once(mark).unwrap_or((&text, ""));
    if own_mark(&text).is_none() && fraction.len() == 3 {
        return Err("has three decimals, or another mark for thousands than the rest of the file".to_owned());
    }
    ungrouped(whole).and_then(|whole| plain(&format!("{whole}.{fraction}"), 12, 2)).ok_or_else(expected)
}

/// What a rate with no percent sign is.
#[derive(Clone, Copy, PartialEq)]
pub enum RateUnit {
    Percent,
    Fraction,
    /// Percent, as other rates in the column show.
    LikeOthers,
    Unknown,
}

/// No loan's rate is 100%, so a bare rate of 1 or more shows that the column is in percent. It may be a slip, if more
/// rates are under 0.1.
pub fn rate_unit(rates: impl Iterator<Item = Cell>) -> RateUnit {
    let (mut large, mut tiny) = (0, 0);
    for (text, _) in rates.filter_map(|cell| rate_as_written(&cell).ok()).filter(|(_, says_percent)| !says_percent) {
        let rate: f64 = text.parse().unwrap_or_default();
        large += usize::from(rate >= 1.0);
        tiny += usize::from(rate > 0.0 && rate < 0.1);
    }
    if large >= tiny.max(1) { RateUnit::LikeOthers } else { RateUnit::Unknown }
}

pub fn rate(cell: &Cell, unit: RateUnit) -> Result<String, String> {
    let (mut text, says_percent) = rate_as_written(cell)?;
    if text.starts_with("000") {
        return Err("looks like the end of an amount. Put quotes around a value that holds a comma".to_owned());
    } else if unit == RateUnit::Fraction && !says_percent {
        let fraction = match cell {
            Cell::Number { value, .. } => Some(*value),
            _ => text.parse().ok(),
        };
        let fraction = fraction.filter(|fraction| (0.0..1.0).contains(fraction));
        text = format!("{:.5}", 100.0 * fraction.ok_or("is not a fraction such as 0.0425, as rates=fraction says")?);
    }
    let rate = plain(&text, 2, 5).ok_or("is not a rate in percent such as 4.25, with at most 5 decimals")?;
    let is_doubtful = match unit {
        RateUnit::Percent | RateUnit::Fraction => false,
        // Nobody lends at 0.0425%, so such a rate among percentages is a slip.
        RateUnit::LikeOthers => rate.starts_with("0.0") && rate.len() > 4,
        RateUnit::Unknown => rate.parse::<f64>().is_ok_and(|rate| rate > 0.0 && rate < 0.25),
    };
    if is_doubtful && !says_percent {
        return Err(
            "may be a fraction or a percentage. Write it with a percent sign, or send rates=percent or rates=fraction"
                .to_owned(),
        );
    }
    Ok(rate)
}

/// A rate's number, and whether it says that it is in percent.
fn rate_as_written(cell: &Cell) -> Result<(String, bool), String> {
    if let Cell::Number { value, is_percent, .. } = cell {
        return Ok((format!("{:.5}", if *is_percent { value * 100.0 } else { *value }), *is_percent));
    }
    let text = cell.text()?;
    Ok((text.trim_end_matches('%').trim().replace(',', "."), text.ends_with('%')))
}

/// Digits with an optional point, in their shortest form, if they fit.
pub fn plain(text: &str, whole_digits: usize, decimals: usize) -> Option<String> {
    let (whole, fraction) = text.split_once('.').unwrap_or((text, ""));
    is_digits(&format!("{whole}{fraction}")).then_some(())?;
    let (whole, fraction) = (whole.trim_start_matches('0'), fraction.trim_end_matches('0'));
    let shortest = format!("{whole:0>1}.{fraction}").trim_end_matches('.').to_owned();
    (whole.len() <= whole_digits && fraction.len() <= decimals).then_some(shortest)
}

/// The amount with its currency removed and any exponent expanded.
fn without_currency(text: &str) -> String {
    match sheet::number::without_currency(text) {
        text if text.contains('E') => text.parse::<f64>().map_or(text, |value| format!("{value:.2}")),
        text => text,
    }
}
