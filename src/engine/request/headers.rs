//! The headers that change what a request does.

use poem::Request;
use poem::http::{Method, header};

use crate::engine::catalog::Bigints;
use crate::error::{Problem, Result};

const MAX_IDEMPOTENCY_KEY_LENGTH: usize = 255;

pub struct Headers<'a> {
    pub bigints: Bigints,
    pub if_match: Option<EntityTags<'a>>,
    pub if_none_match: Option<EntityTags<'a>>,
    pub idempotency_key: Option<&'a str>,
}

/// The value of If-Match or If-None-Match.
#[derive(Clone, Copy)]
pub struct EntityTags<'a>(&'a str);

impl EntityTags<'_> {
    /// A proxy that compresses a response marks its tag weak, and it still stands for the same record.
    pub fn contains(self, current: &str) -> bool {
        self.0.split(',').map(|tag| tag.trim().trim_start_matches("W/")).any(|tag| tag == "*" || tag == current)
    }
}

impl<'a> Headers<'a> {
    pub fn parse(request: &'a Request) -> Result<Self> {
        let tags = |name| request.headers().get(name).map(|value| EntityTags(value.to_str().unwrap_or_default()));
        Ok(Self {
            bigints: if prefers(request, "bigint", "string") { Bigints::Strings } else { Bigints::Numbers },
            if_match: tags(header::IF_MATCH),
            if_none_match: tags(header::IF_NONE_MATCH),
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

/// Whether the client ranks CSV above JSON.
pub fn accepts_csv(request: &Request) -> bool {
    let accepted = request.header(header::ACCEPT).unwrap_or_default().to_ascii_lowercase();
    let weight = |wanted: &str| {
        let mut ranges = accepted.split(',').map(|range| range.split(';').map(str::trim));
        let parameters = ranges.find_map(|mut parts| (parts.next() == Some(wanted)).then_some(parts));
        parameters
            .map_or(0.0, |mut parts| parts.find_map(|part| part.strip_prefix("q=")?.parse().ok()).unwrap_or(1.0_f32))
    };
    weight("text/csv") > weight("application/json")
}

/// Whether a Prefer header (RFC 7240) has this preference.
fn prefers(request: &Request, name: &str, value: &str) -> bool {
    let headers = request.headers().get_all("prefer").into_iter().filter_map(|header| header.to_str().ok());
    let mut preferences =
        headers.flat_map(|header| header.split(',')).filter_map(|text| text.split(';').next()?.split_once('='));
    preferences.any(|(key, wanted)| key.trim().eq_ignore_ascii_case(name) && wanted.trim().trim_matches('"') == value)
}
