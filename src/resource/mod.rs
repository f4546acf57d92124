//! The resource engine. It serves whatever `fence.expose` and its kin declare:
//! catalog, then route, then checked input, then SQL, then the response.

mod call;
mod catalog;
mod cursor;
mod download;
mod exchange;
mod export;
mod field;
#[cfg(feature = "fuzzing")]
pub mod fuzzing;
mod items;
mod key;
mod kind;
mod modify;
mod moment;
pub mod openapi;
mod read;
mod reader;
mod route;
mod selection;
mod shape;
mod upload;
mod write;

use poem::http::{StatusCode, header};
use poem::{Request, Response};
use tokio::sync::Semaphore;

pub use catalog::{Catalog, RouteName};
use exchange::Exchange;
use kind::Bigints;
pub use reader::{Reader, ReaderOption};
use route::Operation;

use crate::db::{Access, Pool, Shares};
use crate::error::{Problem, Result};
use crate::wire::Caller;

pub struct Engine {
    api: Pool,
    auth: Pool,
    /// A stream holds its connection for as long as the client takes, so streams share places for half the pool.
    streams: Shares,
    /// Where exports are read, if not from the primary.
    replica: Option<Pool>,
    /// Bounds the disk that temporary files take.
    uploads: Semaphore,
    /// Bounds the memory and the connections that files being read take.
    readings: Semaphore,
    /// `host:port/database`, for the URL of a reporting login.
    reporting_address: String,
}

impl Engine {
    pub fn new(api: Pool, auth: Pool, replica: Option<Pool>, pool_size: usize, reporting_address: String) -> Self {
        Self {
            api,
            auth,
            streams: Shares::new(pool_size.div_ceil(2)),
            replica,
            uploads: Semaphore::new(64),
            readings: Semaphore::new(2),
            reporting_address,
        }
    }

    fn take_upload_place(&self) -> Result<tokio::sync::SemaphorePermit<'_>> {
        self.uploads
            .try_acquire()
            .map_err(|_| Problem::unavailable("busy", "Too many uploads are under way. Try again."))
    }

    /// Answers a request for `path`, which is what follows the API's base path.
    pub async fn serve(
        &self,
        catalog: &Catalog,
        caller: &Caller,
        path: &str,
        mut request: Request,
    ) -> Result<Response> {
        let (operation, id) = match catalog.find(request.method(), path) {
            Ok(found) => found,
            Err(methods) if methods.is_empty() => return Err(Problem::no_route()),
            Err(methods) => return Err(Problem::wrong_method(&methods)),
        };
        let body = request.take_body();
        let exchange = Exchange::new(self, catalog, caller, &request, operation, id)?;
        let outcome = match operation {
            Operation::List(resource) if accepts_csv(&request) => export::csv(&exchange, resource).await,
            Operation::List(resource) => read::list(&exchange, resource).await,
            Operation::Read(resource) => read::one(&exchange, resource).await,
            Operation::Download(resource) => download::send(&exchange, resource).await,
            Operation::Create(resource) if resource.chunks.is_some() => upload::create(&exchange, resource, body).await,
            Operation::Create(resource) => write::create(&exchange, resource, body).await,
            Operation::Update(resource) => write::update(&exchange, resource, body).await,
            Operation::Delete(resource) => write::delete(&exchange, resource).await,
            Operation::Call(function) => call::call(&exchange, function, body).await,
        };
        match outcome {
            Ok(mut response) if exchange.bigints == Bigints::Strings => {
                read::set_header(&mut response, "preference-applied", "bigint=string");
                Ok(response)
            }
            Ok(response) => Ok(response),
            Err(problem) if !caller.has_asked => Err(problem),
            Err(problem) => Err(refuse(&exchange, problem).await),
        }
    }
}

async fn refuse(exchange: &Exchange<'_>, mut problem: Problem) -> Problem {
    // Input is checked before Postgres is asked, but who the caller is matters more than what they sent.
    if problem.status == StatusCode::BAD_REQUEST
        && let Err(refusal) =
            exchange.run(Access::Read, &[exchange.operation.audience().admit(exchange.operation.permissions())]).await
    {
        problem = refusal;
    }
    if &*problem.code == "not_found" && exchange.operation.audience().kind == "party" {
        problem.status = StatusCode::FORBIDDEN;
        problem.code = "access_denied".into();
    }
    if matches!(problem.status, StatusCode::FORBIDDEN | StatusCode::NOT_FOUND) {
        exchange.log_refusal(&problem).await;
    }
    problem
}

/// Whether the client ranks CSV above JSON.
fn accepts_csv(request: &Request) -> bool {
    let accepted = request.header(header::ACCEPT).unwrap_or_default().to_ascii_lowercase();
    let weight = |wanted: &str| {
        let mut ranges = accepted.split(',').map(|range| range.split(';').map(str::trim));
        let parameters = ranges.find_map(|mut parts| (parts.next() == Some(wanted)).then_some(parts));
        parameters
            .map_or(0.0, |mut parts| parts.find_map(|part| part.strip_prefix("q=")?.parse().ok()).unwrap_or(1.0_f32))
    };
    weight("text/csv") > weight("application/json")
}
