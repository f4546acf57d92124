//! Keeps a file's records in a temporary file, since they are read twice and may be many.

use std::fs::File;
use std::io::{self, BufRead, BufReader, BufWriter, Seek, Write};
use std::marker::PhantomData;

use serde::Serialize;
use serde::de::DeserializeOwned;

/// Records on disk.
pub struct Spool<Record>(Option<BufWriter<File>>, PhantomData<Record>);

impl<Record> Default for Spool<Record> {
    fn default() -> Self {
        Self(None, PhantomData)
    }
}

impl<Record: Serialize + DeserializeOwned> Spool<Record> {
    /// Adds one at the end.
    pub fn push(&mut self, record: &Record) -> io::Result<()> {
        let file = match &mut self.0 {
            Some(file) => file,
            none => none.insert(BufWriter::new(tempfile::tempfile()?)),
        };
        serde_json::to_writer(&mut *file, record)?;
        file.write_all(b"\n")
    }

    /// Call it after the last `push`.
    pub fn flush(&mut self) -> io::Result<()> {
        self.0.as_mut().map_or(Ok(()), Write::flush)
    }

    /// The records, from the first. These iterators share one position in the file, so use one at a time.
    pub fn records(&self) -> impl Iterator<Item = io::Result<Record>> {
        self.0.iter().map(BufWriter::get_ref).flat_map(|mut file| {
            let failure = file.rewind().err().map(Err);
            failure.into_iter().chain(BufReader::new(file).lines().map(|line| Ok(serde_json::from_str(&line?)?)))
        })
    }
}

/// A float as its bits, for serde. JSON has no infinity, and rounds the last digit.
pub mod bits {
    use serde::{Deserialize, Deserializer, Serializer};

    pub fn serialize<S: Serializer>(value: &f64, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_u64(value.to_bits())
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<f64, D::Error> {
        u64::deserialize(deserializer).map(f64::from_bits)
    }
}
