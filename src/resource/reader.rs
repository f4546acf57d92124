//! Functions that take a file: a reader turns the body into the JSON that their SQL takes.

use std::time::Duration;

use bytes::Bytes;
use futures_util::TryStreamExt;
use poem::Body;
use poem::http::header;

use super::catalog::Function;
use super::exchange::Exchange;
use super::field::{Purpose, Values, read_pairs};
use super::upload::form_problem;
use crate::db::Access;
use crate::error::{Problem, Result};
use crate::wire::body;

/// The function's argument that takes what the reader gives.
pub const ARGUMENT: &str = "file";
const LONGEST_WAIT: Duration = Duration::from_secs(60);

/// What `fence.expose_function(reader => …)` names.
#[derive(Debug)]
pub struct Reader {
    pub name: &'static str,
    pub description: &'static str,
    pub media_types: &'static [&'static str],
    pub most_bytes: usize,
    pub options: &'static [ReaderOption],
    /// Takes the file, and the value of each option in order.
    pub read: fn(&[u8], &[Option<&'static str>]) -> Result<String>,
}

/// A query parameter that settles what a file leaves ambiguous.
#[derive(Debug)]
pub struct ReaderOption {
    pub name: &'static str,
    pub meaning: &'static str,
    pub choices: &'static [&'static str],
}

/// The function's arguments. They hold a place that bounds the memory of files, until they are used.
pub async fn read_arguments<'a>(
    exchange: &Exchange<'a>,
    function: &'a Function,
    reader: &'static Reader,
    body: Body,
) -> Result<(Values<'a>, tokio::sync::SemaphorePermit<'a>)> {
    let pieces = body::pieces(exchange.request, body, reader.most_bytes);
    // A caller who may not send a file must not get to have one read first.
    exchange.run(Access::Read, &[function.audience.admit(&function.permissions)]).await?;

    let mut pairs = exchange.query_pairs();
    let mut options = Vec::new();
    for option in reader.options {
        let given = pairs.extract_if(.., |(name, _)| name == option.name).last();
        let chosen = given.map(|(_, value)| {
            option.choices.iter().copied().find(|choice| *choice == value).ok_or_else(|| {
                Problem::invalid("invalid_value", option.name, format!("must be one of {}", option.choices.join(", ")))
            })
        });
        options.push(chosen.transpose()?);
    }
    pairs.push((ARGUMENT.to_owned(), "null".to_owned()));
    let mut values = read_pairs(function.split_arguments().1, Purpose::Arguments, &pairs)?;

    // On disk first, so that a slow client holds no place.
    let _spooling = exchange.engine.take_upload_place()?;
    let content_type = exchange.request.header(header::CONTENT_TYPE);
    let upload = match content_type.and_then(|text| multer::parse_boundary(text).ok()) {
        None => super::upload::spool(pieces, None, reader.most_bytes).await?,
        Some(boundary) => {
            let mut form = multer::Multipart::new(pieces, boundary);
            let part = form.next_field().await.map_err(form_problem)?.filter(|part| part.name() == Some(ARGUMENT));
            let alone = || Problem::invalid("required", ARGUMENT, "must be the form's only part");
            let upload =
                super::upload::spool(part.ok_or_else(alone)?.map_err(form_problem), None, reader.most_bytes).await?;
            if form.next_field().await.map_err(form_problem)?.is_some() {
                return Err(alone());
            }
            upload
        }
    };
    let place = tokio::time::timeout(LONGEST_WAIT, exchange.engine.readings.acquire()).await.ok().and_then(Result::ok);
    let place = place.ok_or_else(|| Problem::unavailable("busy", "Too many files are being read. Try again."))?;
    let bytes: Bytes = upload.bytes().await.map_err(Problem::internal)?;
    let json =
        tokio::task::spawn_blocking(move || (reader.read)(&bytes, &options)).await.map_err(Problem::internal)??;
    if let Some((_, value)) = values.iter_mut().find(|(field, _)| field.name == ARGUMENT) {
        *value = Some(json);
    }
    Ok((values, place))
}
