//! The schemas of values, records and bodies.

use serde_json::{Map, Value, json};

use crate::engine::catalog::{Field, Kind, Purpose, Resource};
use crate::engine::request::MAX_FILE_BYTES;

pub fn record_schema<'a>(fields: impl Iterator<Item = &'a Field>) -> Value {
    let properties: Map<_, _> =
        fields.map(|field| (field.name.clone(), field_schema(field, !field.rules.not_null))).collect();
    json!({"type": "object", "required": properties.keys().collect::<Vec<_>>(), "properties": properties})
}

pub fn request_body(fields: &[Field], purpose: Purpose) -> Value {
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

pub fn upload_body(resource: &Resource) -> Value {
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

pub fn binary() -> Value {
    json!({"type": "string", "format": "binary"})
}

pub fn field_schema(field: &Field, is_nullable: bool) -> Value {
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

impl Kind {
    pub(super) fn schema(&self) -> Value {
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
