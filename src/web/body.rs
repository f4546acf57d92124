//! Reads a body within the stated limits.

use std::collections::BTreeMap;
use std::pin::pin;
use std::time::Duration;

use bytes::Bytes;
use futures_util::stream::{self, BoxStream, Stream, StreamExt, TryStreamExt};
use poem::http::{StatusCode, header};
use poem::{Request, RequestBody};
use poem_openapi::registry::{MetaMediaType, MetaRequest, Registry};
use poem_openapi::{ApiExtractor, ApiExtractorType, ExtractParamOptions};
use serde::de::DeserializeOwned;
use serde_json::Value;
use serde_json::value::RawValue;
use tokio::time::timeout;

use super::Memory;
use crate::error::{Problem, Result};

/// The limit of a JSON body or a form.
pub const MAX_BYTES: usize = 1 << 20;
/// A larger body waits for its tenant's share of memory.
const SMALL_BYTES: usize = 64 << 10;
pub(crate) const MAX_DEPTH: usize = 64;
const MAX_EXPONENTS: usize = 500_000;
const READ_TIMEOUT: Duration = Duration::from_secs(120);
const STALL_TIMEOUT: Duration = Duration::from_secs(30);
const DRAIN_TIMEOUT: Duration = Duration::from_secs(10);

/// A body's fields, still as text so that a decimal keeps every digit.
pub(crate) type Fields = BTreeMap<String, Box<RawValue>>;

/// The body as it arrives. It fails beyond `max_bytes` bytes, and when the client stalls or breaks off.
pub(crate) fn pieces(
    request: &Request,
    body: poem::Body,
    max_bytes: usize,
) -> impl Stream<Item = Result<Bytes>> + use<> {
    let announced = announced_length(request);
    let incoming = Incoming(Some(body.into_bytes_stream().boxed()));
    stream::try_unfold((incoming, 0), move |(mut incoming, so_far)| async move {
        if announced > Some(max_bytes) {
            return Err(too_large(max_bytes));
        }
        let Some(rest) = &mut incoming.0 else { return Ok(None) };
        match timeout(STALL_TIMEOUT, rest.next()).await.map_err(|_| too_slow())? {
            Some(Ok(piece)) if so_far + piece.len() > max_bytes => Err(too_large(max_bytes)),
            Some(Ok(piece)) => Ok(Some((piece.clone(), (incoming, so_far + piece.len())))),
            Some(Err(_)) => Err(Problem::bad_request("incomplete_body", "The body broke off.")),
            None => {
                drop(incoming.0.take());
                Ok(None)
            }
        }
    })
}

/// The unread rest of a body. Many clients read no answer until they have sent it all, so after a
/// refusal it is read and thrown away for a while.
struct Incoming(Option<BoxStream<'static, std::io::Result<Bytes>>>);

impl Drop for Incoming {
    fn drop(&mut self) {
        if let (Some(rest), Ok(runtime)) = (self.0.take(), tokio::runtime::Handle::try_current()) {
            runtime.spawn(async { timeout(DRAIN_TIMEOUT, rest.try_for_each(async |_| Ok(()))).await });
        }
    }
}

/// For a request that is refused before its body is read.
pub(crate) fn discard(request: Request) {
    drop(Incoming(Some(request.into_body().into_bytes_stream().boxed())));
}

/// The whole body. It fails beyond `max_bytes`, and when the client stalls or breaks off.
pub async fn read_bytes(request: &Request, body: poem::Body, max_bytes: usize) -> Result<Bytes> {
    let read = async {
        let (mut pieces, mut whole) = (pin!(pieces(request, body, max_bytes)), Vec::new());
        while let Some(piece) = pieces.try_next().await? {
            if whole.len() <= SMALL_BYTES && whole.len() + piece.len() > SMALL_BYTES {
                Box::pin(Memory::reserve_for_body(request, announced_length(request).unwrap_or(max_bytes))).await?;
            }
            whole.extend_from_slice(&piece);
        }
        Ok(whole.into())
    };
    timeout(READ_TIMEOUT, read).await.map_err(|_| too_slow())?
}

fn announced_length(request: &Request) -> Option<usize> {
    request.header(header::CONTENT_LENGTH)?.parse().ok()
}

fn too_slow() -> Problem {
    Problem::new(StatusCode::REQUEST_TIMEOUT, "slow_body", "The body took too long to arrive.")
}

pub(crate) fn too_large(max_bytes: usize) -> Problem {
    let detail = format!("The body is over the limit of {} MiB.", max_bytes >> 20);
    Problem::new(StatusCode::PAYLOAD_TOO_LARGE, "body_too_large", detail)
}

/// An empty body has no fields, as suits an action without arguments.
pub(crate) fn split_fields(bytes: &[u8]) -> Result<Fields> {
    let bytes = bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(bytes).trim_ascii();
    if bytes.is_empty() {
        return Ok(Fields::new());
    }
    serde_json::from_slice(bytes).map_err(|error| {
        let detail = match error.is_data() {
            true => "The body must be a JSON object.".to_owned(),
            false => format!("The body is not valid JSON: {error}."),
        };
        Problem::bad_request("invalid_json", detail)
    })
}

/// As `split_fields`, with each value checked against the limits.
pub(crate) fn parse_fields(bytes: &[u8]) -> Result<Fields> {
    let fields = split_fields(bytes)?;
    for (name, raw) in &fields {
        check_exponents(raw.get()).map_err(|fault| Problem::invalid("invalid_value", name, fault))?;
        let too_deep = || Problem::invalid("too_deep", name, format!("is nested more than {MAX_DEPTH} levels deep"));
        let value: Value = serde_json::from_str(raw.get()).map_err(|error| match error.to_string() {
            cause if cause.starts_with("recursion") => too_deep(),
            cause => Problem::invalid("invalid_json", name, format!("is not valid JSON: {cause}")),
        })?;
        if depth(&value) > MAX_DEPTH {
            return Err(too_deep());
        }
        if has_nul(&value) {
            return Err(Problem::invalid("invalid_value", name, "must not contain a NUL character"));
        }
    }
    Ok(fields)
}

/// Postgres writes a number out in full, so the eight bytes of `1e-16000` become 16,002.
pub(crate) fn check_exponents(json: &str) -> Result<(), String> {
    let (mut bytes, mut is_in_string, mut digits) = (json.bytes().enumerate(), false, 0_usize);
    while let Some((place, byte)) = bytes.next() {
        match (byte, is_in_string) {
            (b'"', _) => is_in_string = !is_in_string,
            (b'\\', true) => _ = bytes.next(),
            (b'e' | b'E', false) => {
                let exponent = json[place + 1..].trim_start_matches(['+', '-']).bytes().take_while(u8::is_ascii_digit);
                let size =
                    exponent.fold(0_usize, |size, digit| size.saturating_mul(10).saturating_add((digit - b'0').into()));
                digits = digits.saturating_add(size);
            }
            _ => {}
        }
    }
    match digits > MAX_EXPONENTS {
        true => Err(format!("has numbers whose exponents add up to more than {MAX_EXPONENTS}")),
        false => Ok(()),
    }
}

fn depth(value: &Value) -> usize {
    match value {
        Value::Array(items) => 1 + items.iter().map(depth).max().unwrap_or(0),
        Value::Object(fields) => 1 + fields.values().map(depth).max().unwrap_or(0),
        _ => 0,
    }
}

fn has_nul(value: &Value) -> bool {
    match value {
        Value::String(text) => text.contains('\0'),
        Value::Array(items) => items.iter().any(has_nul),
        Value::Object(fields) => fields.iter().any(|(name, value)| name.contains('\0') || has_nul(value)),
        _ => false,
    }
}

/// The body of a poem-openapi handler, with the same limits and errors as the engine's routes.
pub struct JsonBody<T>(pub T);

impl<'a, T: poem_openapi::types::Type + DeserializeOwned> ApiExtractor<'a> for JsonBody<T> {
    const TYPES: &'static [ApiExtractorType] = &[ApiExtractorType::RequestObject];
    type ParamType = ();
    type ParamRawType = ();

    fn register(registry: &mut Registry) {
        T::register(registry);
    }

    fn request_meta() -> Option<MetaRequest> {
        let content = vec![MetaMediaType { content_type: "application/json", schema: T::schema_ref() }];
        Some(MetaRequest { description: None, content, required: true })
    }

    async fn from_request(
        request: &'a Request,
        body: &mut RequestBody,
        _: ExtractParamOptions<()>,
    ) -> poem::Result<Self> {
        let fields = parse_fields(&read_bytes(request, body.take()?, MAX_BYTES).await?)?;
        let object = serde_json::to_value(fields).map_err(Problem::internal)?;
        Ok(Self(serde_path_to_error::deserialize(object).map_err(name_the_field)?))
    }
}

/// serde's own message can quote the value, which may be a password.
fn name_the_field(error: serde_path_to_error::Error<serde_json::Error>) -> Problem {
    let (path, message) = (error.path().to_string(), error.inner().to_string());
    if let Some(missing) = message.strip_prefix("missing field `") {
        Problem::invalid("required", missing.trim_end_matches('`'), "is required")
    } else if message.starts_with("unknown field") {
        Problem::invalid("unknown_field", &path, "is not a field of this request")
    } else {
        Problem::invalid(
            "invalid_value",
            &path,
            format!("must be {}", message.rsplit("expected ").next().unwrap_or("valid")),
        )
    }
}
