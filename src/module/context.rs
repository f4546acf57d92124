//! What a running server lends to modules and to an application's own handlers.

use std::sync::Arc;
use std::time::Duration;

use poem::{Endpoint, Request, Response};
use serde_json::Value;

use crate::config::Settings;
use crate::db::{GUEST_ROLE, Permit, Pool, Shares};
use crate::engine::Engine;
use crate::error::{Problem, Result};
use crate::portal::Once;
use crate::web::{BASE_PATH, Caller, Memory, Origins, worker};

const COMPUTE_WAIT: Duration = Duration::from_secs(10);

/// A running Rowfence: its settings, its pools and its engine. It is cheap to clone.
#[derive(Clone)]
pub struct Context(Arc<Shared>);

struct Shared {
    settings: Settings,
    engine: Arc<Engine>,
    origins: Origins,
    cores: Shares,
}

impl Context {
    pub(crate) fn new(settings: Settings, engine: Arc<Engine>, origins: Origins) -> Self {
        let cores = std::thread::available_parallelism().map_or(1, |cores| cores.get().min(8));
        let cores = Shares::new(2 * cores + 2).max_each(cores);
        Self(Arc::new(Shared { settings, engine, origins, cores }))
    }

    pub(crate) fn origins(&self) -> &Origins {
        &self.0.origins
    }

    pub(crate) fn memory(&self) -> &Memory {
        &self.0.engine.memory
    }

    /// Wraps pages so that a second click or a reload repeats no form. Give each form a hidden field `_once`, with a
    /// new [`crate::secret::random`] value each time that it is shown, and redirect after a success.
    pub fn once<E: Endpoint<Output = Response> + 'static>(
        &self,
        pages: E,
    ) -> impl Endpoint<Output = Response> + use<E> {
        Once::new(pages, self.auth_pool().clone())
    }

    /// The settings that it was built with.
    pub fn settings(&self) -> &Settings {
        &self.0.settings
    }

    /// The API login's connections. Each transaction takes an audience's role and a caller's identity.
    pub fn api_pool(&self) -> &Pool {
        &self.0.engine.pools.api
    }

    /// The auth login's connections, for [`AUTH_ROLE`](crate::db::AUTH_ROLE). No caller's SQL can reach that
    /// role, so it suits functions that only the server may call.
    pub fn auth_pool(&self) -> &Pool {
        &self.0.engine.pools.auth
    }

    /// What `GET` gives this caller at an exposed route, such as `/members?limit=5`. A refusal is not audited.
    pub async fn get(&self, caller: &Caller, target: &str) -> Result<Value> {
        serde_json::from_slice(&self.get_bytes(caller, target).await?).map_err(Problem::internal)
    }

    /// As [`get`](Self::get), with the JSON still as text.
    pub async fn get_bytes(&self, caller: &Caller, target: &str) -> Result<Vec<u8>> {
        let uri = format!("{BASE_PATH}{target}").parse().map_err(|_| Problem::no_route())?;
        let (caller, path) = (caller.clone().unaudited(), target.split('?').next().unwrap_or_default());
        let response = Box::pin(self.0.engine.serve(&caller, path, Request::builder().uri(uri).finish())).await;
        let response = response.map_err(|rejection| rejection.problem)?;
        response.into_body().into_vec().await.map_err(Problem::internal)
    }

    /// Takes, from the caller's share of memory, what this JSON needs once it is parsed. Small JSON needs none.
    pub async fn room_to_parse(&self, caller: &Caller, json: &[u8]) -> Result<Option<Permit>> {
        self.memory().reserve_for_json(caller, json).await
    }

    /// Counts a large response against the caller's share of memory until it is sent, or refuses it.
    pub async fn hold(&self, caller: &Caller, response: Response) -> Result<Response> {
        self.memory().hold(caller, response).await
    }

    /// Runs work that takes a core on a thread of its own, in the share of the caller's tenant.
    pub async fn compute<T: Send + 'static>(
        &self,
        caller: &Caller,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> Result<T> {
        let tenant = self.api_pool().tenant_of(&caller.identity(GUEST_ROLE)).await?;
        let permit = self.0.cores.wait(tenant, 1, COMPUTE_WAIT).await;
        worker::run_in_turn(permit.map_err(|busy| Problem::busy(busy, "costly requests"))?, work).await
    }

    /// Whether the browser says that this site made the request. `None` if it does not say.
    pub fn is_same_origin(&self, request: &Request) -> Option<bool> {
        self.0.origins.is_own(request)
    }
}
