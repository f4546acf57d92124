//! Gives each request an example that works. A viewer would otherwise fill in every field with a word such as
//! "string", and every filter that has an example.

use serde_json::{Map, Value, json};

/// Text by the end of a field's name, in lower case.
const WORDS: [(&str, &str); 5] = [
    ("newemail", "ann.lee@example.com"),
    ("email", "ann@example.com"),
    ("password", "a long enough password"),
    ("url", "https://example.com/"),
    ("color", "#1f6feb"),
];

/// The JSON of an operation's request body.
pub fn body_of(operation: &mut Value) -> Option<&mut Value> {
    operation.pointer_mut("/requestBody/content/application~1json").filter(|body| body["schema"]["format"] != "binary")
}

/// `schemas` are the document's components.
pub fn complete(operation: &mut Value, schemas: &Value) {
    for parameter in operation.get_mut("parameters").and_then(Value::as_array_mut).into_iter().flatten() {
        if parameter["required"] != true {
            parameter["schema"].as_object_mut().and_then(|schema| schema.shift_remove("example"));
        }
    }
    if let Some(body) = body_of(operation).filter(|body| body.get("example").is_none()) {
        body["example"] = of_body(resolve(&body["schema"], schemas), schemas);
    }
    // A form has no example as a whole, and a viewer leaves out only a field whose own is empty.
    if let Some(form) = operation.pointer_mut("/requestBody/content/multipart~1form-data/schema") {
        let required = form["required"].as_array().cloned().unwrap_or_default();
        for (name, schema) in form["properties"].as_object_mut().into_iter().flatten() {
            if schema["format"] != "binary" && schema["enum"].is_null() && schema["type"] != "boolean" {
                schema["example"] = if required.contains(&json!(name)) { of(name, schema, schemas) } else { json!("") };
            }
        }
    }
}

/// The required fields, or else the first that takes any text.
fn of_body(schema: &Value, schemas: &Value) -> Value {
    let mut body = of("", schema, schemas);
    let is_text = |schema: &Value| {
        schema["type"] == "string" && ["format", "enum", "pattern"].iter().all(|rule| schema[rule].is_null())
    };
    let first = schema["properties"].as_object().and_then(|fields| fields.iter().find(|(_, schema)| is_text(schema)));
    if let Some((name, schema)) = first.filter(|_| body == json!({})) {
        body[name] = of(name, schema, schemas);
    }
    body
}

fn of(name: &str, schema: &Value, schemas: &Value) -> Value {
    let schema = resolve(schema, schemas);
    match (schema["type"].as_str(), schema["format"].as_str()) {
        _ if !schema["example"].is_null() => schema["example"].clone(),
        _ if schema["enum"].is_array() => schema["enum"][0].clone(),
        (Some("array"), _) => json!([]),
        (Some("integer" | "number"), _) => json!(1),
        (Some("boolean"), _) => json!(true),
        (_, Some("uuid")) => json!(uuid::Uuid::nil()),
        (_, Some("date")) => json!("2099-01-31"),
        (_, Some("date-time")) => json!("2099-01-31T12:00:00Z"),
        (_, Some("byte")) => json!("AA=="),
        (Some("string"), _) => {
            let word =
                WORDS.iter().find(|(end, _)| name.to_lowercase().ends_with(end)).map_or("example", |found| found.1);
            json!(word.get(..schema["maxLength"].as_u64().map_or(usize::MAX, |most| most as usize)).unwrap_or(word))
        }
        _ => {
            let required = schema["required"].as_array().into_iter().flatten().filter_map(Value::as_str);
            // Without the components, a schema that requires itself comes to an end.
            let below = if name.is_empty() { schemas } else { &Value::Null };
            let fields = required.map(|name| (name.to_owned(), of(name, &schema["properties"][name], below)));
            fields.collect::<Map<_, _>>().into()
        }
    }
}

fn resolve<'a>(schema: &'a Value, schemas: &'a Value) -> &'a Value {
    schema["$ref"].as_str().and_then(|target| target.rsplit('/').next()).map_or(schema, |name| &schemas[name])
}
