//! Reads a report of loans or leads, as people really save one.
//!
//! `table` finds the header, and keeps the records on disk. The columns are then read whole, since one cell can settle
//! how another is spelled.

pub(super) mod number;
mod table;

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::hash::BuildHasher;
use std::io::Write;

use serde::Serialize;

use number::RateUnit;
use rowfence::sheet::{self, Cell, Table as _, date};
use rowfence::{Problem, Reader, ReaderOption, Result, UploadedFile};
use table::{Column, Columns, Table};

pub const READER: Reader = Reader::streaming("report", write_json)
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
            name: "rates",
            description: "Whether a rate with no percent sign is like 4.25 or like 0.0425.",
            choices: &["percent", "fraction"],
        },
        ReaderOption {
            name: "key",
            description: "Which number to go by, in a file that has both.",
            choices: &["loan", "lead"],
        },
    ]);

fn write_json(file: &UploadedFile, json: &mut dyn Write) -> Result<()> {
    let spelling = Spelling {
        day_first: file.option("dates").map(|order| order == "dmy"),
        decimal_mark: file.option("decimal").map(|mark| if mark == "comma" { ',' } else { '.' }),
        by_lead: file.option("key") == Some("lead"),
    };
    json.write_all(br#"{"rows": ["#)?;
    let mut separator = "";
    let numbers = read(file, spelling, |record| {
        json.write_all(std::mem::replace(&mut separator, ",").as_bytes())?;
        Ok(json.write_all(&serde_json::to_vec(&record).map_err(Problem::internal)?)?)
    })?;
    Ok(write!(json, r#"], "numbers": "{numbers}"}}"#)?)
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

/// Hands over each record in turn, so that a report is never held. Gives what the header calls its numbers:
/// `lead`, `both`, or else `loan`.
pub fn read(
    file: &UploadedFile,
    spelling: Spelling,
    mut take: impl FnMut(Record) -> Result<()>,
) -> Result<&'static str> {
    let (mut table, counts_from_1904) = sheet::read(file, &Columns { by_lead: spelling.by_lead })?;
    table.counts_from_1904 = counts_from_1904;
    table.finish()?;
    let numbers = match (table.has_loan_numbers, table.has_lead_numbers) {
        (true, true) => "both",
        (false, true) => "lead",
        _ => "loan",
    };
    let rates = match file.option("rates") {
        Some("fraction") => RateUnit::Fraction,
        Some(_) => RateUnit::Percent,
        None => number::rate_unit(table.cells(Column::Rate)),
    };
    records(&table, spelling, rates, |record| file.check_cancelled().and_then(|()| take(record))).map(|()| numbers)
}

fn records(
    table: &Table,
    spelling: Spelling,
    rates: RateUnit,
    mut take: impl FnMut(Record) -> Result<()>,
) -> Result<()> {
    let day_first = spelling.day_first.or_else(|| date::is_day_first(table.texts(Column::ClosingDate)));
    let mark =
        spelling.decimal_mark.or_else(|| number::decimal_mark(table.texts(Column::Amount), table.texts(Column::Rate)));

    // By a 128-bit hash of each number: its first row, and a hash of its values.
    let mut seen: HashMap<[u64; 2], (usize, u64)> = HashMap::with_capacity(table.len());
    let hasher = seen.hasher().clone();
    for found in table.records() {
        let (row, cells) = found?;
        let read = |column: Column, reader: &dyn Fn(&Cell) -> Result<String, String>| {
            let cell = cells[column as usize].as_ref();
            cell.map(|cell| reader(cell).map_err(|fault| table.fault(row, column, format!("{cell} {fault}"))))
                .transpose()
        };
        let record = Record {
            number: read(Column::Number, &number::identifier)?.unwrap_or_default(),
            reference_number: read(Column::Reference, &number::identifier)?,
            borrower_name: read(Column::Borrower, &|cell| words(cell, Column::Borrower.max_length()))?,
            amount: read(Column::Amount, &|cell| number::amount(cell, mark))?,
            rate: read(Column::Rate, &|cell| number::rate(cell, rates))?,
            status: read(Column::Status, &|cell| words(cell, Column::Status.max_length()))?,
            closing_date: read(Column::ClosingDate, &|cell| date::read(cell, day_first, table.counts_from_1904))?,
        };
        let hash = hasher.hash_one(&record);
        match seen.entry([0, 1].map(|half| hasher.hash_one((half, &record.number)))) {
            Entry::Occupied(first) if first.get().1 == hash => {}
            Entry::Occupied(first) => {
                let fault = format!("\"{}\" is in row {} too, with other values", record.number, first.get().0);
                return Err(table.fault(row, Column::Number, fault));
            }
            Entry::Vacant(place) => {
                place.insert((row, hash));
                take(record)?;
            }
        }
    }
    Ok(())
}

fn words(cell: &Cell, max_length: usize) -> Result<String, String> {
    let text = cell.text()?.split_whitespace().collect::<Vec<_>>().join(" ");
    if text.chars().count() > max_length { Err(format!("has more than {max_length} characters")) } else { Ok(text) }
}
