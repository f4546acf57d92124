//! Which path goes where: to the API, to a module's pages, to the portal, or to one of the server's own.

use std::sync::Arc;

use anyhow::Context as _;
use poem::endpoint::BoxEndpoint;
use poem::http::StatusCode;
use poem::web::{Data, Query};
use poem::{EndpointExt, Response, Route, handler};

use super::middleware::{check_origin, require_get};
use crate::api::{self, Api, Selection};
use crate::db::AUTH_ROLE;
use crate::error::Result;
use crate::module::Context;
use crate::portal::{Once, Portal};
use crate::web::json_response;

pub fn all(
    api: Arc<Api>,
    portal: Once<Portal>,
    pages: Vec<(&'static str, BoxEndpoint<'static>)>,
) -> anyhow::Result<Route> {
    let own = Route::new()
        .at("/api/*path", api.clone().before(check_origin))
        .at("/healthz", health.before(require_get))
        .at("/readyz", readiness.before(require_get))
        .at("/openapi.json", document.data(api).before(require_get))
        .at("/docs", viewer.before(require_get))
        .at("/docs/", viewer.before(require_get))
        .at("/*path", portal);
    pages.into_iter().try_fold(own, |routes, (pattern, endpoint)| {
        routes.try_at(pattern, endpoint).with_context(|| format!("a module cannot have the pages {pattern}"))
    })
}

#[handler]
fn health() -> Response {
    ok()
}

#[handler]
async fn readiness(context: Data<&Context>) -> Result<Response> {
    tokio::try_join!(context.api_pool().probe(), context.auth_pool().probe_as(AUTH_ROLE))?;
    Ok(ok())
}

#[handler]
fn document(api: Data<&Arc<Api>>, selection: Query<Selection>) -> Result<Response> {
    Ok(Response::builder().content_type("application/json").body(api.document(selection.0)?))
}

#[handler]
fn viewer() -> Response {
    Response::builder().content_type("text/html; charset=utf-8").body(api::viewer())
}

fn ok() -> Response {
    json_response(StatusCode::OK, r#"{"status":"ok"}"#.to_owned())
}
