//! Reads a report of loans or leads, as people really save one.
//!
//! Each format gives rows of cells. `table` finds the header and keeps the rows that are records.
//! The columns are then read whole, since one cell can settle how another is spelled.

mod date;
mod delimited;
mod json;
pub(super) mod number;
mod table;
mod workbook;

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::hash::BuildHasher;

use chardetng::{EncodingDetector, Iso2022JpDetection, Utf8Detection};
use serde::Serialize;

use rowfence::web::text::{Encoding, UTF_8};
use rowfence::{Problem, Result};
use rowfence::{Reader, ReaderOption, UploadedFile};
use table::{Cell, Column, Table};

pub const READER: Reader = Reader::new("report", read_as_json)
    .described(
        "The member's whole report, with the columns Loan Number, Reference Number, Borrower, Amount, Rate, \
         Status and Closing Date. Only the number is required.",
        &["text/csv", "application/vnd.openxmlformats-officedocument.spreadsheetml.sheet", "application/json"],
    )
    .max_bytes(100 << 20)
    .options(&[
        ReaderOption {
            name: "dates",
            description: "The order of a date such as 01/02/2030.",
            choices: &["mdy", "dmy"],
        },
        ReaderOption {
            name: "decimal",
            description: "The decimal mark of an amount such as 300.000.",
            choices: &["point", "comma"],
        },
        ReaderOption {
            name: "key",
            description: "Which number to go by, in a file that has both.",
            choices: &["loan", "lead"],
        },
    ]);

fn read_as_json(file: &UploadedFile) -> Result<String> {
    let spelling = Spelling {
        day_first: file.option("dates").map(|order| order == "dmy"),
        decimal_mark: file.option("decimal").map(|mark| if mark == "comma" { ',' } else { '.' }),
        by_lead: file.option("key") == Some("lead"),
    };
    let mut json = br#"{"rows": ["#.to_vec();
    let numbers = read(file, spelling, |record| {
        json.extend(json.ends_with(b"}").then_some(b','));
        serde_json::to_writer(&mut json, &record).expect("strings serialise into memory");
    })?;
    json.extend(format!(r#"], "numbers": "{numbers}"}}"#).bytes());
    String::from_utf8(json).map_err(Problem::internal)
}

/// Parse options from the sender, for what the file itself leaves ambiguous.
#[derive(Debug, Clone, Copy, Default)]
pub struct Spelling {
    /// Whether 01/02/2030 is in February.
    pub day_first: Option<bool>,
    /// A point or a comma.
    pub decimal_mark: Option<char>,
    /// Whether to go by the lead number, in a file that has loan numbers too.
    pub by_lead: bool,
}

/// A `lending.report_row`.
#[derive(Debug, PartialEq, Hash, Serialize)]
#[allow(missing_docs, reason = "each field is the column of its name")]
pub struct Record {
    pub number: String,
    pub reference_number: Option<String>,
    pub borrower_name: Option<String>,
    pub amount: Option<String>,
    pub rate: Option<String>,
    pub status: Option<String>,
    pub closing_date: Option<String>,
}

/// Hands over each record in turn, so that a large report is never held twice. Gives what the header
/// calls its numbers: `lead`, `both`, or else `loan`.
pub fn read(file: &UploadedFile, spelling: Spelling, take: impl FnMut(Record)) -> Result<&'static str> {
    let bytes = file.bytes();
    let mut table = if bytes.starts_with(b"PK\x03\x04") {
        workbook::read(bytes, spelling.by_lead)?
    } else if bytes.starts_with(b"\xd0\xcf\x11\xe0") {
        return Err(refusal(
            "The file is an old or a password-protected workbook. Save it as XLSX or CSV, with no password.",
        ));
    } else {
        let text = file.text(|| Ok(if json::is_json(bytes) { UTF_8 } else { detect_encoding(bytes) }))?;
        if json::is_json(text.as_bytes()) {
            json::read(&text, spelling.by_lead)?
        } else {
            delimited::read(&text, spelling.by_lead)?
        }
    };
    table.drop_footers()?;
    let numbers = match (table.has_loan_numbers, table.has_lead_numbers) {
        (true, true) => "both",
        (false, true) => "lead",
        _ => "loan",
    };
    records(table, spelling, take).map(|()| numbers)
}

/// Spreadsheets save CSV in the system's code page, and give it no label.
fn detect_encoding(bytes: &[u8]) -> &'static Encoding {
    let mut detector = EncodingDetector::new(Iso2022JpDetection::Deny);
    detector.feed(bytes, true);
    // The hint favours Windows-1252. Without it, a short file's "Hélène" is taken for the Czech "Hélčne".
    detector.guess(Some(b"fr"), Utf8Detection::Allow)
}

fn records(mut table: Table, spelling: Spelling, mut take: impl FnMut(Record)) -> Result<()> {
    let day_first = spelling.day_first.or_else(|| date::is_day_first(table.texts(Column::ClosingDate)));
    let mark =
        spelling.decimal_mark.or_else(|| number::decimal_mark(table.texts(Column::Amount), table.texts(Column::Rate)));

    let rows = std::mem::take(&mut table.rows);
    // Each number's first row, and a hash of its values.
    let mut seen: HashMap<Box<str>, (usize, u64)> = HashMap::new();
    let hasher = seen.hasher().clone();
    for (row, cells) in rows {
        let read = |column: Column, reader: &dyn Fn(&Cell) -> Result<String, String>| {
            let cell = cells[column as usize].as_ref();
            cell.map(|cell| reader(cell).map_err(|fault| table.fault(row, column, format!("{cell} {fault}"))))
                .transpose()
        };
        let record = Record {
            number: read(Column::Number, &number::identifier)?.unwrap_or_default(),
            reference_number: read(Column::Reference, &number::identifier)?,
            borrower_name: read(Column::Borrower, &|cell| words(cell, 200))?,
            amount: read(Column::Amount, &|cell| number::amount(cell, mark))?,
            rate: read(Column::Rate, &number::rate)?,
            status: read(Column::Status, &|cell| words(cell, 100))?,
            closing_date: read(Column::ClosingDate, &|cell| date::read(cell, day_first))?,
        };
        let hash = hasher.hash_one(&record);
        match seen.entry(record.number.as_str().into()) {
            Entry::Occupied(first) if first.get().1 == hash => {}
            Entry::Occupied(first) => {
                let fault = format!("\"{}\" is in row {} too, with other values", record.number, first.get().0);
                return Err(table.fault(row, Column::Number, fault));
            }
            Entry::Vacant(place) => {
                place.insert((row, hash));
                take(record);
            }
        }
    }
    Ok(())
}

fn words(cell: &Cell, max_length: usize) -> Result<String, String> {
    let text = cell.text()?.split_whitespace().collect::<Vec<_>>().join(" ");
    if text.chars().count() > max_length { Err(format!("has more than {max_length} characters")) } else { Ok(text) }
}

fn refusal(detail: impl Into<String>) -> Problem {
    Problem::bad_request("invalid_file", detail)
}
