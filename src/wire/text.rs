//! Decodes a text file as people really save one.

use std::borrow::Cow;

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};

use crate::error::{Problem, Result};

/// By its byte order mark, or else as UTF-16 if it looks so, as UTF-8 if it is valid, and as Windows-1252.
pub fn decode(bytes: &[u8]) -> Result<Cow<'_, str>> {
    let zeros = |first| bytes.iter().take(400).skip(first).step_by(2).filter(|byte| **byte == 0).count();
    let half = bytes.len().min(400) / 4;
    let (encoding, mark) = Encoding::for_bom(bytes).unwrap_or(match () {
        () if zeros(1) > half => (UTF_16LE, 0),
        () if zeros(0) > half => (UTF_16BE, 0),
        () if str::from_utf8(bytes).is_ok() => (UTF_8, 0),
        () => (WINDOWS_1252, 0),
    });
    let text = encoding.decode_without_bom_handling_and_without_replacement(&bytes[mark..]);
    text.filter(|text| !text.contains('\0'))
        .ok_or_else(|| Problem::bad_request("invalid_file", "The file is not text, or is cut off. Save it as UTF-8."))
}
