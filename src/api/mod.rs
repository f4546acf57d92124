//! Everything under the API's base path: the handlers written in Rust and the engine, as one.

mod document;
mod typed;

use std::sync::{Arc, PoisonError, RwLock};

use bytes::Bytes;
use poem::http::Method;
use poem::{Endpoint, Request, Response, Route};
use serde_json::Value;

use crate::engine::{Catalog, Engine, NextCursor};
use crate::error::{Problem, Result};
use crate::web::{BASE_PATH, Caller};
pub use document::viewer;
pub use typed::TypedApi;

pub struct Api {
    engine: Arc<Engine>,
    routes: Route,
    /// The part of the OpenAPI document that never changes.
    typed_document: Value,
    document: RwLock<Bytes>,
}

/// The response to an API call that the server made to itself.
pub struct Answer {
    pub json: Value,
    /// The cursor of a list's next page.
    pub next: Option<String>,
}

impl Api {
    pub fn new(engine: Arc<Engine>, typed: Vec<TypedApi>) -> anyhow::Result<Self> {
        let typed_document = typed::merge_documents(&typed)?;
        let document = RwLock::new(render(&typed_document, &engine.catalog())?);
        Ok(Self { routes: typed::routes(&typed, &engine)?, engine, typed_document, document })
    }

    /// Reloads the routes and columns after a `migrate` that ran while serving. Returns whether they changed.
    pub async fn refresh(&self) -> anyhow::Result<bool> {
        let Some((catalog, version)) = self.engine.changed_catalog().await? else { return Ok(false) };
        *self.document.write().unwrap_or_else(PoisonError::into_inner) = render(&self.typed_document, &catalog)?;
        self.engine.set_catalog((catalog, version));
        Ok(true)
    }

    pub fn document(&self) -> Bytes {
        self.document.read().unwrap_or_else(PoisonError::into_inner).clone()
    }

    /// Calls a route as a client would, so that a page can do nothing that the API would refuse.
    pub async fn call_as(&self, caller: &Caller, method: Method, target: &str, body: &Value) -> Result<Answer> {
        let uri = format!("{BASE_PATH}{target}").parse().map_err(|_| Problem::unseen())?;
        let body = if body.is_null() { String::new() } else { body.to_string() };
        let request = Request::builder().method(method).uri(uri).extension(caller.clone()).body(body);
        let mut response = self.call(request).await?;
        let bytes = response.take_body().into_bytes().await.map_err(Problem::internal)?;
        let next = response.data::<NextCursor>().map(|cursor| cursor.0.clone());
        Ok(Answer { json: serde_json::from_slice(&bytes).unwrap_or_default(), next })
    }
}

impl Endpoint for Api {
    type Output = Response;

    async fn call(&self, request: Request) -> poem::Result<Response> {
        self.routes.call(request).await
    }
}

fn render(typed_document: &Value, catalog: &Catalog) -> anyhow::Result<Bytes> {
    let document = serde_json::to_vec(&document::build(typed_document.clone(), catalog))?;
    crate::memory::return_free_pages();
    Ok(document.into())
}
