//! The OpenAPI operations and schemas of the catalog's routes.

mod bulk;
mod reads;
mod relations;
mod schema;

use serde_json::{Map, Value, json};

use super::catalog::{Catalog, Field, Function, Kind, Operation, Purpose, Resource, Route, reader};
pub use relations::add_relations;
use schema::{binary, record_schema, request_body, upload_body};

/// Adds the catalog to a document. Paths are relative to the API's base.
pub fn describe(catalog: &Catalog, document: &mut Value) {
    for resource in &catalog.resources {
        let mut record = record_schema(resource.readable());
        if let Some(comment) = &resource.comment {
            record["description"] = json!(comment);
        }
        document["components"]["schemas"][type_name(&resource.path)] = record;
    }
    for route in catalog.routes() {
        let slot = &mut document["paths"][&route.path][route.method.to_lowercase()];
        // A typed handler on the same path wins.
        if slot.is_null() {
            *slot = operation(catalog, &route);
        }
    }
    bulk::describe(document);
}

fn operation(catalog: &Catalog, route: &Route) -> Value {
    let audience = route.operation.audience();
    let permissions = route.operation.permissions();
    let mut operation = match route.operation {
        Operation::List(resource) => reads::list(catalog, resource),
        Operation::Aggregate(resource) => reads::aggregate(catalog, resource),
        Operation::Import(resource) => bulk::import(resource),
        Operation::Read(resource) => json!({
            "summary": format!("Read one {}", noun(resource)),
            "parameters": ([vec![key_parameter(&resource.key()), header("If-None-Match", "An ETag that the client has.")], reads::projection(catalog, resource)].concat()),
            "responses": {"200": record_response(resource), "304": {"description": "The record is unchanged."}},
        }),
        Operation::Download(resource) => json!({
            "summary": format!("Download the file of one {}", noun(resource)),
            "parameters": [key_parameter(&resource.key())],
            "responses": {"200": {"description": "The file, as an attachment.", "content": {"*/*": {"schema": binary()}}}},
        }),
        Operation::Create(resource) => json!({
            "summary": format!("Create one {}", noun(resource)),
            "parameters": [],
            "requestBody": if resource.chunks.is_some() { upload_body(resource) } else { request_body(&resource.columns, Purpose::Create) },
            "responses": {"201": record_response(resource), "204": out_of_sight()},
        }),
        Operation::Update(resource) => json!({
            "summary": format!("Change the fields sent of one {}", noun(resource)),
            "parameters": [key_parameter(&resource.key())],
            "requestBody": request_body(&resource.columns, Purpose::Update),
            "responses": {"200": record_response(resource), "204": out_of_sight()},
        }),
        Operation::Delete(resource) => json!({
            "summary": format!("Delete one {}", noun(resource)),
            "parameters": [key_parameter(&resource.key())],
            "responses": {"204": {"description": "Deleted."}},
        }),
        Operation::Call(function) => call(catalog, function),
    };

    let has_id = route.path.contains("{id}");
    let headers = [
        (
            matches!(audience.kind.as_str(), "staff" | "party" | "member"),
            "Rowfence-Org",
            "The org's slug or id, for a user who has several.",
        ),
        (has_id && route.method != "GET", "If-Match", "Write only if the record still has this ETag."),
        (
            route.method == "POST" && audience.kind != "guest",
            "Idempotency-Key",
            "A repeat within 24 hours writes nothing again.",
        ),
        (gives_bigint(catalog, route.operation), "Prefer", "With `bigint=string`, each int64 comes as a string."),
    ];
    if let Some(parameters) = operation["parameters"].as_array_mut() {
        parameters
            .extend(headers.iter().filter(|(applies, ..)| *applies).map(|(_, name, meaning)| header(name, meaning)));
    }
    let needs = match permissions {
        [] => String::new(),
        keys => format!(" Permission: `{}`.", keys.join("` or `")),
    };
    operation["description"] = json!(format!("Audience: {}.{needs}", audience.name));
    // `/loans:import` must not have the name of `/loans/import`.
    let (path, verb) = route.path.split_once(':').unwrap_or((&route.path, route.method));
    operation["operationId"] = json!(format!("{}{}", verb.to_lowercase(), type_name(&path.replace("{id}", "by-id"))));
    operation["x-audience"] = json!(audience.name);
    operation["x-permissions"] = json!(permissions);
    operation["security"] =
        if audience.kind == "guest" { json!([{"bearer": []}, {}]) } else { json!([{"bearer": []}]) };
    operation
}

fn gives_bigint(catalog: &Catalog, operation: Operation) -> bool {
    let has_one = |resource: &Resource| resource.readable().any(|field| field.kind.is_bigint());
    match operation {
        Operation::List(resource)
        | Operation::Aggregate(resource)
        | Operation::Read(resource)
        | Operation::Create(resource)
        | Operation::Update(resource) => has_one(resource),
        Operation::Download(_) | Operation::Import(_) | Operation::Delete(_) => false,
        Operation::Call(function) => match function.answers_with.as_deref().and_then(|path| catalog.resource(path)) {
            Some(resource) => has_one(resource),
            None => function
                .returned_kind()
                .iter()
                .chain(function.outputs.iter().map(|field| &field.kind))
                .any(Kind::is_bigint),
        },
    }
}

fn call(catalog: &Catalog, function: &Function) -> Value {
    let (key, arguments) = function.split_arguments();
    let mut parameters: Vec<_> = (!key.is_empty()).then(|| key_parameter(&key)).into_iter().collect();
    let success = if function.creates { "201" } else { "200" };
    let responses = match function.answers_with.as_deref().and_then(|path| catalog.resource(path)) {
        Some(resource) => json!({success: record_response(resource), "204": out_of_sight()}),
        None if function.returns_nothing() => json!({"204": {"description": "Done."}}),
        None => {
            let one =
                function.returned_kind().map_or_else(|| record_schema(function.outputs.iter()), |kind| kind.schema());
            let schema = if function.returns_set { json!({"type": "array", "items": one}) } else { one };
            json!({success: {"description": "The result.", "content": {"application/json": {"schema": schema}}}})
        }
    };
    for option in function.reader.iter().flat_map(|reader| reader.options) {
        let schema = json!({"type": "string", "enum": option.choices});
        parameters
            .push(json!({"name": option.name, "in": "query", "description": option.description, "schema": schema}));
    }
    if !function.takes_body() || function.reader.is_some() {
        let is_parameter = |argument: &&Field| function.reader.is_none() || argument.name != reader::ARGUMENT;
        parameters.extend(arguments.iter().filter(is_parameter).map(|argument| {
            json!({"name": argument.name, "in": "query", "required": !argument.rules.has_default, "schema": argument.kind.schema()})
        }));
    }
    let mut operation = json!({"summary": function.comment.as_ref().unwrap_or(&function.name), "parameters": parameters, "responses": responses});
    if let Some(reader) = function.reader {
        let content: Map<_, _> =
            reader.media_types.iter().map(|name| ((*name).to_owned(), json!({"schema": binary()}))).collect();
        let description = format!("{} At most {} MiB.", reader.description, reader.max_bytes >> 20);
        operation["requestBody"] = json!({"description": description, "required": true, "content": content});
    } else if function.takes_body() && !arguments.is_empty() {
        operation["requestBody"] = request_body(arguments, Purpose::Arguments);
    }
    operation
}

fn record_response(resource: &Resource) -> Value {
    json!({
        "description": "The record.",
        "headers": {"ETag": {"schema": {"type": "string"}}},
        "content": {"application/json": {"schema": reference(resource)}},
    })
}

fn out_of_sight() -> Value {
    json!({"description": "Done, and the caller may not see the record now."})
}

fn key_parameter(key: &[&Field]) -> Value {
    if let [only] = key {
        return json!({"name": "id", "in": "path", "required": true, "schema": only.kind.schema()});
    }
    let names: Vec<_> = key.iter().map(|field| field.name.as_str()).collect();
    // A key of several parts is described as an array, which OpenAPI's simple style joins with commas.
    json!({
        "name": "id", "in": "path", "required": true, "style": "simple",
        "description": format!("The key's parts, each percent-encoded, with commas between them: {}.", names.join(", ")),
        "schema": {"type": "array", "items": {"type": "string"}, "minItems": key.len(), "maxItems": key.len()},
    })
}

fn query(name: &str, meaning: &str, schema: Value) -> Value {
    json!({"name": name, "in": "query", "description": meaning, "schema": schema})
}

/// A parameter that takes any of these names, with commas between them.
fn names(name: &str, meaning: &str, choices: &[String]) -> Option<Value> {
    let mut parameter = query(name, meaning, json!({"type": "array", "items": {"type": "string", "enum": choices}}));
    parameter["explode"] = json!(false);
    (!choices.is_empty()).then_some(parameter)
}

fn header(name: &str, meaning: &str) -> Value {
    json!({"name": name, "in": "header", "description": meaning, "schema": {"type": "string"}})
}

fn reference(resource: &Resource) -> Value {
    json!({"$ref": format!("#/components/schemas/{}", type_name(&resource.path))})
}

fn noun(resource: &Resource) -> String {
    resource.entity.replace('_', " ")
}

/// `/customer-portal/orders` gives `CustomerPortalOrders`.
pub fn type_name(path: &str) -> String {
    crate::db::camel_case(&path.replace(['/', '-'], "_"))
}
