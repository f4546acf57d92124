//! The values of a row, in Postgres's binary form.

use std::error::Error;

use tokio_postgres::Row;
use tokio_postgres::types::{FromSql, Type};

/// Each value's bytes, or None for a null.
pub trait Values<'r>: Iterator<Item = Option<&'r [u8]>> {}

impl<'r, T: Iterator<Item = Option<&'r [u8]>>> Values<'r> for T {}

struct Raw<'r>(&'r [u8]);

impl<'r> FromSql<'r> for Raw<'r> {
    fn from_sql(_: &Type, bytes: &'r [u8]) -> Result<Self, Box<dyn Error + Sync + Send>> {
        Ok(Self(bytes))
    }

    fn accepts(_: &Type) -> bool {
        true
    }
}

/// A result's columns, from `first` on.
pub fn columns(row: &Row, first: usize) -> impl Values<'_> {
    (first..row.len()).map(|column| row.get::<_, Option<Raw>>(column).map(|raw| raw.0))
}

/// Takes one result of `record_send` from the start of `bytes`: a count, and for each column a type, a length and its
/// bytes. None if the count is negative.
pub fn row<'r>(bytes: &mut &'r [u8]) -> Option<std::vec::IntoIter<Option<&'r [u8]>>> {
    let count = length(bytes)?;
    let value = |_| {
        take(bytes, 4);
        length(bytes).map(|length| take(bytes, length))
    };
    Some((0..count).map(value).collect::<Vec<_>>().into_iter())
}

pub fn fixed<const N: usize>(bytes: &[u8]) -> [u8; N] {
    bytes.try_into().expect("the query casts each column to its type")
}

fn length(bytes: &mut &[u8]) -> Option<usize> {
    i32::from_be_bytes(fixed(take(bytes, 4))).try_into().ok()
}

fn take<'r>(bytes: &mut &'r [u8], length: usize) -> &'r [u8] {
    bytes.split_off(..length).expect("Postgres wrote it")
}
