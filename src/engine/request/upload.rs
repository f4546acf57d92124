//! Takes a file, as a form or as the whole body.
//!
//! The file goes to a temporary file first, so that a slow client holds no connection to Postgres
//! and an upload that breaks off never reaches it.

use std::io::{Read, Seek, SeekFrom};

use bytes::Bytes;
use futures_util::{Stream, TryStreamExt};
use poem::Request;
use sha2::{Digest, Sha256};
use tokio::fs::File;
use tokio::io::{AsyncReadExt, AsyncSeekExt, AsyncWriteExt};
use tokio::sync::Mutex;

use super::fields::{Values, read_pairs};
use super::form::Form;
use super::query_pairs;
use crate::engine::catalog::{Purpose, Resource};
use crate::error::{Problem, Result};
use crate::web::body::{self, too_large};

pub const MAX_FILE_BYTES: usize = 50 << 20;
const MAX_PARTS: usize = 100;
pub const UNKNOWN_TYPE: &str = "application/octet-stream";

/// A file that has arrived whole.
pub struct Upload {
    file: Mutex<Temporary>,
    pub size: usize,
    pub sha256: String,
    pub content_type: String,
}

/// Closing a large temporary file frees its blocks, which would hold up other requests on an async thread.
struct Temporary(Option<File>);

impl Temporary {
    fn get(&mut self) -> &mut File {
        self.0.as_mut().expect("the file leaves only with its owner")
    }
}

impl Drop for Temporary {
    fn drop(&mut self) {
        if let (Some(file), Ok(runtime)) = (self.0.take(), tokio::runtime::Handle::try_current()) {
            runtime.spawn_blocking(|| drop(file));
        }
    }
}

/// The file of a new record, and the record's fields.
pub async fn read<'a>(
    resource: &'a Resource,
    request: &Request,
    pieces: impl Stream<Item = Result<Bytes>> + Send,
) -> Result<(Values<'a>, Upload)> {
    let (mut pairs, content_type) = (query_pairs(request), request.content_type());
    let upload = match content_type.and_then(|text| multer::parse_boundary(text).ok()) {
        Some(boundary) => read_form(Form::new(pieces, boundary), &mut pairs).await?,
        None if pairs.iter().any(|(name, _)| name == "fileName") => spool(pieces, content_type, MAX_FILE_BYTES).await?,
        None => {
            let fault = "is required: send a multipart form, or the bytes alone with ?fileName=";
            return Err(Problem::invalid("required", "file", fault));
        }
    };

    let mut values = read_pairs(&resource.columns, Purpose::Create, &pairs)?;
    let facts =
        [("content_type", &upload.content_type), ("size_bytes", &upload.size.to_string()), ("sha256", &upload.sha256)];
    for (column, value) in facts {
        let field = resource.columns.iter().find(|field| field.column == column);
        values.extend(field.map(|field| (field, Some(value.as_str().into()))));
    }
    Ok((values, upload))
}

/// Spools the part named `file`, and adds the other parts to `pairs`.
async fn read_form(mut form: Form<'_>, pairs: &mut Vec<(String, String)>) -> Result<Upload> {
    let mut upload = None;
    while let Some(part) = form.next_part().await? {
        let name = part.name().unwrap_or_default().to_owned();
        if pairs.len() > MAX_PARTS || name == "file" && upload.is_some() {
            return Err(Problem::bad_request(
                "invalid_form",
                format!("A form takes one file, and at most {MAX_PARTS} fields."),
            ));
        } else if name == "file" {
            // Browsers percent-encode quotes and line breaks in a file's name. The name goes first in
            // `pairs`, so that a fileName field overrides it.
            let file_name =
                part.file_name().map(|name| name.replace("%22", "\"").replace("%0D", "\r").replace("%0A", "\n"));
            pairs.splice(..0, file_name.map(|name| ("fileName".to_owned(), name)));
            let content_type = part.content_type().map(ToString::to_string);
            upload = Some(spool(form.bytes_of(part), content_type.as_deref(), MAX_FILE_BYTES).await?);
        } else {
            let (mut pieces, mut bytes) = (form.bytes_of(part), Vec::new());
            while let Some(piece) = pieces.try_next().await? {
                bytes.extend(piece);
                if bytes.len() > body::MAX_BYTES / MAX_PARTS {
                    return Err(Problem::invalid(
                        "invalid_value",
                        &name,
                        "is too long for a field. The file's part is named file",
                    ));
                }
            }
            let text =
                String::from_utf8(bytes).map_err(|_| Problem::invalid("invalid_value", &name, "must be UTF-8 text"))?;
            // A form sends an empty field for an input that was left alone.
            pairs.extend((!text.is_empty()).then_some((name, text)));
        }
    }
    upload.ok_or_else(|| Problem::invalid("required", "file", "is required"))
}

pub async fn spool(
    pieces: impl Stream<Item = Result<Bytes>>,
    content_type: Option<&str>,
    max_bytes: usize,
) -> Result<Upload> {
    let mut pieces = std::pin::pin!(pieces);
    let file = tokio::task::spawn_blocking(tempfile::tempfile).await.map_err(Problem::internal)??;
    let mut file = Temporary(Some(File::from_std(file)));
    let (mut size, mut hash) = (0, Sha256::new());
    while let Some(piece) = pieces.try_next().await.map_err(|problem| match problem.status.as_u16() {
        413 => too_large(max_bytes),
        _ => problem,
    })? {
        size += piece.len();
        if size > max_bytes {
            return Err(too_large(max_bytes));
        }
        hash.update(&piece);
        file.get().write_all(&piece).await.map_err(Problem::internal)?;
    }
    file.get().flush().await.map_err(Problem::internal)?;
    let content_type =
        content_type.filter(|text| text.len() <= 255 && text.contains('/')).unwrap_or(UNKNOWN_TYPE).to_owned();
    Ok(Upload { file: Mutex::new(file), size, sha256: hex::encode(hash.finalize()), content_type })
}

impl Upload {
    /// It blocks, to hash the file.
    pub fn of_file(mut file: std::fs::File) -> std::io::Result<Self> {
        let (mut size, mut hash, mut buffer) = (0, Sha256::new(), vec![0; 64 << 10]);
        file.rewind()?;
        while let length @ 1.. = file.read(&mut buffer)? {
            hash.update(&buffer[..length]);
            size += length;
        }
        let (file, sha256) = (Mutex::new(Temporary(Some(File::from_std(file)))), hex::encode(hash.finalize()));
        Ok(Self { file, size, sha256, content_type: UNKNOWN_TYPE.to_owned() })
    }

    pub async fn into_file(self) -> std::fs::File {
        self.file.into_inner().0.take().expect("the file leaves only here").into_std().await
    }

    /// Up to `length` bytes, from `offset` on.
    pub async fn read(&self, offset: usize, length: usize) -> std::io::Result<Vec<u8>> {
        let (mut file, mut bytes) = (self.file.lock().await, Vec::with_capacity(length.min(self.size)));
        file.get().seek(SeekFrom::Start(offset as u64)).await?;
        file.get().take(length as u64).read_to_end(&mut bytes).await?;
        Ok(bytes)
    }
}
