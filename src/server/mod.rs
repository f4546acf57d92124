//! The server: start-up, routes, middleware and background jobs.

mod accept;
mod builder;
mod compress;
mod jobs;
mod metrics;
mod middleware;
mod pools;
mod routes;

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use poem::endpoint::BoxEndpoint;
use poem::{Endpoint, IntoEndpoint, Request, Response};
use tokio::net::TcpListener;
use tokio::task::JoinSet;

use crate::config::{Logins, Settings};
use crate::feed::Watcher;
use crate::identity::secret_key;
use crate::module::{Context, Modules};
pub use builder::Builder;
use middleware::Layers;

/// The API, the portals and the modules' pages, as a Poem [`Endpoint`]. Mount it at `/`, since its links start
/// there. It is cheap to clone, and its background jobs stop when the last clone is dropped.
#[derive(Clone)]
pub struct Rowfence(Arc<Running>);

struct Running {
    endpoint: BoxEndpoint<'static>,
    layers: Arc<Layers>,
    watcher: Arc<Watcher>,
    _tasks: JoinSet<()>,
}

impl Rowfence {
    /// A builder that has the core, and no module yet.
    pub fn builder(logins: Logins, settings: Settings) -> Builder {
        Builder { logins, settings, modules: Modules::default(), secret_key: std::env::var(secret_key::VARIABLE).ok() }
    }

    /// Lets your own handlers take a [`Caller`](crate::Caller) or a [`Fenced`](crate::Fenced) transaction. They
    /// also get Rowfence's problem JSON, CORS, request log and metrics.
    pub fn wrap<E: IntoEndpoint<Endpoint: 'static>>(&self, endpoint: E) -> impl Endpoint<Output = Response> + use<E> {
        self.0.layers.apply(endpoint.into_endpoint(), "/")
    }

    /// Its pools and its settings.
    pub fn context(&self) -> &Context {
        &self.0.layers.context
    }
}

impl Endpoint for Rowfence {
    type Output = Response;

    async fn call(&self, request: Request) -> poem::Result<Response> {
        self.0.endpoint.call(request).await
    }
}

/// A [`Rowfence`] with its address bound, in the HTTP server that `rowfence serve` uses.
pub struct Server {
    rowfence: Rowfence,
    listener: TcpListener,
    address: SocketAddr,
}

impl Server {
    /// The address that it listens on.
    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// Serves until `shutdown` completes, then lets the requests under way finish.
    pub async fn run(self, shutdown: impl Future<Output = ()>) -> anyhow::Result<()> {
        let client_timeout = Duration::from_secs(self.rowfence.context().settings().client_timeout.into());
        // A stream would never finish.
        let watcher = self.rowfence.0.watcher.clone();
        let shutdown = shutdown.map(move |()| watcher.close());
        accept::serve(self.listener, self.rowfence, client_timeout, shutdown).await;
        Ok(())
    }
}
