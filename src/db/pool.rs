//! The connections of one login, and the short ways to run a transaction on them.

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, bail, ensure};
use deadpool::managed::PoolError;
use deadpool_postgres::Status;
use tokio_postgres::Row;

use super::connection::Connections;
use super::hosts::{self, HostKind, Hosts};
use super::sharing::Lookup;
use super::transaction::Options;
use super::{
    AUTH_ROLE, Access, Failure, GUEST_ROLE, Identity, Permit, Query, Shares, Transaction, retrying, with_timeout,
};

pub(super) const WAIT_TIMEOUT: Duration = Duration::from_secs(5);
const LOCK_TIMEOUT: Duration = Duration::from_millis(20);
const MAX_LOCK_PAUSE: Duration = Duration::from_millis(500);

/// The connections of one login. Each transaction on them names its caller.
#[derive(Clone)]
pub struct Pool {
    connections: Arc<Connections>,
    options: Options,
    yields_to_locks: bool,
    pub(super) shares: Option<Arc<Shares>>,
    pub(super) lookup: Option<Arc<Lookup>>,
}

impl Pool {
    /// A pool that connects only to a primary.
    pub fn new(url: &str, size: usize, statement_timeout: Duration) -> anyhow::Result<Self> {
        Self::build(url, size, statement_timeout, HostKind::Primary)
    }

    /// A pool that takes a standby too.
    pub fn on_replica(url: &str, size: usize, statement_timeout: Duration) -> anyhow::Result<Self> {
        Self::build(url, size, statement_timeout, HostKind::Any)
    }

    fn build(url: &str, size: usize, statement_timeout: Duration, kind: HostKind) -> anyhow::Result<Self> {
        let connections = Arc::new(Connections::new(Hosts::of(url)?, kind, size, WAIT_TIMEOUT)?);
        let options = Options { statement_timeout, lock_timeout: None, prepares_statements: !super::is_pooled(url)? };
        Ok(Self { connections, options, yields_to_locks: false, shares: None, lookup: None })
    }

    /// Has a request that meets a lock give its connection back, and try again later. So however many wait for one
    /// org's lock, they keep nobody from signing in.
    pub(crate) fn yielding_to_locks(self) -> Self {
        Self { yields_to_locks: true, ..self }
    }

    /// How many connections there are, and how many are free.
    pub fn status(&self) -> Status {
        self.connections.status()
    }

    /// Takes a connection. Nothing is sent until the transaction's first queries.
    pub async fn begin(&self, identity: &Identity, access: Access) -> Result<Transaction, Failure> {
        let permit = match &self.shares {
            Some(shares) => Some(self.acquire_permit(shares, identity).await?),
            None => None,
        };
        self.begin_with(permit, identity, access).await
    }

    pub(super) async fn begin_with(
        &self,
        permit: Option<Permit>,
        identity: &Identity,
        access: Access,
    ) -> Result<Transaction, Failure> {
        // While Postgres is full, one of the pool's own connections may come free.
        let is_full =
            |failure: &Failure| matches!(failure, Failure::Pool(PoolError::Backend(error)) if hosts::is_full(error));
        let connection = hosts::while_full(WAIT_TIMEOUT, || self.connections.get(), is_full).await?;
        Ok(Transaction::new(connection.holding(permit), identity.clone(), access, self.options))
    }

    /// Runs the queries as one transaction, in one round trip, and gives the last one's rows.
    /// One that loses a race with another is tried again.
    pub async fn transact(&self, identity: &Identity, access: Access, queries: &[Query]) -> Result<Vec<Row>, Failure> {
        self.attempt(identity, access, |transaction| transaction.commit(queries)).await
    }

    /// Gives `work` a transaction, and a new one each time that it loses a race or yields to a lock.
    pub(crate) async fn attempt<T, F: Future<Output = Result<T, Failure>>>(
        &self,
        identity: &Identity,
        access: Access,
        work: impl Fn(Transaction) -> F,
    ) -> Result<T, Failure> {
        // Background work has no request, and may wait.
        let yields = self.yields_to_locks && !identity.request.is_empty();
        let (started, mut pause) = (Instant::now(), LOCK_TIMEOUT);
        loop {
            let once = || async {
                let mut transaction = self.begin(identity, access).await?;
                transaction.set_lock_timeout(yields.then_some(LOCK_TIMEOUT));
                work(transaction).await
            };
            match retrying(once).await {
                Err(failure)
                    if yields && failure.is_lock_timeout() && started.elapsed() < self.options.statement_timeout => {}
                outcome => return outcome,
            }
            tokio::time::sleep(pause).await;
            pause = (2 * pause).min(MAX_LOCK_PAUSE);
        }
    }

    /// Runs a query that gives one row, in a read-only transaction.
    pub async fn read_one(&self, identity: &Identity, query: Query) -> Result<Row, Failure> {
        self.transact(identity, Access::Read, &[query]).await?.pop().ok_or(Failure::NoRow)
    }

    /// Runs a query that gives one row, in a transaction that may write.
    pub async fn write_one(&self, identity: &Identity, query: Query) -> Result<Row, Failure> {
        self.transact(identity, Access::Write, &[query]).await?.pop().ok_or(Failure::NoRow)
    }

    /// Fails unless Postgres answers soon, and takes writes.
    pub async fn probe(&self) -> Result<(), Failure> {
        self.probe_as(GUEST_ROLE).await
    }

    pub(crate) async fn probe_as(&self, role: &str) -> Result<(), Failure> {
        let query = Query::new("select current_setting('transaction_read_only')::bool");
        let is_read_only = with_timeout(WAIT_TIMEOUT, self.write_one(&Identity::nobody(role), query)).await?.get(0);
        if is_read_only { Err(Failure::ReadOnly) } else { Ok(()) }
    }

    /// The login's name in Postgres, which a pooler may have changed from the URL's.
    pub(crate) async fn login_name(&self) -> Result<String, Failure> {
        Ok(self.read_one(&Identity::nobody(GUEST_ROLE), Query::new("select session_user::text")).await?.get(0))
    }

    /// Fails if the login could bypass row security, or is not registered as `kind`.
    pub async fn check_login(&self, kind: &str) -> anyhow::Result<()> {
        let connection = self.connections.get().await.context("cannot connect to Postgres")?;
        let facts = connection
            .client().query_typed_one(
                "select session_user::text,
                        coalesce(bool_or(rolsuper), false), coalesce(bool_or(rolbypassrls), false),
                        coalesce(bool_or(rolname in ('rowfence_owner', 'rowfence_core', 'rowfence_logins', 'rowfence_inspector', 'rowfence_trigger')
                                         or rolcreaterole), false),
                        count(*) filter (where rolname in ('rowfence_api', 'rowfence_auth')) = 2,
                        exists (select from pg_type join pg_namespace n on n.oid = typnamespace where (nspname, typname) = ('fence', 'identity')),
                        current_setting('default_transaction_isolation') = 'read committed',
                        count(*) filter (where rolname = 'rowfence_api') = 1, count(*) filter (where rolname = 'rowfence_auth') = 1
                 from pg_roles where pg_has_role(session_user, oid, 'member')",
                &[],
            );
        // A pooler accepts a login without reaching Postgres, so this query needs a timeout of its own.
        let login = tokio::time::timeout(2 * WAIT_TIMEOUT, facts).await.context("Postgres does not answer")??;
        drop(connection);
        let name: &str = login.get(0);
        let faults =
            ["is a superuser", "has BYPASSRLS", "belongs to rowfence_owner or rowfence_core, or may create roles"];
        let (other, is_other) = if kind == "api" { ("auth", login.get::<_, bool>(8)) } else { ("api", login.get(7)) };
        if let Some((fault, _)) = faults.iter().zip(1..).find(|(_, column)| login.get(*column)) {
            bail!("the login {name} {fault}, so row security would not hold it. Use one made by `rowfence setup`");
        }
        ensure!(
            !login.get::<_, bool>(4),
            "the login {name} is both an API login and an auth login. Run `revoke rowfence_{other} from {name}`, and then `rowfence setup`"
        );
        ensure!(
            !is_other,
            "the login {name} is not registered as this database's {kind} login, and is an {other} login. The two URLs may be swapped"
        );
        ensure!(
            login.get::<_, bool>(5),
            "this database has no Rowfence schema, or an older one. Run `rowfence migrate`"
        );

        ensure!(
            login.get::<_, bool>(6),
            "the login {name} needs default_transaction_isolation to be read committed. Run `rowfence setup`"
        );

        let identity = Identity::nobody(if kind == "api" { GUEST_ROLE } else { AUTH_ROLE });
        let registered = self.transact(&identity, Access::Read, &[Query::new("select fence.login_kind()")]).await;
        let registered = match registered {
            // A login of the other kind may not take the role.
            Err(failure) if failure.state() == "42501" => Vec::new(),
            outcome => outcome?,
        };
        ensure!(
            registered.iter().any(|row| row.get::<_, Option<&str>>(0) == Some(kind)),
            "the login {name} is not registered as this database's {kind} login. Run `rowfence setup`"
        );
        Ok(())
    }
}
