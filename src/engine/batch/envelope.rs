//! A batch's body: its requests, and how one names the result of another.

use std::collections::BTreeMap;

use poem::http::{HeaderValue, Method};
use serde::Deserialize;
use serde_json::value::RawValue;

use super::Answered;
use super::reference::{Finder, Names, Reference};
use crate::engine::request::key::path_segment;
use crate::error::{Problem, Rejection, Result};
use crate::web::{BASE_PATH, body};

pub const MAX_REQUESTS: usize = 1000;
pub const METHODS: [&str; 5] = ["GET", "POST", "PUT", "PATCH", "DELETE"];
pub const HEADERS: [&str; 2] = ["If-Match", "If-None-Match"];

#[derive(Deserialize)]
#[serde(deny_unknown_fields, rename_all = "camelCase")]
struct Sent {
    name: Option<String>,
    method: String,
    path: String,
    body: Option<Box<RawValue>>,
    headers: Option<BTreeMap<String, String>>,
    if_match: Option<String>,
}

/// One request, which may still have references in it.
pub struct Step {
    pub method: Method,
    pub headers: Vec<(&'static str, HeaderValue)>,
    /// What follows the API's base path, with the query string.
    path: Vec<Piece>,
    body: Vec<Piece>,
}

enum Piece {
    Text(String),
    Reference(Reference),
}

pub fn parse(bytes: &[u8]) -> Result<Vec<Step>, Rejection> {
    let mut fields = body::split_fields(bytes)?;
    let requests = fields.remove("requests").ok_or_else(|| Problem::invalid("required", "requests", "is required"))?;
    if let Some(name) = fields.keys().next() {
        return Err(Problem::invalid("unknown_field", name, "is not a field of this request").into());
    }
    let requests = serde_json::from_str::<Vec<&RawValue>>(requests.get()).ok().filter(|all| all.len() <= MAX_REQUESTS);
    let fault = || Problem::invalid("invalid_value", "requests", format!("must be an array of at most {MAX_REQUESTS}"));
    let mut names = Names::new();
    let step = |(index, sent)| Step::parse(sent, index, &mut names).map_err(|problem| problem.with("index", index));
    requests.ok_or_else(fault)?.into_iter().enumerate().map(step).collect()
}

impl Step {
    fn parse(sent: &RawValue, index: usize, names: &mut Names) -> Result<Self> {
        let invalid = |field, fault: &str| Problem::invalid("invalid_value", field, fault);
        let sent: Sent = serde_json::from_str(sent.get()).map_err(|_| {
            invalid("requests", "takes objects with a method and a path, and perhaps a name, a body and headers")
        })?;
        let method = METHODS.iter().find(|known| known.eq_ignore_ascii_case(&sent.method));
        let method = method.and_then(|method| method.parse().ok());
        let method = method.ok_or_else(|| invalid("method", &format!("must be one of {}", METHODS.join(", "))))?;
        let headers = sent.headers.into_iter().flatten().chain(sent.if_match.map(|tag| (HEADERS[0].to_owned(), tag)));
        let headers = headers.map(|(name, value)| {
            let known = HEADERS.into_iter().find(|known| known.eq_ignore_ascii_case(&name));
            known
                .zip(value.parse().ok())
                .ok_or_else(|| invalid("headers", "takes an ETag in If-Match or If-None-Match"))
        });
        let path = sent.path.strip_prefix(BASE_PATH).filter(|rest| rest.starts_with('/')).unwrap_or(&sent.path);
        if !path.starts_with('/') {
            return Err(invalid("path", "must start with a slash"));
        }
        let (path, mut body) = (path_pieces(path, names)?, Vec::new());
        if let Some(json) = &sent.body {
            body_pieces(json, names, true, &mut body)?;
        }
        if let Some(name) = sent.name {
            if !is_name(&name) {
                return Err(invalid("name", "must have from 1 to 100 letters, digits, - or _"));
            } else if names.insert(name, index).is_some() {
                return Err(invalid("name", "is that of an earlier request"));
            }
        }
        Ok(Self { method, headers: headers.collect::<Result<_>>()?, path, body })
    }

    /// Whether it names the result of this request, or of a later one.
    pub fn needs_from(&self, first: usize) -> bool {
        self.path.iter().chain(&self.body).any(|piece| matches!(piece, Piece::Reference(own) if own.request >= first))
    }

    /// Its path with a stand-in for each reference, which is enough to know the route.
    pub fn outline(&self) -> String {
        join(&self.path, |_| Ok("0".to_owned())).unwrap_or_default()
    }

    /// Its path and its body.
    pub fn resolve(&self, finder: &mut Finder, answers: &[Answered]) -> Result<(String, String)> {
        let path = join(&self.path, |reference| {
            let json = finder.find(reference, answers)?;
            match serde_json::from_str::<String>(json) {
                Ok(text) => Ok(path_segment([&*text])),
                Err(_) if json.starts_with(['n', '{', '[']) => Err(reference.fault("is no value for a path")),
                Err(_) => Ok(path_segment([json])),
            }
        })?;
        Ok((path, join(&self.body, |reference| finder.find(reference, answers).map(str::to_owned))?))
    }
}

fn join(pieces: &[Piece], mut value: impl FnMut(&Reference) -> Result<String>) -> Result<String> {
    let mut whole = String::new();
    for piece in pieces {
        match piece {
            Piece::Text(text) => whole += text,
            Piece::Reference(reference) => whole += &value(reference)?,
        }
        if whole.len() > body::MAX_BYTES {
            return Err(body::too_large(body::MAX_BYTES));
        }
    }
    Ok(whole)
}

fn is_name(text: &str) -> bool {
    (1..=100).contains(&text.len()) && text.chars().all(|letter| letter.is_alphanumeric() || "-_".contains(letter))
}

/// Braces around anything but a name and its keys, as around JSON in a filter, are text.
fn path_pieces(path: &str, names: &Names) -> Result<Vec<Piece>> {
    const NOT_IN_URL: &percent_encoding::AsciiSet =
        &percent_encoding::CONTROLS.add(b' ').add(b'"').add(b'#').add(b'<').add(b'>').add(b'`').add(b'{').add(b'}');
    let text = |text: &str| Piece::Text(percent_encoding::utf8_percent_encode(text, NOT_IN_URL).to_string());
    let mut pieces = Vec::new();
    for part in path.split_inclusive('}') {
        match part.strip_suffix('}').and_then(|part| part.rsplit_once('{')) {
            Some((before, within)) if within.split('.').all(is_name) => {
                pieces.extend([text(before), Piece::Reference(Reference::parse(within, names)?)]);
            }
            _ => pieces.push(text(part)),
        }
    }
    Ok(pieces)
}

/// A reference is a field's value, or an item of that. Deeper down, `$ref` is a JSON column's own data.
fn body_pieces(json: &RawValue, names: &Names, is_top: bool, pieces: &mut Vec<Piece>) -> Result<()> {
    #[derive(Deserialize)]
    #[serde(deny_unknown_fields)]
    struct Marker {
        #[serde(rename = "$ref")]
        target: String,
    }
    let piece = |json: &RawValue| match serde_json::from_str::<Marker>(json.get()) {
        Ok(Marker { target }) if json.get().starts_with('{') && target.split('.').all(is_name) => {
            Reference::parse(&target, names).map(Piece::Reference)
        }
        _ => Ok(Piece::Text(json.get().to_owned())),
    };
    let mark = |place: usize, opening: &str| if place == 0 { opening.to_owned() } else { ",".to_owned() };
    let text = json.get();
    if !text.contains("$ref") {
        pieces.push(Piece::Text(text.to_owned()));
    } else if let Ok(items) = serde_json::from_str::<Vec<&RawValue>>(text) {
        for (place, item) in items.into_iter().enumerate() {
            pieces.extend([Piece::Text(mark(place, "[")), piece(item)?]);
        }
        pieces.push(Piece::Text("]".to_owned()));
    } else if is_top && let Ok(fields) = serde_json::from_str::<BTreeMap<String, &RawValue>>(text) {
        for (place, (name, value)) in fields.into_iter().enumerate() {
            pieces.push(Piece::Text(format!("{}{}:", mark(place, "{"), serde_json::json!(name))));
            body_pieces(value, names, false, pieces)?;
        }
        pieces.push(Piece::Text("}".to_owned()));
    } else {
        pieces.push(piece(json)?);
    }
    Ok(())
}
