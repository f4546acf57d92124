//! What a running server lends to modules and to an application's own handlers.

use std::sync::Arc;

use poem::Request;
use serde_json::Value;

use crate::config::Settings;
use crate::db::Pool;
use crate::engine::Engine;
use crate::error::{Problem, Result};
use crate::web::{BASE_PATH, Caller, Memory, Origins};

/// A running Rowfence: its settings, its pools and its engine. It is cheap to clone.
#[derive(Clone)]
pub struct Context(Arc<Shared>);

struct Shared {
    settings: Settings,
    engine: Arc<Engine>,
    origins: Origins,
}

impl Context {
    pub(crate) fn new(settings: Settings, engine: Arc<Engine>, origins: Origins) -> Self {
        Self(Arc::new(Shared { settings, engine, origins }))
    }

    pub(crate) fn origins(&self) -> &Origins {
        &self.0.origins
    }

    pub(crate) fn memory(&self) -> &Memory {
        &self.0.engine.memory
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
        let uri = format!("{BASE_PATH}{target}").parse().map_err(|_| Problem::no_route())?;
        let (caller, path) = (caller.clone().unaudited(), target.split('?').next().unwrap_or_default());
        let response = Box::pin(self.0.engine.serve(&caller, path, Request::builder().uri(uri).finish())).await?;
        response.into_body().into_json().await.map_err(Problem::internal)
    }

    /// Whether the browser says that this site made the request. `None` if it does not say.
    pub fn is_same_origin(&self, request: &Request) -> Option<bool> {
        self.0.origins.is_own(request)
    }
}
