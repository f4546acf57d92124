//! The one place that opens a transaction and sets the caller's identity.

use std::sync::Arc;
use std::time::Duration;

use bytes::BytesMut;
use deadpool_postgres::Object;
use futures_util::TryStreamExt;
use futures_util::future::{OptionFuture, join_all};
use tokio_postgres::types::{Format, IsNull, ToSql, Type, to_sql_checked};
use tokio_postgres::{Row, RowStream, Statement};

use super::{Failure, Place};

/// Filters and sorts combine without limit, so each connection's statement cache needs one.
const MOST_CACHED_STATEMENTS: usize = 200;

/// A connection keeps buffers as large as its largest request, so after one over this it is closed.
const MOST_KEPT_BYTES: usize = 2 << 20;

const SET_IDENTITY: &str = "select pg_catalog.set_config('role', $1, true),
    pg_catalog.set_config('fence.proof', $2, true),
    pg_catalog.set_config('fence.org', $3, true),
    pg_catalog.set_config('fence.request', $4, true),
    pg_catalog.set_config('statement_timeout', $5, true),
    pg_catalog.set_config('search_path', 'pg_catalog, public, pg_temp', true),
    pg_catalog.set_config('timezone', 'UTC', true),
    pg_catalog.set_config('datestyle', 'ISO', true),
    pg_catalog.set_config('jit', 'off', true),
    pg_catalog.set_config('max_parallel_workers_per_gather', '0', true)";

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
    Write,
    /// Fails if a row that it changes has changed since its first statement.
    WriteUnlessChanged,
}

/// SQL and its bound values.
#[derive(Clone, Default)]
pub struct Query {
    pub sql: String,
    values: Vec<Value>,
}

impl Query {
    pub fn new(sql: impl Into<String>) -> Self {
        Self { sql: sql.into(), values: Vec::new() }
    }

    /// Binds the next parameter, in the text form of whatever type the SQL gives it.
    pub fn with(self, value: impl ToString) -> Self {
        self.with_optional(Some(value))
    }

    pub fn with_optional(mut self, value: Option<impl ToString>) -> Self {
        self.values.push(Value::Text(value.map(|value| value.to_string().into())));
        self
    }

    pub fn with_bytes(mut self, bytes: Vec<u8>) -> Self {
        self.values.push(Value::Bytes(bytes));
        self
    }

    /// Binds a value, and gives the placeholder to write in the SQL.
    pub fn bind(&mut self, value: Option<String>, cast: &str) -> String {
        self.values.push(Value::Text(value.map(Into::into)));
        format!("${}::{cast}", self.values.len())
    }

    fn parameters(&self) -> Vec<&(dyn ToSql + Sync)> {
        self.values.iter().map(|value| value as _).collect()
    }
}

#[derive(Clone)]
enum Value {
    Text(Option<Arc<str>>),
    Bytes(Vec<u8>),
}

// The driver logs parameters at debug level, and a proof is one.
impl std::fmt::Debug for Value {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.write_str("(hidden)")
    }
}

impl ToSql for Value {
    fn to_sql(&self, _: &Type, out: &mut BytesMut) -> Result<IsNull, Box<dyn std::error::Error + Sync + Send>> {
        match self {
            Self::Text(None) => return Ok(IsNull::Yes),
            Self::Text(Some(text)) => out.extend_from_slice(text.as_bytes()),
            Self::Bytes(bytes) => out.extend_from_slice(bytes),
        }
        Ok(IsNull::No)
    }

    fn accepts(_: &Type) -> bool {
        true
    }

    fn encode_format(&self, _: &Type) -> Format {
        match self {
            Self::Text(_) => Format::Text,
            Self::Bytes(_) => Format::Binary,
        }
    }

    to_sql_checked!();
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
    connection: Option<Object>,
    _place: Option<Place>,
    identity: Identity,
    access: Access,
    habits: Habits,
    is_open: bool,
    is_swollen: bool,
}

impl Transaction {
    pub(super) fn new(
        connection: Object,
        place: Option<Place>,
        identity: Identity,
        access: Access,
        habits: Habits,
    ) -> Self {
        if connection.statement_cache.size() > MOST_CACHED_STATEMENTS {
            connection.statement_cache.clear();
        }
        Self {
            connection: Some(connection),
            _place: place,
            identity,
            access,
            habits,
            is_open: false,
            is_swollen: false,
        }
    }

    /// Replaces the pool's statement timeout. Call it before the first queries.
    pub fn allow(&mut self, statement_timeout: Duration) {
        self.habits.statement_timeout = statement_timeout;
    }

    /// Runs the queries in one round trip, gives the last one's rows, and stays open.
    /// After a failure the transaction is over, and must be dropped.
    pub async fn run(&mut self, queries: &[Query]) -> Result<Vec<Row>, Failure> {
        self.send(queries, false).await
    }

    /// Runs the last queries and commits, in one round trip.
    pub async fn commit(mut self, queries: &[Query]) -> Result<Vec<Row>, Failure> {
        self.send(queries, true).await
    }

    pub async fn roll_back(mut self) {
        self.end_without_commit().await;
    }

    /// Rows as they arrive, for results too large to hold. It needs an earlier `run`.
    pub async fn stream(&self, query: &Query) -> Result<RowStream, Failure> {
        assert!(self.is_open, "a stream outside a transaction would have no identity");
        self.start(query, &self.prepare(query).await?).await
    }

    async fn send(&mut self, queries: &[Query], commits: bool) -> Result<Vec<Row>, Failure> {
        let opens = !std::mem::replace(&mut self.is_open, true);
        let is_large = |value: &Value| matches!(value, Value::Text(Some(text)) if text.len() > MOST_KEPT_BYTES);
        self.is_swollen |= queries.iter().flat_map(|query| &query.values).any(is_large);
        let mut has_ended = false;
        let outcome = self.pipeline(queries, opens, commits.then_some(&mut has_ended)).await;
        self.is_open = !has_ended;
        if let Err(failure) = &outcome {
            if failure.is_stale_statement() {
                self.connection().statement_cache.clear();
            }
            self.end_without_commit().await;
        }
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
        let connection = self.connection();
        let Identity { role, proof, org, request } = &self.identity;
        let timeout = self.habits.statement_timeout.as_millis().to_string();
        let set_identity =
            [role, proof, org, request, &timeout].into_iter().fold(Query::new(SET_IDENTITY), Query::with);
        let setter = self.prepare_text(SET_IDENTITY).await?;
        let begin = match self.access {
            Access::Read => "begin isolation level read committed, read only",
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

    async fn prepare(&self, query: &Query) -> Result<Option<Statement>, Failure> {
        // Postgres replans a statement under row security whenever the role changes.
        self.prepare_text(&format!("{} -- {}", query.sql, self.identity.role)).await
    }

    async fn prepare_text(&self, sql: &str) -> Result<Option<Statement>, Failure> {
        let statement = self.habits.keeps_statements.then(|| self.connection().prepare_cached(sql));
        Ok(OptionFuture::from(statement).await.transpose()?)
    }

    async fn start(&self, query: &Query, statement: &Option<Statement>) -> Result<RowStream, Failure> {
        let (connection, parameters) = (self.connection(), query.parameters());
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
            self.is_open = self.connection().batch_execute("rollback").await.is_err();
        }
    }

    fn connection(&self) -> &Object {
        self.connection.as_ref().expect("the connection leaves only on drop")
    }
}

impl Drop for Transaction {
    fn drop(&mut self) {
        if self.is_open || self.is_swollen {
            drop(self.connection.take().map(Object::take));
        }
    }
}
