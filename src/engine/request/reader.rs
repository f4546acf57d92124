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
use crate::engine::catalog::reader::{ARGUMENT, Reader};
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
    let options = take_options(reader, &mut pairs)?;
    pairs.push((ARGUMENT.to_owned(), "null".to_owned()));
    let mut values = read_pairs(function.split_arguments().1, Purpose::Arguments, &pairs)?;

    // On disk first, so that a slow client holds no reader's permit.
    let _on_disk = shares.upload(tenant).await?;
    let upload = receive(request, pieces, reader.max_bytes).await?;
    let charset = text::charset_of(&upload.content_type)?;
    let permit = shares.reader(tenant).await?;

    let while_wanted = Arc::new(());
    let (file, wanted) = (upload.into_file().await, Arc::downgrade(&while_wanted));
    let read = move || -> Result<Upload> {
        let mut json = BufWriter::new(tempfile::tempfile()?);
        let outcome = reader.read(&UploadedFile::on_disk(file, wanted, charset, options), &mut json);
        crate::memory::return_free_pages();
        outcome?;
        json.flush()?;
        Ok(Upload::of_file(json.into_parts().0)?)
    };
    let (json, permit) = worker::run(permit, Priority::Low, read).await?;
    let json = json?;
    if let Some((_, value)) = values.iter_mut().find(|(field, _)| field.name == ARGUMENT) {
        *value = Some(json.sha256.as_str().into());
    }
    Ok((values, json, permit))
}

/// Takes the reader's own options out of the query string.
fn take_options(reader: Reader, pairs: &mut Vec<(String, String)>) -> Result<Vec<(&'static str, &'static str)>> {
    let mut options = Vec::new();
    for option in reader.options {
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
