//! The engine serves whatever `fence.expose` and its kin declare. A request passes five stages, and each
//! imports only those before it:
//!
//! | Stage | Gives |
//! |---|---|
//! | `catalog` | The `Operation` that a method and a path mean |
//! | `request` | An `ApiRequest`, with each value checked |
//! | `sql` | A `Plan` of statements |
//! | `execute` | Their `Output`, under the caller's policies |
//! | `response` | The HTTP response |

mod archive;
mod batch;
pub mod catalog;
mod execute;
#[cfg(feature = "fuzzing")]
#[doc(hidden)]
pub mod fuzzing;
pub mod openapi;
mod request;
mod response;
mod sql;

use std::sync::{Arc, OnceLock, PoisonError, RwLock};
use std::time::Duration;

use poem::http::StatusCode;
use poem::{Request, Response};

use crate::db::{Access, Failure, GUEST_ROLE, Identity, Query};
use crate::error::{Problem, Rejection, Result};
use crate::web::{Caller, LARGE_ANSWER_BYTES, Memory};
pub use catalog::reader::{Reader, ReaderOption};
pub use catalog::uploaded::UploadedFile;
pub use catalog::{Catalog, RouteName};
pub use execute::Pools;
use execute::Session;
pub use request::form::Form as MultipartForm;
pub use request::key::path_segment;
use request::{Action, Answer, FileShares, Target};
pub use request::{IMPORT_OPTIONS, MAX_EXPANSIONS, RESERVED_PARAMETERS, sheet};
pub use response::csv::write_line as write_csv_line;
pub use response::{NextCursor, WayBack};

/// Reading a large catalog may take longer than an operator allows a request's statement.
const CATALOG_TIMEOUT: Duration = Duration::from_secs(60);

pub struct Engine {
    pub pools: Pools,
    readers: Vec<Reader>,
    /// The catalog, and the version that the database gave for it.
    catalog: RwLock<(Arc<Catalog>, String)>,
    file_shares: FileShares,
    /// The method and the path of each route that Rust serves in front of the engine.
    handlers: OnceLock<Vec<(String, String)>>,
    pub memory: Memory,
    /// `host:port/database`, for the URL of a reporting login.
    reporting_address: String,
}

impl Engine {
    pub async fn start(pools: Pools, readers: Vec<Reader>, reporting_address: String) -> anyhow::Result<Self> {
        let catalog = RwLock::new(load_catalog(&pools, &readers).await?);
        let memory = Memory::new(pools.api.clone());
        let (file_shares, handlers) = (FileShares::new(), OnceLock::new());
        Ok(Self { pools, readers, catalog, file_shares, handlers, memory, reporting_address })
    }

    /// A batch refuses these, since they do not run in its transaction.
    pub fn set_handlers(&self, handlers: Vec<(String, String)>) {
        self.handlers.get_or_init(|| handlers);
    }

    pub fn catalog(&self) -> Arc<Catalog> {
        self.catalog.read().unwrap_or_else(PoisonError::into_inner).0.clone()
    }

    /// The new catalog and its version, if a `migrate` has changed it.
    pub async fn changed_catalog(&self) -> anyhow::Result<Option<(Arc<Catalog>, String)>> {
        // This runs as a write, so that the pool drops read-only connections even while nobody writes.
        let query = Query::new("select fence.catalog_version()");
        let version: String = self.pools.api.write_one(&Identity::nobody(GUEST_ROLE), query).await?.get(0);
        if version == self.catalog.read().unwrap_or_else(PoisonError::into_inner).1 {
            return Ok(None);
        }
        load_catalog(&self.pools, &self.readers).await.map(Some)
    }

    pub fn set_catalog(&self, catalog: (Arc<Catalog>, String)) {
        *self.catalog.write().unwrap_or_else(PoisonError::into_inner) = catalog;
    }

    /// Answers a request for `path`, which is what follows the API's base path.
    pub async fn serve(&self, caller: &Caller, path: &str, mut http: Request) -> Result<Response, Rejection> {
        let (catalog, body, method) = (self.catalog(), http.take_body(), http.method().as_str());
        let target = match Target::find(&catalog, method, path) {
            // A module's own route at this path wins.
            Err(problem) if path == batch::PATH && problem.status == StatusCode::NOT_FOUND => {
                return Box::pin(batch::serve(self, &catalog, caller, &http, body)).await;
            }
            found => found?,
        };
        let session = Session::new(&self.pools, caller, method, target)?;
        let answer = async {
            let may_send_file = async {
                Box::pin(session.require_permission()).await?;
                Box::pin(session.tenant()).await
            };
            let mut request = request::parse(target, &http, body, &self.file_shares, may_send_file).await?;
            if matches!(request.action, Action::Call(_, _, Some(_))) {
                request.sends_plain_password = Box::pin(session.takes_plain_passwords()).await?;
            }
            let output = session.execute(sql::plan(&request), response::entity_tag).await?;
            let is_large = method != "HEAD" && output.bytes() > LARGE_ANSWER_BYTES;
            if let Some(rejection) = response::refused_rows(&output) {
                return Err(rejection);
            }
            let answer = response::render(&request, output, &self.reporting_address)?;
            if !is_large || method != "GET" && matches!(request.answer(), Answer::Json | Answer::Secret) {
                return Ok(answer);
            }
            let without_record = response::without_record(&answer);
            match Box::pin(self.memory.hold(caller, answer)).await {
                // A write has happened by now, so it cannot be refused.
                Err(_) if method != "GET" => Ok(without_record),
                outcome => Ok(outcome?),
            }
        };
        match answer.await {
            Err(Rejection { problem, place: None }) if caller.is_audited() => {
                Err(Box::pin(refuse(&session, target, problem)).await.into())
            }
            outcome => outcome,
        }
    }
}

async fn load_catalog(pools: &Pools, readers: &[Reader]) -> anyhow::Result<(Arc<Catalog>, String)> {
    let query = Query::new("select fence.catalog()::text, fence.catalog_version()");
    let mut transaction = pools.api.begin(&Identity::nobody(GUEST_ROLE), Access::Read).await?;
    transaction.set_statement_timeout(CATALOG_TIMEOUT);
    let row = transaction.commit(&[query]).await?.pop().ok_or(Failure::NoRow)?;
    Ok((Arc::new(Catalog::parse(row.get(0), readers)?), row.get(1)))
}

/// Gives a refusal its final form, and writes it to the audit log.
async fn refuse(session: &Session<'_>, target: Target<'_>, mut problem: Problem) -> Problem {
    // Input is validated before Postgres checks the caller, but a 401 or a 403 takes precedence over a 400.
    if problem.status == StatusCode::BAD_REQUEST
        && let Err(refusal) = session.require_permission().await
    {
        problem = refusal;
    }
    if &*problem.code == "not_found" && target.operation.audience().kind == "party" {
        problem.status = StatusCode::FORBIDDEN;
        problem.code = "access_denied".into();
    }
    if matches!(problem.status, StatusCode::FORBIDDEN | StatusCode::NOT_FOUND) {
        session.log_refusal(&problem).await;
    }
    problem
}
