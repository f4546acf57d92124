//! Finds what a method and a path mean in the catalog.

use super::{Audience, Catalog, Function, Purpose, Resource};

#[derive(Clone, Copy)]
pub enum Operation<'a> {
    List(&'a Resource),
    Aggregate(&'a Resource),
    Read(&'a Resource),
    Download(&'a Resource),
    Create(&'a Resource),
    Import(&'a Resource),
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
            | Self::Aggregate(resource)
            | Self::Read(resource)
            | Self::Download(resource)
            | Self::Create(resource)
            | Self::Import(resource)
            | Self::Update(resource)
            | Self::Delete(resource) => &resource.audience,
            Self::Call(function) => &function.audience,
        }
    }

    /// The resource that the path is about.
    pub fn subject(self, catalog: &'a Catalog) -> Option<&'a Resource> {
        match self {
            Self::List(resource)
            | Self::Aggregate(resource)
            | Self::Read(resource)
            | Self::Download(resource)
            | Self::Create(resource)
            | Self::Import(resource)
            | Self::Update(resource)
            | Self::Delete(resource) => Some(resource),
            Self::Call(function) => catalog.resource(function.path.split("/{id}").next()?),
        }
    }

    pub fn permissions(self) -> &'a [String] {
        match self {
            Self::List(resource) | Self::Aggregate(resource) | Self::Read(resource) | Self::Download(resource) => {
                &resource.permissions.read
            }
            Self::Create(resource) | Self::Import(resource) => &resource.permissions.create,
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
        let functions = near(&self.functions, path, |function| &function.path).filter_map(|function| {
            Some((function.method.as_str(), Operation::Call(function), id_in(path, &function.path)?))
        });
        let resources = near(&self.resources, path, |resource| &resource.path)
            .filter_map(|resource| Some((resource, path.strip_prefix(&resource.path)?)));
        let resources = resources.flat_map(|(resource, rest)| {
            verbs_of(resource)
                .filter_map(move |(method, suffix, operation)| Some((method, operation, id_in(rest, suffix)?)))
        });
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

/// Of items in the order of their paths, those that start with the same segment as `path`, or with `{id}`.
fn near<'a, T>(items: &'a [T], path: &str, path_of: fn(&T) -> &str) -> impl Iterator<Item = &'a T> {
    let first = path.match_indices(['/', ':']).nth(1).map_or(path, |(end, _)| &path[..end]);
    let (literal, any) = items.split_at(items.partition_point(|item| path_of(item) < "/{"));
    let from = &literal[literal.partition_point(|item| path_of(item) < first)..];
    from[..from.partition_point(|item| path_of(item).starts_with(first))].iter().chain(any)
}

fn routes_of(resource: &Resource) -> impl Iterator<Item = Route<'_>> {
    verbs_of(resource).map(|(method, suffix, operation)| Route {
        method,
        path: resource.path.clone() + suffix,
        operation,
    })
}

/// Each method, with what follows the resource's path.
fn verbs_of(resource: &Resource) -> impl Iterator<Item = (&str, &str, Operation<'_>)> {
    let can_update = resource.can_write(Purpose::Update);
    [
        (resource.can_read(), "GET", "", Operation::List(resource)),
        (resource.can_read(), "GET", ":aggregate", Operation::Aggregate(resource)),
        (resource.can_write(Purpose::Create), "POST", "", Operation::Create(resource)),
        (resource.can_import, "POST", ":import", Operation::Import(resource)),
        (resource.can_read(), "GET", "/{id}", Operation::Read(resource)),
        (resource.can_read() && resource.chunks.is_some(), "GET", "/{id}/download", Operation::Download(resource)),
        (can_update, "PATCH", "/{id}", Operation::Update(resource)),
        (can_update, "PUT", "/{id}", Operation::Update(resource)),
        (resource.can_delete(), "DELETE", "/{id}", Operation::Delete(resource)),
    ]
    .into_iter()
    .filter(|(is_offered, ..)| *is_offered)
    .map(|(_, method, suffix, operation)| (method, suffix, operation))
}

/// None if the path does not fit the template. Otherwise its `{id}`, if the template has one.
fn id_in<'p>(path: &'p str, template: &str) -> Option<Option<&'p str>> {
    let same =
        path.bytes().zip(template.bytes()).take_while(|(given, wanted)| given == wanted && *wanted != b'{').count();
    let Some(after) = template.get(same..)?.strip_prefix("{id}") else {
        return (same == path.len() && same == template.len()).then_some(None);
    };
    let id = path.get(same..)?.strip_suffix(after)?;
    (!id.is_empty() && !id.contains('/')).then_some(Some(id))
}
