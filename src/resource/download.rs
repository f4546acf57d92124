//! Sends a file one chunk at a time. Each chunk is a transaction of its own, so a slow client holds
//! no connection, and a loss of access stops a download that is under way.

use std::io;

use bytes::Bytes;
use futures_util::stream;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use poem::http::HeaderValue;
use poem::{Body, Response};

use super::catalog::Resource;
use super::exchange::Exchange;
use super::key;
use super::upload::UNKNOWN_TYPE;
use crate::db::{Access, Query};
use crate::error::{Problem, Result};

const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'.').remove(b'-').remove(b'_');

pub async fn send(exchange: &Exchange<'_>, resource: &Resource) -> Result<Response> {
    exchange.expect_no_query()?;
    let record_id = resource.noted_key()[0];
    let facts = exchange.key(&resource.key()).query(format!(
        "select file_name::text, content_type::text, size_bytes::bigint, t.{}::text from {} as t where {}",
        record_id.quoted,
        resource.relation,
        key::condition("t", &resource.key())
    ));
    let rows = exchange.run(Access::Read, &[exchange.admit(), facts]).await?;
    let file = rows.first().ok_or_else(Problem::unseen)?;
    let size = usize::try_from(file.get::<_, i64>(2)).map_err(Problem::internal)?;

    let chunks = resource.chunks.as_deref().unwrap_or_default();
    let chunk = format!("select bytes from {chunks} where record_id = $1::{} and position = $2", record_id.cast);
    let chunk = Query::new(chunk).with(file.get::<_, &str>(3));
    let (pool, identity) = exchange.detached();
    let pieces = stream::try_unfold((0, 0), move |(position, sent)| {
        let (pool, identity, query) = (pool.clone(), identity.clone(), chunk.clone().with(position));
        async move {
            if sent >= size {
                return Ok(None);
            }
            let row = pool.transact(&identity, Access::Read, &[query]).await.map_err(io::Error::other)?.pop();
            let bytes: Vec<u8> = row.ok_or(io::ErrorKind::NotFound)?.get(0);
            let next = (position + 1, sent + bytes.len());
            io::Result::Ok(Some((Bytes::from(bytes), next)))
        }
    });
    Ok(Response::builder()
        .header("content-type", HeaderValue::from_str(file.get(1)).unwrap_or(HeaderValue::from_static(UNKNOWN_TYPE)))
        .header("content-length", size)
        .header("content-disposition", attachment(file.get(0)))
        .header("content-security-policy", "sandbox")
        .body(Body::from_bytes_stream(pieces)))
}

/// RFC 6266: the true name, encoded, beside a plain one for old clients. A slash would make either a path.
fn attachment(name: &str) -> String {
    let name = name.replace(['/', '\\'], "_");
    let plain = name.replace(|letter: char| !letter.is_ascii_alphanumeric() && !" .-_()".contains(letter), "_");
    format!("attachment; filename=\"{plain}\"; filename*=UTF-8''{}", utf8_percent_encode(&name, ESCAPED))
}
