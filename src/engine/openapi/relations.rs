//! What `expand` and `allowed` may add to a record's schema.

use serde_json::{Map, Value, json};

use super::type_name;
use crate::engine::catalog::{Catalog, Resource};
use crate::engine::request::MAX_CHILDREN;

/// Schemas that refer to each other freeze Swagger UI. So a record's relations lead to schemas named `…Nested`, and
/// theirs to ones named `…Leaf`, which have none. Call it once the records' own schemas are final.
pub fn add_relations(catalog: &Catalog, document: &mut Value) {
    let schemas = &mut document["components"]["schemas"];
    for resource in &catalog.resources {
        let name = type_name(&resource.path);
        extend(&mut schemas[&name], own_additions(resource));
        if catalog.resources.iter().flat_map(|from| catalog.hops(from)).any(|hop| hop.to.path == resource.path) {
            schemas[format!("{name}Leaf")] = schemas[&name].clone();
            let further = json!({"type": "object", "properties": related(catalog, resource, "Leaf")});
            schemas[format!("{name}Nested")] = json!({"allOf": [reference(resource, "Leaf"), further]});
        }
        extend(&mut schemas[&name], related(catalog, resource, "Nested"));
    }
}

fn extend(schema: &mut Value, properties: Map<String, Value>) {
    for (name, property) in properties {
        schema["properties"][name] = property;
    }
}

fn reference(resource: &Resource, level: &str) -> Value {
    json!({"$ref": format!("#/components/schemas/{}{level}", type_name(&resource.path))})
}

fn related(catalog: &Catalog, resource: &Resource, level: &str) -> Map<String, Value> {
    let mut properties = Map::new();
    for hop in catalog.hops(resource) {
        let schema = if hop.link.is_to_many {
            let meaning = format!("With expand: the first {MAX_CHILDREN} that the caller may see.");
            json!({"type": "array", "items": reference(hop.to, level), "nullable": true, "description": meaning})
        } else {
            let meaning = "With expand. Null if there is none, or the caller may not see it.";
            json!({"type": "object", "allOf": [reference(hop.to, level)], "nullable": true, "description": meaning})
        };
        properties.insert(hop.link.name.clone(), schema);
    }
    if catalog.hops(resource).any(|hop| hop.link.is_to_many) {
        let meaning = "The expanded children of which there are more than are shown.";
        let schema = json!({"type": "array", "items": {"type": "string"}, "description": meaning});
        properties.insert(resource.free_name("truncated"), schema);
    }
    properties
}

/// Its labels, and what is allowed.
fn own_additions(resource: &Resource) -> Map<String, Value> {
    let label = json!({"type": "string", "nullable": true, "description": "With expand: a parent's label alone."});
    let labels = resource.labels.iter().map(|own| (own.field.name.clone(), label.clone()));
    let mut items = json!({"type": "string"});
    if !resource.offers.is_empty() {
        items["enum"] = resource.offers.iter().map(|offer| &*offer.name).collect();
    }
    let meaning = "With allowed=true: the verbs and actions that the caller could use on it now.";
    let allowed = json!({"type": "array", "items": items, "description": meaning});
    labels.chain([(resource.free_name("allowed"), allowed)]).collect()
}
