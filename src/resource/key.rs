//! A record's key, which has one part for each of its columns.

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};

use super::field::Field;
use crate::db::Query;

/// All but the unreserved characters of RFC 3986. `fence.key_text` escapes the same.
const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');

/// Each part in the text form that Postgres reads. A part that no row could have is null, which matches none.
#[derive(Clone)]
pub struct Key(pub Vec<Option<String>>);

impl Key {
    /// Reads a path's `{id}`, which is still percent-encoded. In a key of one column, a comma is only a comma.
    pub fn from_path(segment: &str, fields: &[&Field]) -> Self {
        let parts: Vec<_> = if fields.len() == 1 { vec![segment] } else { segment.split(',').collect() };
        let read = |(index, field): (usize, &&Field)| {
            let part = parts.get(index).filter(|_| parts.len() == fields.len())?;
            field.kind.read_text(&percent_decode_str(part).decode_utf8().ok()?).ok()
        };
        Self(fields.iter().enumerate().map(read).collect())
    }

    /// A query whose first parameters are the parts, as `condition` expects.
    pub fn query(&self, sql: impl Into<String>) -> Query {
        self.0.iter().fold(Query::new(sql), |query, part| query.with_optional(part.as_ref()))
    }

    /// As the audit log has it.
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

/// The condition for the row of `alias` whose key is the first parameters.
pub fn condition(alias: &str, fields: &[&Field]) -> String {
    condition_on(alias, fields, |index| format!("${}", index + 1))
}

/// As `condition`, with each part given by an expression.
pub fn condition_on(alias: &str, fields: &[&Field], part: impl Fn(usize) -> String) -> String {
    let compare = |(index, field): (usize, &&Field)| {
        let column = field.kind.for_comparison(&format!("{alias}.{}", field.quoted));
        format!("{column} = {}", field.kind.for_comparison(&format!("{}::{}", part(index), field.cast)))
    };
    fields.iter().enumerate().map(compare).collect::<Vec<_>>().join(" and ")
}
