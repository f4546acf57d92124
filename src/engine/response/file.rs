//! Sends a stored file.

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use poem::http::HeaderValue;
use poem::{Body, Response};

use crate::engine::execute::File;
use crate::engine::request::UNKNOWN_TYPE;

const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'.').remove(b'-').remove(b'_');

pub fn download(file: File) -> Response {
    Response::builder()
        .header(
            "content-type",
            HeaderValue::from_str(&file.content_type).unwrap_or(HeaderValue::from_static(UNKNOWN_TYPE)),
        )
        .header("content-length", file.size)
        .header("content-disposition", attachment(&file.name))
        .header("content-security-policy", "sandbox")
        .body(Body::from_bytes_stream(file.chunks))
}

/// RFC 6266: the true name, encoded, beside a plain one for old clients. A slash would make either a path.
fn attachment(name: &str) -> String {
    let name = name.replace(['/', '\\'], "_");
    let plain = name.replace(|letter: char| !letter.is_ascii_alphanumeric() && !" .-_()".contains(letter), "_");
    format!("attachment; filename=\"{plain}\"; filename*=UTF-8''{}", utf8_percent_encode(&name, ESCAPED))
}
