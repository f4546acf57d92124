//! Takes a file, as a form or as the whole body, and creates its record and bytes in one transaction.
//!
//! The file goes to a temporary file first, so that a slow client holds no connection to Postgres
//! and an upload that breaks off never reaches it.

use std::io::SeekFrom;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::{Stream, TryStreamExt};
use poem::http::header;
use poem::{Body, Response};
use sha2::{Digest, Sha256};
use tokio::fs::File;
use tokio::io::{AsyncReadExt, AsyncSeekExt, AsyncWriteExt};
use tokio::sync::Mutex;

use super::catalog::Resource;
use super::exchange::Exchange;
use super::field::{Purpose, read_pairs};
use super::modify::insert;
use super::read::OUTCOME;
use super::write::{Answer, Change, apply, describe};
use crate::db::{Access, Failure, Query, Transaction};
use crate::error::{Problem, Result};
use crate::wire::body::{self, too_large};

pub const MAX_FILE_BYTES: usize = 50 << 20;
const CHUNK_BYTES: u64 = 256 << 10;
const MAX_PARTS: usize = 100;
pub const UNKNOWN_TYPE: &str = "application/octet-stream";

/// A file that has arrived whole.
#[derive(Clone)]
pub struct Upload {
    file: Arc<Mutex<File>>,
    size: usize,
    sha256: String,
    content_type: String,
}

pub async fn create(exchange: &Exchange<'_>, resource: &Resource, body: Body) -> Result<Response> {
    let pieces = body::pieces(exchange.request, body, MAX_FILE_BYTES + body::MAX_BYTES);
    // A caller who may not upload must not get to fill the disk first.
    exchange.run(Access::Read, &[exchange.admit()]).await?;
    let _place = exchange.engine.take_upload_place()?;

    let mut pairs = exchange.query_pairs();
    let content_type = exchange.request.header(header::CONTENT_TYPE);
    let upload = match content_type.and_then(|text| multer::parse_boundary(text).ok()) {
        Some(boundary) => read_form(multer::Multipart::new(pieces, boundary), &mut pairs).await?,
        None if pairs.iter().any(|(name, _)| name == "fileName") => spool(pieces, content_type, MAX_FILE_BYTES).await?,
        None => {
            let fault = "is required: send a multipart form, or the bytes alone with ?fileName=";
            return Err(Problem::invalid("required", "file", fault));
        }
    };

    let mut values = read_pairs(&resource.columns, Purpose::Create, &pairs)?;
    let facts = [
        ("content_type", upload.content_type.clone()),
        ("size_bytes", upload.size.to_string()),
        ("sha256", upload.sha256.clone()),
    ];
    for (column, value) in facts {
        values.extend(resource.columns.iter().find(|field| field.column == column).map(|field| (field, Some(value))));
    }
    let change = Change {
        input: describe(&values),
        creates: true,
        upload: Some(upload),
        ..Change::new(Answer::Inserted(resource))
    };
    apply(exchange, Change { statements: vec![insert(resource, values)], ..change }).await
}

/// Spools the part named `file`, and adds the other parts to `pairs`.
async fn read_form(mut form: multer::Multipart<'_>, pairs: &mut Vec<(String, String)>) -> Result<Upload> {
    let mut upload = None;
    while let Some(mut part) = form.next_field().await.map_err(form_problem)? {
        let name = part.name().unwrap_or_default().to_owned();
        if pairs.len() > MAX_PARTS || name == "file" && upload.is_some() {
            return Err(Problem::bad_request(
                "invalid_form",
                format!("A form takes one file, and at most {MAX_PARTS} fields."),
            ));
        } else if name == "file" {
            // Browsers escape these three. It goes first, so that a fileName field overrides it.
            let file_name =
                part.file_name().map(|name| name.replace("%22", "\"").replace("%0D", "\r").replace("%0A", "\n"));
            pairs.splice(..0, file_name.map(|name| ("fileName".to_owned(), name)));
            let content_type = part.content_type().map(ToString::to_string);
            upload = Some(spool(part.map_err(form_problem), content_type.as_deref(), MAX_FILE_BYTES).await?);
        } else {
            let mut bytes = Vec::new();
            while let Some(piece) = part.chunk().await.map_err(form_problem)? {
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

pub fn form_problem(error: multer::Error) -> Problem {
    match error {
        multer::Error::StreamReadFailed(cause) => cause.downcast().map_or_else(Problem::internal, |problem| *problem),
        other => Problem::bad_request("invalid_form", format!("The form is broken: {other}.")),
    }
}

pub async fn spool(
    pieces: impl Stream<Item = Result<Bytes>>,
    content_type: Option<&str>,
    most: usize,
) -> Result<Upload> {
    let mut pieces = std::pin::pin!(pieces);
    let mut file = File::from_std(tempfile::tempfile().map_err(Problem::internal)?);
    let (mut size, mut hash) = (0, Sha256::new());
    while let Some(piece) = pieces.try_next().await.map_err(|problem| match problem.status.as_u16() {
        413 => too_large(most),
        _ => problem,
    })? {
        size += piece.len();
        if size > most {
            return Err(too_large(most));
        }
        hash.update(&piece);
        file.write_all(&piece).await.map_err(Problem::internal)?;
    }
    file.flush().await.map_err(Problem::internal)?;
    let content_type =
        content_type.filter(|text| text.len() <= 255 && text.contains('/')).unwrap_or(UNKNOWN_TYPE).to_owned();
    Ok(Upload { file: Arc::new(Mutex::new(file)), size, sha256: hex::encode(hash.finalize()), content_type })
}

impl Upload {
    pub async fn bytes(self) -> std::io::Result<Bytes> {
        let (mut file, mut bytes) = (self.file.lock().await, Vec::with_capacity(self.size));
        file.seek(SeekFrom::Start(0)).await?;
        file.read_to_end(&mut bytes).await?;
        Ok(bytes.into())
    }

    /// Writes the chunks of the record that the transaction has just inserted.
    pub async fn store(&self, transaction: &mut Transaction, resource: &Resource) -> Result<(), Failure> {
        let (chunks, cast) = (resource.chunks.as_deref().unwrap_or_default(), &resource.noted_key()[0].cast);
        let sql = format!("insert into {chunks} (record_id, position, bytes) values ({OUTCOME}::{cast}, $1, $2)");
        let mut file = self.file.lock().await;
        file.seek(SeekFrom::Start(0)).await.map_err(Failure::Io)?;
        for position in 0.. {
            let mut chunk = Vec::new();
            if (&mut *file).take(CHUNK_BYTES).read_to_end(&mut chunk).await.map_err(Failure::Io)? == 0 {
                break;
            }
            transaction.run(&[Query::new(&sql).with(position).with_bytes(chunk)]).await?;
        }
        Ok(())
    }
}
