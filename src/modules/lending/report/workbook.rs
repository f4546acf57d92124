//! XLSX, one cell at a time. The report is the one visible sheet that has its header.

use std::io::{self, Cursor, Read};

use calamine::{DataRef, Reader, SheetType, SheetVisible, Xlsx};

use super::refusal;
use super::table::{Cell, MAX_COLUMNS, MAX_ROWS_ABOVE_HEADER, Table, no_header, too_large};
use rowfence::{Problem, Result};

const MAX_UNPACKED_BYTES: u64 = 400 << 20;
/// Every part but a sheet is held in memory.
const MAX_HELD_BYTES: u64 = 64 << 20;
const MAX_PARTS: usize = 1000;

type Workbook<'a> = Xlsx<Cursor<&'a [u8]>>;

pub fn read(bytes: &[u8], by_lead: bool) -> Result<Table> {
    check_unpacked_size(bytes)?;
    let mut workbook = Workbook::new(Cursor::new(bytes)).map_err(broken)?;
    let sheets = workbook
        .sheets_metadata()
        .iter()
        .filter(|sheet| sheet.visible == SheetVisible::Visible && sheet.typ == SheetType::WorkSheet);
    let names: Vec<_> = sheets.map(|sheet| sheet.name.clone()).collect();
    let mut found: Option<(Table, &str)> = None;
    for name in &names {
        match (read_sheet(&mut workbook, name, by_lead)?, &found) {
            (Some(table), Some((first, other))) if !table.rows.is_empty() && !first.rows.is_empty() => {
                return Err(refusal(format!(
                    "The sheets \"{other:.60}\" and \"{name:.60}\" both hold a report. Send one."
                )));
            }
            (Some(table), _) if found.is_none() || !table.rows.is_empty() => found = Some((table, name)),
            _ => {}
        }
    }
    found.map(|(table, _)| table).ok_or_else(no_header)
}

/// An archive may lie about its sizes, so each part is unpacked as far as it claims, and a byte more.
fn check_unpacked_size(bytes: &[u8]) -> Result<()> {
    let mut archive = zip::ZipArchive::new(Cursor::new(bytes)).map_err(broken)?;
    let (mut unpacked, mut held) = (0_u64, 0_u64);
    for index in 0..archive.len() {
        let part = archive.by_index(index).map_err(broken)?;
        let claimed = part.size();
        unpacked = unpacked.saturating_add(claimed);
        if !String::from_utf8_lossy(part.name_raw()).starts_with("xl/worksheets/") {
            held = held.saturating_add(claimed);
        }
        if unpacked > MAX_UNPACKED_BYTES || held > MAX_HELD_BYTES || index >= MAX_PARTS {
            return Err(too_large(format!(
                "The workbook unpacks to more than {} MiB, or {} MiB outside its sheets, or {MAX_PARTS} parts. Send it as CSV.",
                MAX_UNPACKED_BYTES >> 20,
                MAX_HELD_BYTES >> 20
            )));
        }
        if io::copy(&mut part.take(claimed + 1), &mut io::sink()).map_err(broken)? > claimed {
            return Err(broken("a part is larger than it claims"));
        }
    }
    Ok(())
}

fn read_sheet(workbook: &mut Workbook, name: &str, by_lead: bool) -> Result<Option<Table>> {
    let mut reader = workbook.worksheet_cells_reader(name).map_err(broken)?;
    let formats: Vec<_> = reader
        .styles()
        .iter()
        .map(|style| style.number_format.as_ref().map_or("", |format| &format.format_code).to_owned())
        .collect();
    let (mut table, mut row, mut cells): (Option<Table>, usize, Vec<Option<Cell>>) = (None, 0, Vec::new());
    loop {
        let next = reader.next_cell_with_style_id().map_err(broken)?;
        let place = next.as_ref().map(|(cell, _)| (cell.get_position().0 as usize + 1, cell.get_position().1 as usize));
        if place.is_none_or(|(next_row, _)| next_row != row) {
            // A title can look like a header of one column, so a better header replaces one that has no rows yet.
            let header = match &table {
                Some(table) if !table.rows.is_empty() || row > MAX_ROWS_ABOVE_HEADER => None,
                _ => Table::with_header(row, &cells, by_lead)?,
            };
            match (header, &mut table) {
                (Some(header), _) => table = Some(header),
                (None, Some(table)) => table.add(row, &mut cells)?,
                (None, None) if row > MAX_ROWS_ABOVE_HEADER => return Ok(None),
                (None, None) => {}
            }
            cells.clear();
        }
        let (Some((cell, style)), Some((next_row, column))) = (next, place) else { return Ok(table) };
        row = next_row;
        if let Some(cell) = convert(cell.get_value(), formats.get(style).map_or("", String::as_str)) {
            if column >= MAX_COLUMNS {
                return Err(too_large(format!("Row {row} has more than {MAX_COLUMNS} columns.")));
            }
            cells.resize(cells.len().max(column + 1), None);
            cells[column] = Some(cell);
        }
    }
}

fn convert(value: &DataRef, format: &str) -> Option<Cell> {
    let number = |value: f64| {
        let padded_to = if format.bytes().all(|byte| byte == b'0') { format.len().min(50) } else { 0 };
        // A percent sign in quotes or after a backslash is literal text, and does not scale the value.
        let is_percent = format.replace("\\%", "").split('"').step_by(2).any(|part| part.contains('%'));
        Some(Cell::Number { value, padded_to: u8::try_from(padded_to).unwrap_or(0), is_percent })
    };
    match value {
        DataRef::Empty => None,
        DataRef::String(text) | DataRef::DateTimeIso(text) | DataRef::DurationIso(text) => Cell::of_text(text),
        DataRef::SharedString(text) => Cell::of_text(text),
        DataRef::Int(value) => Cell::of_text(&value.to_string()),
        DataRef::Float(value) => number(*value),
        DataRef::Bool(value) => Cell::of_text(&value.to_string()),
        DataRef::Error(error) => Some(Cell::Unreadable(error.to_string().into())),
        DataRef::DateTime(time) if (1.0..3e6).contains(&time.as_f64()) => {
            let (year, month, day, ..) = time.to_ymd_hms_milli();
            Cell::of_text(&format!("{year:04}-{month:02}-{day:02}"))
                .map(|text| text.text().ok().and_then(|text| text.parse().ok()).map_or(text.clone(), Cell::Date))
        }
        DataRef::DateTime(time) => number(time.as_f64()),
    }
}

fn broken(cause: impl std::fmt::Display) -> Problem {
    refusal(format!("The file is not a whole XLSX workbook: {:.200}.", cause.to_string()))
}
