//! Earlier names of methods, which released programs still call.

use std::time::Duration;

use super::{Access, Failure, Identity, Permit, Pool, Query, Row, Shares, Transaction};

#[doc(hidden)]
impl Pool {
    pub async fn run(&self, identity: &Identity, access: Access, queries: &[Query]) -> Result<Vec<Row>, Failure> {
        self.transact(identity, access, queries).await
    }

    pub async fn call(&self, identity: &Identity, query: Query) -> Result<Row, Failure> {
        self.write_one(identity, query).await
    }

    pub async fn ask(&self, identity: &Identity, query: Query) -> Result<Row, Failure> {
        self.read_one(identity, query).await
    }

    pub async fn take_place(&self, shares: &Shares, identity: &Identity) -> Result<Permit, Failure> {
        self.acquire_permit(shares, identity).await
    }

    pub async fn vet(&self, kind: &str) -> anyhow::Result<()> {
        self.check_login(kind).await
    }
}

#[doc(hidden)]
impl Shares {
    pub fn of(permits: usize) -> Self {
        Self::new(permits)
    }

    pub async fn take<E>(&self, who: &Identity, org: impl Future<Output = Result<String, E>>) -> Result<Permit, E> {
        self.acquire(who, org).await
    }
}

#[doc(hidden)]
impl Transaction {
    pub fn allow(&mut self, statement_timeout: Duration) {
        self.set_statement_timeout(statement_timeout);
    }
}

#[doc(hidden)]
impl Query {
    pub fn reworded(&self, sql: String) -> Self {
        self.with_sql(sql)
    }
}
