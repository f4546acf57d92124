//! An import's parameters and file, checked against its resource.

mod columns;
mod value;

use std::collections::HashMap;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::Stream;
use poem::Request;
use serde::Serialize;

use super::parameters::Parameters;
use super::reader::read_file;
use super::sheet::{self, Cell};
use super::{FileShares, query_pairs};
use crate::db::{Permit, Tenant};
use crate::engine::catalog::reader::ReaderOption;
use crate::engine::catalog::uploaded::UploadedFile;
use crate::engine::catalog::{Field, Kind, Purpose, Resource};
use crate::error::{Problem, Result};
use crate::secret::digest;
use columns::{Expected, Found};
use value::Spelling;

pub const MAX_IMPORT_BYTES: usize = 50 << 20;
pub const MAX_ERRORS: usize = 100;
pub const IMPORT_OPTIONS: &[ReaderOption] = &[
    ReaderOption { name: "dates", description: "The order of a date such as 01/02/2030.", choices: &["mdy", "dmy"] },
    ReaderOption {
        name: "decimal",
        description: "The decimal mark of a number such as 300.000.",
        choices: &["point", "comma"],
    },
];

pub struct Import<'a> {
    pub resource: &'a Resource,
    pub sheet: Sheet,
    pub is_dry_run: bool,
    pub time_zone: Option<String>,
    /// A hash of the path, the parameters and the file.
    pub fingerprint: String,
}

#[derive(Default)]
pub struct Sheet {
    pub columns: Vec<Column>,
    /// The headings of the columns that nobody writes.
    pub ignored: Vec<String>,
    /// Those whose every cell is valid.
    pub lines: Vec<Line>,
    pub errors: Vec<RowError>,
    /// Whether its text is as it was sent. In a spreadsheet's, the space around it and the kind of line end are lost.
    pub is_verbatim: bool,
}

pub struct Column {
    pub field: Field,
    /// As the file spells it.
    pub heading: String,
    /// Whether rows are matched by it.
    pub matches: bool,
}

pub struct Line {
    pub row: usize,
    /// For each column, a letter for the kind of its slot, the value, and a NUL. One string takes far less memory.
    slots: Box<str>,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Slot<'l> {
    /// In the text form that Postgres reads.
    Value(&'l str),
    Null,
    /// An empty cell, which may stand for a null, an empty text or the default.
    Blank,
    /// A key that this item of a JSON array lacks, or a cell beyond the end of its row.
    Absent,
}

#[derive(Clone, Serialize)]
pub struct RowError {
    pub row: usize,
    /// As the file spells it.
    pub column: Option<String>,
    pub field: Option<String>,
    pub code: String,
    pub detail: String,
}

impl Line {
    pub fn slots(&self) -> impl Iterator<Item = Slot<'_>> {
        self.slots.split_terminator('\0').map(|slot| match slot.split_at(1) {
            ("v", value) => Slot::Value(value),
            ("n", _) => Slot::Null,
            ("b", _) => Slot::Blank,
            _ => Slot::Absent,
        })
    }

    pub fn bytes(&self) -> usize {
        self.slots.len()
    }
}

impl<'l> Slot<'l> {
    pub fn value(self) -> Option<&'l str> {
        if let Self::Value(value) = self { Some(value) } else { None }
    }
}

impl Sheet {
    /// A problem as the error of one row. Its column is the one of the problem's field.
    pub fn error(&self, row: usize, problem: Problem) -> RowError {
        let field = problem.field.map(String::from);
        let column = self.columns.iter().find(|column| Some(&column.field.name) == field.as_ref());
        let column = column.map(|column| column.heading.clone()).or_else(|| field.clone());
        RowError { row, column, field, code: problem.code.into(), detail: problem.detail }
    }
}

pub async fn read<'a>(
    resource: &'a Resource,
    request: &Request,
    pieces: impl Stream<Item = Result<Bytes>> + Send,
    shares: &FileShares,
    tenant: Tenant,
) -> Result<(Import<'a>, Permit)> {
    let mut pairs = query_pairs(request);
    let options = super::reader::take_options(IMPORT_OPTIONS, &mut pairs)?;
    let mut given = Parameters::without_filters(&pairs);
    let (is_dry_run, time_zone) = (given.flag("dryRun")?, given.time_zone()?);
    let matched: Vec<_> =
        given.names("match").into_iter().map(|name| matched_field(resource, name)).collect::<Result<_>>()?;
    let is_match_optional = given.flag("matchIfPresent")?;
    given.finish()?;

    let mut expected = Expected::new(resource, matched);
    expected.is_match_optional = is_match_optional;
    let expected = Arc::new(expected);
    let zone = time_zone.clone();
    let work = move |file: &UploadedFile| read_sheet(file, &expected, zone);
    let (sheet, sha256, permit) = read_file(request, pieces, MAX_IMPORT_BYTES, options, shares, tenant, work).await?;
    let fingerprint = digest(format!("{} {sha256}", request.uri()).as_bytes());
    Ok((Import { resource, sheet, is_dry_run, time_zone, fingerprint }, permit))
}

fn matched_field(resource: &Resource, name: &str) -> Result<String> {
    let refuse = |fault: String| Problem::invalid("invalid_parameter", "match", fault);
    if !resource.can_read() {
        return Err(refuse("needs a list that can be read".to_owned()));
    }
    let field = columns::field_named(&resource.columns, name)
        .filter(|field| field.rules.readable && field.kind.is_comparable());
    field
        .map(|field| field.name.clone())
        .ok_or_else(|| refuse(format!("takes fields of this list, and cannot go by `{name:.100}`")))
}

/// The columns are read twice, since one cell can settle how another is spelled.
fn read_sheet(file: &UploadedFile, expected: &Arc<Expected>, time_zone: Option<String>) -> Result<Sheet> {
    let (found, counts_from_1904) = sheet::read(file, expected)?;
    let Found { mut sheet, mut records, count, .. } = found;
    records.flush()?;
    if !sheet.errors.is_empty() {
        return Ok(sheet);
    }
    let cells = || records.records().map_while(Result::ok).map(|(_, cells)| cells);
    let spelling = Spelling::of(file, &sheet.columns, cells, counts_from_1904, time_zone);
    let mut first_rows: HashMap<String, usize> = HashMap::new();
    let count = count - usize::from(ends_with_totals(&sheet, cells(), &spelling));
    for record in records.records().take(count) {
        let (row, cells) = record?;
        file.check_cancelled()?;
        match line(&sheet, row, &cells, &spelling) {
            Ok(line) => match repeated(&sheet, &line, &mut first_rows) {
                Some(problem) => sheet.errors.push(sheet.error(row, problem)),
                None => sheet.lines.push(line),
            },
            Err(errors) => sheet.errors.extend(errors),
        }
        if sheet.errors.len() >= MAX_ERRORS {
            break;
        }
    }
    Ok(sheet)
}

/// Whether the last row is labelled as a total, and has the sum of a column above it. Either alone could be a record.
fn ends_with_totals(sheet: &Sheet, rows: impl Iterator<Item = Vec<Option<Cell>>>, spelling: &Spelling) -> bool {
    let (mut sums, mut is_total) = (vec![0.0; sheet.columns.len()], false);
    for (above, cells) in rows.enumerate().take_while(|_| !sheet.is_verbatim) {
        let label = cells.iter().flatten().next().and_then(|cell| cell.text().ok()).map(|text| columns::fold(&text));
        let is_labelled = above > 1 && matches!(label.as_deref(), Some("total" | "totals" | "grandtotal" | "sum"));
        is_total = false;
        for ((Column { field, .. }, cell), sum) in sheet.columns.iter().zip(&cells).zip(&mut sums) {
            let number = cell
                .as_ref()
                .filter(|_| field.kind.is_number())
                .and_then(|cell| spelling.read(cell, &field.kind.without_size()).ok()??.parse::<f64>().ok());
            is_total |= is_labelled && number.is_some_and(|number| (number - *sum).abs() < 0.005);
            *sum += number.unwrap_or_default();
        }
    }
    is_total
}

fn line(sheet: &Sheet, row: usize, cells: &[Option<Cell>], spelling: &Spelling) -> Result<Line, Vec<RowError>> {
    let (mut slots, mut errors) = (String::new(), Vec::new());
    let always_creates = sheet.columns.iter().all(|column| !column.matches);
    for (Column { field, .. }, cell) in sheet.columns.iter().zip(cells) {
        let mut refuse =
            |code, fault: String| errors.push(sheet.error(row, Problem::invalid(code, &field.name, fault)));
        match cell.as_ref().map(|cell| (cell, spelling.read(cell, &field.kind))) {
            None if always_creates && field.is_required(Purpose::Create) => {
                refuse("required", "is required".to_owned())
            }
            None => slots.push(if sheet.is_verbatim { 'a' } else { 'b' }),
            Some((_, Ok(Some(value)))) => slots.extend(["v", &value]),
            Some((_, Ok(None))) if field.rules.not_null && !field.rules.set_by_server => {
                refuse("required", "must not be null".to_owned())
            }
            Some((_, Ok(None))) => slots.push('n'),
            Some((cell, Err(fault))) => refuse("invalid_value", format!("is {cell}, which {fault}")),
        }
        slots.push('\0');
    }
    // A row that ends early says nothing of the other columns.
    slots += &"a\0".repeat(sheet.columns.len() - cells.len());
    if errors.is_empty() { Ok(Line { row, slots: slots.into() }) } else { Err(errors) }
}

/// Two rows for one record would leave it to their order which of them counts.
fn repeated(sheet: &Sheet, line: &Line, first_rows: &mut HashMap<String, usize>) -> Option<Problem> {
    let matched = || sheet.columns.iter().zip(line.slots()).filter(|(column, _)| column.matches);
    let (column, _) = matched().next()?;
    let key = matched()
        .map(|(column, slot)| Some(canonical(&column.field, slot.value()?)))
        .collect::<Option<Vec<_>>>()?
        .join("\0");
    let first = *first_rows.entry(key).or_insert(line.row);
    (first != line.row)
        .then(|| Problem::invalid("repeated_match", &column.field.name, format!("is the same as in row {first}")))
}

/// One spelling for the values that Postgres takes for equal.
fn canonical(field: &Field, value: &str) -> String {
    match field.kind {
        Kind::Float => value.parse::<f64>().map_or(value.to_owned(), |number| number.to_string()),
        Kind::Decimal { .. } => {
            let (sign, digits) = value.split_at(usize::from(value.starts_with('-')));
            let (whole, fraction) = digits.split_once('.').unwrap_or((digits, ""));
            format!("{sign}{}.{}", whole.trim_start_matches('0'), fraction.trim_end_matches('0'))
        }
        _ if field.is_citext() => value.to_lowercase(),
        _ => value.to_owned(),
    }
}
