//! The fourth stage: runs a plan as the caller, and gives its [`Output`].

mod download;
mod export;
mod failure;
mod import;
mod write;

use futures_util::stream::BoxStream;

use super::catalog::{Operation, Resource};
use super::request::Target;
use super::sql::{self, Plan, Read};
use crate::db::{AUTH_ROLE, Access, Failure, Identity, Pool, Query, Row, Shares, Tenant};
use crate::error::{Problem, Result};
use crate::web::{BASE_PATH, Caller};
pub use download::File;
pub use export::{BATCH_BYTES, EXPORT_TIMEOUT, STALL_TIMEOUT};
pub use failure::explain;
pub use import::Report;
pub use write::check_precondition;

pub enum Output {
    Rows(Vec<Row>),
    /// The answer to an earlier request with the same Idempotency-Key.
    Replayed(Vec<Row>),
    /// An export's rows, in batches.
    Stream(BoxStream<'static, std::io::Result<Vec<Row>>>),
    File(File),
    Imported(Report),
}

impl Output {
    /// The size of the rows that it holds.
    pub fn bytes(&self) -> usize {
        match self {
            Self::Rows(rows) | Self::Replayed(rows) => rows.iter().map(Row::raw_size_bytes).sum(),
            Self::Stream(_) | Self::File(_) | Self::Imported(_) => 0,
        }
    }
}

/// Gives a record's ETag, for If-Match.
pub type EntityTagFn = fn(&Resource, &Row) -> String;

pub struct Pools {
    pub api: Pool,
    pub auth: Pool,
    /// Where exports are read, if not from the primary.
    pub replica: Option<Pool>,
    /// An export holds its connection for as long as the client takes, so exports share half of the pool.
    pub(super) exports: Shares,
}

impl Pools {
    pub fn new(api: Pool, auth: Pool, replica: Option<Pool>) -> Self {
        Self { exports: Shares::new(api.status().max_size.div_ceil(2)), api, auth, replica }
    }
}

/// Fails unless the caller's token is valid, whatever their audience.
pub async fn require_token(pools: &Pools, caller: &Caller) -> Result<()> {
    let outcome =
        pools.api.read_one(&caller.signed_in("rowfence_user")?, Query::new("select fence.admit('user')")).await;
    match outcome.map_err(Problem::from) {
        Err(problem) if problem.status != poem::http::StatusCode::FORBIDDEN => Err(problem),
        _ => Ok(()),
    }
}

/// The pool and the identity that one request uses for its transactions.
pub struct Session<'a> {
    target: Target<'a>,
    pools: &'a Pools,
    pool: &'a Pool,
    identity: Identity,
    method: &'a str,
}

impl<'a> Session<'a> {
    pub fn new(pools: &'a Pools, caller: &Caller, method: &'a str, target: Target<'a>) -> Result<Self> {
        let audience = target.operation.audience();
        let (pool, role) = match target.operation {
            Operation::Call(function) if function.issues_credential => (&pools.auth, AUTH_ROLE),
            _ if matches!(method, "GET" | "HEAD") => (&pools.api, audience.read_role.as_str()),
            _ => (&pools.api, audience.write_role.as_str()),
        };
        let identity = if audience.kind == "guest" { caller.identity(role) } else { caller.signed_in(role)? };
        Ok(Self { target, pools, pool, identity, method })
    }

    pub async fn execute(&self, plan: Plan<'_>, entity_tag: EntityTagFn) -> Result<Output> {
        match plan {
            Plan::Read(read) => self.read(read).await.map(Output::Rows),
            Plan::Export { rows, may_use_replica } => Box::pin(export::start(self, rows, may_use_replica)).await,
            Plan::Download { facts, chunk } => download::start(self, facts, chunk).await.map(Output::File),
            Plan::Import(import, claim) => Box::pin(import::run(self, import, claim)).await.map(Output::Imported),
            Plan::Write(write) => write::run(self, &write, entity_tag).await,
        }
    }

    /// Fails unless the caller is of the route's audience, and holds one of its permissions.
    pub async fn require_permission(&self) -> Result<()> {
        let operation = self.target.operation;
        self.transact(Access::Read, &[sql::admit(operation.audience(), operation.permissions())]).await.map(drop)
    }

    pub async fn tenant(&self) -> Result<Tenant> {
        Ok(self.pool.tenant_of(&self.identity).await?)
    }

    pub async fn takes_plain_passwords(&self) -> Result<bool> {
        let identity = Identity { role: AUTH_ROLE.to_owned(), ..self.identity.clone() };
        Ok(self.pools.auth.read_one(&identity, Query::new("select core.takes_plain_passwords()")).await?.get(0))
    }

    /// A refusal's own transaction rolled back, so it is logged in another.
    pub async fn log_refusal(&self, problem: &Problem) {
        let is_unseen = matches!(&*problem.code, "not_found" | "access_denied");
        let subject = self.target.operation.subject(self.target.catalog);
        let query = Query::new("select core.log_refusal($1, $2, $3, $4)")
            .with(if is_unseen { "access_denied" } else { "unauthorized_access" })
            .with(subject.map_or("route", |resource| &resource.entity))
            .with_optional(subject.and_then(|resource| self.target.key_of(resource).entity_id()))
            .with(format!("{} {BASE_PATH}{}: {problem}", self.method, self.target.path));
        let identity = Identity { role: AUTH_ROLE.to_owned(), ..self.identity.clone() };
        if let Err(failure) = self.pools.auth.write_one(&identity, query).await {
            tracing::warn!(%failure, "cannot log a refusal");
        }
    }

    async fn read(&self, Read { check, query, access, is_gated }: Read) -> Result<Vec<Row>> {
        if !is_gated {
            let queries: Vec<_> = [self.admit()].into_iter().chain(check).chain([query]).collect();
            return self.transact(access, &queries).await;
        }
        let outcome = self.transact(access, &[query]).await;
        if outcome.as_ref().map_or_else(|problem| problem.status.is_client_error(), Vec::is_empty) {
            self.transact(Access::Read, &[self.admit()]).await?;
        }
        outcome
    }

    fn admit(&self) -> Query {
        sql::admit_to(self.target.operation)
    }

    async fn transact(&self, access: Access, queries: &[Query]) -> Result<Vec<Row>> {
        self.pool.transact(&self.identity, access, queries).await.map_err(|failure| self.explain(failure))
    }

    fn explain(&self, failure: Failure) -> Problem {
        explain(self.target.catalog, failure, self.method == "DELETE")
    }
}
