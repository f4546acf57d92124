//! The org switcher, and one org as its member sees it.

use poem::http::{Method, StatusCode};
use serde_json::{Value, json};
use uuid::Uuid;

use super::admin::{self, Sent};
use super::form::Form;
use super::page::{Kind, Link, Outcome, Page, Section, display_text, items};
use super::request::PageRequest;
use super::table::{Row, Table};
use super::workspace::{self, Workspace};
use crate::error::{Problem, Result};
use crate::web::readable;

pub async fn switcher(request: &mut PageRequest<'_>) -> Result<Outcome> {
    let restore = format!("/orgs/{}/restore", request.id());
    if request.is_post() && request.send(Method::POST, &restore, Value::Null).await.is_some() {
        return Ok(request.saved());
    }
    let links = Vec::from_iter(
        (request.me["isSuperAdmin"] == true).then(|| Link::new("Every org on the platform", "/super-admin")),
    );
    let section = Section { links, ..memberships(request, "") };
    Ok(Page::new("Your orgs", "", [section].into_iter().chain(blocked(&request.me)).collect()).into())
}

pub fn memberships(request: &PageRequest, title: &str) -> Section {
    let rows = request.memberships().iter().map(|membership| {
        let path = format!("/org/{}", display_text(&membership["orgSlug"]));
        let admin = (membership["isOrgAdmin"] == true).then(|| Link::new("Admin", &format!("{path}/admin")));
        let links = [Link::new("Open", &path)].into_iter().chain(admin).collect();
        let row = Row::of(membership, &["orgName"], Vec::new()).and(standing(membership)).and(roles(membership));
        Row { links, ..row.leading_to(path) }
    });
    Section::new(title, Table::new(&["Org", "You are", "Roles"]).with(rows), Vec::new())
}

/// Such as "Staff", or an audience with the member's company.
fn standing(membership: &Value) -> String {
    let audience = readable::words(&display_text(&membership["audience"]));
    membership["partyName"].as_str().map_or(audience.clone(), |party| format!("{audience}, with {party}"))
}

fn roles(membership: &Value) -> String {
    items(&membership["roles"]).iter().map(|role| readable::words(&display_text(role))).collect::<Vec<_>>().join(", ")
}

/// The orgs that the user belongs to and cannot reach, if there are any.
pub fn blocked(me: &Value) -> Option<Section> {
    let rows = me["blockedMemberships"].as_array().filter(|all| !all.is_empty())?.iter().map(|blocked| {
        let restore = Form::on(&json!({"id": blocked["orgId"]}), "restore-org", "Restore");
        Row::of(blocked, &["orgName", "detail"], Vec::from_iter((blocked["mayRestore"] == true).then_some(restore)))
    });
    Some(Section::new("Orgs that you cannot reach now", Table::new(&["Org", "Why"]).with(rows), Vec::new()))
}

pub async fn one(request: &mut PageRequest<'_>, org: Uuid, rest: &[&str]) -> Result<Outcome> {
    let id = org.to_string();
    request.caller = request.caller.in_org(&id);
    request.membership = request.memberships().iter().find(|own| own["orgId"] == id).cloned().unwrap_or_default();
    let (name, slug) = match &request.membership {
        Value::Null => request
            .get(&format!("/platform/orgs/{id}"))
            .await
            .map(|org| (display_text(&org["name"]), display_text(&org["slug"])))?,
        own => (display_text(&own["orgName"]), display_text(&own["orgSlug"])),
    };
    (request.frame.name, request.frame.path) = (name, format!("/org/{slug}"));
    let of_modules = &request.portal.additions.screens;
    let outcome = match rest {
        [] => Box::pin(overview(request, &slug)).await,
        ["access"] => admin::own_access(request).await.map(Outcome::from),
        ["admin", tab @ ..] => Box::pin(admin::page(request, &id, tab)).await,
        ["app", path @ ..] => Box::pin(workspace::page(request, path)).await,
        [segment, path @ ..] => match of_modules.iter().find(|own| own.segment == *segment) {
            Some(_) if request.membership.is_null() => {
                Err(Problem::new(StatusCode::FORBIDDEN, "not_a_member", "These screens are for the org's own members."))
            }
            Some(own) => own.screens.open(request, path).await,
            None => Err(super::not_found()),
        },
    };
    let way_on = Link::new("Go to the overview", request.org_path());
    let outcome = outcome.unwrap_or_else(|problem| Page::problem(&problem, way_on).into());
    if matches!(outcome.0, Kind::Page(_)) {
        request.complete_frame().await;
    }
    Ok(outcome)
}

async fn overview(request: &mut PageRequest<'_>, slug: &str) -> Result<Outcome> {
    if let Sent::Done(outcome) = admin::submit(request).await? {
        return Ok(outcome);
    }
    if !request.parameter("team").is_empty() {
        return Ok(admin::team(request, Link::new("Overview", request.org_path())).await?.into());
    }
    let name = request.frame.name.clone();
    if request.membership.is_null() {
        return Ok(
            Page::new(name, "You are here as a super admin, and see none of its business records.", Vec::new()).into()
        );
    }
    let mut buttons = Vec::new();
    for link in &request.portal.additions.links {
        if request.list(&link.list.replace("{org}", slug)).await.is_ok_and(|list| !list.is_empty()) {
            buttons.push(Link::new(link.label, &link.path.replace("{org}", slug)));
        }
    }
    let membership = &request.membership;
    let export = format!("/api/v1/export?org={}", display_text(&membership["orgId"]));
    let facts = [("You are", standing(membership)), ("Roles", roles(membership))];
    let access = Section {
        links: vec![
            Link::new("See what you may do", &format!("{}/access", request.org_path())),
            Link::new("Download all that you can see, as a zip", &export),
        ],
        ..Section::new("Your access", None, Vec::new()).facts(facts.into_iter().filter(|(_, value)| !value.is_empty()))
    };
    let mut sections = Workspace::of(request).cards(request).await;
    sections.extend(admin::own_teams(request).await?.into_iter().chain([access]));
    Ok(Page { is_grid: true, ..Page::new(name, "", sections).buttons(buttons) }.into())
}
