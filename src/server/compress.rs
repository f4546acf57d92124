//! Compresses large JSON and CSV for a client that asks.

use std::io;
use std::sync::Arc;

use async_compression::Level;
use async_compression::tokio::bufread::GzipEncoder;
use bytes::Bytes;
use http_body_util::combinators::BoxBody;
use hyper::body::Body as _;
use poem::http::{HeaderValue, Method, StatusCode, header};
use poem::{Body, Endpoint, Request, Response};
use tokio::io::BufReader;

use crate::web::accept::Rank;

const MIN_BYTES: u64 = 4 << 10;

pub async fn compress<E: Endpoint<Output = Response>>(next: Arc<E>, request: Request) -> poem::Result<Response> {
    // Only a write's answer holds a secret, which the size of compressed text could give away.
    let is_read = request.method() == Method::GET;
    let rank = |names: &[&str]| Rank::of(&request, header::ACCEPT_ENCODING, names);
    let is_asked = is_read && rank(&["gzip", "x-gzip", "*"]).is_above(&rank(&["identity"]));
    let mut response = next.call(request).await?;

    let media_type = response.content_type().and_then(|text| text.split(';').next());
    // A stored file states its length, and goes out byte for byte.
    let is_final =
        [header::CONTENT_LENGTH, header::CONTENT_ENCODING].iter().any(|name| response.header(name).is_some());
    let is_text = matches!(media_type, Some("application/json" | "text/csv"));
    if !is_read || !is_text || is_final || response.status() != StatusCode::OK {
        return Ok(response);
    }
    let body: BoxBody<Bytes, io::Error> = response.take_body().into();
    let is_large = body.size_hint().exact().is_none_or(|bytes| bytes >= MIN_BYTES);
    response.set_body(body);
    if is_large {
        response.headers_mut().append(header::VARY, HeaderValue::from_static("accept-encoding"));
    }
    if is_large && is_asked {
        let plain = BufReader::with_capacity(32 << 10, response.take_body().into_async_read());
        response.set_body(Body::from_async_read(GzipEncoder::with_quality(plain, Level::Fastest)));
        response.headers_mut().insert(header::CONTENT_ENCODING, HeaderValue::from_static("gzip"));
    }
    Ok(response)
}
