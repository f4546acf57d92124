//! Streams every row of a list, in constant memory.

use std::io;
use std::pin::pin;
use std::time::Duration;

use futures_util::{StreamExt, TryFutureExt, TryStreamExt, future::OptionFuture, stream};
use tokio::sync::mpsc;
use tracing::Instrument;

use super::{Output, Session};
use crate::db::{Access, Failure, Permit, Pool, Query, Row, Transaction, retrying, with_timeout};
use crate::error::{Problem, Result};

pub const EXPORT_TIMEOUT: Duration = Duration::from_secs(3600);
pub const STALL_TIMEOUT: Duration = Duration::from_secs(30);
const REPLICA_TIMEOUT: Duration = Duration::from_secs(5);
pub const BATCH_BYTES: usize = 64 << 10;

/// A batch of rows, or None after the last.
type Message = Result<Option<Vec<Row>>, Failure>;

/// Starts an export. It waits for the first batch, so that an early failure gets a normal error response. A
/// later failure aborts the stream, so that the client notices.
pub async fn start(session: &Session<'_>, query: Query, may_use_replica: bool) -> Result<Output> {
    let permit = session.pool.acquire_permit(&session.pools.exports, &session.identity).await?;
    // The caller is checked on the primary, since a lagging replica could still accept a revoked token.
    session.transact(Access::Read, &[session.admit()]).await?;
    let begin = async |pool: &Pool| -> Result<Transaction, Failure> {
        let mut transaction = pool.begin(&session.identity, Access::Read).await?;
        transaction.set_statement_timeout(EXPORT_TIMEOUT);
        with_timeout(STALL_TIMEOUT, transaction.run(&[session.admit()])).await?;
        Ok(transaction)
    };
    // A replica may be down, or may not have seen this caller's session yet.
    let replica = session.pools.replica.as_ref().filter(|_| may_use_replica);
    let transaction = match OptionFuture::from(replica.map(|pool| with_timeout(REPLICA_TIMEOUT, begin(pool)))).await {
        Some(Ok(transaction)) => transaction,
        _ => retrying(|| begin(session.pool)).await?,
    };

    let (sender, mut receiver) = mpsc::channel(2);
    tokio::spawn(send_rows(transaction, permit, query, sender).in_current_span());
    let first = receiver.recv().await.ok_or_else(|| Problem::internal("a stream ended before it began"))??;
    let rest = stream::try_unfold(receiver, async |mut receiver| match receiver.recv().await {
        Some(Ok(batch)) => Ok(batch.map(|batch| (batch, receiver))),
        Some(Err(failure)) => Err(io::Error::other(failure)),
        None => Err(io::ErrorKind::TimedOut.into()),
    });
    Ok(Output::Stream(stream::iter(first.map(Ok)).chain(rest).boxed()))
}

/// It is a task of its own, so that it can give up the connection when the client stops reading.
async fn send_rows(transaction: Transaction, _permit: Permit, query: Query, sender: mpsc::Sender<Message>) {
    let send = async |message| sender.send_timeout(message, STALL_TIMEOUT).await.is_ok();
    let copy = async {
        let mut rows = pin!(transaction.unless_frozen(transaction.stream(&query)).await?);
        let (mut batch, mut bytes) = (Vec::new(), 0);
        while let Some(row) = transaction.unless_frozen(rows.try_next().err_into()).await? {
            bytes += row.raw_size_bytes();
            batch.push(row);
            if bytes >= BATCH_BYTES {
                bytes = 0;
                if !send(Ok(Some(std::mem::take(&mut batch)))).await {
                    return Ok(false);
                }
            }
        }
        Ok(send(Ok(Some(batch))).await && send(Ok(None)).await)
    };
    match with_timeout(EXPORT_TIMEOUT, copy).await {
        Ok(true) => transaction.roll_back().await,
        Ok(false) => tracing::info!("the client left a stream unread"),
        Err(failure) => _ = send(Err(failure)).await,
    }
}
