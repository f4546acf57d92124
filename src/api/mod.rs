//! Everything under the API's base path: the typed handlers and the resource engine, as one.

mod document;

use std::sync::{Arc, PoisonError, RwLock};

use bytes::Bytes;
use poem::endpoint::BoxEndpoint;
use poem::http::{HeaderValue, Method, StatusCode, header};
use poem::{Endpoint, EndpointExt, Request, Response, Route};
use poem_openapi::OpenApiService;
use serde_json::Value;

use crate::config::Settings;
use crate::db::{Identity, Pool, Query};
use crate::error::{Problem, Result};
use crate::guard::{Guard, GuardApi, Rules};
use crate::identity::me::MeApi;
use crate::identity::sign_in::SignInApi;
use crate::identity::sso::{SingleSignOn, SsoApi};
use crate::identity::{Credentials, account::AccountApi, invites::InviteApi};
use crate::pages::{Site, api::SiteApi, fetch::Fetcher};
use crate::resource::{Catalog, Engine};
use crate::wire::{BASE_PATH, Caller};
pub use document::viewer;

pub struct Api {
    pub pool: Pool,
    pub guard: Guard,
    pub sso: Option<Arc<SingleSignOn>>,
    pub site: Arc<Site>,
    engine: Arc<Engine>,
    typed: BoxEndpoint<'static>,
    typed_document: Value,
    /// The methods of each path that has a typed handler.
    typed_paths: Vec<(String, Vec<String>)>,
    routes: RwLock<Arc<Routes>>,
}

/// What the database declared at one version of its catalog.
struct Routes {
    version: String,
    catalog: Arc<Catalog>,
    document: Bytes,
}

/// The answer to a request that the server made of itself.
pub struct Answer {
    pub json: Value,
    /// The cursor of a list's next page.
    pub next: Option<String>,
}

impl Api {
    pub async fn new(
        pool: Pool,
        auth: Pool,
        engine: Engine,
        settings: &Settings,
        public_url: &str,
    ) -> anyhow::Result<Self> {
        let credentials = Credentials::new(auth.clone(), settings.session_lifetime);
        let sso = SingleSignOn::new(&settings.sso, credentials.clone(), public_url)?.map(Arc::new);
        let engine = Arc::new(engine);
        let site = Arc::new(Site {
            api: pool.clone(),
            auth: auth.clone(),
            engine: engine.clone(),
            fetcher: Fetcher::new(settings.fetch_allow.clone()),
            guest_limit: settings.guest_limit,
        });
        let guard = Guard { api: pool.clone(), auth };
        let handlers = (
            SignInApi(credentials.clone()),
            AccountApi(credentials.clone()),
            InviteApi(credentials),
            SsoApi(sso.clone()),
            SiteApi(site.clone()),
            MeApi { api: pool.clone() },
            GuardApi { guard: guard.clone(), rules: Rules::load(settings.guard_file.as_deref())? },
        );
        let service = OpenApiService::new(handlers, "Rowfence", env!("CARGO_PKG_VERSION"));
        let typed_document: Value = serde_json::from_str(&service.spec())?;
        let typed_paths = typed_document["paths"].as_object().into_iter().flatten().map(|(path, operations)| {
            let methods = operations.as_object().into_iter().flatten().map(|(method, _)| method.to_uppercase());
            (path.clone(), methods.collect())
        });
        Ok(Self {
            typed_paths: typed_paths.collect(),
            routes: RwLock::new(Routes::load(&pool, &typed_document).await?),
            typed: Route::new().nest(BASE_PATH, service).boxed(),
            engine,
            typed_document,
            pool,
            guard,
            sso,
            site,
        })
    }

    /// Picks up the routes and columns of a `migrate` that ran while serving.
    pub async fn refresh(&self) -> anyhow::Result<()> {
        if self.catalog_version().await? != self.routes().version {
            let routes = Routes::load(&self.pool, &self.typed_document).await?;
            *self.routes.write().unwrap_or_else(PoisonError::into_inner) = routes;
            tracing::info!("the catalog changed, and was read again");
            // A running server carries on, so that servers can be upgraded one by one.
            crate::migrate::version::require_current(&self.pool).await?;
        }
        Ok(())
    }

    pub async fn probe(&self) -> Result<()> {
        Ok(self.pool.probe().await?)
    }

    /// It asks as a write, so that the pool lets go of read-only connections even while nobody writes.
    pub async fn catalog_version(&self) -> Result<String> {
        Ok(self
            .pool
            .write_one(&Identity::nobody("rowfence_guest"), Query::new("select fence.catalog_version()"))
            .await?
            .get(0))
    }

    pub fn document(&self) -> Bytes {
        self.routes().document.clone()
    }

    pub fn catalog(&self) -> Arc<Catalog> {
        self.routes().catalog.clone()
    }

    fn routes(&self) -> Arc<Routes> {
        self.routes.read().unwrap_or_else(PoisonError::into_inner).clone()
    }

    /// Answers a request for `route`, which is what follows the base path.
    pub async fn serve(&self, caller: &Caller, route: &str, mut request: Request) -> Result<Response> {
        let typed_methods =
            self.typed_paths.iter().find(|(template, _)| fits(route, template)).map_or(&[][..], |(_, methods)| methods);
        if typed_methods.iter().any(|method| method == request.method().as_str()) {
            request.set_data(caller.clone());
            request.set_data(self.catalog());
            // poem-openapi looks for this header. The token itself is the caller's, from a cookie perhaps.
            if caller.has_token() {
                request.headers_mut().insert(header::AUTHORIZATION, HeaderValue::from_static("Bearer read"));
            }
            return self.typed.call(request).await.map_err(from_poem);
        }
        match self.engine.serve(&self.routes().catalog, caller, route, request).await {
            Err(problem) if &*problem.code == "no_such_route" && !typed_methods.is_empty() => {
                Err(Problem::wrong_method(&typed_methods.iter().map(String::as_str).collect::<Vec<_>>()))
            }
            outcome => outcome,
        }
    }

    /// Calls a route as a client would, so that a page can do nothing that the API would refuse.
    pub async fn ask(&self, caller: &Caller, method: Method, target: &str, body: &Value) -> Result<Answer> {
        let uri = format!("{BASE_PATH}{target}").parse().map_err(|_| Problem::unseen())?;
        let request = Request::builder().method(method).uri(uri).body(if body.is_null() {
            String::new()
        } else {
            body.to_string()
        });
        let mut response = Box::pin(self.serve(caller, target.split('?').next().unwrap_or_default(), request)).await?;
        let next =
            response.header("link").and_then(|link| Some(link.rsplit_once("cursor=")?.1.split('>').next()?.to_owned()));
        let bytes = response.take_body().into_bytes().await.map_err(Problem::internal)?;
        Ok(Answer { json: serde_json::from_slice(&bytes).unwrap_or_default(), next })
    }
}

impl Routes {
    async fn load(api: &Pool, typed_document: &Value) -> anyhow::Result<Arc<Self>> {
        let query = Query::new("select fence.catalog_version(), fence.catalog()::text");
        let row = api.read_one(&Identity::nobody("rowfence_guest"), query).await?;
        let catalog = Catalog::parse(row.get(1), crate::readers::ALL)?;
        let document = serde_json::to_vec(&document::build(typed_document.clone(), &catalog))?.into();
        crate::memory::return_free_pages();
        Ok(Arc::new(Self { version: row.get(0), catalog: Arc::new(catalog), document }))
    }
}

/// Whether a path fits a template such as `/sites/{org}`.
fn fits(path: &str, template: &str) -> bool {
    let mut segments = path.split('/');
    let is_next = |wanted: &str| {
        segments.next().is_some_and(|segment| segment == wanted || wanted.starts_with('{') && !segment.is_empty())
    };
    template.split('/').all(is_next) && segments.next().is_none()
}

/// A typed handler's error. It is ours, or else poem refused the request before the handler ran.
fn from_poem(error: poem::Error) -> Problem {
    match error.downcast::<Problem>() {
        Ok(problem) => problem,
        Err(error) if error.status() == StatusCode::UNAUTHORIZED => Problem::missing_token(),
        Err(error) if error.status().is_client_error() => {
            Problem::new(error.status(), "invalid_request", error.to_string())
        }
        Err(error) => Problem::internal(error),
    }
}
