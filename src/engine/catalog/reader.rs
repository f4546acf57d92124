//! File readers: Rust that turns an upload into the JSON that a SQL function takes.

use std::borrow::Cow;

use crate::error::Result;
use crate::web::text::{self, Encoding};

/// The function's argument that takes what the reader gives.
pub const ARGUMENT: &str = "file";

/// Turns an uploaded file into the JSON argument `file` of each function that names it in
/// `fence.expose_function(reader => …)`. It runs on a blocking thread, once the caller has been admitted.
#[derive(Debug, Clone, Copy)]
pub struct Reader {
    pub(crate) name: &'static str,
    pub(crate) description: &'static str,
    pub(crate) media_types: &'static [&'static str],
    pub(crate) max_bytes: usize,
    pub(crate) options: &'static [ReaderOption],
    pub(crate) read: fn(&UploadedFile) -> Result<String>,
}

impl Reader {
    /// A reader of files of up to 10 MiB. `read` gives JSON text.
    pub const fn new(name: &'static str, read: fn(&UploadedFile) -> Result<String>) -> Self {
        Self { name, description: "A file.", media_types: &["*/*"], max_bytes: 10 << 20, options: &[], read }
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

/// What a [`Reader`] is given.
#[derive(Default)]
pub struct UploadedFile<'a> {
    pub(crate) bytes: &'a [u8],
    pub(crate) charset: Option<&'static Encoding>,
    pub(crate) options: Vec<(&'static str, &'static str)>,
}

impl<'a> UploadedFile<'a> {
    /// A file that came with no charset and no options.
    pub fn new(bytes: &'a [u8]) -> Self {
        Self { bytes, ..Self::default() }
    }

    /// The whole file.
    pub fn bytes(&self) -> &'a [u8] {
        self.bytes
    }

    /// The choice that was sent for one of the reader's options.
    pub fn option(&self, name: &str) -> Option<&'static str> {
        self.options.iter().find(|(known, _)| *known == name).map(|(_, choice)| *choice)
    }

    /// The file as text: by its byte order mark, or else the `charset` of its content type, or else as `otherwise`
    /// says. If it is not in that encoding, the error is a 400 that names the place.
    pub fn text(&self, otherwise: impl FnOnce() -> Result<&'static Encoding>) -> Result<Cow<'a, str>> {
        let labelled = Encoding::for_bom(self.bytes).map(|(encoding, _)| encoding).or(self.charset);
        text::decode(self.bytes, labelled.map_or_else(otherwise, Ok)?)
    }
}
