//! One request on its way through the engine.

use poem::http::Method;
use poem::{Body, Request};
use tokio_postgres::Row;

use super::Engine;
use super::catalog::{Catalog, Resource};
use super::field::Field;
use super::key::Key;
use super::kind::Bigints;
use super::route::Operation;
use crate::db::{Access, Failure, Identity, Pool, Query, Transaction};
use crate::error::{Problem, Result};
use crate::identity::AUTH_ROLE;
use crate::wire::{Caller, body};

pub struct Exchange<'a> {
    pub engine: &'a Engine,
    pub catalog: &'a Catalog,
    pub request: &'a Request,
    pub operation: Operation<'a>,
    /// The path's `{id}`, still percent-encoded.
    pub id: Option<String>,
    pub bigints: Bigints,
    identity: Identity,
    pool: &'a Pool,
}

impl<'a> Exchange<'a> {
    pub fn new(
        engine: &'a Engine,
        catalog: &'a Catalog,
        caller: &Caller,
        request: &'a Request,
        operation: Operation<'a>,
        id: Option<&str>,
    ) -> Result<Self> {
        let audience = operation.audience();
        let (pool, role) = match operation {
            Operation::Call(function) if function.issues_credential => (&engine.auth, AUTH_ROLE),
            _ if matches!(*request.method(), Method::GET | Method::HEAD) => (&engine.api, audience.read_role.as_str()),
            _ => (&engine.api, audience.write_role.as_str()),
        };
        let identity = if audience.kind == "guest" { caller.identity(role) } else { caller.signed_in(role)? };
        let bigints = if prefers(request, "bigint", "string") { Bigints::Strings } else { Bigints::Numbers };
        Ok(Self { engine, catalog, request, operation, id: id.map(str::to_owned), bigints, identity, pool })
    }

    /// The path's `{id}` as a value of these fields.
    pub fn key(&self, fields: &[&Field]) -> Key {
        self.id.as_deref().map_or_else(|| Key(vec![None; fields.len()]), |id| Key::from_path(id, fields))
    }

    pub fn query_pairs(&self) -> Vec<(String, String)> {
        form_urlencoded::parse(self.request.uri().query().unwrap_or_default().as_bytes()).into_owned().collect()
    }

    /// For an operation with no parameters: one that is sent would otherwise be ignored in silence.
    pub fn expect_no_query(&self) -> Result<()> {
        match self.query_pairs().first() {
            Some((name, _)) => Err(Problem::invalid("unknown_parameter", name, "is not a parameter of this route")),
            None => Ok(()),
        }
    }

    pub async fn read_fields(&self, body: Body) -> Result<body::Fields> {
        body::parse_fields(&self.read_body(body).await?)
    }

    pub async fn read_body(&self, body: Body) -> Result<bytes::Bytes> {
        self.expect_no_query()?;
        body::read_bytes(self.request, body, body::MAX_BYTES).await
    }

    pub fn admit(&self) -> Query {
        match self.operation {
            // A function checks its own permissions, and may need one only in some cases.
            Operation::Call(function) => function.audience.admit(&[]),
            operation => operation.audience().admit(operation.permissions()),
        }
    }

    pub async fn run(&self, access: Access, queries: &[Query]) -> Result<Vec<Row>> {
        self.pool.transact(&self.identity, access, queries).await.map_err(|failure| self.explain(failure))
    }

    /// Runs a query for rows of the resource. Admission only says why policies gave nothing, so where the
    /// resource is gated it is asked afterwards, and only if there is something to explain.
    pub async fn read(&self, resource: &Resource, access: Access, query: Query) -> Result<Vec<Row>> {
        if !resource.is_gated {
            return self.run(access, &[self.admit(), query]).await;
        }
        let outcome = self.run(access, &[query]).await;
        if outcome.as_ref().map_or_else(|problem| problem.status.is_client_error(), Vec::is_empty) {
            self.run(Access::Read, &[self.admit()]).await?;
        }
        outcome
    }

    /// For work that outlives the handler.
    pub fn detached(&self) -> (Pool, Identity) {
        (self.pool.clone(), self.identity.clone())
    }

    pub async fn begin(&self, access: Access) -> Result<Transaction, Failure> {
        self.pool.begin(&self.identity, access).await
    }

    /// A refusal's own transaction rolled back, so it is logged in another.
    pub async fn log_refusal(&self, problem: &Problem) {
        let is_unseen = matches!(&*problem.code, "not_found" | "access_denied");
        let subject = self.operation.subject(self.catalog);
        let query = Query::new("select core.log_refusal($1, $2, $3, $4)")
            .with(if is_unseen { "access_denied" } else { "unauthorized_access" })
            .with(subject.map_or("route", |resource| &resource.entity))
            .with_optional(subject.and_then(|resource| self.key(&resource.key()).entity_id()))
            .with(format!("{} {}: {problem}", self.request.method(), self.request.uri().path()));
        let identity = Identity { role: AUTH_ROLE.to_owned(), ..self.identity.clone() };
        if let Err(failure) = self.engine.auth.write_one(&identity, query).await {
            tracing::warn!(%failure, "cannot log a refusal");
        }
    }

    pub fn explain(&self, failure: Failure) -> Problem {
        self.catalog.explain(failure, self.request.method())
    }
}

/// Whether a Prefer header (RFC 7240) has this preference.
fn prefers(request: &Request, name: &str, value: &str) -> bool {
    let headers = request.headers().get_all("prefer").into_iter().filter_map(|header| header.to_str().ok());
    let mut preferences =
        headers.flat_map(|header| header.split(',')).filter_map(|text| text.split(';').next()?.split_once('='));
    preferences.any(|(key, wanted)| key.trim().eq_ignore_ascii_case(name) && wanted.trim().trim_matches('"') == value)
}
