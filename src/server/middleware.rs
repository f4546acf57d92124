//! What every request passes on its way to a route.

use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::time::Instant;

use futures_util::FutureExt;
use poem::http::{HeaderValue, Method, StatusCode, header};
use poem::middleware::Cors;
use poem::{Endpoint, EndpointExt, IntoResponse, Request, Response};
use serde_json::json;
use tracing::Instrument;

use super::compress::compress;
use super::metrics::Metrics;
use crate::db::{GUEST_ROLE, TooFast};
use crate::error::{Problem, Rejection};
use crate::module::Context;
use crate::web::{Caller, body};

const MAX_URL_BYTES: usize = 32 << 10;
const MAX_LOGGED_PATH_BYTES: usize = 200;

/// What the middleware shares.
pub struct Layers {
    pub context: Context,
    pub metrics: Metrics,
    /// What follows one of these in a path is a token.
    pub secret_paths: Vec<&'static str>,
}

/// A problem's code, left in its response for the log.
#[derive(Clone)]
struct ProblemCode(Box<str>);

impl Layers {
    /// The last one here is the first that a request meets. Other origins may call the paths under `cors_path`.
    pub fn apply<E: Endpoint + 'static>(
        self: &Arc<Self>,
        endpoint: E,
        cors_path: &'static str,
    ) -> impl Endpoint<Output = Response> + use<E> {
        let inner = Arc::new(endpoint.before(limit_rate).before(limit_url).around(render_problems).around(compress));
        let cors = TrustedOrigins {
            with_cors: inner.clone().with(cors_policy()),
            plain: inner,
            path: cors_path,
            layers: self.clone(),
        };
        let layers = self.clone();
        cors.around(move |next, request| identify_and_log(layers.clone(), next, request))
    }
}

/// Reads who is calling, for the handlers. Then adds the headers that all answers carry, and logs and counts it.
async fn identify_and_log<E: Endpoint>(
    layers: Arc<Layers>,
    next: Arc<E>,
    mut request: Request,
) -> poem::Result<Response> {
    let started = Instant::now();
    let caller = Caller::read(&request, &layers.context.settings().trusted_proxies);
    let (request_id, method, uri) = (caller.request_id().to_owned(), request.method().clone(), request.uri().clone());
    request.set_data(caller);
    request.set_data(layers.context.clone());
    if method != Method::GET {
        layers.context.memory().attach_to(&mut request);
    }
    let mut response = next.get_response(request).instrument(tracing::error_span!("request", request_id)).await;

    let headers = response.headers_mut();
    headers.extend(
        HeaderValue::from_str(&request_id).ok().map(|id| (header::HeaderName::from_static("x-request-id"), id)),
    );
    headers.insert(header::X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
    // An answer depends on who asked, so no cache may keep it.
    headers.entry(header::CACHE_CONTROL).or_insert(HeaderValue::from_static("no-store"));

    layers.metrics.record(response.status(), started.elapsed());
    // The query string stays out of the log, as it holds people's data.
    tracing::info!(
        request_id,
        %method,
        path = without_token(uri.path(), &layers.secret_paths),
        status = response.status().as_u16(),
        code = response.data::<ProblemCode>().map(|code| &*code.0),
        micros = u64::try_from(started.elapsed().as_micros()).unwrap_or(u64::MAX),
        "request",
    );
    Ok(response)
}

fn without_token<'a>(path: &'a str, secret_paths: &[&str]) -> &'a str {
    let end = secret_paths.iter().find_map(|start| Some(path.find(start)? + start.len()));
    path.get(..end.unwrap_or(MAX_LOGGED_PATH_BYTES)).unwrap_or(path)
}

fn cors_policy() -> Cors {
    let sent = "authorization content-type rowfence-org if-match if-none-match idempotency-key prefer last-event-id";
    let shown = "etag link location retry-after x-total-count x-request-id content-disposition idempotent-replayed \
                 preference-applied rowfence-challenge rowfence-warning";
    Cors::new()
        .allow_origins_fn(|_| true)
        .allow_credentials(true)
        .allow_methods([Method::GET, Method::POST, Method::PUT, Method::PATCH, Method::DELETE])
        .allow_headers(sent.split(' '))
        .expose_headers(shown.split(' '))
        .max_age(600)
}

/// Sends only trusted origins through Poem's `Cors`, which would refuse every other origin, even the server's own.
struct TrustedOrigins<C, E> {
    with_cors: C,
    plain: E,
    path: &'static str,
    layers: Arc<Layers>,
}

impl<C: Endpoint<Output = Response>, E: Endpoint<Output = Response>> Endpoint for TrustedOrigins<C, E> {
    type Output = Response;

    async fn call(&self, mut request: Request) -> poem::Result<Response> {
        if !request.uri().path().starts_with(self.path) || !self.layers.context.origins().is_trusted(&request) {
            return self.plain.call(request).await;
        } else if request.method() != Method::OPTIONS {
            return Box::pin(self.with_cors.call(request)).await;
        }
        // Every preflight gets the whole policy, and the browser compares its request with that.
        request.headers_mut().insert(header::ACCESS_CONTROL_REQUEST_METHOD, HeaderValue::from_static("GET"));
        request.headers_mut().remove(header::ACCESS_CONTROL_REQUEST_HEADERS);
        let policy = Box::pin(self.with_cors.call(request)).await?;
        Ok(policy.with_status(StatusCode::NO_CONTENT).with_header(header::VARY, "origin").into_response())
    }
}

/// Turns an error or a panic into problem JSON.
async fn render_problems<E: Endpoint>(next: Arc<E>, request: Request) -> poem::Result<Response> {
    let request_id = request.data::<Caller>().map(|caller| caller.request_id().to_owned()).unwrap_or_default();
    let problem = match AssertUnwindSafe(next.call(request)).catch_unwind().await {
        Ok(Ok(answer)) => return Ok(answer.into_response()),
        Ok(Err(error)) if error.is_from_response() => return Ok(error.into_response()),
        Ok(Err(error)) => error.downcast().unwrap_or_else(|error| Rejection::from(Problem::from(error))),
        Err(_) => Problem::internal("a handler panicked").into(),
    };
    Ok(problem_response(problem, &request_id))
}

fn problem_response(Rejection { problem, place }: Rejection, request_id: &str) -> Response {
    let mut body = json!({
        "type": "about:blank",
        "title": problem.status.canonical_reason(),
        "status": problem.status.as_u16(),
        "code": problem.code,
        "detail": problem.detail,
        "requestId": request_id,
    });
    if let Some(field) = problem.field {
        body["field"] = json!(field);
    }
    if let Some((name, value)) = place.map(|place| *place) {
        body[name] = value;
    }
    let mut response = Response::builder()
        .status(problem.status)
        .content_type("application/problem+json")
        .extension(ProblemCode(problem.code));
    if let Some((name, value)) = problem.header {
        response = response.header(name, value);
    }
    if problem.status == StatusCode::UNAUTHORIZED {
        response = response.header("www-authenticate", "Bearer");
    }
    response.body(body.to_string())
}

async fn limit_url(request: Request) -> poem::Result<Request> {
    // The link to a list's next page escapes its commas and adds a cursor, and must still be within the limit.
    let target = request.uri().path_and_query().map_or("", |target| target.as_str());
    let asked = target.rsplit_once("&cursor=").map_or(target, |(asked, _)| asked);
    if asked.len() > MAX_URL_BYTES && percent_encoding::percent_decode_str(asked).count() > MAX_URL_BYTES {
        return Err(
            Problem::new(StatusCode::URI_TOO_LONG, "url_too_long", "The URL is over the limit of 32 KiB.").into()
        );
    }
    Ok(request)
}

async fn limit_rate(request: Request) -> poem::Result<Request> {
    let Some((caller, context)) = request.data::<Caller>().zip(request.data::<Context>()) else { return Ok(request) };
    let path = request.uri().path();
    // These need no database, and so must not fail for the want of one.
    if !caller.has_token() || matches!(path, "/healthz" | "/openapi.json" | "/docs") || path.starts_with("/assets/") {
        return Ok(request);
    }
    match context.api_pool().count_request(&caller.identity(GUEST_ROLE)).await.map_err(Problem::from)? {
        Ok(()) => Ok(request),
        Err(TooFast(most)) => {
            let cause = format!("This would pass the limit requests_per_second, which is {most} for you.");
            body::discard(request);
            Err(Problem::too_many("limit_reached", &cause, 1).into())
        }
    }
}

/// Refuses a write that another site made with the session cookie.
pub async fn check_origin(request: Request) -> poem::Result<Request> {
    if let (Some(caller), Some(context)) = (request.data::<Caller>(), request.data::<Context>()) {
        context.origins().check_write(caller, &request)?;
        return Ok(request);
    }
    Err(Problem::internal("the request has no caller").into())
}

/// For the server's own pages, which take no other method.
pub async fn require_get(request: Request) -> poem::Result<Request> {
    match *request.method() {
        Method::GET | Method::HEAD => Ok(request),
        _ => Err(Problem::wrong_method(&["GET"]).into()),
    }
}
