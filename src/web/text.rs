//! Turns bytes into text in a known encoding. Nothing here guesses one.

use std::borrow::Cow;

pub use encoding_rs::{Encoding, UTF_8};

use crate::error::{Problem, Result};

/// A byte order mark overrides `encoding`. The error is a 400 that names the first place that is not such text.
pub fn decode<'a>(bytes: &'a [u8], encoding: &'static Encoding) -> Result<Cow<'a, str>> {
    let (text, encoding, is_malformed) = encoding.decode(bytes);
    // Postgres stores no NUL.
    let (before, fault) = match text.find('\0') {
        _ if is_malformed => {
            (valid_start(bytes, encoding, text.len()).into(), format!("this is not {} text", encoding.name()))
        }
        Some(end) => (Cow::Borrowed(&text[..end]), "there is a NUL, as in binary data or unlabelled UTF-16".to_owned()),
        None => return Ok(text),
    };
    let line = before.matches('\n').count() + 1;
    let column = before.rsplit('\n').next().unwrap_or_default().chars().count() + 1;
    let detail = format!("Line {line}, column {column}: {fault}. Save the file as UTF-8 text.");
    Err(Problem::bad_request("invalid_file", detail))
}

/// The text before the first malformed bytes.
fn valid_start(bytes: &[u8], encoding: &'static Encoding, capacity: usize) -> String {
    let mut text = String::with_capacity(capacity + 4);
    let _ = encoding.new_decoder().decode_to_string_without_replacement(bytes, &mut text, true);
    text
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
