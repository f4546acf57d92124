//! The access matrix: what each of an audience's roles opens.

use serde_json::Value;

use super::permissions::{audiences, catalogue, grouped_rows, suits};
use crate::engine::catalog::Resource;
use crate::error::Result;
use crate::portal::page::{Link, Page, Section, display_text, items};
use crate::portal::request::PageRequest;
use crate::portal::table::{Cell, Row, Table};
use crate::portal::workspace::Workspace;
use crate::web::readable;

pub async fn matrix(request: &PageRequest<'_>) -> Result<Page> {
    let (roles, catalogue) = (request.list("/roles?limit=1000").await?, catalogue(request).await?);
    let all = audiences(&roles);
    let audience =
        all.iter().find(|it| *it == request.parameter("audience")).or(all.first()).cloned().unwrap_or_default();
    let tab = |own: &Value| {
        let name = display_text(own);
        Link::new(&readable::words(&name), &request.here(&[("audience", &name)])).primary(*own == audience)
    };
    let roles: Vec<_> = roles.iter().filter(|role| role["audience"] == audience).collect();
    let table = |first: &str, rows: Vec<Row>| {
        let names = roles.iter().map(|role| role["displayName"].as_str().unwrap_or_default());
        Table { is_matrix: true, ..Table::new(&[first].into_iter().chain(names).collect::<Vec<_>>()) }.with(rows)
    };

    let workspace = Workspace::of(request);
    let is_own = |resource: &&Resource| audience == *resource.audience.name && resource.module != "core";
    let mut resources: Vec<_> = workspace.catalog.resources.iter().filter(is_own).collect();
    resources.sort_by_key(|resource| &resource.module);
    let mut by_resource = Vec::new();
    for module in resources.chunk_by(|a, b| a.module == b.module) {
        by_resource.push(Row::group(&readable::words(&module[0].module)));
        by_resource.extend(module.iter().map(|resource| {
            let cells = roles.iter().map(|role| verbs(&workspace, resource, role).into());
            Row::new([Cell::from(workspace.title(&resource.path))].into_iter().chain(cells))
        }));
    }
    let by_permission = grouped_rows(catalogue.iter().filter(|it| suits(it, &audience)), |permission| {
        let holds = |role: &&Value| items(&role["permissions"]).contains(&permission["key"]);
        roles.iter().map(|role| if holds(role) { "Yes" } else { "" }.into()).collect()
    });
    let lead = "What each role opens by itself. A member may also hold permissions directly, and acts only on the \
                records that are theirs to see.";
    let sections = vec![
        Section::new("Records", table("List", by_resource), Vec::new())
            .text("“All” is to see, add, change and delete."),
        Section::new("Permissions", table("Permission", by_permission), Vec::new()),
    ];
    Ok(Page::new("Access matrix", lead, sections).tabs(all.iter().map(tab).collect()))
}

/// Such as "See, add".
fn verbs(workspace: &Workspace, resource: &Resource, role: &Value) -> String {
    let routes = [("see", "GET", ""), ("add", "POST", ""), ("change", "PATCH", "/{id}"), ("delete", "DELETE", "/{id}")];
    let open = routes.into_iter().filter(|(_, method, rest)| {
        workspace.catalog.find(method, &format!("{}{rest}", resource.path)).is_ok_and(|(operation, _)| {
            let needed = operation.permissions();
            needed.is_empty() || needed.iter().any(|key| items(&role["permissions"]).iter().any(|held| held == key))
        })
    });
    let open: Vec<_> = open.map(|(verb, ..)| verb).collect();
    if open.len() == routes.len() { "All".to_owned() } else { readable::words(&open.join(", ")) }
}
