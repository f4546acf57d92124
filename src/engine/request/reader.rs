//! Takes a file for a function, and has its reader turn it into an argument.

use std::io::{BufWriter, Write};
use std::sync::Arc;

use bytes::Bytes;
use futures_util::Stream;
use poem::Request;

use super::fields::{Values, read_pairs};
use super::form::Form;
use super::upload::{Upload, spool};
use super::{FileShares, query_pairs};
use crate::db::{Permit, Tenant};
use crate::engine::catalog::reader::{ARGUMENT, Reader, ReaderOption};
use crate::engine::catalog::uploaded::UploadedFile;
use crate::engine::catalog::{Function, Purpose};
use crate::error::{Problem, Result};
use crate::web::text;
use crate::web::worker::{self, Priority};

/// The function's arguments, the reader's JSON, and the reader's permit. Among the arguments, the JSON's hash stands
/// for it.
pub async fn read_arguments<'a>(
    function: &'a Function,
    reader: Reader,
    request: &Request,
    pieces: impl Stream<Item = Result<Bytes>> + Send,
    shares: &FileShares,
    tenant: Tenant,
) -> Result<(Values<'a>, Upload, Permit)> {
    let mut pairs = query_pairs(request);
    let options = take_options(reader.options, &mut pairs)?;
    pairs.push((ARGUMENT.to_owned(), "null".to_owned()));
    let mut values = read_pairs(function.split_arguments().1, Purpose::Arguments, &pairs)?;

    let work = move |file: &UploadedFile| -> Result<Upload> {
        let mut json = BufWriter::new(tempfile::tempfile()?);
        reader.read(file, &mut json)?;
        json.flush()?;
        Ok(Upload::of_file(json.into_parts().0)?)
    };
    let (json, _, permit) = read_file(request, pieces, reader.max_bytes, options, shares, tenant, work).await?;
    if let Some((_, value)) = values.iter_mut().find(|(field, _)| field.name == ARGUMENT) {
        *value = Some(json.sha256.as_str().into());
    }
    Ok((values, json, permit))
}

/// Receives a file, and has `work` read it on a thread of its own. Also gives the file's hash, and the reader's permit.
pub async fn read_file<T: Send + 'static>(
    request: &Request,
    pieces: impl Stream<Item = Result<Bytes>> + Send,
    max_bytes: usize,
    options: Vec<(&'static str, &'static str)>,
    shares: &FileShares,
    tenant: Tenant,
    work: impl FnOnce(&UploadedFile) -> Result<T> + Send + 'static,
) -> Result<(T, String, Permit)> {
    // On disk first, so that a slow client holds no reader's permit.
    let _on_disk = shares.upload(tenant).await?;
    let upload = receive(request, pieces, max_bytes).await?;
    let (charset, sha256) = (text::charset_of(&upload.content_type)?, upload.sha256.clone());
    let permit = shares.reader(tenant).await?;

    let while_wanted = Arc::new(());
    let (file, wanted) = (upload.into_file().await, Arc::downgrade(&while_wanted));
    let read = move || {
        let outcome = work(&UploadedFile::on_disk(file, wanted, charset, options));
        crate::memory::return_free_pages();
        outcome
    };
    let (outcome, permit) = worker::run(permit, Priority::Low, read).await?;
    Ok((outcome?, sha256, permit))
}

/// Takes a reader's own options out of the query string.
pub fn take_options(
    known: &[ReaderOption],
    pairs: &mut Vec<(String, String)>,
) -> Result<Vec<(&'static str, &'static str)>> {
    let mut options = Vec::new();
    for option in known {
        let Some((_, value)) = pairs.extract_if(.., |(name, _)| name == option.name).last() else { continue };
        let Some(choice) = option.choices.iter().find(|choice| **choice == value) else {
            let fault = format!("must be one of {}", option.choices.join(", "));
            return Err(Problem::invalid("invalid_value", option.name, fault));
        };
        options.push((option.name, *choice));
    }
    Ok(options)
}

async fn receive(
    request: &Request,
    pieces: impl Stream<Item = Result<Bytes>> + Send,
    max_bytes: usize,
) -> Result<Upload> {
    let Some(boundary) = request.content_type().and_then(|text| multer::parse_boundary(text).ok()) else {
        return spool(pieces, request.content_type(), max_bytes).await;
    };
    let not_alone = || Problem::invalid("required", ARGUMENT, "must be the form's only part");
    let mut form = Form::new(pieces, boundary);
    let part = form.next_part().await?.filter(|part| part.name() == Some(ARGUMENT));
    let part = part.ok_or_else(not_alone)?;
    let content_type = part.content_type().map(ToString::to_string);
    let upload = spool(form.bytes_of(part), content_type.as_deref(), max_bytes).await?;
    match form.next_part().await? {
        Some(_) => Err(not_alone()),
        None => Ok(upload),
    }
}
