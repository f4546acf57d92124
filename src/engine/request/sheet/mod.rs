//! Reads rows from CSV, XLSX or JSON, as people really save them, within stated limits.
//!
//! Each format gives rows of cells, as a stream. A [`Layout`] knows its header among titles, and its [`Table`] takes the
//! rows below that.

mod cell;
pub mod date;
mod delimited;
mod formulas;
mod json;
mod limits;
pub mod number;
mod package;
mod spool;
mod workbook;

use std::io::{BufRead, Read};

use chardetng::{EncodingDetector, Iso2022JpDetection, Utf8Detection};

use crate::engine::catalog::uploaded::UploadedFile;
use crate::error::{Problem, Result};
use crate::web::text::{Encoding, UTF_8};
pub use cell::Cell;
pub(crate) use cell::needs_guard;
pub use limits::{MAX_ROWS, MAX_ROWS_ABOVE_HEADER, too_large, too_many_rows};
pub use spool::Spool;

/// Detection is slow, so it stops this far after the first byte that is not ASCII.
const DETECTED_BYTES: u64 = 4 << 20;

/// The columns that a file is expected to have.
pub trait Layout {
    /// What takes the rows.
    type Table: Table;

    /// Whether values are a record's own: text may have lines and delimiters, and JSON comes as [`Cell::Json`].
    const IS_VERBATIM: bool = false;

    /// None unless this row is a header. Rows are numbered from 1, as a spreadsheet shows them.
    fn with_header(&self, row: usize, cells: &[Option<Cell>]) -> Result<Option<Self::Table>>;

    /// The table of a JSON array with no items, which has no header.
    fn empty(&self) -> Self::Table;

    /// The refusal of a file with no header.
    fn no_header(&self, is_json: bool) -> Problem;

    /// The keys under which a JSON object may have the rows, besides the usual ones.
    fn array_names(&self) -> Vec<&str>;
}

/// The rows under one header.
pub trait Table {
    /// Of two rows that could be the header, the one with more wins.
    fn columns_found(&self) -> usize;

    /// Whether the cells at this place in a row are part of a record.
    fn keeps(&self, place: usize) -> bool;

    /// Takes a row of a sheet, which may be no record.
    fn add(&mut self, row: usize, cells: &mut [Option<Cell>]) -> Result<()>;

    /// Takes an item of a JSON array, which is one.
    fn add_record(&mut self, row: usize, cells: &mut [Option<Cell>]) -> Result<()>;

    /// How many records it has.
    fn len(&self) -> usize;

    /// Whether it has none.
    fn is_empty(&self) -> bool {
        self.len() == 0
    }
}

/// The file's table, and whether a number that stands for a date counts its days from 1904.
pub fn read<L: Layout>(file: &UploadedFile, layout: &L) -> Result<(L::Table, bool)> {
    match file.open().fill_buf()?.first_chunk() {
        Some(b"PK\x03\x04") => workbook::read(file, layout),
        Some(b"\xd0\xcf\x11\xe0") => Err(refusal(
            "The file is an old or a password-protected workbook. Save it as XLSX or CSV, with no password.",
        )),
        _ => {
            let encoding = file.labelled_encoding()?.map_or_else(|| detect_encoding(file), Ok)?;
            let open = || file.open_text(encoding);
            let table = if json::is_json(open()) { json::read(open, layout) } else { delimited::read(open, layout) };
            Ok((table?, false))
        }
    }
}

/// Spreadsheets save CSV in the system's code page, and give it no label.
fn detect_encoding(file: &UploadedFile) -> Result<&'static Encoding> {
    if json::is_json(file.open()) {
        return Ok(UTF_8);
    }
    let (mut detector, mut bytes) = (EncodingDetector::new(Iso2022JpDetection::Deny), file.open().take(u64::MAX));
    while let length @ 1.. = bytes.fill_buf()?.len() {
        if detector.feed(bytes.fill_buf()?, false) {
            bytes.set_limit(bytes.limit().min(DETECTED_BYTES));
        }
        bytes.consume(length);
    }
    detector.feed(&[], bytes.limit() > 0);
    // The hint favours Windows-1252. Without it, a short file's "Hélène" is taken for the Czech "Hélčne".
    Ok(detector.guess(Some(b"fr"), Utf8Detection::Allow))
}

/// The 400 for a file that cannot be read.
pub fn refusal(detail: impl Into<String>) -> Problem {
    Problem::bad_request("invalid_file", detail)
}
