//! Reads a form as far as its file, which goes on to the API as a stream.

use futures_util::TryStreamExt;
use poem::{Body, Request};

use crate::engine::MultipartForm;
use crate::error::{Problem, Result};
use crate::web::body;

/// The fields reach the API in its address.
const MAX_TEXT_BYTES: usize = 16 << 10;

pub struct Upload {
    pub name: String,
    pub content_type: String,
    pub bytes: Body,
}

/// A page puts its file last. The route that takes the file limits its size.
pub async fn read(http: &Request, sent: Body, boundary: String) -> Result<(Vec<(String, String)>, Option<Upload>)> {
    let mut form = MultipartForm::new(body::pieces(http, sent, usize::MAX), boundary);
    let (mut fields, mut size) = (Vec::new(), 0);
    while let Some(part) = form.next_part().await? {
        if let Some(name) = part.file_name() {
            // Browsers percent-encode the quotes in a file's name.
            let name = name.replace("%22", "\"");
            let content_type = part.content_type().map_or("application/octet-stream".to_owned(), ToString::to_string);
            let bytes = Body::from_bytes_stream(form.bytes_of(part).map_err(std::io::Error::other));
            return Ok((fields, (!name.is_empty()).then_some(Upload { name, content_type, bytes })));
        }
        let (name, mut text) = (part.name().unwrap_or_default().to_owned(), Vec::new());
        let mut pieces = form.bytes_of(part);
        size += name.len() + 1;
        while size <= MAX_TEXT_BYTES
            && let Some(piece) = pieces.try_next().await?
        {
            size += piece.len();
            text.extend(piece);
        }
        if size > MAX_TEXT_BYTES {
            let detail = "A form with a file takes up to 16 KiB of text. Go back, and shorten it.";
            return Err(Problem::bad_request("invalid_form", detail));
        }
        fields.push((name, String::from_utf8_lossy(&text).into_owned()));
    }
    Ok((fields, None))
}
