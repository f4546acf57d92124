//! A record's key, which has one part for each of its columns.

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};

use crate::engine::catalog::Field;

/// All but the unreserved characters of RFC 3986. `fence.path_text` escapes the same.
const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');

/// Each part in the text form that Postgres reads. A part that no row could have is null, which matches none.
#[derive(Clone)]
pub struct Key(pub Vec<Option<String>>);

impl Key {
    /// Reads a path's `{id}`, which is still percent-encoded. In a key of one column, a comma is only a comma.
    pub fn from_path(segment: Option<&str>, fields: &[&Field]) -> Self {
        let Some(segment) = segment else { return Self(vec![None; fields.len()]) };
        let parts: Vec<_> = if fields.len() == 1 { vec![segment] } else { segment.split(',').collect() };
        let read = |(index, field): (usize, &&Field)| {
            let part = parts.get(index).filter(|_| parts.len() == fields.len())?;
            field.kind.read_text(&percent_decode_str(part).decode_utf8().ok()?).ok()
        };
        Self(fields.iter().enumerate().map(read).collect())
    }

    /// The key in the form of the audit log's `entity_id`.
    pub fn entity_id(&self) -> Option<String> {
        match &self.0[..] {
            [only] => only.clone(),
            parts => Some(path_segment(parts.iter().map(Option::as_deref).collect::<Option<Vec<_>>>()?)),
        }
    }
}

pub fn path_segment<'a>(parts: impl IntoIterator<Item = &'a str>) -> String {
    parts.into_iter().map(|part| utf8_percent_encode(part, ESCAPED).to_string()).collect::<Vec<_>>().join(",")
}
