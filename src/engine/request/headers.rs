//! The headers that change what a request does.

use poem::Request;
use poem::http::{HeaderMap, Method, header};

use crate::engine::catalog::Bigints;
use crate::error::{Problem, Result};
use crate::web::accept::Rank;

const MAX_IDEMPOTENCY_KEY_LENGTH: usize = 255;

pub struct Headers<'a> {
    pub bigints: Bigints,
    pub if_match: Option<EntityTags<'a>>,
    pub if_none_match: Option<EntityTags<'a>>,
    pub idempotency_key: Option<&'a str>,
}

/// The values of If-Match or If-None-Match, with that header's name.
#[derive(Clone, Copy)]
pub struct EntityTags<'a>(&'a HeaderMap, &'static str);

/// How a client wants its CSV.
#[derive(Clone, Copy)]
pub struct Csv {
    /// Excel reads a file with no byte order mark in the system's code page.
    pub has_bom: bool,
}

impl EntityTags<'_> {
    /// Whether it is `*`, which says nothing of what the client has read.
    pub fn is_any(self) -> bool {
        self.contains("no tag")
    }

    /// A proxy that compresses a response marks its tag weak, or adds a suffix such as `-gzip`. It still stands for
    /// the same record.
    pub fn contains(self, current: &str) -> bool {
        let lines = self.0.get_all(self.1).into_iter().filter_map(|line| line.to_str().ok());
        lines.flat_map(|line| line.split(',')).map(|tag| tag.trim().trim_start_matches("W/")).any(|tag| {
            tag == "*" || tag.strip_prefix(current.trim_end_matches('"')).is_some_and(|end| end.starts_with(['"', '-']))
        })
    }
}

impl<'a> Headers<'a> {
    pub fn parse(request: &'a Request) -> Result<Self> {
        let tags = |name| request.headers().contains_key(name).then_some(EntityTags(request.headers(), name));
        Ok(Self {
            bigints: if prefers(request, "bigint", "string") { Bigints::Strings } else { Bigints::Numbers },
            if_match: tags("if-match"),
            if_none_match: tags("if-none-match"),
            idempotency_key: idempotency_key(request)?,
        })
    }
}

fn idempotency_key(request: &Request) -> Result<Option<&str>> {
    let Some(key) = request.headers().get("idempotency-key").filter(|_| request.method() == Method::POST) else {
        return Ok(None);
    };
    let key = key.to_str().ok().filter(|key| (1..=MAX_IDEMPOTENCY_KEY_LENGTH).contains(&key.len()));
    key.map(Some).ok_or_else(|| {
        let fault = format!("must have from 1 to {MAX_IDEMPOTENCY_KEY_LENGTH} ASCII characters");
        Problem::invalid("invalid_header", "Idempotency-Key", fault)
    })
}

/// None unless the client ranks CSV above JSON.
pub fn wanted_csv(request: &Request) -> Option<Csv> {
    let rank = |names: &[&str]| Rank::of(request, header::ACCEPT, names);
    let (csv, json) = (rank(&["text/csv", "text/*", "*/*"]), rank(&["application/json", "application/*", "*/*"]));
    csv.is_above(&json).then(|| Csv { has_bom: csv.has("bom=true") })
}

/// Whether a Prefer header (RFC 7240) has this preference.
fn prefers(request: &Request, name: &str, value: &str) -> bool {
    let headers = request.headers().get_all("prefer").into_iter().filter_map(|header| header.to_str().ok());
    let mut preferences =
        headers.flat_map(|header| header.split(',')).filter_map(|text| text.split(';').next()?.split_once('='));
    preferences.any(|(key, wanted)| key.trim().eq_ignore_ascii_case(name) && wanted.trim().trim_matches('"') == value)
}
