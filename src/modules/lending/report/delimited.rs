//! CSV and its kin, with whichever delimiter gives the best header.

use super::refusal;
use super::table::{Cell, MAX_COLUMNS, MAX_ROWS_ABOVE_HEADER, Table, no_header, too_large};
use rowfence::Result;

/// A sentinel that is appended to the text. If it ends up inside a cell, a quote was left open.
const END: &str = "\n\u{1}";

pub fn read(text: &str, by_lead: bool) -> Result<Table> {
    let text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace('\r', "\n") + END;
    let mut best: Option<(Table, u8, usize)> = None;
    for delimiter in *b",;\t|" {
        for row in rows(&text, delimiter).take(MAX_ROWS_ABOVE_HEADER) {
            let Ok((row, cells)) = row else { break };
            let found = Table::with_header(row, &cells, by_lead)?;
            if let Some(table) =
                found.filter(|table| best.as_ref().is_none_or(|best| table.columns_found() > best.0.columns_found()))
            {
                best = Some((table, delimiter, row));
            }
        }
    }
    let (mut table, delimiter, header_row) = best.ok_or_else(no_header)?;

    let (mut width, mut short_rows, mut last_short) = (0, 0, None);
    for row in rows(&text, delimiter) {
        let (row, mut cells) = row?;
        if row == header_row {
            width = cells.len();
        } else if row > header_row {
            check_shape(row, &cells, width, delimiter)?;
            let records = table.rows.len();
            table.add(row, &mut cells)?;
            let is_short = table.rows.len() > records && cells.len() < width;
            short_rows += usize::from(is_short);
            last_short = is_short.then_some((row, cells.len()));
        }
    }
    // Some programs omit trailing empty cells on every row. But a single short row with no line end means a
    // truncated file.
    if let Some((row, column)) =
        last_short.filter(|_| short_rows == 1 && table.rows.len() > 1 && !text.ends_with(&format!("\n{END}")))
    {
        return Err(refusal(format!("Row {row}, column {column}: the file ends in the middle of this row.")));
    }
    Ok(table)
}

/// Each row with the line that it starts on.
fn rows(text: &str, delimiter: u8) -> impl Iterator<Item = Result<(usize, Vec<Option<Cell>>)>> {
    let reader =
        csv::ReaderBuilder::new().has_headers(false).flexible(true).delimiter(delimiter).from_reader(text.as_bytes());
    reader.into_records().filter(|record| !record.as_ref().is_ok_and(|record| record.as_slice() == &END[1..])).map(
        |record| {
            let record = record.map_err(|error| refusal(format!("The file is not CSV: {error}.")))?;
            let (line, byte) = record.position().map_or((0, 0), |position| (position.line(), position.byte()));
            let blank_lines =
                text.as_bytes()[usize::try_from(byte).unwrap_or(0)..].iter().take_while(|byte| **byte == b'\n').count();
            let row = usize::try_from(line).unwrap_or(0) + blank_lines;
            if record.as_slice().ends_with(END) {
                return Err(refusal(format!("Row {row}, column {}: a quote opens and never closes.", record.len())));
            } else if record.len() > MAX_COLUMNS {
                return Err(too_large(format!("Row {row} has more than {MAX_COLUMNS} columns.")));
            }
            Ok((row, record.iter().map(|cell| Cell::of_text(unquoted(cell))).collect()))
        },
    )
}

/// A cell that was quoted after a space keeps its quotes, since they did not open it.
fn unquoted(cell: &str) -> &str {
    let inner = cell.starts_with(' ').then(|| cell.trim().strip_prefix('"')?.strip_suffix('"'));
    inner.flatten().unwrap_or(cell)
}

/// A delimiter or a quote out of place moves cells into other columns, or rows into one cell.
fn check_shape(row: usize, cells: &[Option<Cell>], width: usize, delimiter: u8) -> Result<()> {
    let delimiter = char::from(delimiter);
    let is_prose = |cell: &Option<Cell>| matches!(cell, Some(Cell::Text(text)) if text.contains(": "));
    if let Some(extra) = cells.iter().skip(width).position(Option::is_some).filter(|_| !is_prose(&cells[0])) {
        return Err(refusal(format!(
            "Row {row}, column {}: the row has more cells than the header. Put quotes around a value that holds {delimiter:?}.",
            width + extra + 1
        )));
    }
    let holds_rows = |cell: &Option<Cell>| matches!(cell, Some(Cell::Text(text)) if width > 1 && text.contains('\n') && text.matches(delimiter).count() >= width - 1);
    match cells.iter().position(holds_rows).filter(|_| width <= 7 || cells.len() != width) {
        Some(column) => Err(refusal(format!("Row {row}, column {}: a quote closes only in a later row.", column + 1))),
        None => Ok(()),
    }
}
