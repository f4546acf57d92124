//! Cuts the OpenAPI document down to one audience's routes.

use std::collections::BTreeSet;

use serde_json::Value;

use crate::error::{Problem, Result};
use crate::web::BASE_PATH;

/// The part of the document that a request asks for.
#[derive(Clone, Default, PartialEq, Eq, Hash, serde::Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Selection {
    pub audience: Option<String>,
    /// Adds the routes by which anyone signs in, manages their account, sends a batch and follows changes.
    #[serde(default)]
    pub sign_in: bool,
}

impl Selection {
    pub fn check<'a>(&self, audiences: impl Iterator<Item = &'a str>) -> Result<()> {
        let known: BTreeSet<_> = audiences.collect();
        if self.audience.as_deref().is_none_or(|audience| known.contains(audience)) {
            return Ok(());
        }
        let fault = format!("must be one of {}", known.into_iter().collect::<Vec<_>>().join(", "));
        Err(Problem::invalid("invalid_parameter", "audience", fault))
    }

    pub fn apply(&self, document: &mut Value) {
        let Some(audience) = &self.audience else { return };
        let Some(paths) = document["paths"].as_object_mut() else { return };
        paths.retain(|path, operations| {
            let area = path.strip_prefix(BASE_PATH).and_then(|path| path.split('/').nth(1));
            let is_added = self.sign_in
                && matches!(area, Some("auth" | "me" | "batch" | "changes" | "webhooks" | "webhook-deliveries"));
            operations.as_object_mut().is_some_and(|operations| {
                operations.retain(|_, operation| is_added || operation["x-audience"] == **audience);
                !operations.is_empty()
            })
        });

        // A schema that is left over would show another audience's fields.
        let mut used = BTreeSet::new();
        let mut pending = vec![&document["paths"], &document["components"]["responses"]];
        while let Some(value) = pending.pop() {
            let name = value["$ref"].as_str().and_then(|target| target.strip_prefix("#/components/schemas/"));
            pending.extend(
                name.filter(|name| used.insert((*name).to_owned()))
                    .map(|name| &document["components"]["schemas"][name]),
            );
            pending.extend(value.as_array().into_iter().flatten());
            pending.extend(value.as_object().into_iter().flat_map(|object| object.values()));
        }
        if let Some(schemas) = document["components"]["schemas"].as_object_mut() {
            schemas.retain(|name, _| used.contains(name));
        }
    }
}
