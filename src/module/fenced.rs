//! The extractor that gives a handler a transaction as its caller.

use poem::http::Method;
use poem::{FromRequest, Request, RequestBody};

use super::Context;
use crate::db::{Access, Identity, Pool, Query, Row, Transaction};
use crate::error::{Problem, Result};
use crate::web::Caller;

/// A transaction as the member who sent the request, under their audience's policies. It is an extractor.
///
/// Anyone else is refused before the handler runs, as the API would refuse them, and so is a write that another
/// site made with the session cookie. For `GET` and `HEAD` it is read only. It takes a connection at its first
/// query, and **rolls back unless [`commit`](Self::commit) is called**.
pub struct Fenced {
    pool: Pool,
    identity: Identity,
    access: Access,
    transaction: Option<Transaction>,
}

impl Fenced {
    /// Runs a query. A failure ends the transaction, and so does dropping the future before it completes.
    pub async fn query(&mut self, query: Query) -> Result<Vec<Row>> {
        let transaction = match &mut self.transaction {
            Some(transaction) => transaction,
            none => none.insert(self.pool.begin(&self.identity, self.access).await?),
        };
        Ok(transaction.run(&[query]).await?)
    }

    /// The query's first row, or else the 404 that a hidden row and a missing one share. A policy skips a row
    /// in silence, so give an `update` or a `delete` a `returning`, and run it with this.
    pub async fn query_one(&mut self, query: Query) -> Result<Row> {
        self.query(query).await?.into_iter().next().ok_or_else(Problem::unseen)
    }

    /// Fails with 403 unless the caller holds this permission. Without it, policies would only show no rows.
    pub async fn require(&mut self, permission: &str) -> Result<()> {
        self.query(Query::new("select fence.require($1)").with(permission)).await.map(drop)
    }

    /// Makes the changes permanent.
    pub async fn commit(mut self) -> Result<()> {
        if let Some(transaction) = self.transaction.take() {
            transaction.commit(&[]).await?;
        }
        Ok(())
    }
}

impl Drop for Fenced {
    /// Rolls back, because a transaction that is dropped while open would close its connection.
    fn drop(&mut self) {
        if let (Some(transaction), Ok(runtime)) = (self.transaction.take(), tokio::runtime::Handle::try_current()) {
            runtime.spawn(transaction.roll_back());
        }
    }
}

impl<'a> FromRequest<'a> for Fenced {
    async fn from_request(request: &'a Request, body: &mut RequestBody) -> poem::Result<Self> {
        let caller = Caller::from_request(request, body).await?;
        let context = request.data::<Context>().ok_or_else(|| Problem::internal("the request has no context"))?;
        context.origins().check_write(&caller, request)?;

        // A super admin who is no member is admitted, and has no audience.
        let audience = Query::new("select coalesce(fence.audience(), 'staff') from fence.admit('member')");
        let pool = context.api_pool().clone();
        let row = pool.read_one(&caller.signed_in("rowfence_member")?, audience).await.map_err(Problem::from)?;
        let audience: &str = row.get(0);
        let (role, access) = match *request.method() {
            Method::GET | Method::HEAD => (format!("rowfence_{audience}"), Access::Read),
            _ => (format!("rowfence_{audience}_write"), Access::Write),
        };
        Ok(Self { pool, identity: caller.identity(&role), access, transaction: None })
    }
}
