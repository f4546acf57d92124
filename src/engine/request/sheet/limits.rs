//! What a file may hold. Each limit is checked before the memory for it is spent.

use std::cell::Cell;
use std::io::{self, Read, Seek, SeekFrom};

use poem::http::StatusCode;

use crate::error::Problem;

/// In one file.
pub const MAX_ROWS: usize = 500_000;
pub const MAX_COLUMNS: usize = 2000;
/// Titles and blank rows.
pub const MAX_ROWS_ABOVE_HEADER: usize = 100;
/// Room for the 32,767 characters that a spreadsheet allows.
pub const MAX_CELL_BYTES: usize = 128 << 10;
pub const MAX_ROW_BYTES: usize = 1 << 20;

/// The 413 for a file that is over a limit.
pub fn too_large(detail: String) -> Problem {
    Problem::new(StatusCode::PAYLOAD_TOO_LARGE, "file_too_large", detail)
}

/// The 413 for more than [`MAX_ROWS`].
pub fn too_many_rows() -> Problem {
    too_large(format!("The file has more than {MAX_ROWS} rows."))
}

pub fn too_many_columns(row: usize) -> Problem {
    too_large(format!("Row {row} has more than {MAX_COLUMNS} columns."))
}

pub fn row_too_long(row: usize) -> Problem {
    too_large(format!("Row {row} is over the limit of {} MiB for a row.", MAX_ROW_BYTES >> 20))
}

pub fn cell_too_long(place: impl std::fmt::Display) -> Problem {
    too_large(format!("{place} is over the limit of {} KiB for a cell.", MAX_CELL_BYTES >> 10))
}

/// Fails once `left` bytes have been read. Whoever owns `left` can allow more while a parser has the reader.
pub struct Metered<'a, R> {
    pub inner: R,
    pub left: &'a Cell<usize>,
}

impl<R: Read> Read for Metered<'_, R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.left.get() == 0 {
            return Err(io::ErrorKind::QuotaExceeded.into());
        }
        let length = self.inner.read(buffer)?;
        self.left.set(self.left.get().saturating_sub(length));
        Ok(length)
    }
}

impl<R: Seek> Seek for Metered<'_, R> {
    fn seek(&mut self, to: SeekFrom) -> io::Result<u64> {
        self.inner.seek(to)
    }
}
