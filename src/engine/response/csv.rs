//! Writes an export as CSV.

use std::io;

use futures_util::stream::{self, BoxStream, StreamExt, TryStreamExt};
use poem::{Body, Response};

use crate::db::Row;
use crate::engine::request::sheet::needs_guard;
use crate::engine::request::{Csv, Projection};

/// The line of field names, and a function that gives the lines of some rows.
pub fn writer(projection: &Projection) -> (Vec<u8>, impl Fn(&[Row]) -> Vec<u8> + use<>) {
    let fields = projection.fields();
    let numbers: Vec<bool> = fields.iter().map(|field| field.kind.is_number()).collect();
    let mut heading = Vec::new();
    write_line(&mut heading, fields.iter().map(|field| (field.name.as_str(), false)));
    let lines = move |rows: &[Row]| {
        let mut lines = Vec::with_capacity(rows.iter().map(Row::raw_size_bytes).sum());
        for row in rows {
            let cells = (0..row.len()).map(|column| row.get::<_, Option<&str>>(column).unwrap_or_default());
            write_line(&mut lines, cells.zip(numbers.iter().copied()));
        }
        lines
    };
    (heading, lines)
}

pub fn export(projection: &Projection, form: Csv, batches: BoxStream<'static, io::Result<Vec<Row>>>) -> Response {
    let (mut heading, lines_of) = writer(projection);
    if form.has_bom {
        heading.splice(..0, "\u{feff}".bytes());
    }
    let lines = batches.map_ok(move |rows| lines_of(&rows));
    let name = projection.resource.path.rsplit('/').next().unwrap_or_default();
    Response::builder()
        .content_type("text/csv; charset=utf-8")
        .header("content-disposition", format!("attachment; filename=\"{name}.csv\""))
        .body(Body::from_bytes_stream(stream::iter([Ok(heading)]).chain(lines)))
}

/// Appends cells, each with whether it is a number, as one line of RFC 4180. No spreadsheet runs one as a formula.
pub fn write_line<'a>(out: &mut Vec<u8>, cells: impl Iterator<Item = (&'a str, bool)>) {
    for (index, (cell, is_number)) in cells.enumerate() {
        if index > 0 {
            out.push(b',');
        }
        // A spreadsheet would run such a cell as a formula. The apostrophe keeps it text.
        let guard = if !is_number && needs_guard(cell) { "'" } else { "" };
        // In some locales a spreadsheet splits at a semicolon or a tab.
        if cell.contains([',', '"', '\r', '\n', ';', '\t']) {
            out.extend(format!("\"{guard}{}\"", cell.replace('"', "\"\"")).bytes());
        } else {
            out.extend(guard.bytes().chain(cell.bytes()));
        }
    }
    out.extend(b"\r\n");
}
