//! Puts what modules declared with `fence.declare_example` and its kin into the OpenAPI document.

use serde_json::Value;

use super::examples::body_of;
use crate::engine::{Catalog, openapi};

/// The document's paths are still relative to the API's base.
pub fn apply(catalog: &Catalog, document: &mut Value) {
    for annotation in catalog.annotations.iter().filter(|annotation| annotation.kind == "schema") {
        document["components"]["schemas"][&annotation.target] = annotation.value.clone();
    }
    for annotation in &catalog.annotations {
        let (target, resource) = (&annotation.target, catalog.resource(&annotation.target));
        let mut places = vec![(target.clone(), "post"), (target.clone(), "put")];
        if annotation.kind == "field" {
            let name = resource.map_or(target.clone(), |resource| openapi::type_name(&resource.path));
            describe(document["components"]["schemas"].get_mut(name), &annotation.field, &annotation.value);
            places
                .extend(resource.iter().flat_map(|_| ["patch", "put"].map(|verb| (format!("{target}/{{id}}"), verb))));
        }
        for (path, method) in places {
            let operation = document["paths"].get_mut(path).and_then(|methods| methods.get_mut(method));
            match (operation.and_then(body_of), &*annotation.kind) {
                (Some(body), "example") => body["example"] = annotation.value.clone(),
                (Some(body), _) => describe(body.get_mut("schema"), &annotation.field, &annotation.value),
                (None, _) => {}
            }
        }
    }
}

fn describe(record: Option<&mut Value>, field: &str, addition: &Value) {
    if let Some(Value::Object(schema)) = record.and_then(|record| record.get_mut("properties")?.get_mut(field)) {
        schema.extend(addition.as_object().cloned().unwrap_or_default());
    }
}
