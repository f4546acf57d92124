//! Streams a list as CSV, in constant memory.

use std::io;
use std::pin::pin;
use std::time::Duration;

use bytes::Bytes;
use futures_util::{StreamExt, TryFutureExt, TryStreamExt, future::OptionFuture, stream};
use poem::{Body, Response};
use tokio::sync::mpsc;
use tokio_postgres::Row;
use tracing::Instrument;

use super::catalog::Resource;
use super::exchange::Exchange;
use super::kind::Kind;
use super::selection::Selection;
use crate::db::{Access, Failure, Place, Pool, Query, Transaction, retrying, within};
use crate::error::{Problem, Result};

const LONGEST_STREAM: Duration = Duration::from_secs(3600);
const LONGEST_STALL: Duration = Duration::from_secs(30);
const LONGEST_REPLICA_WAIT: Duration = Duration::from_secs(5);
const PIECE_BYTES: usize = 64 << 10;

pub async fn csv(exchange: &Exchange<'_>, resource: &Resource) -> Result<Response> {
    let query = Selection::parse(resource, &exchange.query_pairs())?.everything();
    let is_number: Vec<bool> = resource
        .readable()
        .map(|field| matches!(field.kind, Kind::Integer { .. } | Kind::Float | Kind::Decimal { .. }))
        .collect();
    let mut heading = Vec::new();
    write_line(&mut heading, resource.readable().map(|field| (field.name.as_str(), false)));

    let (pool, identity) = exchange.detached();
    let place = pool.acquire_permit(&exchange.engine.streams, &identity).await?;
    // The primary admits, so a replica's lag lets no revoked caller in.
    exchange.run(Access::Read, &[exchange.admit()]).await?;
    let start = async |pool: &Pool| -> Result<Transaction, Failure> {
        let mut transaction = pool.begin(&identity, Access::Read).await?;
        transaction.set_statement_timeout(LONGEST_STREAM);
        within(LONGEST_STALL, transaction.run(&[exchange.admit()])).await?;
        Ok(transaction)
    };
    // A grant is judged row by row, where a replica's lag would outlast its revocation.
    let replica = exchange.engine.replica.as_ref().filter(|_| resource.grants().is_none());
    // A replica may be down, or may not have seen this caller's session yet.
    let transaction = match OptionFuture::from(replica.map(|pool| within(LONGEST_REPLICA_WAIT, start(pool)))).await {
        Some(Ok(transaction)) => transaction,
        _ => retrying(|| start(&pool)).await?,
    };
    let body = stream_rows(transaction, place, query, heading, move |row, out| {
        let cells = (0..row.len()).map(|column| row.get::<_, Option<&str>>(column).unwrap_or_default());
        write_line(out, cells.zip(is_number.iter().copied()));
    });
    let name = resource.path.rsplit('/').next().unwrap_or_default();
    Ok(Response::builder()
        .content_type("text/csv; charset=utf-8")
        .header("content-disposition", format!("attachment; filename=\"{name}.csv\""))
        .body(body.await?))
}

/// Appends cells, each with whether it is a number, as one line of RFC 4180.
fn write_line<'a>(out: &mut Vec<u8>, cells: impl Iterator<Item = (&'a str, bool)>) {
    for (index, (cell, is_number)) in cells.enumerate() {
        if index > 0 {
            out.push(b',');
        }
        // A spreadsheet would run such a cell as a formula. The apostrophe keeps it text.
        let is_formula = !is_number
            && (cell.starts_with(['\t', '\r', '\n'])
                || cell.trim_start().starts_with(['=', '+', '-', '@', '＝', '＋', '－', '＠']));
        let guard = if is_formula { "'" } else { "" };
        // In some locales a spreadsheet splits at a semicolon or a tab.
        if cell.contains([',', '"', '\r', '\n', ';', '\t']) {
            out.extend(format!("\"{guard}{}\"", cell.replace('"', "\"\"")).bytes());
        } else {
            out.extend(guard.bytes().chain(cell.bytes()));
        }
    }
    out.extend(b"\r\n");
}

/// A body of `start` and then each row, as `write` renders it. It waits for the first piece, so
/// an early failure is still a proper answer. A later one breaks the body off, for the client to see.
async fn stream_rows(
    transaction: Transaction,
    place: Place,
    query: Query,
    start: Vec<u8>,
    write: impl Fn(&Row, &mut Vec<u8>) + Send + Sync + 'static,
) -> Result<Body> {
    let (sender, mut receiver) = mpsc::channel::<Result<Option<Bytes>, Failure>>(2);
    let pump = async move {
        let _place = place;
        let send = async |piece| sender.send_timeout(piece, LONGEST_STALL).await.is_ok();
        let copy = async {
            let mut rows = pin!(transaction.unless_frozen(transaction.stream(&query)).await?);
            let mut piece = start;
            while let Some(row) = transaction.unless_frozen(rows.try_next().err_into()).await? {
                write(&row, &mut piece);
                if piece.len() >= PIECE_BYTES && !send(Ok(Some(std::mem::take(&mut piece).into()))).await {
                    return Ok(false);
                }
            }
            Ok(send(Ok(Some(piece.into()))).await && send(Ok(None)).await)
        };
        match within(LONGEST_STREAM, copy).await {
            Ok(true) => transaction.roll_back().await,
            Ok(false) => tracing::info!("the client left a stream unread"),
            Err(failure) => drop(send(Err(failure)).await),
        }
    };
    tokio::spawn(pump.in_current_span());

    let first = receiver.recv().await.ok_or_else(|| Problem::internal("a stream ended before it began"))??;
    let rest = stream::try_unfold(receiver, async |mut receiver| match receiver.recv().await {
        Some(Ok(piece)) => Ok(piece.map(|piece| (piece, receiver))),
        Some(Err(failure)) => Err(io::Error::other(failure)),
        None => Err(io::ErrorKind::TimedOut.into()),
    });
    Ok(Body::from_bytes_stream(stream::iter(first.map(Ok)).chain(rest)))
}
