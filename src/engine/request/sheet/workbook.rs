//! XLSX, one cell at a time. The table is the one visible sheet that has its header.

use std::fs::File;
use std::io::BufReader;

use calamine::{CellErrorType, DataRef, Reader, SheetType, SheetVisible, Xlsx};
use jiff::civil::{DateTime, Time};

use super::formulas::MARK;
use super::limits::{MAX_COLUMNS, MAX_ROW_BYTES, MAX_ROWS_ABOVE_HEADER, row_too_long, too_many_columns};
use super::package::{MAX_UNPACKED_BYTES, broken, checked_copy, unpacks_too_far};
use super::refusal;
use super::{Cell, Layout, Table};
use crate::engine::catalog::uploaded::UploadedFile;
use crate::error::Result;

type Workbook = Xlsx<BufReader<File>>;

/// What a cell's number format says of its value.
#[derive(Clone, Copy, Default)]
struct Format {
    padded_to: u8,
    is_percent: bool,
}

/// Also gives whether it counts its days from 1904.
pub fn read<L: Layout>(file: &UploadedFile, layout: &L) -> Result<(L::Table, bool)> {
    let mut workbook = Workbook::new(BufReader::new(checked_copy(file)?)).map_err(broken)?;
    let sheets = workbook
        .sheets_metadata()
        .iter()
        .filter(|sheet| sheet.visible == SheetVisible::Visible && sheet.typ == SheetType::WorkSheet);
    let names: Vec<_> = sheets.map(|sheet| sheet.name.clone()).collect();
    let (mut found, mut text_bytes): (Option<(L::Table, &str)>, _) = (None, 0);
    for name in &names {
        match (read_sheet(file, &mut workbook, name, layout, &mut text_bytes)?, &found) {
            (Some(table), Some((first, other))) if !table.is_empty() && !first.is_empty() => {
                return Err(refusal(format!(
                    "The sheets \"{other:.60}\" and \"{name:.60}\" both hold such rows. Send one."
                )));
            }
            (Some(table), _) if found.is_none() || !table.is_empty() => found = Some((table, name)),
            _ => {}
        }
    }
    Ok((found.ok_or_else(|| layout.no_header(false))?.0, workbook.has_1904_epoch()))
}

/// `text_bytes` counts the text of every sheet's cells.
fn read_sheet<L: Layout>(
    file: &UploadedFile,
    workbook: &mut Workbook,
    name: &str,
    layout: &L,
    text_bytes: &mut u64,
) -> Result<Option<L::Table>> {
    let mut reader = workbook.worksheet_cells_reader(name).map_err(broken)?;
    let formats = reader.styles().iter().map(|style| style.number_format.as_ref());
    let formats: Vec<_> = formats.map(|format| format.map(|format| Format::of(&format.format_code))).collect();
    let (mut row_bytes, mut is_too_wide, mut width) = (0, false, 0);
    let (mut table, mut row, mut cells): (Option<L::Table>, usize, Vec<Option<Cell>>) = (None, 0, Vec::new());
    loop {
        let next = reader.next_cell_with_style_id().map_err(broken)?;
        let place = next.as_ref().map(|(cell, _)| (cell.get_position().0 as usize + 1, cell.get_position().1 as usize));
        if place.is_none_or(|(next_row, _)| next_row != row) {
            // A title can look like a header of one column, so a better header replaces one that has no rows yet.
            let header = match &table {
                Some(table) if !table.is_empty() || row > MAX_ROWS_ABOVE_HEADER => None,
                _ => layout.with_header(row, &cells)?.filter(|header| {
                    table.as_ref().is_none_or(|table| header.columns_found() >= table.columns_found())
                }),
            };
            match (header, &mut table) {
                // Another sheet may be as wide as it likes.
                (Some(_), _) | (_, Some(_)) if is_too_wide => return Err(too_many_columns(row)),
                (Some(header), _) => (table, width) = (Some(header), cells.len()),
                (None, Some(table)) => {
                    // A workbook stores no empty cells, so a row that ends early has blank ones.
                    cells.resize(cells.len().max(width), None);
                    table.add(row, &mut cells)?;
                }
                (None, None) if row > MAX_ROWS_ABOVE_HEADER => return Ok(None),
                (None, None) => {}
            }
            cells.clear();
            (row_bytes, is_too_wide) = (0, false);
            file.check_cancelled()?;
        }
        let (Some((cell, style)), Some((next_row, column))) = (next, place) else { return Ok(table) };
        row = next_row;
        let bytes = match cell.get_value() {
            DataRef::SharedString(text) => text.len(),
            DataRef::String(text) | DataRef::DateTimeIso(text) | DataRef::DurationIso(text) => text.len(),
            _ => 0,
        };
        (row_bytes, *text_bytes) = (row_bytes + bytes, *text_bytes + bytes as u64);
        if row_bytes > MAX_ROW_BYTES {
            return Err(row_too_long(row));
        } else if *text_bytes > MAX_UNPACKED_BYTES {
            return Err(unpacks_too_far());
        }
        let cell = match cell.get_value() {
            DataRef::String(text) if text == MARK => {
                // Such a formula matters only in a column that is kept.
                let is_kept = table.as_ref().is_some_and(|table| table.keeps(column));
                is_kept.then(|| Cell::Uncalculated(format!("{}{row}", letters(column)).into()))
            }
            value => convert(value, formats.get(style).copied().flatten().unwrap_or_default()),
        };
        if let Some(cell) = cell {
            if column >= MAX_COLUMNS {
                is_too_wide = true;
                continue;
            }
            cells.resize(cells.len().max(column + 1), None);
            cells[column] = Some(cell);
        }
    }
}

/// A column's name, as a spreadsheet shows it.
fn letters(column: usize) -> String {
    let before = (column / 26).checked_sub(1).map(letters).unwrap_or_default();
    format!("{before}{}", char::from(b'A' + (column % 26) as u8))
}

impl Format {
    fn of(code: &str) -> Self {
        let padded_to = if code.bytes().all(|byte| byte == b'0') { code.len().min(50) } else { 0 };
        // A percent sign in quotes or after a backslash is literal text, and does not scale the value.
        let is_percent = code.replace("\\%", "").split('"').step_by(2).any(|part| part.contains('%'));
        Self { padded_to: u8::try_from(padded_to).unwrap_or(0), is_percent }
    }
}

fn convert(value: &DataRef, Format { padded_to, is_percent }: Format) -> Option<Cell> {
    let number = |value: f64| Some(Cell::Number { value, padded_to, is_percent });
    match value {
        DataRef::Empty => None,
        DataRef::String(text) | DataRef::DateTimeIso(text) | DataRef::DurationIso(text) => Cell::of_text(text),
        DataRef::SharedString(text) => Cell::of_text(text),
        DataRef::Int(value) => Cell::of_text(&value.to_string()),
        DataRef::Float(value) => number(*value),
        DataRef::Bool(value) => Cell::of_text(&value.to_string()),
        DataRef::Error(CellErrorType::NA) => Cell::of_text("#N/A"),
        DataRef::Error(error) => Some(Cell::Unreadable(error.to_string().into())),
        // A time of day, or a length of time.
        DataRef::DateTime(time) if (0.0..if time.is_duration() { 3e6 } else { 1.0 }).contains(&time.as_f64()) => {
            let seconds = (time.as_f64() * 86_400.0).round() as u64;
            Cell::of_text(&format!("{:02}:{:02}:{:02}", seconds / 3600, seconds / 60 % 60, seconds % 60))
        }
        DataRef::DateTime(time) if (1.0..3e6).contains(&time.as_f64()) => {
            let (year, month, day, hour, minute, second, milli) = time.to_ymd_hms_milli();
            let date = format!("{year:04}-{month:02}-{day:02}");
            match format!("{date}T{hour:02}:{minute:02}:{second:02}.{milli:03}").parse::<DateTime>() {
                Ok(time) if time.time() == Time::midnight() => Some(Cell::Date(time.date())),
                Ok(time) => Some(Cell::DateTime(time)),
                Err(_) => Cell::of_text(&date),
            }
        }
        DataRef::DateTime(time) => number(time.as_f64()),
    }
}
