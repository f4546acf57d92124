//! Turns bytes into text in a known encoding. Nothing here guesses one.

use std::borrow::Cow;
use std::io::{self, BufRead, Read};

use encoding_rs::DecoderResult;
pub use encoding_rs::{Encoding, UTF_8};

use crate::error::{Problem, Result};

/// A byte order mark overrides `encoding`. The error is a 400 that names the first place that is not such text.
pub fn decode<'a>(bytes: &'a [u8], encoding: &'static Encoding) -> Result<Cow<'a, str>> {
    Ok(io::read_to_string(Decoder::new(bytes, encoding))?.into())
}

/// [`decode`] for text that is too large to hold. It gives UTF-8, and its errors convert into the same [`Problem`].
pub struct Decoder<R> {
    bytes: R,
    decoder: encoding_rs::Decoder,
    text: String,
    taken: usize,
    /// The lines, and the characters of the last one, up to the end of `text`.
    place: (usize, usize),
    is_at_end: bool,
}

impl<R: BufRead> Decoder<R> {
    /// A byte order mark overrides `encoding`.
    pub fn new(bytes: R, encoding: &'static Encoding) -> Self {
        let text = String::with_capacity(32 << 10);
        Self { bytes, decoder: encoding.new_decoder(), text, taken: 0, place: (0, 0), is_at_end: false }
    }

    fn decode_more(&mut self) -> io::Result<()> {
        let bytes = self.bytes.fill_buf()?;
        self.text.clear();
        (self.taken, self.is_at_end) = (0, bytes.is_empty());
        let (outcome, read) = self.decoder.decode_to_string_without_replacement(bytes, &mut self.text, self.is_at_end);
        self.bytes.consume(read);

        // Postgres stores no NUL.
        let (end, fault) = match (outcome, self.text.find('\0')) {
            (DecoderResult::Malformed(..), _) => {
                (self.text.len(), Some(format!("this is not {} text", self.decoder.encoding().name())))
            }
            (_, Some(end)) => (end, Some("there is a NUL, as in binary data or unlabelled UTF-16".to_owned())),
            _ => (self.text.len(), None),
        };
        let before = &self.text[..end];
        self.place = match before.rsplit_once('\n') {
            Some((_, last)) => (self.place.0 + before.matches('\n').count(), last.chars().count()),
            None => (self.place.0, self.place.1 + before.chars().count()),
        };
        let Some(fault) = fault else { return Ok(()) };
        let (line, column) = (self.place.0 + 1, self.place.1 + 1);
        let detail = format!("Line {line}, column {column}: {fault}. Save the file as UTF-8 text.");
        Err(io::Error::other(Problem::bad_request("invalid_file", detail)))
    }
}

impl<R: BufRead> BufRead for Decoder<R> {
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        while self.taken == self.text.len() && !self.is_at_end {
            self.decode_more()?;
        }
        Ok(&self.text.as_bytes()[self.taken..])
    }

    fn consume(&mut self, amount: usize) {
        self.taken += amount;
    }
}

impl<R: BufRead> Read for Decoder<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let length = self.fill_buf()?.read(buffer)?;
        self.consume(length);
        Ok(length)
    }
}

/// The encoding that a label such as `iso-8859-2` names.
pub fn encoding_named(label: &str) -> Result<&'static Encoding> {
    Encoding::for_label_no_replacement(label.as_bytes()).ok_or_else(|| {
        let label: String = label.chars().take(40).collect();
        Problem::bad_request("invalid_file", format!("The encoding {label} is unknown. Save the file as UTF-8."))
    })
}

/// The encoding that a Content-Type names, if it names one.
pub(crate) fn charset_of(content_type: &str) -> Result<Option<&'static Encoding>> {
    let media_type = content_type.parse::<mime::Mime>().ok();
    media_type.and_then(|kind| kind.get_param(mime::CHARSET).map(|label| encoding_named(label.as_str()))).transpose()
}
