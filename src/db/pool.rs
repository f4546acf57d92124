use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, bail, ensure};
use deadpool_postgres::{Manager, PoolError, Runtime, TimeoutType};
use tokio_postgres::Row;

use super::transaction::Habits;
use super::{Access, Failure, Identity, Place, Query, Shares, Transaction};

const LONGEST_WAIT: Duration = Duration::from_secs(5);

/// The connections of one login.
#[derive(Clone)]
pub struct Pool {
    connections: deadpool_postgres::Pool,
    habits: Habits,
    shares: Option<Arc<Shares>>,
}

impl Pool {
    pub fn new(url: &str, size: usize, statement_timeout: Duration) -> anyhow::Result<Self> {
        let connections = deadpool_postgres::Pool::builder(Manager::new(super::parse_url(url)?, super::tls_for(url)?))
            .max_size(size)
            .runtime(Runtime::Tokio1)
            .wait_timeout(Some(LONGEST_WAIT))
            .create_timeout(Some(LONGEST_WAIT))
            .build()?;
        let habits = Habits { statement_timeout, keeps_statements: !url.contains(super::POOLED) };
        Ok(Self { connections, habits, shares: None })
    }

    /// Keeps any one org from taking every connection.
    pub fn shared_between_orgs(self) -> Self {
        Self { shares: Some(Arc::new(Shares::of(self.status().max_size))), ..self }
    }

    pub fn status(&self) -> deadpool_postgres::Status {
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
        let query = Query::new("select coalesce(fence.org_id()::text, '')");
        let rows = self.begin_in(None, &asker, Access::Read).await?.commit(&[query]).await?;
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
    /// A transaction that lost a race was rolled back whole, so it is safe to try again.
    pub async fn run(&self, identity: &Identity, access: Access, queries: &[Query]) -> Result<Vec<Row>, Failure> {
        let mut retries = 0;
        loop {
            match self.begin(identity, access).await?.commit(queries).await {
                Err(failure) if failure.is_worth_retrying() && retries < 3 => retries += 1,
                outcome => return outcome,
            }
        }
    }

    /// As `run`, for a write that gives exactly one row.
    pub async fn call(&self, identity: &Identity, query: Query) -> Result<Row, Failure> {
        self.run(identity, Access::Write, &[query]).await?.pop().ok_or(Failure::NoRow)
    }

    /// Refuses a login that row security would not hold, or that is not registered as `kind`.
    pub async fn vet(&self, kind: &str) -> anyhow::Result<()> {
        let connection = self.connections.get().await.context("cannot connect to Postgres")?;
        let login = connection
            .query_typed_one(
                "select session_user::text,
                        coalesce(bool_or(rolsuper), false), coalesce(bool_or(rolbypassrls), false),
                        coalesce(bool_or(rolname in ('rowfence_owner', 'rowfence_core', 'rowfence_logins', 'rowfence_inspector')
                                         or rolcreaterole), false),
                        count(*) filter (where rolname in ('rowfence_api', 'rowfence_auth')) = 2,
                        exists (select from pg_namespace where nspname = 'fence')
                 from pg_roles where pg_has_role(session_user, oid, 'member')",
                &[],
            )
            .await?;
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
        ensure!(login.get::<_, bool>(5), "this database has no Rowfence schema. Run `rowfence migrate`");

        let identity = Identity::nobody(if kind == "api" { "rowfence_guest" } else { "rowfence_auth" });
        let registered = self.run(&identity, Access::Read, &[Query::new("select fence.login_kind()")]).await;
        ensure!(
            registered.is_ok_and(|rows| rows.iter().any(|row| row.get::<_, Option<&str>>(0) == Some(kind))),
            "the login {name} is not registered as this database's {kind} login. Run `rowfence setup`"
        );
        Ok(())
    }
}
