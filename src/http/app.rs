//! Sends each request to the API, to a portal, or to one of the server's own pages.

use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::time::Instant;

use futures_util::FutureExt;
use ipnet::IpNet;
use poem::http::{Method, StatusCode};
use poem::{Endpoint, Request, Response};
use tracing::Instrument;

use super::{Metrics, outcome};
use crate::api::{self, Api};
use crate::error::{Problem, Result};
use crate::portal::Portal;
use crate::wire::{BASE_PATH, Caller, Origins, json_response};

const LONGEST_TARGET: usize = 32 << 10;

pub struct App {
    pub api: Arc<Api>,
    pub portal: Portal,
    pub origins: Origins,
    pub trusted_proxies: Vec<IpNet>,
    pub metrics: Metrics,
}

impl App {
    async fn dispatch(&self, caller: &Caller, path: &str, request: Request) -> Result<Response> {
        if request.uri().path_and_query().is_some_and(|target| target.as_str().len() > LONGEST_TARGET) {
            return Err(Problem::new(StatusCode::URI_TOO_LONG, "url_too_long", "The URL is over the limit of 32 KiB."));
        }
        if let Some(route) = path.strip_prefix(BASE_PATH) {
            if let Some(answer) = self.origins.preflight(&request) {
                return Ok(answer);
            }
            self.origins.check_api_write(caller, &request)?;
            return self.api.serve(caller, route, request).await;
        }
        let fine = || json_response(StatusCode::OK, r#"{"status":"ok"}"#.to_owned());
        let page = match path {
            "/healthz" => fine(),
            "/readyz" => self.api.probe().await.map(|_| fine())?,
            "/openapi.json" => Response::builder().content_type("application/json").body(self.api.document()),
            "/docs" | "/docs/" => Response::builder().content_type("text/html; charset=utf-8").body(api::viewer()),
            _ if path.starts_with("/api/") => return Err(Problem::no_route()),
            _ if path.starts_with("/sites/") || path.starts_with("/previews/") => {
                return Ok(Box::pin(crate::pages::html::serve(
                    &self.api.site,
                    &self.api.catalog(),
                    &self.origins,
                    caller,
                    request,
                ))
                .await);
            }
            _ => return Ok(Box::pin(self.portal.serve(caller, request)).await),
        };
        if matches!(*request.method(), Method::GET | Method::HEAD) {
            Ok(page)
        } else {
            Err(Problem::wrong_method(&["GET"]))
        }
    }
}

impl Endpoint for App {
    type Output = Response;

    async fn call(&self, request: Request) -> poem::Result<Response> {
        let started = Instant::now();
        let caller = Caller::read(&request, &self.trusted_proxies);
        // The query string stays out of the log, as it holds people's data.
        let (method, path) = (request.method().clone(), request.uri().path().to_owned());
        let span = tracing::error_span!("request", request_id = caller.request_id);
        let shared_with = self.origins.listed(&request).filter(|_| path.starts_with(BASE_PATH));

        let work = AssertUnwindSafe(self.dispatch(&caller, &path, request)).catch_unwind();
        let result = work.instrument(span).await.unwrap_or_else(|_| Err(Problem::internal("a handler panicked")));
        let code = result.as_ref().err().map(|problem| problem.code.clone());
        let mut response = outcome::finish(result, &caller.request_id);
        if let Some(origin) = shared_with {
            Origins::share(&mut response, origin);
        }
        self.metrics.count(response.status(), started.elapsed());
        tracing::info!(
            request_id = caller.request_id,
            %method,
            path = without_token(&path),
            status = response.status().as_u16(),
            code = code.as_deref(),
            micros = u64::try_from(started.elapsed().as_micros()).unwrap_or(u64::MAX),
            "request",
        );
        Ok(response)
    }
}

/// The path for the log, up to where a link has its token.
fn without_token(path: &str) -> &str {
    let end = ["/org/invites/", "/previews/"].iter().find_map(|start| Some(path.find(start)? + start.len()));
    path.get(..end.unwrap_or(200)).unwrap_or(path)
}
