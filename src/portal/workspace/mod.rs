//! Screens for every resource of the catalog. What they offer is a hint, and the API refuses what may not be done.

mod action;
mod filters;
mod home;
mod import;
mod inputs;
mod list;
mod picker;
mod record;
mod rules;
mod tool;
mod words;

use std::sync::Arc;

use poem::Request;
use serde_json::Value;

use super::page::{Link, Outcome, display_text, items};
use super::request::{PageRequest, escape};
use crate::db::camel_case;
use crate::engine::catalog::{Audience, Catalog, Field, Hop, Resource};
use crate::engine::path_segment;
use crate::error::{Problem, Result};
use crate::identity::guard::segments;
pub use words::{label_of, noun, shortened, value_cell};

/// The core's resources have screens of their own.
const CORE: &str = "core";

/// The catalog, as one member of an org meets it.
pub struct Workspace {
    pub catalog: Arc<Catalog>,
    /// The path that each resource's own follows.
    root: String,
    audience: String,
    /// None for a super admin.
    permissions: Option<Vec<String>>,
}

/// A resource or a function that has a place in the menu.
struct Entry<'a> {
    module: &'a str,
    path: &'a str,
    title: String,
    position: i32,
}

pub async fn page(request: &mut PageRequest<'_>, path: &[&str]) -> Result<Outcome> {
    let workspace = Workspace::of(request);
    let Some((_, parent)) = path.split_last() else {
        let page = super::Page::new("Workspace", "", workspace.cards(request).await);
        return Ok(super::Page { is_grid: true, ..page }.into());
    };
    let [whole, parent] = [path, parent].map(|segments| format!("/{}", segments.join("/")));
    let find = |path: &str| workspace.catalog.resource(path).filter(|resource| is_for_members(&resource.audience));
    if let Some(resource) = find(&whole) {
        return match request.parameter("_id").to_owned() {
            id if id.is_empty() => workspace.list_page(request, resource).await,
            id if id.contains(['/', '?', '#']) => Err(Problem::unseen()),
            id => workspace.record_page(request, resource, &id).await,
        };
    } else if workspace.tools().any(|function| function.path == whole) {
        return workspace.tool_page(request, &whole).await;
    }
    // The parts of a key are escaped one by one, so it is taken as it came.
    let id = request.path.trim_end_matches('/').rsplit('/').next().unwrap_or_default().to_owned();
    workspace.record_page(request, find(&parent).ok_or_else(super::not_found)?, &id).await
}

fn is_for_members(audience: &Audience) -> bool {
    matches!(&*audience.kind, "staff" | "party" | "member")
}

impl Workspace {
    pub fn of(request: &PageRequest) -> Self {
        let held = items(&request.membership["permissions"]).iter().map(display_text).collect();
        Self {
            catalog: request.portal.api.catalog(),
            root: format!("{}/app", request.org_path()),
            audience: display_text(&request.membership["audience"]),
            permissions: (!request.membership.is_null()).then_some(held),
        }
    }

    fn admits(&self, audience: &Audience, needed: &[String]) -> bool {
        self.permissions.as_ref().is_some_and(|held| {
            (audience.name == self.audience || audience.kind == "member")
                && (needed.is_empty() || needed.iter().any(|key| held.contains(key)))
        })
    }

    pub fn reads(&self, resource: &Resource) -> bool {
        let is_overseen = self.permissions.is_none() && resource.module == CORE && is_for_members(&resource.audience);
        resource.can_read() && (is_overseen || self.admits(&resource.audience, &resource.permissions.read))
    }

    fn entries(&self) -> Vec<Entry<'_>> {
        let resources = self.catalog.resources.iter().filter(|resource| self.reads(resource));
        let tools = self.tools().filter(|function| self.owner_of(function).is_none());
        let mut routes: Vec<_> = resources.map(|resource| (&*resource.module, &*resource.path)).collect();
        routes.extend(tools.map(|function| (&*function.module, &*function.path)));
        routes.dedup();
        let entries = routes.into_iter().filter(|(module, _)| *module != CORE).filter_map(|(module, path)| {
            let screen = self.catalog.screen(path);
            let position = screen.menu_position.unwrap_or(i32::MAX);
            (!screen.is_hidden).then(|| Entry { module, path, title: self.title(path), position })
        });
        let mut entries: Vec<_> = entries.collect();
        entries.sort_by(|a, b| (a.module, a.position, &a.title).cmp(&(b.module, b.position, &b.title)));
        entries
    }

    /// Each link, with its module.
    pub fn menu(&self) -> Vec<(String, Link)> {
        let link = |entry: &Entry| (entry.module.to_owned(), Link::new(&entry.title, &self.address(entry.path)));
        self.entries().iter().map(link).collect()
    }

    /// The path and the title of each list in the menu.
    pub fn lists(&self) -> Vec<(String, String)> {
        let lists = self.entries().into_iter().filter(|entry| self.catalog.resource(entry.path).is_some());
        lists.map(|entry| (entry.path.to_owned(), entry.title)).collect()
    }

    fn address(&self, path: &str) -> String {
        format!("{}{path}", self.root)
    }

    /// `id` is as the API's path has it. One that the guard would not let through in a path goes in the query.
    fn address_by_id(&self, resource: &Resource, id: &str) -> String {
        let path = format!("{}/{id}", resource.path);
        match segments(&path).is_ok_and(|_| !id.is_empty()) && self.catalog.resource(&path).is_none() {
            true => self.address(&path),
            false => format!("{}?_id={}", self.address(&resource.path), escape(id)),
        }
    }

    fn address_of(&self, resource: &Resource, record: &Value) -> String {
        let parts: Vec<_> = resource.key().iter().map(|part| inputs::raw_text(&record[&part.name])).collect();
        self.address_by_id(resource, &path_segment(parts.iter().map(String::as_str)))
    }

    /// The way from a field to the parent that it names, with the parent's field that it equals.
    fn parent_of<'a>(&'a self, resource: &'a Resource, field: &Field) -> Option<(Hop<'a>, &'a Field)> {
        self.catalog.hops(resource).filter(|hop| !hop.link.is_to_many).find_map(|hop| {
            let (own, other) = naming_pair(resource, hop)?;
            (own.column == field.column).then_some((hop, other))
        })
    }

    /// The resource whose records a field names, and the field there that it holds. Without a foreign key, such as for
    /// an argument, it goes by the field's name.
    pub fn target_of<'a>(&'a self, from: Option<&'a Resource>, name: &str) -> Option<(&'a Resource, &'a Field)> {
        if let Some((hop, field)) = from.and_then(|resource| self.parent_of(resource, resource.field(name)?)) {
            return self.reads(hop.to).then_some((hop.to, field));
        }
        let entity = name.strip_suffix("Id").or(name.strip_suffix("Ids"))?;
        let is_near = |it: &&Resource| it.module == CORE || from.is_none_or(|from| from.module == it.module);
        let resource = self.resource_of(entity, from).filter(is_near)?;
        let [key] = resource.key()[..] else { return None };
        Some((resource, key))
    }

    /// The caller's route to an entity's records. Its own module's comes first, and then one that takes writes.
    pub fn resource_of(&self, entity: &str, near: Option<&Resource>) -> Option<&Resource> {
        let is_entity =
            |it: &&Resource| it.entity == entity || camel_case(&words::noun(it).replace(' ', "_")) == entity;
        let candidates = self.catalog.resources.iter().filter(is_entity).filter(|resource| self.reads(resource));
        candidates.min_by_key(|it| {
            let is_near = near.is_some_and(|near| near.module == it.module);
            (it.entity != entity && !is_near, !is_near, it.relation != it.base, !it.can_delete(), it.path.len())
        })
    }

    /// Passes a download or an export on, unread.
    async fn pass_on(&self, request: &PageRequest<'_>, target: &str, accept: &str) -> Result<Outcome> {
        let http = Request::builder().header("accept", accept);
        let response = request.portal.api.forward(&request.caller, http, target, ().into()).await;
        Ok(response.map_err(|rejection| rejection.problem)?.into())
    }
}

/// Of a link's columns, those that say which record is meant. The others, such as the org, only confine it.
fn naming_pair<'a>(from: &Resource, hop: Hop<'a>) -> Option<(&'a Field, &'a Field)> {
    let pairs = || hop.link.columns.iter().filter(|(own, _)| own.column != from.org_column);
    let pair = pairs().find(|(_, other)| hop.to.is_whole_key(&other.column)).or_else(|| pairs().next_back());
    pair.map(|(own, other)| (own, other))
}
