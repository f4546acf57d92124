//! The one place that opens a transaction and sets the caller's identity.

use std::future::pending;
use std::time::Duration;

use deadpool::managed::Object;
use futures_util::TryStreamExt;
use futures_util::future::{OptionFuture, join_all};
use tokio_postgres::types::Type;
use tokio_postgres::{Row, RowStream, Statement};

use super::connection::{Connection, Connector, Key};
use super::{Failure, Place, Query, array_literal};

/// A connection keeps buffers as large as its largest request, so after one over this it is closed.
const MOST_KEPT_BYTES: usize = 2 << 20;

/// How long after its own timeout Postgres may take to say so.
const GRACE: Duration = Duration::from_secs(5);

/// How long a stream may be quiet before its host is checked.
const SUSPECT_SILENCE: Duration = Duration::from_secs(10);

/// The type `fence.identity` does the same. The last line waits for any `migrate`.
const SET_IDENTITY: &str = "select pg_catalog.set_config('role', $1, true),
    pg_catalog.set_config('fence.proof', $2, true),
    pg_catalog.set_config('fence.org', $3, true),
    pg_catalog.set_config('fence.request', $4, true),
    pg_catalog.set_config('statement_timeout', $5, true),
    pg_catalog.set_config('lock_timeout', $5, true),
    pg_catalog.set_config('enable_sort', $6, true),
    pg_catalog.set_config('search_path', 'pg_catalog, public, pg_temp', true),
    pg_catalog.set_config('timezone', 'UTC', true),
    pg_catalog.set_config('datestyle', 'ISO', true),
    pg_catalog.set_config('jit', 'off', true),
    pg_catalog.set_config('max_parallel_workers_per_gather', '0', true),
    pg_catalog.pg_sequence_last_value('fence.turnstile'::text::regclass)";

/// What a transaction tells Postgres about its caller. It has no `Debug`, to stay out of logs.
#[derive(Clone, Default)]
pub struct Identity {
    pub role: String,
    pub proof: String,
    pub org: String,
    /// JSON with the request's id, address and user agent, for the audit log.
    pub request: String,
}

impl Identity {
    pub fn nobody(role: &str) -> Self {
        Self { role: role.to_owned(), ..Self::default() }
    }
}

#[derive(Debug, Clone, Copy)]
pub enum Access {
    Read,
    /// For the first rows in an index's order. Postgres plans for the average org, and where that has
    /// less than a page, it would sort all the rows of the largest.
    ReadInOrder,
    Write,
    /// Fails if a row that it changes has changed since its first statement.
    WriteUnlessChanged,
}

impl Access {
    fn is_read(self) -> bool {
        matches!(self, Self::Read | Self::ReadInOrder)
    }
}

/// How a pool's transactions run.
#[derive(Clone, Copy)]
pub(super) struct Habits {
    pub statement_timeout: Duration,
    pub keeps_statements: bool,
}

/// A transaction as one caller. If it is dropped while open, its connection is closed and never
/// reused, since the next borrower would inherit the identity.
pub struct Transaction {
    connection: Option<Object<Connector>>,
    _place: Option<Place>,
    identity: Identity,
    access: Access,
    habits: Habits,
    is_open: bool,
    /// Whether the connection should be closed, though its transaction has ended.
    is_spent: bool,
}

impl Transaction {
    pub(super) fn new(
        connection: Object<Connector>,
        place: Option<Place>,
        identity: Identity,
        access: Access,
        habits: Habits,
    ) -> Self {
        Self { connection: Some(connection), _place: place, identity, access, habits, is_open: false, is_spent: false }
    }

    /// Replaces the pool's statement timeout. Call it before the first queries.
    pub fn allow(&mut self, statement_timeout: Duration) {
        self.habits.statement_timeout = statement_timeout;
    }

    /// Runs the queries in one round trip, gives the last one's rows, and stays open.
    /// After a failure the transaction is over, and must be dropped.
    pub async fn run(&mut self, queries: &[Query]) -> Result<Vec<Row>, Failure> {
        let outcome = within(self.patience(queries), self.send(queries, false)).await;
        self.stop_if_unanswered(outcome)
    }

    /// Runs the last queries and commits, in one round trip.
    pub async fn commit(mut self, queries: &[Query]) -> Result<Vec<Row>, Failure> {
        let may_stand_alone = self.habits.keeps_statements && !matches!(self.access, Access::WriteUnlessChanged);
        let patience = self.patience(queries);
        let outcome = match queries {
            [query] if may_stand_alone && !self.is_open => within(patience, self.send_alone(query)).await,
            _ => within(patience, self.send(queries, true)).await,
        };
        self.stop_if_unanswered(outcome)
    }

    pub async fn roll_back(mut self) {
        // If it stays open, its connection is closed.
        let _ = tokio::time::timeout(GRACE, self.end_without_commit()).await;
    }

    /// Rows as they arrive, for results too large to hold. It needs an earlier `run`.
    pub async fn stream(&self, query: &Query) -> Result<RowStream, Failure> {
        assert!(self.is_open, "a stream outside a transaction would have no identity");
        self.start(query, &self.prepare(query).await?).await
    }

    /// Waits for a part of a stream, which may rightly be slow. It fails if the host answers nobody.
    pub async fn unless_frozen<T>(&self, work: impl Future<Output = Result<T, Failure>>) -> Result<T, Failure> {
        let watch = async {
            let Some(pool) = self.connection.as_ref().and_then(Object::pool) else { return pending().await };
            loop {
                tokio::time::sleep(SUSPECT_SILENCE).await;
                if Box::pin(pool.manager().hosts.is_frozen(self.connection().host)).await {
                    return Err(Failure::Silence);
                }
            }
        };
        tokio::select! { biased; outcome = work => outcome, frozen = watch => frozen }
    }

    /// A lone statement needs no BEGIN or COMMIT, and takes its caller as one more parameter. Postgres
    /// then has one message to answer where it had four.
    async fn send_alone(&mut self, query: &Query) -> Result<Vec<Row>, Failure> {
        let key = Key { identity_after: Some(query.parameters().len()), ..self.key(query) };
        let Identity { role, proof, org, request } = &self.identity;
        let is_read_only = switch(self.access.is_read());
        let query = query.clone().with(array_literal([
            role,
            proof,
            org,
            request,
            &self.timeout(),
            is_read_only,
            self.may_sort(),
        ]));
        self.is_spent |= query.has_text_over(MOST_KEPT_BYTES);

        let outcome = async {
            let statement = match self.connection().prepared(&key) {
                Some(statement) => statement,
                None => {
                    self.send(&[], false).await?;
                    let statement = self.connection().prepare(key).await?;
                    self.end_without_commit().await;
                    statement
                }
            };
            self.is_open = true;
            let rows = self.rows(&query, &Some(statement)).await;
            self.is_open = rows.as_ref().is_err_and(|failure| !failure.leaves_connection_whole());
            rows
        };
        let outcome = outcome.await;
        self.recover_from(outcome).await
    }

    async fn send(&mut self, queries: &[Query], commits: bool) -> Result<Vec<Row>, Failure> {
        let opens = !std::mem::replace(&mut self.is_open, true);
        self.is_spent |= queries.iter().any(|query| query.has_text_over(MOST_KEPT_BYTES));
        let mut has_ended = false;
        let outcome = self.pipeline(queries, opens, commits.then_some(&mut has_ended)).await;
        self.is_open = !has_ended;
        self.recover_from(outcome).await
    }

    async fn recover_from(&mut self, outcome: Result<Vec<Row>, Failure>) -> Result<Vec<Row>, Failure> {
        let Err(failure) = &outcome else { return outcome };
        if failure.is_refusal_to_write() && !self.access.is_read() {
            // After a failover, a new connection may find the new primary.
            self.is_spent = true;
            return Err(Failure::ReadOnly);
        }
        if failure.is_stale_statement() {
            self.connection().forget_statements();
        }
        self.end_without_commit().await;
        outcome
    }

    /// Each request is sent when it is first polled, so with every statement cached they all go
    /// out before any answer is awaited. A cache miss waits its turn, under the caller's role.
    /// With `has_ended` it commits too, and records there that Postgres answered.
    async fn pipeline(
        &self,
        queries: &[Query],
        opens: bool,
        has_ended: Option<&mut bool>,
    ) -> Result<Vec<Row>, Failure> {
        let connection = &self.connection().client;
        let Identity { role, proof, org, request } = &self.identity;
        let set_identity = [role, proof, org, request, &self.timeout(), self.may_sort()]
            .into_iter()
            .fold(Query::new(SET_IDENTITY), Query::with);
        let setter = self.prepare_as(Key { role: String::new(), ..self.key(&set_identity) }).await?;
        let begin = match self.access {
            Access::Read | Access::ReadInOrder => "begin isolation level read committed, read only",
            Access::Write => "begin isolation level read committed",
            Access::WriteUnlessChanged => "begin isolation level repeatable read",
        };

        let work = async {
            let mut statements = Vec::with_capacity(queries.len());
            for query in queries {
                statements.push(self.prepare(query).await?);
            }
            let results = join_all(
                queries.iter().zip(&statements).map(async |(query, statement)| self.rows(query, statement).await),
            );
            let commit = OptionFuture::from(
                has_ended
                    .map(async |has_ended| connection.batch_execute("commit").await.inspect(|()| *has_ended = true)),
            );
            let (results, committed) = tokio::join!(biased; results, commit);
            // COMMIT succeeds after a failed statement, so each result counts.
            let rows = results.into_iter().try_fold(Vec::new(), |_, result| result)?;
            committed.transpose()?;
            Ok(rows)
        };
        let (begun, identified, rows) = tokio::join!(
            biased;
            OptionFuture::from(opens.then(|| connection.batch_execute(begin))),
            OptionFuture::from(opens.then(|| self.rows(&set_identity, &setter))),
            work,
        );
        begun.transpose()?;
        identified.transpose()?;
        rows
    }

    /// Postgres allows the timeout for the wait on `migrate`, and again for each query.
    fn patience(&self, queries: &[Query]) -> Duration {
        self.habits.statement_timeout.mul_f64((queries.len() + 1) as f64) + GRACE
    }

    /// A commit that waits for a synchronous standby has no timeout, so such backends would pile up.
    fn stop_if_unanswered<T>(&self, outcome: Result<T, Failure>) -> Result<T, Failure> {
        if let (Err(Failure::Silence), Some(pool)) = (&outcome, self.connection.as_ref().and_then(Object::pool)) {
            pool.manager().hosts.cancel(&self.connection().client);
        }
        outcome
    }

    fn timeout(&self) -> String {
        self.habits.statement_timeout.as_millis().to_string()
    }

    fn may_sort(&self) -> &'static str {
        switch(!matches!(self.access, Access::ReadInOrder))
    }

    fn key(&self, query: &Query) -> Key {
        Key { sql: query.sql.clone(), role: self.identity.role.clone(), identity_after: None }
    }

    async fn prepare(&self, query: &Query) -> Result<Option<Statement>, Failure> {
        self.prepare_as(self.key(query)).await
    }

    async fn prepare_as(&self, key: Key) -> Result<Option<Statement>, Failure> {
        let statement = self.habits.keeps_statements.then(|| self.connection().prepare(key));
        Ok(OptionFuture::from(statement).await.transpose()?)
    }

    async fn start(&self, query: &Query, statement: &Option<Statement>) -> Result<RowStream, Failure> {
        let (connection, parameters) = (&self.connection().client, query.parameters());
        Ok(match statement {
            Some(statement) => connection.query_raw(statement, parameters).await?,
            None => {
                let untyped: Vec<_> = parameters.into_iter().map(|value| (value, Type::UNKNOWN)).collect();
                connection.query_typed_raw(&query.sql, untyped).await?
            }
        })
    }

    async fn rows(&self, query: &Query, statement: &Option<Statement>) -> Result<Vec<Row>, Failure> {
        Ok(self.start(query, statement).await?.try_collect().await?)
    }

    async fn end_without_commit(&mut self) {
        if self.is_open {
            self.is_open = self.connection().client.batch_execute("rollback").await.is_err();
        }
    }

    fn connection(&self) -> &Connection {
        self.connection.as_ref().expect("the connection leaves only on drop")
    }
}

/// A frozen Postgres, or a proxy in front of a lost one, enforces no timeout and closes no connection.
pub async fn within<T>(patience: Duration, work: impl Future<Output = Result<T, Failure>>) -> Result<T, Failure> {
    tokio::time::timeout(patience, work).await.unwrap_or(Err(Failure::Silence))
}

fn switch(is_on: bool) -> &'static str {
    if is_on { "on" } else { "off" }
}

impl Drop for Transaction {
    fn drop(&mut self) {
        if self.is_open || self.is_spent {
            drop(self.connection.take().map(Object::take));
        }
    }
}
