//! The one place that opens a transaction and sets the caller's identity.

use std::pin::pin;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use futures_util::TryStreamExt;
use futures_util::future::{OptionFuture, join_all};
use tokio_postgres::types::Type;
use tokio_postgres::{Row, RowStream, Statement};

use super::connection::{CacheKey, Connection};
use super::{Failure, Query, array_literal};

/// A connection keeps buffers as large as its largest request, so it is closed after a larger value than this.
const MAX_REUSED_BYTES: usize = 2 << 20;

/// How long past the statement timeout to wait for Postgres to report it.
const GRACE: Duration = Duration::from_secs(5);

/// How long a stream may be quiet before its host is checked.
const HOST_CHECK_INTERVAL: Duration = Duration::from_secs(10);

/// Sets the caller and the settings for one transaction, as a value of the type `fence.identity` also does.
/// The last line blocks while a `migrate` runs.
const SET_IDENTITY: &str = "select pg_catalog.set_config('role', $1, true),
    pg_catalog.set_config('fence.proof', $2, true),
    pg_catalog.set_config('fence.org', $3, true),
    pg_catalog.set_config('fence.request', $4, true),
    pg_catalog.set_config('statement_timeout', $5, true),
    pg_catalog.set_config('lock_timeout', $7, true),
    pg_catalog.set_config('enable_sort', $6, true),
    pg_catalog.set_config('fence.unprepared', $8, true),
    pg_catalog.set_config('search_path', 'pg_catalog, public, pg_temp', true),
    pg_catalog.set_config('timezone', 'UTC', true),
    pg_catalog.set_config('datestyle', 'ISO', true),
    pg_catalog.set_config('jit', 'off', true),
    pg_catalog.set_config('max_parallel_workers_per_gather', '0', true),
    pg_catalog.pg_sequence_last_value('fence.turnstile'::text::regclass)";

/// What a transaction tells Postgres about its caller. It has no `Debug`, to stay out of logs.
#[derive(Clone, Default)]
pub struct Identity {
    /// The Postgres role, such as `rowfence_staff`.
    pub role: String,
    /// [`proof`](crate::secret::proof) of the caller's token, or empty.
    pub proof: String,
    /// The slug or id of the org that the caller names, or empty.
    pub org: String,
    /// JSON with the request's id, address and user agent, for the audit log.
    pub request: String,
}

impl Identity {
    /// A role with no caller, for background work. It sees no tenant's rows.
    pub fn nobody(role: &str) -> Self {
        Self { role: role.to_owned(), ..Self::default() }
    }
}

/// What a transaction may do.
#[derive(Debug, Clone, Copy)]
pub enum Access {
    /// Read only.
    Read,
    /// Read only, with sorts disabled, for the first rows in an index's order. Postgres plans for the average
    /// org, and if that has less than a page of rows, it would sort all the rows of the largest org.
    ReadInOrder,
    /// Read and write.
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
pub(super) struct Options {
    pub statement_timeout: Duration,
    /// By default it is the statement timeout.
    pub lock_timeout: Option<Duration>,
    /// False behind a pooler that keeps no prepared statements.
    pub prepares_statements: bool,
}

/// What is on the connection, as far as Postgres has confirmed. It changes to `Unanswered` before anything is
/// sent, and away from it only after Postgres has answered, so a cancelled future always leaves it there.
#[derive(Clone, Copy, PartialEq)]
enum State {
    /// Nothing has been sent.
    Unstarted,
    /// Something was sent, and its outcome is unknown. The transaction can only be rolled back.
    Unanswered,
    /// The transaction has begun, and the caller's identity is in force.
    Open,
    /// It has committed or rolled back.
    Ended,
    /// Postgres did not answer in time, and the connection will be closed.
    GivenUp,
}

impl State {
    /// Whether the connection may carry the caller's identity, and so must not be reused.
    fn may_hold_identity(self) -> bool {
        matches!(self, Self::Unanswered | Self::Open)
    }
}

/// A transaction as one caller. If it is dropped while open, its connection is closed and never
/// reused, since the next borrower would inherit the identity.
pub struct Transaction {
    connection: Connection,
    identity: Identity,
    access: Access,
    options: Options,
    state: State,
    /// Whether a failure undoes only what followed `savepoint`.
    has_savepoint: bool,
    /// The size of all its rows so far, and the size beyond which they are thrown away.
    received: AtomicUsize,
    max_received: usize,
}

/// What follows the queries of one round trip.
#[derive(Clone, Copy, PartialEq)]
enum Then {
    StayOpen,
    Commit,
}

impl Transaction {
    pub(super) fn new(connection: Connection, identity: Identity, access: Access, options: Options) -> Self {
        let (state, received) = (State::Unstarted, AtomicUsize::new(0));
        Self { connection, identity, access, options, state, has_savepoint: false, received, max_received: usize::MAX }
    }

    /// Replaces the pool's statement timeout. Call it before the first queries.
    pub fn set_statement_timeout(&mut self, timeout: Duration) {
        self.options.statement_timeout = timeout;
    }

    pub(super) fn set_lock_timeout(&mut self, timeout: Option<Duration>) {
        self.options.lock_timeout = timeout;
    }

    /// Runs the queries in one round trip, gives the last one's rows, and stays open.
    /// A failure rolls the transaction back, and each later call then fails too.
    pub async fn run(&mut self, queries: &[Query]) -> Result<Vec<Row>, Failure> {
        let outcome = with_timeout(self.answer_timeout(queries), self.send(queries, Then::StayOpen)).await;
        self.cancel_if_unanswered(outcome)
    }

    /// As `run`, and adds each query's rows to `results`, up to the first that fails.
    pub(crate) async fn run_each(&mut self, queries: &[Query], results: &mut Vec<Vec<Row>>) -> Result<(), Failure> {
        let outcome =
            with_timeout(self.answer_timeout(queries), self.send_each(queries, Then::StayOpen, results)).await;
        self.cancel_if_unanswered(outcome)
    }

    /// Has all rows beyond this size in total thrown away. Ask `has_lost_rows` before using any.
    pub(crate) fn keep_bytes(&mut self, max_bytes: usize) {
        self.max_received = max_bytes;
    }

    pub(crate) fn has_lost_rows(&self) -> bool {
        self.received.load(Ordering::Relaxed) > self.max_received
    }

    /// Goes on as the same caller, in another role. Statements are prepared for one role, so this is a round trip.
    pub(crate) async fn set_role(&mut self, role: &str) -> Result<(), Failure> {
        if self.identity.role != role && self.state != State::Unstarted {
            self.run(&[Query::new("select pg_catalog.set_config('role', $1, true)").with(role)]).await?;
        }
        role.clone_into(&mut self.identity.role);
        Ok(())
    }

    /// Until `end_savepoint`, a query that Postgres refuses undoes only what followed this, and ends the savepoint.
    pub(crate) async fn savepoint(&mut self) -> Result<(), Failure> {
        self.run(&[Query::new("savepoint attempt")]).await?;
        self.has_savepoint = true;
        Ok(())
    }

    /// Keeps what followed `savepoint`, or undoes it.
    pub(crate) async fn end_savepoint(&mut self, keeps: bool) -> Result<(), Failure> {
        self.has_savepoint = false;
        let undo = (!keeps).then(|| Query::new("rollback to savepoint attempt"));
        self.run(&undo.into_iter().chain([Query::new("release savepoint attempt")]).collect::<Vec<_>>()).await.map(drop)
    }

    /// Runs the last queries and commits, in one round trip.
    pub async fn commit(mut self, queries: &[Query]) -> Result<Vec<Row>, Failure> {
        let may_send_alone = self.state == State::Unstarted
            && self.options.prepares_statements
            && self.options.lock_timeout.is_none()
            && self.connection.habits().sends_alone()
            && !matches!(self.access, Access::WriteUnlessChanged);
        let timeout = self.answer_timeout(queries);
        let outcome = match queries {
            [query] if may_send_alone => with_timeout(timeout, self.try_alone(query)).await,
            _ => with_timeout(timeout, self.send(queries, Then::Commit)).await,
        };
        self.cancel_if_unanswered(outcome)
    }

    /// Undoes the transaction. If Postgres does not answer, the connection is closed.
    pub async fn roll_back(mut self) {
        let _ = tokio::time::timeout(GRACE, self.roll_back_if_open()).await;
    }

    /// Rows as they arrive, for results too large to hold. It needs an earlier `run`.
    pub async fn stream(&self, query: &Query) -> Result<RowStream, Failure> {
        assert!(self.state == State::Open, "a stream outside a transaction would have no identity");
        self.start(query, &self.prepare(&self.identity.role, query).await?).await
    }

    /// Awaits the next part of a stream. That may be slow, so it has no timeout, and fails only if the host
    /// stops responding.
    pub async fn unless_frozen<T>(&self, work: impl Future<Output = Result<T, Failure>>) -> Result<T, Failure> {
        let watch = async {
            loop {
                tokio::time::sleep(HOST_CHECK_INTERVAL).await;
                if Box::pin(self.connection.is_host_frozen()).await {
                    return Err(Failure::Silence);
                }
            }
        };
        tokio::select! { biased; outcome = work => outcome, frozen = watch => frozen }
    }

    /// Falls back on a transaction if being alone may be what failed. Nothing of the statement has been kept then.
    async fn try_alone(&mut self, query: &Query) -> Result<Vec<Row>, Failure> {
        let alone = self.send_alone(query).await;
        let doubt = alone.as_ref().err().filter(|_| self.state == State::Ended).and_then(Failure::doubt_when_alone);
        let Some(reason) = doubt else { return alone };
        self.state = State::Unstarted;
        let outcome = self.send(std::slice::from_ref(query), Then::Commit).await;
        if outcome.as_ref().err().and_then(Failure::doubt_when_alone).is_none() {
            self.connection.habits().stop_sending_alone(reason);
        }
        outcome
    }

    /// A lone statement needs no BEGIN or COMMIT, and takes its caller as one more parameter. Postgres
    /// then has one message to answer where it had four.
    async fn send_alone(&mut self, query: &Query) -> Result<Vec<Row>, Failure> {
        let Identity { role, proof, org, request } = &self.identity;
        let key = self.connection.key(role, &query.sql, Some(query.parameters().len()));
        let is_read_only = on_or_off(self.access.is_read());
        let identity = [role, proof, org, request, &self.timeout_millis(), is_read_only, self.enable_sort(), ""];
        let query = query.clone().with(array_literal(identity));
        self.note_size(&query);

        let outcome = async {
            if !self.connection.is_cached(&key) {
                Box::pin(self.prepare_alone(&key)).await?;
            }
            self.state = State::Unanswered;
            let statement = self.connection.prepare(&key).await?;
            let rows = self.rows(&query, &Some(statement)).await;
            if rows.as_ref().map_or_else(Failure::leaves_connection_usable, |_| true) {
                self.state = State::Ended;
            }
            rows
        };
        let outcome = outcome.await;
        self.recover_from(outcome).await
    }

    /// Preparing a statement needs its role, and so a transaction of its own.
    async fn prepare_alone(&mut self, key: &CacheKey) -> Result<(), Failure> {
        self.send(&[], Then::StayOpen).await?;
        self.connection.prepare(key).await?;
        Ok(self.connection.client().batch_execute("rollback").await?)
    }

    async fn send(&mut self, queries: &[Query], then: Then) -> Result<Vec<Row>, Failure> {
        let mut results = Vec::new();
        self.send_each(queries, then, &mut results).await.map(|()| results.pop().unwrap_or_default())
    }

    async fn send_each(&mut self, queries: &[Query], then: Then, results: &mut Vec<Vec<Row>>) -> Result<(), Failure> {
        if matches!(self.state, State::Ended | State::Unanswered | State::GivenUp) {
            return Err(Failure::Io(std::io::Error::other(
                "an earlier query of the transaction failed or was dropped",
            )));
        }
        queries.iter().for_each(|query| self.note_size(query));
        let before = std::mem::replace(&mut self.state, State::Unanswered);
        // Boxed, or each future above this one would be several times as large, and be copied as often.
        let (outcome, after) = Box::pin(self.pipeline(queries, before, then, results)).await;
        self.state = after;
        self.recover_from(outcome).await
    }

    async fn recover_from<T>(&mut self, outcome: Result<T, Failure>) -> Result<T, Failure> {
        let Err(failure) = &outcome else { return outcome };
        let is_read_only = failure.is_refusal_to_write() && !self.access.is_read();
        if is_read_only {
            // After a failover, a new connection may find the new primary.
            self.connection.close_on_drop();
        } else if failure.is_stale_statement() {
            self.connection.clear_statements();
            self.connection.habits().renew_statements();
        }
        let undo = "rollback to savepoint attempt; release savepoint attempt";
        if !(std::mem::take(&mut self.has_savepoint) && self.connection.client().batch_execute(undo).await.is_ok()) {
            self.roll_back_if_open().await;
        }
        if is_read_only { Err(Failure::ReadOnly) } else { outcome }
    }

    /// Each request is sent when it is first polled, so with every statement cached they all go out
    /// before any answer is awaited. A cache miss waits its turn, under the caller's role.
    async fn pipeline(
        &self,
        queries: &[Query],
        before: State,
        then: Then,
        done: &mut Vec<Vec<Row>>,
    ) -> (Result<(), Failure>, State) {
        let client = self.connection.client();
        let Identity { role, proof, org, request } = &self.identity;
        let lock_timeout = self.options.lock_timeout.unwrap_or(self.options.statement_timeout).as_millis().to_string();
        let unprepared = on_or_off(!self.options.prepares_statements);
        let settings =
            [role, proof, org, request, &self.timeout_millis(), self.enable_sort(), &lock_timeout, unprepared];
        let set_identity = settings.into_iter().fold(Query::new(SET_IDENTITY), Query::with);
        let setter = match self.prepare("", &set_identity).await {
            Ok(setter) => setter,
            Err(failure) => return (Err(failure), State::Open),
        };
        let begin = match self.access {
            Access::Read | Access::ReadInOrder => "begin isolation level read committed, read only",
            Access::Write => "begin isolation level read committed",
            Access::WriteUnlessChanged => "begin isolation level repeatable read",
        };

        let mut after = State::Open;
        let work = async {
            let mut statements = Vec::with_capacity(queries.len());
            for query in queries {
                statements.push(self.prepare(role, query).await?);
            }
            let results = join_all(
                queries.iter().zip(&statements).map(async |(query, statement)| self.rows(query, statement).await),
            );
            let commit = OptionFuture::from((then == Then::Commit).then(|| client.batch_execute("commit")));
            let (results, committed) = tokio::join!(biased; results, commit);
            if matches!(committed, Some(Ok(()))) {
                after = State::Ended;
            }
            // COMMIT reports success even after a failed statement, so every result is checked.
            for result in results {
                done.push(result?);
            }
            committed.transpose()?;
            Ok(())
        };
        let begins = before == State::Unstarted;
        let (begun, identified, outcome) = tokio::join!(
            biased;
            OptionFuture::from(begins.then(|| client.batch_execute(begin))),
            OptionFuture::from(begins.then(|| self.rows(&set_identity, &setter))),
            work,
        );
        (begun.transpose().map_err(Failure::from).and(identified.transpose()).and(outcome), after)
    }

    fn note_size(&mut self, query: &Query) {
        if query.has_text_over(MAX_REUSED_BYTES) {
            self.connection.close_on_drop();
        }
    }

    /// How long to wait for a reply: one statement timeout for the wait on `migrate`, and one for each query.
    fn answer_timeout(&self, queries: &[Query]) -> Duration {
        self.options.statement_timeout.mul_f64((queries.len() + 1) as f64) + GRACE
    }

    /// Cancels a statement that got no reply. A commit that waits for a synchronous standby has no timeout,
    /// so such backends would otherwise pile up.
    fn cancel_if_unanswered<T>(&mut self, outcome: Result<T, Failure>) -> Result<T, Failure> {
        if matches!(outcome, Err(Failure::Silence)) {
            self.connection.cancel();
            self.connection.close_on_drop();
            self.state = State::GivenUp;
        }
        outcome
    }

    fn timeout_millis(&self) -> String {
        self.options.statement_timeout.as_millis().to_string()
    }

    fn enable_sort(&self) -> &'static str {
        on_or_off(!matches!(self.access, Access::ReadInOrder))
    }

    /// Returns None if prepared statements are turned off for this pool.
    async fn prepare(&self, role: &str, query: &Query) -> Result<Option<Statement>, Failure> {
        if !self.options.prepares_statements {
            return Ok(None);
        }
        Ok(Some(self.connection.prepare(&self.connection.key(role, &query.sql, None)).await?))
    }

    async fn start(&self, query: &Query, statement: &Option<Statement>) -> Result<RowStream, Failure> {
        let (client, parameters) = (self.connection.client(), query.parameters());
        Ok(match statement {
            Some(statement) => client.query_raw(statement, parameters).await?,
            None => {
                let untyped: Vec<_> = parameters.into_iter().map(|value| (value, Type::UNKNOWN)).collect();
                client.query_typed_raw(&query.sql, untyped).await?
            }
        })
    }

    async fn rows(&self, query: &Query, statement: &Option<Statement>) -> Result<Vec<Row>, Failure> {
        let mut stream = pin!(self.start(query, statement).await?);
        let (mut rows, mut bytes) = (Vec::new(), 0);
        while let Some(row) = stream.try_next().await? {
            if bytes <= query.max_bytes.unwrap_or(usize::MAX) || rows.len() < 3 {
                let size = row.raw_size_bytes();
                bytes += size;
                rows.extend((self.received.fetch_add(size, Ordering::Relaxed) <= self.max_received).then_some(row));
            }
        }
        Ok(rows)
    }

    async fn roll_back_if_open(&mut self) {
        if self.state.may_hold_identity() && self.connection.client().batch_execute("rollback").await.is_ok() {
            self.state = State::Ended;
        }
    }
}

/// Gives up on work after `timeout`. A frozen Postgres, or a proxy in front of a lost one, enforces no
/// timeout of its own and closes no connection.
pub async fn with_timeout<T>(timeout: Duration, work: impl Future<Output = Result<T, Failure>>) -> Result<T, Failure> {
    tokio::time::timeout(timeout, work).await.unwrap_or(Err(Failure::Silence))
}

fn on_or_off(is_on: bool) -> &'static str {
    if is_on { "on" } else { "off" }
}

impl Drop for Transaction {
    fn drop(&mut self) {
        if self.state.may_hold_identity() {
            self.connection.abandon_on_drop();
        }
    }
}
