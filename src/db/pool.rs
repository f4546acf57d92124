use std::time::Duration;

use anyhow::{Context, bail, ensure};
use deadpool_postgres::{Manager, Runtime};
use tokio_postgres::{NoTls, Row};

use super::{Access, Failure, Identity, Query, Transaction};

const LONGEST_WAIT: Duration = Duration::from_secs(5);

/// The connections of one login.
#[derive(Clone)]
pub struct Pool {
    connections: deadpool_postgres::Pool,
    statement_timeout: Duration,
}

impl Pool {
    pub fn new(url: &str, size: usize, statement_timeout: Duration) -> anyhow::Result<Self> {
        let connections = deadpool_postgres::Pool::builder(Manager::new(super::parse_url(url)?, NoTls))
            .max_size(size)
            .runtime(Runtime::Tokio1)
            .wait_timeout(Some(LONGEST_WAIT))
            .create_timeout(Some(LONGEST_WAIT))
            .build()?;
        Ok(Self { connections, statement_timeout })
    }

    /// Takes a connection. Nothing is sent until the transaction's first queries.
    pub async fn begin(&self, identity: &Identity, access: Access) -> Result<Transaction, Failure> {
        let connection = self.connections.get().await.map_err(Failure::Pool)?;
        Ok(Transaction::new(connection, identity.clone(), access, self.statement_timeout))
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
            .query_one(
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
        let registered = self.call(&identity, Query::new("select fence.login_kind()")).await;
        ensure!(
            registered.is_ok_and(|row| row.get::<_, Option<&str>>(0) == Some(kind)),
            "the login {name} is not registered as this database's {kind} login. Run `rowfence setup`"
        );
        Ok(())
    }
}
