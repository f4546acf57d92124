//! Finds an import's header, and keeps the cells of its columns.

use std::sync::Arc;

use super::{Column, MAX_IMPORT_BYTES, RowError, Sheet};
use crate::engine::catalog::{Field, Kind, Purpose, Resource};
use crate::engine::request::sheet::{
    Cell, Layout, MAX_ROWS, MAX_ROWS_ABOVE_HEADER, Spool, Table, refusal, too_large, too_many_rows,
};
use crate::error::{Problem, Result};

/// What a resource's file may have. It owns its fields, since the file is read on another thread.
pub struct Expected {
    fields: Vec<Field>,
    /// The names of the fields that rows are matched by.
    matched: Vec<String>,
    /// Whether a file may lack them, and then only creates.
    pub is_match_optional: bool,
    can_update: bool,
    array_name: String,
}

#[derive(Default)]
pub struct Found {
    /// With no lines yet. Its errors are the header's.
    pub sheet: Sheet,
    /// Each row's number, and its cell for each of the sheet's columns.
    pub records: Spool<(usize, Vec<Option<Cell>>)>,
    /// The place in a row of each of the sheet's columns.
    places: Vec<usize>,
    header: Vec<Option<Cell>>,
    /// The place of each further heading of a field, and that of its first.
    repeats: Vec<(usize, usize)>,
    known: usize,
    pub count: usize,
    kept_bytes: usize,
}

impl Expected {
    pub fn new(resource: &Resource, matched: Vec<String>) -> Self {
        let is_known = |field: &&Field| field.rules.readable || field.rules.insertable || field.rules.updatable;
        Self {
            fields: resource.columns.iter().filter(is_known).cloned().collect(),
            can_update: !matched.is_empty() && resource.can_write(Purpose::Update),
            matched,
            is_match_optional: false,
            array_name: resource.path.rsplit('/').next().unwrap_or_default().to_owned(),
        }
    }
}

/// Postgres reads `money` as its locale says, and takes any comma for a mark of thousands. So it goes as a number.
fn as_read(field: &Field) -> Field {
    match &*field.cast {
        "money" => Field {
            kind: Kind::Decimal { digits: Some((19, 2)), is_finite: true },
            cast: "numeric::money".into(),
            ..field.clone()
        },
        _ => field.clone(),
    }
}

/// `Weight (lbs)`, `weight_lbs` and `WEIGHT LBS` all name `weightLbs`.
pub fn field_named<'f>(fields: &'f [Field], heading: &str) -> Option<&'f Field> {
    let folded = fold(heading);
    let mut alike = fields.iter().filter(|field| !folded.is_empty() && fold(&field.name) == folded);
    fields.iter().find(|field| field.name == heading).or_else(|| alike.next().filter(|_| alike.next().is_none()))
}

pub fn fold(text: &str) -> String {
    text.chars().filter(|letter| letter.is_alphanumeric()).flat_map(char::to_lowercase).collect()
}

impl Layout for Arc<Expected> {
    type Table = Found;

    const IS_VERBATIM: bool = true;

    /// Faults are kept and not raised, since a row of data may look like a poor header.
    fn with_header(&self, row: usize, cells: &[Option<Cell>]) -> Result<Option<Found>> {
        let mut found = Found { header: cells.to_vec(), ..Found::default() };
        let is_there = |name: &String| {
            cells
                .iter()
                .flatten()
                .any(|cell| field_named(&self.fields, &cell.to_string()).is_some_and(|it| it.name == *name))
        };
        let matched =
            if self.is_match_optional && !self.matched.iter().all(is_there) { &[] } else { &self.matched[..] };
        let can_update = self.can_update && !matched.is_empty();
        let (sheet, mut seen) = (&mut found.sheet, Vec::new());
        let error = |column: &str, code: &str, detail: String| RowError {
            row,
            column: Some(column.to_owned()),
            field: None,
            code: code.to_owned(),
            detail,
        };
        for (place, heading) in
            cells.iter().enumerate().filter_map(|(place, cell)| Some((place, cell.as_ref()?.text().ok()?)))
        {
            let (field, heading) = (field_named(&self.fields, &heading), format!("{heading:.100}"));
            let Some(field) = field else {
                let detail = format!("{heading} is not a field of this list. Rename the column, or remove it.");
                sheet.errors.push(error(&heading, "unknown_field", detail));
                continue;
            };
            if let Some((_, first)) = seen.iter().find(|(name, _)| *name == &field.name) {
                found.repeats.push((place, *first));
                sheet.errors.push(error(
                    &heading,
                    "repeated_column",
                    format!("{} has two columns. Remove one.", field.name),
                ));
                continue;
            }
            seen.push((&field.name, place));
            let matches = matched.contains(&field.name);
            if matches || field.is_writable(Purpose::Create) || can_update && field.is_writable(Purpose::Update) {
                sheet.columns.push(Column { field: as_read(field), heading, matches });
                found.places.push(place);
            } else {
                sheet.ignored.push(heading);
            }
        }
        let required = self.fields.iter().filter(|field| matched.is_empty() && field.is_required(Purpose::Create));
        for name in
            required.map(|field| &field.name).chain(matched).filter(|name| seen.iter().all(|(own, _)| own != name))
        {
            sheet.errors.push(error(name, "required", format!("{name} is required, and the file has no such column.")));
        }
        found.known = seen.len();
        Ok((found.known > 0).then_some(found))
    }

    fn empty(&self) -> Found {
        Found::default()
    }

    fn no_header(&self, is_json: bool) -> Problem {
        let writable = self.fields.iter().filter(|field| field.is_writable(Purpose::Create));
        let names = writable.map(|field| &*field.name).collect::<Vec<_>>().join(", ");
        refusal(match is_json {
            true => format!("No row has any of the fields {names}."),
            false => format!(
                "The file has no header: none of its first {MAX_ROWS_ABOVE_HEADER} rows has any of the columns {names}."
            ),
        })
    }

    fn array_names(&self) -> Vec<&str> {
        vec![&self.array_name]
    }
}

impl Table for Found {
    fn columns_found(&self) -> usize {
        self.known
    }

    fn keeps(&self, place: usize) -> bool {
        self.places.contains(&place)
    }

    fn add(&mut self, row: usize, cells: &mut [Option<Cell>]) -> Result<()> {
        // A template has its formulas in the rows that are still empty, and joined files have several headers.
        let is_blank = cells.iter().flatten().all(|cell| matches!(cell, Cell::Uncalculated(_)));
        let is_fence = matches!(cells.iter().flatten().collect::<Vec<_>>()[..], [Cell::Text(text)] if &**text == "```");
        if is_blank || is_fence || self.known > 1 && *cells == *self.header {
            return Ok(());
        }
        let is_stray = |(place, cell): &(usize, &Option<Cell>)| {
            cell.is_some() && self.header.get(*place).is_none_or(Option::is_none)
        };
        if let Some((place, _)) = cells.iter().enumerate().find(is_stray) {
            return Err(refusal(format!(
                "Row {row}, column {}: the cell has a value, and its column has no heading.",
                place + 1
            )));
        }
        self.keep(row, cells)
    }

    fn add_record(&mut self, row: usize, cells: &mut [Option<Cell>]) -> Result<()> {
        self.sheet.is_verbatim = true;
        // Rows may spell one key in several ways, so long as none has two of them.
        self.sheet.errors.retain(|error| error.code != "repeated_column");
        for (place, first) in &self.repeats {
            if let Some(cell) = cells[*place].take()
                && cells[*first].replace(cell).is_some()
            {
                let name = self.header[*first].as_ref().map(ToString::to_string).unwrap_or_default();
                return Err(refusal(format!("Row {row} has the key {name} twice, spelled in two ways.")));
            }
        }
        // JSON has no header, so an unknown key is at fault where it first stands.
        for error in self.sheet.errors.iter_mut().filter(|error| error.row == row && error.code == "unknown_field") {
            let is_its = |heading: &Option<Cell>| {
                heading.as_ref().and_then(|cell| cell.text().ok()).as_deref() == error.column.as_deref()
            };
            error.row += usize::from(self.header.iter().position(is_its).is_some_and(|place| cells[place].is_none()));
        }
        self.keep(row, cells)
    }

    fn len(&self) -> usize {
        self.count
    }
}

impl Found {
    fn keep(&mut self, row: usize, cells: &mut [Option<Cell>]) -> Result<()> {
        let kept: Vec<_> = self.places.iter().map_while(|place| cells.get_mut(*place).map(Option::take)).collect();
        // A number or a date takes about this much as text.
        self.kept_bytes += kept
            .iter()
            .map(|cell| cell.as_ref().map_or(0, |cell| if cell.bytes() == 0 { 10 } else { cell.bytes() }) + 1)
            .sum::<usize>();
        self.count += 1;
        if self.count > MAX_ROWS {
            return Err(too_many_rows());
        } else if self.kept_bytes > MAX_IMPORT_BYTES {
            return Err(too_large(format!("The file's values are over the limit of {} MiB.", MAX_IMPORT_BYTES >> 20)));
        }
        Ok(self.records.push(&(row, kept))?)
    }
}
