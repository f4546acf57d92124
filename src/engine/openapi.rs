//! The OpenAPI operations and schemas of the catalog's routes.

use serde_json::{Map, Value, json};

use super::catalog::{Catalog, Field, Function, Kind, Operation, Purpose, Resource, Route, reader};
use super::request::{MAX_FILE_BYTES, MAX_ROWS, RESERVED_PARAMETERS};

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
}

fn operation(catalog: &Catalog, route: &Route) -> Value {
    let audience = route.operation.audience();
    let permissions = route.operation.permissions();
    let mut operation = match route.operation {
        Operation::List(resource) => list(resource),
        Operation::Read(resource) => json!({
            "summary": format!("Read one {}", noun(resource)),
            "parameters": [key_parameter(&resource.key()), header("If-None-Match", "An ETag that the client has.")],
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
    operation["operationId"] =
        json!(format!("{}{}", route.method.to_lowercase(), type_name(&route.path.replace("{id}", "by-id"))));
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
        | Operation::Read(resource)
        | Operation::Create(resource)
        | Operation::Update(resource) => has_one(resource),
        Operation::Download(_) | Operation::Delete(_) => false,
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

fn list(resource: &Resource) -> Value {
    let query = |name: &str, meaning: &str, schema: Value| json!({"name": name, "in": "query", "description": meaning, "schema": schema});
    let text = || json!({"type": "string"});
    let searched: Vec<_> = resource.searched().map(|field| field.name.as_str()).collect();
    let mut parameters = vec![
        query(
            "limit",
            "Rows in a page.",
            json!({"type": "integer", "minimum": 1, "maximum": MAX_ROWS, "default": resource.page_size}),
        ),
        query("cursor", "From the Link header of the page before.", text()),
        query("sort", "Fields with commas between them. A leading minus descends.", text()),
        query("q", &format!("Words to find in: {}.", searched.join(", ")), text()),
        query("count", "Adds X-Total-Count.", json!({"type": "boolean"})),
    ];
    for field in resource.readable().filter(|field| field.kind.is_comparable() && field.column != "org_id") {
        let (name, schema) = (&field.name, field.kind.schema());
        let equals = if RESERVED_PARAMETERS.contains(&name.as_str()) { format!("{name}[eq]") } else { name.clone() };
        parameters.push(query(&equals, "Equals.", schema.clone()));
        match field.kind {
            Kind::Choice(_) | Kind::Uuid => {
                parameters.push(query(&format!("{name}[in]"), "Any of these, with commas between them.", text()))
            }
            Kind::Integer { .. }
            | Kind::Float
            | Kind::Decimal { .. }
            | Kind::Date
            | Kind::Instant
            | Kind::LocalDateTime => {
                parameters.push(query(&format!("{name}[gte]"), "At least.", schema.clone()));
                parameters.push(query(&format!("{name}[lte]"), "At most.", schema));
            }
            _ => {}
        }
    }
    json!({
        "summary": format!("List each {}", noun(resource)),
        "parameters": parameters,
        "responses": {"200": {
            "description": "A page as JSON, or every row as CSV. Each filter also takes [ne], [gt], [gte], [lt], [lte], [in] and [null].",
            "headers": {
                "Link": {"description": "The next page, as rel=\"next\".", "schema": text()},
                "X-Total-Count": {"schema": {"type": "integer"}},
            },
            "content": {
                "application/json": {"schema": {"type": "array", "items": reference(resource)}},
                "text/csv": {"schema": text()},
            },
        }},
    })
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

fn record_schema<'a>(fields: impl Iterator<Item = &'a Field>) -> Value {
    let properties: Map<_, _> =
        fields.map(|field| (field.name.clone(), field_schema(field, !field.rules.not_null))).collect();
    json!({"type": "object", "required": properties.keys().collect::<Vec<_>>(), "properties": properties})
}

fn request_body(fields: &[Field], purpose: Purpose) -> Value {
    let writable = fields.iter().filter(|field| field.is_writable(purpose));
    let properties: Map<_, _> =
        writable.map(|field| (field.name.clone(), field_schema(field, field.is_nullable(purpose)))).collect();
    let required: Vec<_> = fields.iter().filter(|field| field.is_required(purpose)).map(|field| &field.name).collect();
    let mut schema = json!({"type": "object", "properties": properties});
    if !required.is_empty() {
        schema["required"] = json!(required);
    }
    json!({"required": !required.is_empty(), "content": {"application/json": {"schema": schema}}})
}

fn upload_body(resource: &Resource) -> Value {
    let mut schema = request_body(&resource.columns, Purpose::Create)["content"]["application/json"]["schema"].take();
    // The `file` part carries the file's name, so it is required in place of `fileName`.
    let required = resource.columns.iter().filter(|field| field.is_required(Purpose::Create));
    schema["required"] = required.map(|field| if field.name == "fileName" { "file" } else { &field.name }).collect();
    schema["properties"]["file"] = binary();
    let description = format!(
        "A file of at most {} MiB. Or send the bytes alone, with the fields in the query string.",
        MAX_FILE_BYTES >> 20
    );
    json!({"description": description, "required": true, "content": {"multipart/form-data": {"schema": schema}}})
}

fn binary() -> Value {
    json!({"type": "string", "format": "binary"})
}

fn field_schema(field: &Field, is_nullable: bool) -> Value {
    let mut schema = field.kind.schema();
    if is_nullable && field.kind != Kind::Json {
        schema["nullable"] = json!(true);
        if let Some(choices) = schema.get_mut("enum").and_then(Value::as_array_mut) {
            choices.push(Value::Null);
        }
    }
    if let Some(comment) = &field.rules.comment {
        schema["description"] = json!(comment);
    }
    schema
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

impl Kind {
    fn schema(&self) -> Value {
        let formatted = |format| json!({"type": "string", "format": format});
        match self {
            Self::Integer { bits: 16 } => json!({"type": "integer", "minimum": i16::MIN, "maximum": i16::MAX}),
            Self::Integer { bits } => json!({"type": "integer", "format": format!("int{bits}")}),
            Self::Float => json!({"type": "number"}),
            Self::Decimal { digits, .. } => {
                let example = match digits.map_or((4, 2), |(all, scale)| (all - scale, scale)) {
                    (0, _) => "0.5",
                    (_, 0) => "4",
                    (_, 1) => "4.5",
                    (1..4, _) => "4.25",
                    _ => "1250.00",
                };
                json!({"type": "string", "pattern": "^-?[0-9]+(\\.[0-9]+)?$", "example": example})
            }
            Self::Text { max_length: Some(max_length) } => json!({"type": "string", "maxLength": max_length}),
            Self::Text { max_length: None } | Self::Opaque | Self::Other { .. } | Self::Time | Self::LocalDateTime => {
                json!({"type": "string"})
            }
            Self::Bytes => formatted("byte"),
            Self::Choice(labels) => json!({"type": "string", "enum": labels}),
            Self::Boolean => json!({"type": "boolean"}),
            Self::Uuid => formatted("uuid"),
            Self::Date => formatted("date"),
            Self::Instant => formatted("date-time"),
            Self::Json => json!({}),
            Self::Array(element) => json!({"type": "array", "items": element.schema()}),
        }
    }
}
