//! CSV and its kin, with whichever delimiter gives the best header.

use std::io::BufRead;

use csv_core::{ReadRecordResult, ReaderBuilder};

use super::limits::{
    MAX_CELL_BYTES, MAX_COLUMNS, MAX_ROW_BYTES, MAX_ROWS_ABOVE_HEADER, cell_too_long, row_too_long, too_many_columns,
};
use super::refusal;
use super::{Cell, Layout, Table};
use crate::error::{Problem, Result};

/// A sentinel that follows the text. If it ends up inside a cell, a quote was left open.
const END: &[u8] = b"\n\x01";

/// A spreadsheet saves a row that is formatted as a whole with this many cells, and the last are empty.
const MAX_PADDED_COLUMNS: usize = 16_384;

/// `open` gives the text from its start.
pub fn read<R: BufRead, L: Layout>(open: impl Fn() -> R, layout: &L) -> Result<L::Table> {
    let (mut best, mut failure): (Option<(L::Table, u8, usize)>, _) = (None, None);
    for delimiter in *b",;\t|" {
        let mut rows = Rows::new(open(), delimiter);
        for _ in 0..MAX_ROWS_ABOVE_HEADER {
            let (row, cells) = match rows.next() {
                Ok(Some(found)) => found,
                Ok(None) | Err(Fault::OpenQuote(_)) => break,
                // Another delimiter may still give a header.
                Err(Fault::Other(problem)) => {
                    failure.get_or_insert(problem);
                    break;
                }
            };
            let found = layout.with_header(row, &cells)?;
            if let Some(table) =
                found.filter(|table| best.as_ref().is_none_or(|best| table.columns_found() > best.0.columns_found()))
            {
                best = Some((table, delimiter, row));
            }
        }
    }
    let (mut table, delimiter, header_row) = best.ok_or_else(|| failure.unwrap_or_else(|| layout.no_header(false)))?;

    let (mut rows, mut width, mut short_rows, mut last_short) = (Rows::new(open(), delimiter), 0, 0, None);
    while let Some((row, mut cells)) =
        rows.next().map_err(|(Fault::OpenQuote(problem) | Fault::Other(problem))| problem)?
    {
        if row == header_row {
            width = cells.len();
        } else if row > header_row {
            check_shape(row, &cells, width, delimiter, L::IS_VERBATIM)?;
            let records = table.len();
            table.add(row, &mut cells)?;
            let is_short = table.len() > records && cells.len() < width;
            short_rows += usize::from(is_short);
            last_short = is_short.then_some((row, cells.len()));
        }
    }
    // Some programs omit trailing empty cells on every row. But a single short row with no line end means a
    // truncated file.
    if let Some((row, column)) =
        last_short.filter(|_| short_rows == 1 && table.len() > 1 && !rows.text.is_at_line_start)
    {
        return Err(refusal(format!("Row {row}, column {column}: the file ends in the middle of this row.")));
    }
    Ok(table)
}

/// The text with each line end as `\n`, and then `END`.
struct Lines<R> {
    source: R,
    block: Vec<u8>,
    taken: usize,
    /// How many `\r` are held back. One or two and a `\n` are one line end.
    returns: usize,
    is_at_line_start: bool,
    is_at_end: bool,
}

impl<R: BufRead> Lines<R> {
    /// It is empty only at the end.
    fn unread(&mut self) -> std::io::Result<&[u8]> {
        while self.taken == self.block.len() && !self.is_at_end {
            self.block.clear();
            let bytes = self.source.fill_buf()?;
            for byte in bytes {
                match (byte, self.returns) {
                    (b'\r', 2) => self.block.push(b'\n'),
                    (b'\r', _) => self.returns += 1,
                    (_, 0) => self.block.push(*byte),
                    (_, returns) => {
                        self.block.extend(std::iter::repeat_n(b'\n', if *byte == b'\n' { 0 } else { returns }));
                        self.block.push(*byte);
                        self.returns = 0;
                    }
                }
            }
            let length = bytes.len();
            self.source.consume(length);
            (self.taken, self.is_at_end) = (0, length == 0);
            self.block.extend(std::iter::repeat_n(b'\n', if self.is_at_end { self.returns } else { 0 }));
            self.is_at_line_start = self.block.last().map_or(self.is_at_line_start, |last| *last == b'\n');
            self.block.extend(if self.is_at_end { END } else { &[] });
        }
        Ok(&self.block[self.taken..])
    }
}

/// Parses into buffers of a fixed size, so no row can take more.
struct Rows<R> {
    text: Lines<R>,
    parser: csv_core::Reader,
    bytes: Vec<u8>,
    ends: Vec<usize>,
    /// The line ends within cells so far, which start no row.
    inner_lines: usize,
}

/// Its number as a spreadsheet shows it, and its cells.
type Row = (usize, Vec<Option<Cell>>);

enum Fault {
    OpenQuote(Problem),
    Other(Problem),
}

impl<R: BufRead> Rows<R> {
    fn new(source: R, delimiter: u8) -> Self {
        Self {
            text: Lines { source, block: Vec::new(), taken: 0, returns: 0, is_at_line_start: true, is_at_end: false },
            parser: ReaderBuilder::new().delimiter(delimiter).build(),
            bytes: vec![0; MAX_ROW_BYTES + 1],
            ends: vec![0; MAX_PADDED_COLUMNS + 1],
            inner_lines: 0,
        }
    }

    fn next(&mut self) -> Result<Option<Row>, Fault> {
        let (mut length, mut count) = (0, 0);
        let (outcome, has_line_end) = loop {
            let input = self.text.unread().map_err(|error| Fault::Other(error.into()))?;
            let has_input = !input.is_empty();
            let (outcome, read, written, ended) =
                self.parser.read_record(input, &mut self.bytes[length..], &mut self.ends[count..]);
            self.text.taken += read;
            (length, count) = (length + written, count + ended);
            if outcome != ReadRecordResult::InputEmpty {
                break (outcome.clone(), has_input && outcome == ReadRecordResult::Record);
            }
        };
        let bytes = &self.bytes[..length];
        let lines = bytes.iter().filter(|byte| **byte == b'\n').count() + usize::from(has_line_end);
        let row = usize::try_from(self.parser.line()).unwrap_or(usize::MAX).saturating_sub(lines + self.inner_lines);
        self.inner_lines += lines - usize::from(has_line_end);

        if outcome == ReadRecordResult::End || !has_line_end && bytes == &END[1..] {
            return Ok(None);
        } else if !has_line_end && bytes.ends_with(END) {
            return Err(Fault::OpenQuote(refusal(format!(
                "Row {row}, column {count}: a quote opens and never closes."
            ))));
        } else if count > MAX_PADDED_COLUMNS || count > MAX_COLUMNS && self.ends[MAX_COLUMNS - 1] < length {
            return Err(Fault::Other(too_many_columns(row)));
        }
        let count = count.min(MAX_COLUMNS);
        let (mut cells, mut start) = (Vec::with_capacity(count), 0);
        for end in self.ends[..count].iter().copied().chain((length > MAX_ROW_BYTES).then_some(length)) {
            if end - start > MAX_CELL_BYTES {
                let mut problem = cell_too_long(format_args!("Row {row}, column {}", cells.len() + 1));
                problem.detail += if lines > 1 { " A quote may have opened there, and not closed." } else { "" };
                return Err(Fault::Other(problem));
            }
            cells.push(Cell::of_text(unquoted(&String::from_utf8_lossy(&bytes[start..end]))));
            start = end;
        }
        if length > MAX_ROW_BYTES { Err(Fault::Other(row_too_long(row))) } else { Ok(Some((row, cells))) }
    }
}

/// A cell that was quoted after a space keeps its quotes, since they did not open it.
fn unquoted(cell: &str) -> &str {
    let inner = cell.starts_with(' ').then(|| cell.trim().strip_prefix('"')?.strip_suffix('"'));
    inner.flatten().unwrap_or(cell)
}

/// A delimiter or a quote out of place moves cells into other columns, or rows into one cell.
fn check_shape(row: usize, cells: &[Option<Cell>], width: usize, delimiter: u8, has_long_text: bool) -> Result<()> {
    let delimiter = char::from(delimiter);
    let is_prose = |cell: &Option<Cell>| matches!(cell, Some(Cell::Text(text)) if text.contains(": "));
    if let Some(extra) =
        cells.iter().skip(width).position(Option::is_some).filter(|_| has_long_text || !is_prose(&cells[0]))
    {
        return Err(refusal(format!(
            "Row {row}, column {}: the row has more cells than the header. Put quotes around a value that holds {delimiter:?}.",
            width + extra + 1
        )));
    }
    let holds_rows = |cell: &Option<Cell>| matches!(cell, Some(Cell::Text(text)) if width > 1 && text.contains('\n') && text.matches(delimiter).count() >= width - 1);
    match cells.iter().position(holds_rows).filter(|_| width <= 7 && !has_long_text || cells.len() != width) {
        Some(column) => Err(refusal(format!("Row {row}, column {}: a quote closes only in a later row.", column + 1))),
        None => Ok(()),
    }
}
