use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, bail, ensure};
use deadpool::managed::{self, PoolError, TimeoutType};
use deadpool::{Runtime, Status};
use tokio_postgres::Row;

use super::connection::Connector;
use super::hosts::{Hosts, Wanted};
use super::transaction::Habits;
use super::{Access, Failure, Identity, Place, Query, Shares, Transaction, retrying, within};

const LONGEST_WAIT: Duration = Duration::from_secs(5);

/// The connections of one login.
#[derive(Clone)]
pub struct Pool {
    connections: managed::Pool<Connector>,
    habits: Habits,
    shares: Option<Arc<Shares>>,
}

impl Pool {
    /// It connects only to a primary.
    pub fn new(url: &str, size: usize, statement_timeout: Duration) -> anyhow::Result<Self> {
        Self::build(url, size, statement_timeout, Wanted::Primary)
    }

    pub fn on_replica(url: &str, size: usize, statement_timeout: Duration) -> anyhow::Result<Self> {
        Self::build(url, size, statement_timeout, Wanted::Any)
    }

    fn build(url: &str, size: usize, statement_timeout: Duration, wanted: Wanted) -> anyhow::Result<Self> {
        let hosts = Hosts::of(url)?;
        let longest_search = hosts.longest_search() + Duration::from_secs(1);
        let connections = managed::Pool::builder(Connector { hosts, wanted })
            .max_size(size)
            .runtime(Runtime::Tokio1)
            .wait_timeout(Some(LONGEST_WAIT))
            .create_timeout(Some(longest_search))
            .build()?;
        let habits = Habits { statement_timeout, keeps_statements: !url.contains(super::POOLED) };
        Ok(Self { connections, habits, shares: None })
    }

    /// Keeps any one org from taking every connection.
    pub fn shared_between_orgs(self) -> Self {
        Self { shares: Some(Arc::new(Shares::of(self.status().max_size))), ..self }
    }

    pub fn status(&self) -> Status {
        self.connections.status()
    }

    /// Takes a connection. Nothing is sent until the transaction's first queries.
    pub async fn begin(&self, identity: &Identity, access: Access) -> Result<Transaction, Failure> {
        let place = match &self.shares {
            Some(shares) => Some(self.take_place(shares, identity).await?),
            None => None,
        };
        self.begin_in(place, identity, access).await
    }

    pub async fn take_place(&self, shares: &Shares, identity: &Identity) -> Result<Place, Failure> {
        let place =
            tokio::time::timeout(LONGEST_WAIT, shares.take(identity, async { Box::pin(self.org_of(identity)).await }));
        place.await.unwrap_or(Err(Failure::Pool(PoolError::Timeout(TimeoutType::Wait))))
    }

    /// Guests count as the org that they visit, and all whose token is no good as one org.
    async fn org_of(&self, identity: &Identity) -> Result<String, Failure> {
        if identity.proof.is_empty() {
            return Ok(format!("guests of {}", identity.org));
        }
        let asker = Identity { role: "rowfence_member".to_owned(), ..identity.clone() };
        let query = [Query::new("select coalesce(fence.org_id()::text, '')")];
        let rows = retrying(|| async { self.begin_in(None, &asker, Access::Read).await?.commit(&query).await }).await?;
        Ok(rows.first().ok_or(Failure::NoRow)?.get(0))
    }

    async fn begin_in(
        &self,
        place: Option<Place>,
        identity: &Identity,
        access: Access,
    ) -> Result<Transaction, Failure> {
        let connection = self.connections.get().await.map_err(Failure::Pool)?;
        Ok(Transaction::new(connection, place, identity.clone(), access, self.habits))
    }

    /// Runs the queries as one transaction, in one round trip, and gives the last one's rows.
    pub async fn run(&self, identity: &Identity, access: Access, queries: &[Query]) -> Result<Vec<Row>, Failure> {
        retrying(|| async { self.begin(identity, access).await?.commit(queries).await }).await
    }

    /// As `run`, for a write that gives exactly one row.
    pub async fn call(&self, identity: &Identity, query: Query) -> Result<Row, Failure> {
        self.run(identity, Access::Write, &[query]).await?.pop().ok_or(Failure::NoRow)
    }

    /// As `run`, for a read that gives exactly one row.
    pub async fn ask(&self, identity: &Identity, query: Query) -> Result<Row, Failure> {
        self.run(identity, Access::Read, &[query]).await?.pop().ok_or(Failure::NoRow)
    }

    /// Fails unless Postgres answers soon, and takes writes.
    pub async fn probe(&self) -> Result<(), Failure> {
        let (guest, query) =
            (Identity::nobody("rowfence_guest"), Query::new("select current_setting('transaction_read_only')::bool"));
        let is_read_only = within(LONGEST_WAIT, self.call(&guest, query)).await?.get(0);
        if is_read_only { Err(Failure::ReadOnly) } else { Ok(()) }
    }

    /// Refuses a login that row security would not hold, or that is not registered as `kind`.
    pub async fn vet(&self, kind: &str) -> anyhow::Result<()> {
        let connection = self.connections.get().await.map_err(Failure::Pool).context("cannot connect to Postgres")?;
        let facts = connection
            .client.query_typed_one(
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
        // A pooler takes a login before it has a Postgres to ask.
        let login = tokio::time::timeout(2 * LONGEST_WAIT, facts).await.context("Postgres does not answer")??;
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

        let identity = Identity::nobody(if kind == "api" { "rowfence_guest" } else { "rowfence_auth" });
        let registered = self.run(&identity, Access::Read, &[Query::new("select fence.login_kind()")]).await;
        ensure!(
            registered.is_ok_and(|rows| rows.iter().any(|row| row.get::<_, Option<&str>>(0) == Some(kind))),
            "the login {name} is not registered as this database's {kind} login. Run `rowfence setup`"
        );
        Ok(())
    }
}
