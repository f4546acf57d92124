//! Sends each request to a typed handler, to the resource engine, or to one of the server's own pages.

use std::collections::HashMap;
use std::panic::AssertUnwindSafe;
use std::sync::{Arc, PoisonError, RwLock};
use std::time::Instant;

use bytes::Bytes;
use futures_util::FutureExt;
use ipnet::IpNet;
use poem::endpoint::BoxEndpoint;
use poem::http::{Method, StatusCode};
use poem::{Endpoint, EndpointExt, Request, Response, Route};
use poem_openapi::OpenApiService;
use serde_json::Value;
use tracing::Instrument;

use super::{document, outcome};
use crate::config::Settings;
use crate::db::{Identity, Pool, Query};
use crate::error::{Problem, Result};
use crate::identity::me::MeApi;
use crate::identity::sign_in::SignInApi;
use crate::identity::{Credentials, account::AccountApi, invites::InviteApi};
use crate::resource::{Catalog, Engine};
use crate::wire::{BASE_PATH, Caller, json_response};

const INVITE_LINKS: &str = "/org/invites/";
const LONGEST_TARGET: usize = 32 << 10;

pub struct App {
    api: Pool,
    engine: Engine,
    typed: BoxEndpoint<'static>,
    typed_document: Value,
    /// The methods of each path that has a typed handler.
    typed_paths: HashMap<String, Vec<String>>,
    routes: RwLock<Arc<Routes>>,
    trusted_proxies: Vec<IpNet>,
}

/// What the database declared at one version of its catalog.
struct Routes {
    version: String,
    catalog: Catalog,
    document: Bytes,
}

impl App {
    pub async fn new(api: Pool, auth: Pool, engine: Engine, settings: &Settings) -> anyhow::Result<Self> {
        let credentials = Credentials::new(auth, settings.session_lifetime);
        let handlers = (
            SignInApi(credentials.clone()),
            AccountApi(credentials.clone()),
            InviteApi(credentials),
            MeApi { api: api.clone() },
        );
        let service = OpenApiService::new(handlers, "Rowfence", env!("CARGO_PKG_VERSION"));
        let typed_document: Value = serde_json::from_str(&service.spec())?;
        let typed_paths = typed_document["paths"].as_object().into_iter().flatten().map(|(path, operations)| {
            let methods = operations.as_object().into_iter().flatten().map(|(method, _)| method.to_uppercase());
            (path.clone(), methods.collect())
        });
        Ok(Self {
            typed_paths: typed_paths.collect(),
            routes: RwLock::new(Routes::load(&api, &typed_document).await?),
            engine,
            typed: Route::new().nest(BASE_PATH, service).boxed(),
            trusted_proxies: settings.trusted_proxies.clone(),
            typed_document,
            api,
        })
    }

    /// Picks up the routes and columns of a `migrate` that ran while serving.
    pub async fn refresh(&self) -> anyhow::Result<()> {
        if catalog_version(&self.api).await? != self.routes().version {
            let routes = Routes::load(&self.api, &self.typed_document).await?;
            *self.routes.write().unwrap_or_else(PoisonError::into_inner) = routes;
            tracing::info!("the catalog changed, and was read again");
        }
        Ok(())
    }

    fn routes(&self) -> Arc<Routes> {
        self.routes.read().unwrap_or_else(PoisonError::into_inner).clone()
    }

    async fn dispatch(&self, caller: &Caller, path: &str, mut request: Request) -> Result<Response> {
        if request.uri().path_and_query().is_some_and(|target| target.as_str().len() > LONGEST_TARGET) {
            return Err(Problem::new(StatusCode::URI_TOO_LONG, "url_too_long", "The URL is over the limit of 32 KiB."));
        }
        let Some(route) = path.strip_prefix(BASE_PATH) else {
            return self.own_page(request.method(), path).await;
        };
        let typed_methods = self.typed_paths.get(route).map_or(&[][..], Vec::as_slice);
        if typed_methods.iter().any(|method| method == request.method().as_str()) {
            request.set_data(caller.clone());
            return self.typed.call(request).await.map_err(outcome::from_poem);
        }
        match self.engine.serve(&self.routes().catalog, caller, route, request).await {
            Err(problem) if &*problem.code == "no_such_route" && !typed_methods.is_empty() => {
                Err(Problem::wrong_method(&typed_methods.iter().map(String::as_str).collect::<Vec<_>>()))
            }
            outcome => outcome,
        }
    }

    async fn own_page(&self, method: &Method, path: &str) -> Result<Response> {
        let fine = || json_response(StatusCode::OK, r#"{"status":"ok"}"#.to_owned());
        let page = match path {
            "/healthz" => fine(),
            "/readyz" => catalog_version(&self.api).await.map(|_| fine())?,
            "/openapi.json" => {
                Response::builder().content_type("application/json").body(self.routes().document.clone())
            }
            "/docs" | "/docs/" => Response::builder().content_type("text/html; charset=utf-8").body(document::viewer()),
            "/reset-password" | "/verify-email" => link_page(),
            _ if path.starts_with(INVITE_LINKS) => link_page(),
            _ => return Err(Problem::no_route()),
        };
        if matches!(*method, Method::GET | Method::HEAD) { Ok(page) } else { Err(Problem::wrong_method(&["GET"])) }
    }
}

/// Where a mailed link lands. It is the same for every token, so opening a link uses nothing up.
fn link_page() -> Response {
    let nonce = crate::secret::random();
    let policy = format!(
        "default-src 'none'; script-src 'nonce-{nonce}'; style-src 'nonce-{nonce}'; connect-src 'self'; frame-ancestors 'none'"
    );
    Response::builder()
        .content_type("text/html; charset=utf-8")
        .header("content-security-policy", policy)
        .header("referrer-policy", "no-referrer")
        .body(include_str!("link.html").replace("{nonce}", &nonce))
}

impl Routes {
    async fn load(api: &Pool, typed_document: &Value) -> anyhow::Result<Arc<Self>> {
        let query = Query::new("select fence.catalog_version(), fence.catalog()::text");
        let row = api.call(&Identity::nobody("rowfence_guest"), query).await?;
        let catalog = Catalog::parse(row.get(1), crate::readers::ALL)?;
        let document = serde_json::to_vec(&document::build(typed_document.clone(), &catalog))?.into();
        Ok(Arc::new(Self { version: row.get(0), catalog, document }))
    }
}

async fn catalog_version(api: &Pool) -> Result<String> {
    Ok(api.call(&Identity::nobody("rowfence_guest"), Query::new("select fence.catalog_version()")).await?.get(0))
}

impl Endpoint for App {
    type Output = Response;

    async fn call(&self, request: Request) -> poem::Result<Response> {
        let started = Instant::now();
        let caller = Caller::read(&request, &self.trusted_proxies);
        // The query string and an invite's path stay out of the log: they hold people's data or a token.
        let (method, path) = (request.method().clone(), request.uri().path().to_owned());
        let span = tracing::error_span!("request", request_id = caller.request_id);

        let work = AssertUnwindSafe(self.dispatch(&caller, &path, request)).catch_unwind();
        let result = work.instrument(span).await.unwrap_or_else(|_| Err(Problem::internal("a handler panicked")));
        let code = result.as_ref().err().map(|problem| problem.code.clone());
        let response = outcome::finish(result, &caller.request_id);
        tracing::info!(
            request_id = caller.request_id,
            %method,
            path = if path.starts_with(INVITE_LINKS) { INVITE_LINKS } else { path.get(..200).unwrap_or(&path) },
            status = response.status().as_u16(),
            code = code.as_deref(),
            micros = u64::try_from(started.elapsed().as_micros()).unwrap_or(u64::MAX),
            "request",
        );
        Ok(response)
    }
}
