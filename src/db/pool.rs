//! The connections of one login, and the short ways to run a transaction on them.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, bail, ensure};
use deadpool::managed::{PoolError, TimeoutType};
use deadpool_postgres::Status;
use tokio_postgres::Row;

use super::connection::Connections;
use super::hosts::{HostKind, Hosts};
use super::transaction::Options;
use super::{
    AUTH_ROLE, Access, Failure, GUEST_ROLE, Identity, Permit, Query, Shares, Transaction, retrying, with_timeout,
};

const WAIT_TIMEOUT: Duration = Duration::from_secs(5);

/// The connections of one login. Each transaction on them names its caller.
#[derive(Clone)]
pub struct Pool {
    connections: Arc<Connections>,
    options: Options,
    shares: Option<Arc<Shares>>,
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
        let options = Options { statement_timeout, prepares_statements: !url.contains(super::POOLED) };
        Ok(Self { connections, options, shares: None })
    }

    /// Keeps any one org from taking every connection.
    pub fn shared_between_orgs(self) -> Self {
        Self { shares: Some(Arc::new(Shares::new(self.status().max_size))), ..self }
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

    /// Waits for a permit within the share of the caller's org.
    pub async fn acquire_permit(&self, shares: &Shares, identity: &Identity) -> Result<Permit, Failure> {
        let permit = shares.acquire(identity, async { Box::pin(self.org_of(identity)).await });
        let permit = tokio::time::timeout(WAIT_TIMEOUT, permit).await;
        permit.unwrap_or(Err(Failure::Pool(PoolError::Timeout(TimeoutType::Wait))))
    }

    /// The org whose share the caller uses. Guests count as the org that they visit, and all invalid tokens as one org.
    async fn org_of(&self, identity: &Identity) -> Result<String, Failure> {
        if identity.proof.is_empty() {
            return Ok(format!("guests of {}", identity.org));
        }
        let member = Identity { role: "rowfence_member".to_owned(), ..identity.clone() };
        let query = [Query::new("select coalesce(fence.org_id()::text, '')")];
        let rows =
            retrying(|| async { self.begin_with(None, &member, Access::Read).await?.commit(&query).await }).await?;
        Ok(rows.first().ok_or(Failure::NoRow)?.get(0))
    }

    async fn begin_with(
        &self,
        permit: Option<Permit>,
        identity: &Identity,
        access: Access,
    ) -> Result<Transaction, Failure> {
        Ok(Transaction::new(self.connections.get().await?, permit, identity.clone(), access, self.options))
    }

    /// Runs the queries as one transaction, in one round trip, and gives the last one's rows.
    /// One that loses a race with another is tried again.
    pub async fn transact(&self, identity: &Identity, access: Access, queries: &[Query]) -> Result<Vec<Row>, Failure> {
        retrying(|| async { self.begin(identity, access).await?.commit(queries).await }).await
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
        let query = Query::new("select current_setting('transaction_read_only')::bool");
        let is_read_only =
            with_timeout(WAIT_TIMEOUT, self.write_one(&Identity::nobody(GUEST_ROLE), query)).await?.get(0);
        if is_read_only { Err(Failure::ReadOnly) } else { Ok(()) }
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
                        current_setting('default_transaction_isolation') = 'read committed'
                 from pg_roles where pg_has_role(session_user, oid, 'member')",
                &[],
            );
        // A pooler accepts a login without reaching Postgres, so this query needs a timeout of its own.
        let login = tokio::time::timeout(2 * WAIT_TIMEOUT, facts).await.context("Postgres does not answer")??;
        drop(connection);
        let name: &str = login.get(0);
        let faults = [
            "is a superuser",
            "has BYPASSRLS",
            "belongs to rowfence_owner or rowfence_core, or may create roles",
            "is both an API login and an auth login",
        ];
        if let Some((fault, _)) = faults.iter().zip(1..).find(|(_, column)| login.get(*column)) {
            bail!("the login {name} {fault}, so row security would not hold it. Use one made by `rowfence setup`");
        }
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
        ensure!(
            registered.is_ok_and(|rows| rows.iter().any(|row| row.get::<_, Option<&str>>(0) == Some(kind))),
            "the login {name} is not registered as this database's {kind} login. Run `rowfence setup`"
        );
        Ok(())
    }
}
