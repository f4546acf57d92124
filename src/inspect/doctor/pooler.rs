//! Finds out what a pooler does, by having two clients compete for one backend.

use std::time::Duration;

use anyhow::Context;
use tokio::time::timeout;
use tokio_postgres::Client;

use crate::db;

/// A pool of one backend makes the first client wait for as long as the second holds it.
const PATIENCE: Duration = Duration::from_secs(2);

pub struct Pooling {
    /// Whether a client's transactions may run on different backends, or share one with other clients.
    pub is_by_transaction: bool,
    pub keeps_statements: bool,
}

pub async fn probe(url: &str) -> anyhow::Result<Pooling> {
    let (first, second) = (db::connect(url).await?, db::connect(url).await?);
    let own = backend(&first).await?;
    let statement = first.prepare("select pg_backend_pid()").await;
    second.batch_execute("begin").await.context("a pooler must be in transaction or session mode")?;
    let taken = backend(&second).await?;
    // A pooler that keeps statements gives them names of its own.
    let by_own_name = "select exists (select from pg_prepared_statements where name ~ '^s[0-9]+$')";
    let is_exposed: bool = second.query_typed_one(by_own_name, &[]).await?.get(0);
    let again = match &statement {
        Ok(statement) => {
            timeout(PATIENCE, first.query_one(statement, &[])).await.ok().map(|row| row.map(|row| row.get::<_, i32>(0)))
        }
        Err(_) => None,
    };
    second.batch_execute("rollback").await?;
    let keeps_statements = statement.is_ok() && !is_exposed && !matches!(again, Some(Err(_)));
    let stays = matches!(again, Some(Ok(backend)) if backend == own);
    Ok(Pooling { is_by_transaction: taken == own || !stays, keeps_statements })
}

async fn backend(client: &Client) -> anyhow::Result<i32> {
    Ok(client.query_typed_one("select pg_backend_pid()", &[]).await?.get(0))
}
