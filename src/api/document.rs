//! The one OpenAPI document, over the typed handlers and the catalog, and the page that shows it.

use poem_openapi::OpenApiService;
use serde_json::{Value, json};

use super::{annotations, examples};
use crate::engine::{Catalog, openapi};
use crate::web::BASE_PATH;

/// Each error status, its name among the components, and what it means.
const ERRORS: [(&str, &str, &str); 9] = [
    ("400", "Invalid", "The request is invalid. `field` names the fault."),
    ("401", "Unauthenticated", "There is no valid token."),
    ("403", "Forbidden", "The audience is wrong, a permission is missing, or in a party's portal the id is unseen."),
    ("404", "Unseen", "The record is missing or hidden."),
    ("409", "Conflict", "The change conflicts with another record, with the record's state, or with a limit."),
    ("412", "Stale", "If-Match does not name the current version, or If-None-Match does."),
    ("413", "TooLarge", "The body is over the limit."),
    ("429", "Throttled", "There were too many attempts, or a limit is reached for now. See Retry-After."),
    ("503", "Unavailable", "The server or the database is busy. See Retry-After."),
];

pub fn build(mut document: Value, catalog: &Catalog) -> Value {
    openapi::describe(catalog, &mut document);
    annotations::apply(catalog, &mut document);
    openapi::add_relations(catalog, &mut document);
    document["openapi"] = json!("3.0.3");
    document["info"]["description"] = json!(env!("CARGO_PKG_DESCRIPTION"));
    document["servers"] = json!([{"url": "/"}]);
    document["components"]["schemas"]["Problem"] = problem_schema();
    for (_, name, meaning) in ERRORS {
        let content = json!({"application/problem+json": {"schema": {"$ref": "#/components/schemas/Problem"}}});
        document["components"]["responses"][name] = json!({"description": meaning, "content": content});
    }

    let mut paths = document["paths"].as_object_mut().map(std::mem::take).unwrap_or_default();
    paths.sort_keys();
    for (path, mut operations) in paths {
        for (method, operation) in operations.as_object_mut().into_iter().flatten() {
            complete(&path, method, operation);
            examples::complete(operation, &document["components"]["schemas"]);
        }
        document["paths"][format!("{BASE_PATH}{path}")] = operations;
    }
    document
}

/// Adds what all operations share: a tag, a type for files, and the errors.
fn complete(path: &str, method: &str, operation: &mut Value) {
    operation["tags"] = json!([path.split(['/', ':']).nth(1)]);
    for place in ["/requestBody/content", "/responses/200/content"] {
        // Some generators drop a route whose file has any other type.
        if let Some(Value::Object(types)) = operation.pointer_mut(place)
            && types.values().all(|content| content["schema"]["format"] == "binary")
        {
            let bytes = json!({"schema": {"type": "string", "format": "binary"}});
            types.shift_insert(0, "application/octet-stream".to_owned(), bytes);
        }
    }
    for (status, name, _) in ERRORS {
        let applies = match status {
            "404" => path.contains('{') || method != "get",
            "409" => method != "get",
            "412" => path.contains("{id}") && method != "get" || path == "/batch",
            "413" => !matches!(method, "get" | "delete") || !operation["requestBody"].is_null(),
            _ => true,
        };
        if applies {
            operation["responses"][status] = json!({"$ref": format!("#/components/responses/{name}")});
        }
    }
}

fn problem_schema() -> Value {
    json!({
        "type": "object",
        "description": "RFC 9457 problem details.",
        "required": ["type", "title", "status", "code", "detail", "requestId"],
        "properties": {
            "type": {"type": "string"},
            "title": {"type": "string"},
            "status": {"type": "integer"},
            "code": {"type": "string", "description": "Stable, for programs to branch on."},
            "detail": {"type": "string", "description": "The cause, for people."},
            "field": {"type": "string", "description": "The field, parameter or header at fault."},
            "requestId": {"type": "string"},
            "index": {"type": "integer", "description": "In a batch, the request that failed, from 0."},
            "errors": {"type": "array", "description": "In an import, the first faults.", "items": {
                "type": "object",
                "required": ["row", "column", "field", "code", "detail"],
                "properties": {
                    "row": {"type": "integer", "description": "As a spreadsheet numbers it. In JSON, from 1."},
                    "column": {"type": "string", "nullable": true, "description": "Its heading in the file."},
                    "field": {"type": "string", "nullable": true},
                    "code": {"type": "string"},
                    "detail": {"type": "string"},
                },
            }},
        },
    })
}

/// Swagger UI in one page, pointed at our document. Its validator badge, on another host, is off.
pub fn viewer() -> String {
    let page = OpenApiService::new((), "Rowfence", "").swagger_ui_html();
    page.replace("spec: spec,\n", "url: '/openapi.json' + location.search, validatorUrl: null, docExpansion: 'none',\n")
        .replace("<title>Swagger UI</title>", "<title>Rowfence API</title>")
}
