//! Everything under the API's base path: the handlers written in Rust and the engine, as one.

mod annotations;
mod audience;
mod document;
mod examples;
mod export;
mod limits;
mod typed;

use std::collections::HashMap;
use std::sync::{Arc, Mutex, PoisonError};

use bytes::Bytes;
use poem::http::{HeaderMap, Method};
use poem::{Body, Endpoint, Request, RequestBuilder, Response, Route};
use serde_json::Value;

use crate::engine::{Catalog, Engine, NextCursor, WayBack};
use crate::error::{Problem, Rejection, Result};
use crate::web::{BASE_PATH, Caller};
pub use audience::Selection;
pub use document::viewer;
pub use export::ExportApi;
pub use limits::LimitsApi;
pub use typed::TypedApi;

pub struct Api {
    engine: Arc<Engine>,
    routes: Route,
    /// The part of the OpenAPI document that never changes.
    typed_document: Value,
    /// Each is rendered at the first request for it, and again after each `migrate`.
    documents: Mutex<HashMap<Selection, Bytes>>,
}

/// The response to an API call that the server made to itself.
pub struct Answer {
    pub json: Value,
    /// The same as it was written, in which a number has all of its digits.
    pub bytes: Bytes,
    pub headers: HeaderMap,
    /// The cursor of a list's next page.
    pub next: Option<String>,
    pub way_back: Option<WayBack>,
}

impl Answer {
    pub async fn read(mut response: Response) -> Result<Self> {
        let bytes = response.take_body().into_bytes().await.map_err(Problem::internal)?;
        Ok(Self {
            json: serde_json::from_slice(&bytes).unwrap_or_default(),
            bytes,
            next: response.data::<NextCursor>().map(|cursor| cursor.0.clone()),
            way_back: response.data::<WayBack>().cloned(),
            headers: std::mem::take(response.headers_mut()),
        })
    }

    pub fn header(&self, name: &str) -> &str {
        self.headers.get(name).and_then(|value| value.to_str().ok()).unwrap_or_default()
    }
}

impl Api {
    pub fn new(engine: Arc<Engine>, typed: Vec<TypedApi>) -> anyhow::Result<Self> {
        let typed_document = typed::merge_documents(&typed)?;
        Ok(Self { routes: typed::routes(&typed, &engine)?, engine, typed_document, documents: Mutex::default() })
    }

    /// Reloads the routes and columns after a `migrate` that ran while serving. Returns whether they changed.
    pub async fn refresh(&self) -> anyhow::Result<bool> {
        let Some(changed) = self.engine.changed_catalog().await? else { return Ok(false) };
        let mut documents = self.documents.lock().unwrap_or_else(PoisonError::into_inner);
        self.engine.set_catalog(changed);
        documents.clear();
        Ok(true)
    }

    pub fn document(&self, selection: Selection) -> Result<Bytes> {
        let mut documents = self.documents.lock().unwrap_or_else(PoisonError::into_inner);
        let catalog = self.engine.catalog();
        selection.check(catalog.routes().iter().map(|route| &*route.operation.audience().name))?;
        let rendered =
            documents.entry(selection).or_insert_with_key(|part| render(&self.typed_document, &catalog, part));
        Ok(rendered.clone())
    }

    /// Calls a route as a client would, so that a page can do nothing that the API would refuse.
    pub async fn call_as(&self, caller: &Caller, method: Method, target: &str, body: &Value) -> Result<Answer> {
        let body = if body.is_null() { String::new() } else { body.to_string() };
        let response = self.forward(caller, Request::builder().method(method), target, body.into()).await;
        Answer::read(response.map_err(|rejection| rejection.problem)?).await
    }

    /// As `call_as`, with any headers and body, and with the response unread.
    pub async fn forward(
        &self,
        caller: &Caller,
        request: RequestBuilder,
        target: &str,
        body: Body,
    ) -> Result<Response, Rejection> {
        let uri = format!("{BASE_PATH}{target}").parse().map_err(|_| Problem::unseen())?;
        let response = self.call(request.uri(uri).extension(caller.clone()).body(body)).await;
        response.map_err(|error| error.downcast().unwrap_or_else(|error| Problem::from(error).into()))
    }

    pub fn catalog(&self) -> Arc<Catalog> {
        self.engine.catalog()
    }
}

impl Endpoint for Api {
    type Output = Response;

    async fn call(&self, request: Request) -> poem::Result<Response> {
        self.routes.call(request).await
    }
}

fn render(typed_document: &Value, catalog: &Catalog, selection: &Selection) -> Bytes {
    let mut whole = document::build(typed_document.clone(), catalog);
    selection.apply(&mut whole);
    let document = whole.to_string();
    drop(whole);
    crate::memory::return_free_pages();
    document.into()
}
