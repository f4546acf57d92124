//! Handlers written with poem-openapi, and the router that puts them in front of the engine.

use std::collections::BTreeMap;
use std::sync::Arc;

use anyhow::ensure;
use poem::http::Method;
use poem::{Endpoint, FromRequest, Request, Response, Route};
use poem_openapi::{OpenApi, OpenApiService};
use serde_json::{Value, json};

use crate::engine::Engine;
use crate::error::{Problem, Rejection};
use crate::web::{BASE_PATH, Caller};

pub struct TypedApi {
    handlers: Arc<Route>,
    document: Value,
}

impl TypedApi {
    pub fn new(api: impl OpenApi + 'static) -> Self {
        let service = OpenApiService::new(api, "Rowfence", env!("CARGO_PKG_VERSION"));
        let document = serde_json::from_str(&service.spec()).expect("poem-openapi writes JSON");
        Self { document, handlers: Arc::new(Route::new().nest(BASE_PATH, service)) }
    }

    /// Each path, with one of its methods in lower case and that operation.
    fn operations(&self) -> impl Iterator<Item = (&String, &String, &Value)> {
        entries(&self.document["paths"])
            .flat_map(|(path, methods)| entries(methods).map(move |(method, operation)| (path, method, operation)))
    }
}

fn entries(object: &Value) -> impl Iterator<Item = (&String, &Value)> {
    object.as_object().into_iter().flatten()
}

pub fn merge_documents(all: &[TypedApi]) -> anyhow::Result<Value> {
    let mut merged = all.first().map_or_else(|| json!({}), |first| first.document.clone());
    for api in all.iter().skip(1) {
        for (path, method, operation) in api.operations() {
            ensure!(merged["paths"][path][method].is_null(), "two handlers serve {} {path}", method.to_uppercase());
            merged["paths"][path][method] = operation.clone();
        }
        for (kind, components) in entries(&api.document["components"]) {
            for (name, component) in entries(components) {
                let slot = &mut merged["components"][kind][name];
                ensure!(slot.is_null() || slot == component, "two types are named {name} in OpenAPI. Rename one");
                *slot = component.clone();
            }
        }
    }
    Ok(merged)
}

pub fn routes(all: &[TypedApi], engine: &Arc<Engine>) -> anyhow::Result<Route> {
    let operations = all.iter().flat_map(TypedApi::operations);
    engine.set_handlers(operations.map(|(path, method, _)| (method.to_uppercase(), path.clone())).collect());
    let new_path = || ApiPath { handlers: Vec::new(), engine: engine.clone() };
    let mut paths = BTreeMap::from([("/*path".to_owned(), new_path())]);
    for api in all {
        for (path, method, _) in api.operations() {
            let segments = path.split('/').map(|segment| if segment.starts_with('{') { ":segment" } else { segment });
            let path = paths.entry(segments.collect::<Vec<_>>().join("/")).or_insert_with(new_path);
            path.handlers.push((method.to_uppercase(), api.handlers.clone()));
        }
    }
    let add = |route: Route, (pattern, path)| route.try_at(format!("{BASE_PATH}{pattern}"), path);
    Ok(paths.into_iter().try_fold(Route::new(), add)?)
}

/// One path's handlers, by method. The engine gets any other method, since SQL may expose the same path.
struct ApiPath {
    handlers: Vec<(String, Arc<Route>)>,
    engine: Arc<Engine>,
}

impl Endpoint for ApiPath {
    type Output = Response;

    async fn call(&self, request: Request) -> poem::Result<Response> {
        // Poem's router answers HEAD with the handler for GET.
        let serves = |method: &str| method == request.method() || (method, request.method()) == ("GET", &Method::HEAD);
        if let Some((_, handler)) = self.handlers.iter().find(|(method, _)| serves(method)) {
            return handler.call(request).await;
        }
        let (caller, uri) = (Caller::from_request_without_body(&request).await?, request.uri().clone());
        match self.engine.serve(&caller, uri.path().strip_prefix(BASE_PATH).unwrap_or_default(), request).await {
            Err(Rejection { problem, .. })
                if matches!(&*problem.code, "no_such_route" | "wrong_method") && !self.handlers.is_empty() =>
            {
                let of_engine = problem.header.as_ref().map(|(_, allowed)| allowed.as_str());
                let methods: Vec<_> =
                    of_engine.into_iter().chain(self.handlers.iter().map(|(own, _)| &**own)).collect();
                Err(Problem::wrong_method(&methods).into())
            }
            // An application that wraps the routes can take the error as a `Problem`.
            Err(Rejection { problem, place: None }) => Err(problem.into()),
            outcome => Ok(outcome?),
        }
    }
}
