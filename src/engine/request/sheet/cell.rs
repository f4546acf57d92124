//! One value of a sheet.

use std::borrow::Cow;

use serde::{Deserialize, Serialize};

/// A cell that is not blank.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Cell {
    /// With no space around it.
    Text(Box<str>),
    /// A workbook's or JSON's own number, with the digits that its format pads it to.
    Number {
        /// As the file stores it.
        #[serde(with = "super::spool::bits")]
        value: f64,
        /// 0 if the format adds no zeros.
        padded_to: u8,
        /// Whether 0.05 is shown as 5%.
        is_percent: bool,
    },
    /// A workbook's own date.
    Date(jiff::civil::Date),
    /// A workbook's own date, with a time of day.
    DateTime(jiff::civil::DateTime),
    /// A value of a JSON file as it is written, for a layout that asks for that.
    Json(Box<str>),
    /// A spreadsheet's error value, or JSON that is no single value.
    Unreadable(Box<str>),
    /// A formula that has no value yet, by its place, such as D5.
    Uncalculated(Box<str>),
}

impl Cell {
    /// None for a blank one.
    pub fn of_text(text: &str) -> Option<Self> {
        let text =
            text.trim_matches(|letter: char| letter.is_whitespace() || "\u{feff}\u{200b}\u{1a}".contains(letter));
        (!text.is_empty()).then(|| Self::Text(text.replace('\0', "").into()))
    }

    /// The error is the end of a sentence that starts with the cell.
    pub fn text(&self) -> Result<Cow<'_, str>, String> {
        match self {
            Self::Text(text) | Self::Json(text) => Ok(Cow::Borrowed(text)),
            Self::DateTime(time) => Ok(time.to_string().into()),
            Self::Number { value, padded_to, .. } => {
                Ok(format!("{value:0width$}", width = usize::from(*padded_to)).into())
            }
            Self::Date(date) => Ok(date.to_string().into()),
            Self::Unreadable(_) => Err("is no value that a record can hold".to_owned()),
            Self::Uncalculated(_) => {
                Err("was never calculated. Recalculate the workbook (Ctrl+Alt+F9 in Excel, Ctrl+Shift+F9 in LibreOffice), and save it".to_owned())
            }
        }
    }

    /// The length of its text, if it has any.
    pub fn bytes(&self) -> usize {
        match self {
            Self::Text(text) | Self::Json(text) | Self::Unreadable(text) => text.len(),
            Self::Number { .. } | Self::Date(_) | Self::DateTime(_) | Self::Uncalculated(_) => 0,
        }
    }
}

impl std::fmt::Display for Cell {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Json(text) | Self::Unreadable(text) => write!(formatter, "{text:.60}"),
            Self::Uncalculated(place) => write!(formatter, "the formula in {place}"),
            _ => write!(formatter, "\"{:.60}\"", self.text().unwrap_or_default()),
        }
    }
}

/// Whether a spreadsheet would run this text as a formula, or would once the apostrophes at its start are gone.
pub(crate) fn needs_guard(text: &str) -> bool {
    let text = text.trim_start_matches('\'');
    text.starts_with(['\t', '\r', '\n']) || text.trim_start().starts_with(['=', '+', '-', '@', '＝', '＋', '－', '＠'])
}
