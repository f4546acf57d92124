//! Finds what a method and a path mean in the catalog.

use super::{Audience, Catalog, Function, Purpose, Resource};

#[derive(Clone, Copy)]
pub enum Operation<'a> {
    List(&'a Resource),
    Read(&'a Resource),
    Download(&'a Resource),
    Create(&'a Resource),
    Update(&'a Resource),
    Delete(&'a Resource),
    Call(&'a Function),
}

pub struct Route<'a> {
    pub method: &'a str,
    /// With `{id}` where a key goes.
    pub path: String,
    pub operation: Operation<'a>,
}

impl<'a> Operation<'a> {
    pub fn audience(self) -> &'a Audience {
        match self {
            Self::List(resource)
            | Self::Read(resource)
            | Self::Download(resource)
            | Self::Create(resource)
            | Self::Update(resource)
            | Self::Delete(resource) => &resource.audience,
            Self::Call(function) => &function.audience,
        }
    }

    /// The resource that the path is about.
    pub fn subject(self, catalog: &'a Catalog) -> Option<&'a Resource> {
        match self {
            Self::List(resource)
            | Self::Read(resource)
            | Self::Download(resource)
            | Self::Create(resource)
            | Self::Update(resource)
            | Self::Delete(resource) => Some(resource),
            Self::Call(function) => catalog.resource(function.path.split("/{id}").next()?),
        }
    }

    pub fn permissions(self) -> &'a [String] {
        match self {
            Self::List(resource) | Self::Read(resource) | Self::Download(resource) => &resource.permissions.read,
            Self::Create(resource) => &resource.permissions.create,
            Self::Update(resource) => &resource.permissions.update,
            Self::Delete(resource) => &resource.permissions.delete,
            Self::Call(function) => &function.permissions,
        }
    }
}

impl Catalog {
    /// Every route. A function takes the place of a resource's own verb on the same path.
    pub fn routes(&self) -> Vec<Route<'_>> {
        let mut routes: Vec<Route> = self.resources.iter().flat_map(routes_of).collect();
        for function in &self.functions {
            routes.retain(|route| (route.method, &route.path) != (&function.method, &function.path));
            routes.push(Route {
                method: &function.method,
                path: function.path.clone(),
                operation: Operation::Call(function),
            });
        }
        routes.sort_by(|a, b| a.path.cmp(&b.path));
        routes
    }

    /// The operation and the `{id}` for a request, or else the methods that its path has.
    pub fn find<'a, 'p>(
        &'a self,
        method: &str,
        path: &'p str,
    ) -> Result<(Operation<'a>, Option<&'p str>), Vec<&'a str>> {
        let method = if method == "HEAD" { "GET" } else { method };
        let functions = self.functions.iter().filter_map(|function| {
            Some((function.method.as_str(), Operation::Call(function), id_in(path, &function.path)?))
        });
        let resources = self.resources.iter().filter(|resource| path.starts_with(&resource.path)).flat_map(routes_of);
        let resources = resources.filter_map(|route| Some((route.method, route.operation, id_in(path, &route.path)?)));
        let mut matches: Vec<_> = functions.chain(resources).collect();
        // A literal path, such as /audit/summary, wins over a match for `{id}`.
        if matches.iter().any(|(_, _, id)| id.is_none()) {
            matches.retain(|(_, _, id)| id.is_none());
        }
        let found = matches.iter().find(|(offered, ..)| *offered == method);
        found
            .map(|(_, operation, id)| (*operation, *id))
            .ok_or_else(|| matches.iter().map(|(method, ..)| *method).collect())
    }
}

fn routes_of(resource: &Resource) -> impl Iterator<Item = Route<'_>> {
    let can_update = resource.can_write(Purpose::Update);
    [
        (resource.can_read(), "GET", "", Operation::List(resource)),
        (resource.can_write(Purpose::Create), "POST", "", Operation::Create(resource)),
        (resource.can_read(), "GET", "/{id}", Operation::Read(resource)),
        (resource.can_read() && resource.chunks.is_some(), "GET", "/{id}/download", Operation::Download(resource)),
        (can_update, "PATCH", "/{id}", Operation::Update(resource)),
        (can_update, "PUT", "/{id}", Operation::Update(resource)),
        (resource.can_delete(), "DELETE", "/{id}", Operation::Delete(resource)),
    ]
    .into_iter()
    .filter(|(is_offered, ..)| *is_offered)
    .map(|(_, method, suffix, operation)| Route { method, path: format!("{}{suffix}", resource.path), operation })
}

/// None if the path does not fit the template. Otherwise its `{id}`, if the template has one.
fn id_in<'p>(path: &'p str, template: &str) -> Option<Option<&'p str>> {
    let Some((before, after)) = template.split_once('{') else {
        return (path == template).then_some(None);
    };
    let id = path.strip_prefix(before)?.strip_suffix(after.strip_prefix("id}")?)?;
    (!id.is_empty() && !id.contains('/')).then_some(Some(id))
}
