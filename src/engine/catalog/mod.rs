//! The first stage: the routes that the database declares, as `fence.catalog()` describes them.

mod field;
mod function;
mod kind;
mod link;
mod offer;
mod order;
pub mod reader;
mod resource;
mod route;
pub mod screen;
mod shape;
pub mod uploaded;

use anyhow::Context;
use serde::Deserialize;
use serde::de::DeserializeOwned;

pub use field::{Field, Purpose};
pub use function::Function;
pub use kind::{Bigints, Kind};
pub use link::{Hop, Label};
pub use order::{Order, Source, Term};
use reader::Reader;
pub use resource::{Narrowing, Resource};
pub use route::{Operation, Route};
pub use shape::{Encoding, Shape};

#[derive(Debug)]
pub struct Catalog {
    /// Both are in the order of their paths.
    pub resources: Vec<Resource>,
    pub functions: Vec<Function>,
    pub constraints: Vec<Constraint>,
    pub annotations: Vec<Annotation>,
}

#[derive(Debug, Deserialize)]
pub struct Audience {
    pub name: String,
    pub kind: String,
    pub read_role: String,
    pub write_role: String,
}

/// The route that an error is about.
#[derive(Debug)]
pub struct RouteName {
    pub path: String,
}

impl std::fmt::Display for RouteName {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(formatter, "route {}", self.path)
    }
}

#[derive(Debug, Deserialize)]
pub struct Constraint {
    pub schema: String,
    pub table: String,
    pub name: String,
    /// Its comment, which is what a client is told.
    pub message: Option<String>,
    /// The expression of a check on one column.
    pub rule: Option<String>,
    pub columns: Vec<String>,
}

/// What a module adds to the OpenAPI document, or to the workspace.
#[derive(Debug, Deserialize)]
pub struct Annotation {
    /// `example`, `schema`, `field`, `screen` or `picker`.
    pub kind: String,
    /// A route's path, or a schema's name.
    pub target: String,
    pub field: String,
    pub value: serde_json::Value,
}

#[derive(Deserialize)]
struct Description {
    resources: Vec<serde_json::Value>,
    functions: Vec<serde_json::Value>,
    constraints: Vec<Constraint>,
    #[serde(default)]
    annotations: Vec<Annotation>,
    #[serde(default)]
    references: Vec<link::Reference>,
    #[serde(default)]
    labels: Vec<link::LabelFunction>,
}

impl Catalog {
    /// Fails, naming the route, on anything that the engine could not serve.
    pub fn parse(json: &str, readers: &[Reader]) -> anyhow::Result<Self> {
        fn route<T: DeserializeOwned>(described: &serde_json::Value) -> anyhow::Result<T> {
            T::deserialize(described)
                .with_context(|| RouteName { path: described["path"].as_str().unwrap_or_default().into() })
        }
        let description: Description = serde_json::from_str(json)?;
        let mut catalog = Self {
            resources: description.resources.iter().map(route).collect::<anyhow::Result<_>>()?,
            functions: description.functions.iter().map(route).collect::<anyhow::Result<_>>()?,
            constraints: description.constraints,
            annotations: description.annotations,
        };
        for resource in &mut catalog.resources {
            resource.complete().with_context(|| RouteName { path: resource.path.clone() })?;
            let is_replaced = catalog.functions.iter().any(|own| own.method == "POST" && own.path == resource.path);
            resource.can_import = resource.can_write(Purpose::Create) && resource.chunks.is_none() && !is_replaced;
        }
        for function in &mut catalog.functions {
            function.complete(&catalog.resources, readers);
        }
        for function in &catalog.functions {
            function.validate(&catalog).with_context(|| RouteName { path: function.path.clone() })?;
        }
        catalog.link(&description.references, &description.labels);
        for place in 0..catalog.resources.len() {
            let resource = &catalog.resources[place];
            Order::parse(&catalog, resource, None).with_context(|| RouteName { path: resource.path.clone() })?;
            catalog.resources[place].offers = catalog.offers(resource);
        }
        catalog.validate_screens()?;
        Ok(catalog)
    }

    pub fn resource(&self, path: &str) -> Option<&Resource> {
        self.resources.iter().find(|resource| resource.path == path)
    }
}
