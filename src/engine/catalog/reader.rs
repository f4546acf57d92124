//! File readers: Rust that turns an upload into the JSON that a SQL function takes.

use std::io::Write;

use super::uploaded::UploadedFile;
use crate::error::Result;

/// The function's argument that takes what the reader gives.
pub const ARGUMENT: &str = "file";

/// Turns an uploaded file into the JSON argument `file` of each function that names it in
/// `fence.expose_function(reader => …)`. It runs on a thread of its own, once the caller has been admitted.
#[derive(Debug, Clone, Copy)]
pub struct Reader {
    pub(crate) name: &'static str,
    pub(crate) description: &'static str,
    pub(crate) media_types: &'static [&'static str],
    pub(crate) max_bytes: usize,
    pub(crate) options: &'static [ReaderOption],
    read: Read,
}

#[derive(Debug, Clone, Copy)]
enum Read {
    Whole(fn(&UploadedFile) -> Result<String>),
    Streaming(fn(&UploadedFile, &mut dyn Write) -> Result<()>),
}

impl Reader {
    /// A reader of files of up to 10 MiB. `read` gives JSON text.
    pub const fn new(name: &'static str, read: fn(&UploadedFile) -> Result<String>) -> Self {
        Self::with(name, Read::Whole(read))
    }

    /// As [`new`](Self::new), for JSON that is too large to hold. `read` writes it, and it goes to disk.
    pub const fn streaming(name: &'static str, read: fn(&UploadedFile, &mut dyn Write) -> Result<()>) -> Self {
        Self::with(name, Read::Streaming(read))
    }

    const fn with(name: &'static str, read: Read) -> Self {
        Self { name, description: "A file.", media_types: &["*/*"], max_bytes: 10 << 20, options: &[], read }
    }

    pub(crate) fn read(&self, file: &UploadedFile, json: &mut dyn Write) -> Result<()> {
        match self.read {
            Read::Whole(read) => Ok(json.write_all(read(file)?.as_bytes())?),
            Read::Streaming(read) => read(file, json),
        }
    }

    /// What OpenAPI says of the file.
    pub const fn described(self, description: &'static str, media_types: &'static [&'static str]) -> Self {
        Self { description, media_types, ..self }
    }

    /// A larger file is refused with 413.
    pub const fn max_bytes(self, max_bytes: usize) -> Self {
        Self { max_bytes, ..self }
    }

    /// The query parameters that it takes.
    pub const fn options(self, options: &'static [ReaderOption]) -> Self {
        Self { options, ..self }
    }
}

/// A query parameter that settles what a file leaves ambiguous.
#[derive(Debug)]
pub struct ReaderOption {
    /// The parameter's name.
    pub name: &'static str,
    /// What OpenAPI says of it.
    pub description: &'static str,
    /// Any other value is refused with 400.
    pub choices: &'static [&'static str],
}
