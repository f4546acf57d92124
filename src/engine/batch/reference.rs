//! `order.id`: a value in the answer to an earlier request of a batch.

use std::collections::HashMap;
use std::ops::Range;

use serde_json::value::RawValue;

use super::Answered;
use crate::error::{Problem, Result};

/// How much JSON a batch's references may have read in all. That work holds a thread that other tenants need.
const MAX_READ_BYTES: usize = 64 << 20;
/// What one step counts as, however small its JSON.
const LEAST_STEP_BYTES: usize = 1 << 10;
/// A page's items, or an aggregate's groups.
const MAX_INDEXED_ITEMS: usize = 10_000;

/// The place of each named request so far.
pub type Names = HashMap<String, usize>;

pub struct Reference {
    text: String,
    pub request: usize,
}

impl Reference {
    pub fn parse(text: &str, names: &Names) -> Result<Self> {
        let request = names.get(text.split('.').next().unwrap_or_default());
        let reference = Self { text: text.to_owned(), request: request.copied().unwrap_or_default() };
        if request.is_some() { Ok(reference) } else { Err(reference.fault("names no earlier request")) }
    }

    pub fn fault(&self, fault: &str) -> Problem {
        Problem::bad_request("invalid_reference", format!("The reference {:.200} {fault}.", self.text))
    }
}

#[derive(Default)]
pub struct Finder {
    /// For each answer that is a list, where its items are. So many references into one page read it once.
    items: HashMap<usize, Vec<Range<usize>>>,
    read_bytes: usize,
}

impl Finder {
    /// The value's JSON.
    pub fn find<'a>(&mut self, reference: &Reference, answers: &'a [Answered]) -> Result<&'a str> {
        let missing = || reference.fault("is not in that request's answer");
        let whole = answers[reference.request].body.as_deref().ok_or_else(missing)?.get();
        let mut json = whole;
        for (depth, key) in reference.text.split('.').skip(1).enumerate() {
            let (place, known) = (key.parse().ok(), self.items.get(&reference.request).filter(|_| depth == 0));
            self.read_bytes += if known.is_some() { 0 } else { json.len().max(LEAST_STEP_BYTES) };
            let found = if self.read_bytes > MAX_READ_BYTES {
                let most = MAX_READ_BYTES >> 20;
                return Err(reference.fault(&format!("is over the limit of {most} MiB that references may read")));
            } else if let Some(items) = known {
                place.and_then(|place: usize| items.get(place)).map(|range| &whole[range.clone()])
            } else if let Ok(items) = serde_json::from_str::<Vec<&RawValue>>(json) {
                if depth == 0 && items.len() <= MAX_INDEXED_ITEMS {
                    self.items
                        .insert(reference.request, items.iter().map(|item| range_in(whole, item.get())).collect());
                }
                place.and_then(|place: usize| items.get(place).copied()).map(RawValue::get)
            } else {
                let fields = serde_json::from_str::<HashMap<String, &RawValue>>(json).ok();
                fields.and_then(|mut fields| fields.remove(key)).map(RawValue::get)
            };
            json = found.ok_or_else(missing)?;
        }
        Ok(json)
    }
}

fn range_in(whole: &str, part: &str) -> Range<usize> {
    let start = part.as_ptr().addr() - whole.as_ptr().addr();
    start..start + part.len()
}
