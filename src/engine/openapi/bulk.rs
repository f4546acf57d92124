//! The operations that write many records: a batch and an import.

use serde_json::{Map, Value, json};

use super::schema::{binary, request_body};
use super::{header, names, noun, query};
use crate::engine::batch::envelope::{HEADERS, MAX_REQUESTS, METHODS};
use crate::engine::batch::{MAX_BYTES, PATH, SHOWN_HEADERS};
use crate::engine::catalog::{Purpose, Resource};
use crate::engine::request::{IMPORT_OPTIONS, MAX_IMPORT_BYTES};

/// Adds the batch's route, unless a module has its path.
pub fn describe(document: &mut Value) {
    if document["paths"].get(PATH).is_none() {
        document["paths"][PATH]["post"] = batch();
    }
}

fn batch() -> Value {
    let texts = |names: &[&str]| {
        let properties: Map<_, _> = names.iter().map(|name| ((*name).to_owned(), json!({"type": "string"}))).collect();
        json!({"type": "object", "properties": properties})
    };
    let request = json!({
        "type": "object",
        "required": ["method", "path"],
        "properties": {
            "name": {"type": "string", "description": "What later requests call its answer."},
            "method": {"type": "string", "enum": METHODS},
            "path": {"type": "string", "description": "With its query string. {order.id} names an earlier answer's value."},
            "body": {"description": "As for the route itself. A field's value may be {\"$ref\": \"order.id\"}."},
            "headers": texts(&HEADERS),
        },
    });
    let response = json!({
        "type": "object",
        "required": ["status", "body"],
        "properties": {"status": {"type": "integer"}, "body": {"description": "Null if there is none."}, "headers": texts(&SHOWN_HEADERS)},
    });
    let holding = |name: &str, array: Value| json!({"application/json": {"schema": {"type": "object", "required": [name], "properties": {name: array}}}});
    json!({
        "summary": "Run requests in order, all or nothing",
        "description": "Each request needs what it would need alone. If one fails, nothing is kept, and the problem has its `index`.",
        "operationId": "postBatch",
        "parameters": [
            header("Rowfence-Org", "The org's slug or id, for a user who has several."),
            header("Idempotency-Key", "A repeat within 24 hours writes nothing again."),
        ],
        "requestBody": {
            "description": format!("At most {} MiB.", MAX_BYTES >> 20),
            "required": true,
            "content": holding("requests", json!({"type": "array", "items": request, "maxItems": MAX_REQUESTS})),
        },
        "responses": {"200": {"description": "Each request's answer.", "content": holding("responses", json!({"type": "array", "items": response}))}},
        "security": [{"bearer": []}],
    })
}

pub fn import(resource: &Resource) -> Value {
    let mut parameters = vec![
        query("dryRun", "Only reports what would happen.", json!({"type": "boolean"})),
        query(
            "timeZone",
            "The zone of a time that has no offset, such as Europe/Paris. UTC by default.",
            json!({"type": "string"}),
        ),
    ];
    let matched = resource.readable().filter(|field| resource.can_read() && field.kind.is_comparable());
    let matched: Vec<_> = matched.map(|field| field.name.clone()).collect();
    parameters.extend(names("match", "A row with a record's values in these fields updates that record.", &matched));
    let if_present = "A file that lacks the columns of `match` is not refused, and each of its rows is created.";
    parameters.push(query("matchIfPresent", if_present, json!({"type": "boolean"})));
    parameters.extend(
        IMPORT_OPTIONS
            .iter()
            .map(|own| query(own.name, own.description, json!({"type": "string", "enum": own.choices}))),
    );
    // A row that matches a record needs no field but those that it changes.
    let row = json!({"type": "object", "properties": request_body(&resource.columns, Purpose::Create)["content"]["application/json"]["schema"]["properties"]});
    json!({
        "summary": format!("Create or update each {} of a file, all or nothing", noun(resource)),
        "parameters": parameters,
        "requestBody": {
            "description": format!("At most {} MiB. Headings match fields in any case and spacing.", MAX_IMPORT_BYTES >> 20),
            "required": true,
            "content": {
                "application/json": {"schema": {"type": "array", "items": row}},
                "text/csv": {"schema": {"type": "string"}},
                "application/octet-stream": {"schema": binary()},
            },
        },
        "responses": {"200": {
            "description": "What was done. A file with errors gets a 400 whose `errors` name each row and column.",
            "content": {"application/json": {"schema": report()}},
        }},
    })
}

fn report() -> Value {
    let count = |meaning: &str| json!({"type": "integer", "description": meaning});
    json!({
        "type": "object",
        "required": ["created", "updated", "unchanged", "dryRun", "ignoredColumns"],
        "properties": {
            "created": count("New records."),
            "updated": count("Records that matched, and were changed."),
            "unchanged": count("Records that matched, and had these values already."),
            "dryRun": {"type": "boolean", "description": "Whether nothing was kept."},
            "ignoredColumns": {"type": "array", "items": {"type": "string"}, "description": "Those that only the server writes."},
        },
    })
}
