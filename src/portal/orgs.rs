//! The org switcher, and one org as its member sees it.

use poem::http::Method;
use serde_json::{Value, json};
use uuid::Uuid;

use super::request::{Outcome, PageRequest};
use super::view::{Field, Form, Link, Page, Row, Section, Table, display_text};
use super::{admin, org_settings};
use crate::error::Result;

pub async fn switcher(request: &mut PageRequest<'_>) -> Result<Outcome> {
    let restore = format!("/orgs/{}/restore", request.id());
    if request.is_post() && request.send(Method::POST, &restore, Value::Null).await.is_some() {
        return Ok(request.saved());
    }
    let rows = request.memberships().iter().map(|membership| {
        let path = format!("/org/{}", display_text(&membership["orgSlug"]));
        let admin = (membership["isOrgAdmin"] == true).then(|| Link::new("Admin", &format!("{path}/admin")));
        Row {
            links: [Link::new("Open", &path)].into_iter().chain(admin).collect(),
            ..Row::of(membership, &["orgName", "audience", "roles"], Vec::new())
        }
    });
    let links = Vec::from_iter(
        (request.me["isSuperAdmin"] == true).then(|| Link::new("Every org on the platform", "/super-admin")),
    );
    let section =
        Section { links, ..Section::new("", Table::new(&["Org", "You are", "Roles"]).with(rows), Vec::new()) };
    Ok(Outcome::Page(Page::new("Your orgs", "", [section].into_iter().chain(blocked(&request.me)).collect())))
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
    let membership =
        request.memberships().iter().find(|membership| membership["orgId"] == id).cloned().unwrap_or_default();
    let (name, slug) = match &membership {
        Value::Null => request
            .get(&format!("/platform/orgs/{id}"))
            .await
            .map(|org| (display_text(&org["name"]), display_text(&org["slug"])))?,
        own => (display_text(&own["orgName"]), display_text(&own["orgSlug"])),
    };
    let mut outcome = match rest {
        [] => overview(request, &membership).await?,
        ["admin", "settings"] => org_settings::page(request, &id).await?,
        ["admin", "limits"] => super::limits::page(request, &id).await?,
        ["admin", rest @ ..] => admin::page(request, rest).await?,
        _ => return Err(super::not_found()),
    };
    if let Outcome::Page(page) = &mut outcome {
        let is_super_admin = request.me["isSuperAdmin"] == true;
        let holds = |keys: &[&str]| {
            is_super_admin
                || keys
                    .iter()
                    .any(|key| membership["permissions"].as_array().is_some_and(|held| held.contains(&(*key).into())))
        };
        let tabs =
            admin::TABS.iter().filter(|(.., keys)| (is_super_admin || membership["isOrgAdmin"] == true) && holds(keys));
        let tabs = tabs.map(|(label, path, _)| Link::new(label, &format!("/org/{slug}/admin{path}")));
        page.tabs = [Link::new("Overview", &format!("/org/{slug}"))].into_iter().chain(tabs).collect();
        if membership["roles"].as_array().is_some_and(|roles| roles.contains(&"owner".into())) {
            page.tabs.push(Link::new("Settings", &format!("/org/{slug}/admin/settings")));
        }
        page.title = name;
    }
    Ok(outcome)
}

async fn overview(request: &mut PageRequest<'_>, membership: &Value) -> Result<Outcome> {
    if request.is_post() {
        let team = format!("/teams/{}", request.id());
        request.merge_list("memberIds", &team, "memberIds").await?;
        if let Some(saved) =
            request.send(Method::PUT, &format!("{team}/members"), request.fields(&["memberIds[]"])).await
        {
            let has_kept = request.left_out("memberIds", &saved["memberIds"]);
            return Ok(request.back_with(if has_kept { "manager-stays" } else { "saved" }));
        }
    }
    let mut sections = vec![match membership {
        Value::Null => Section {
            text: "You are here as a super admin, and see none of its business records.".to_owned(),
            ..Section::new("Your access", None, Vec::new())
        },
        _ => {
            let facts =
                [("You are", "audience"), ("Company", "partyName"), ("Roles", "roles"), ("Permissions", "permissions")];
            let facts = facts
                .into_iter()
                .map(|(label, field)| (label, display_text(&membership[field])))
                .filter(|(_, value)| !value.is_empty());
            let export = format!("/api/v1/export?org={}", display_text(&membership["orgId"]));
            let (slug, mut links) = (display_text(&membership["orgSlug"]), Vec::new());
            for link in &request.portal.org_links {
                if request.list(&link.list.replace("{org}", &slug)).await.is_ok_and(|list| !list.is_empty()) {
                    links.push(Link::new(link.label, &link.path.replace("{org}", &slug)));
                }
            }
            links.push(Link::new("Download everything that you can see, as a zip", &export));
            Section { facts: facts.collect(), links, ..Section::new("Your access", None, Vec::new()) }
        }
    }];
    if membership.is_null() || membership["audience"] == "staff" {
        let mut rows = Vec::new();
        for team in request.list("/teams?limit=200").await? {
            let is_manager =
                team["managerIds"].as_array().is_some_and(|managers| managers.contains(&membership["memberId"]));
            let mut forms = Vec::new();
            if is_manager {
                let staff = request.list(&format!("/teams/{}/candidates", display_text(&team["id"]))).await?;
                let members = Field::text("memberIds", "Members").with_choices(
                    "checkboxes",
                    &staff,
                    ["id", "name"],
                    &team["memberIds"],
                );
                forms.push(Form::on(&team, "members", "Save").and(members).collapsed("Members"));
            }
            rows.push(
                Row::of(&team, &["name", "description"], forms)
                    .and(team["memberIds"].as_array().map_or(0, Vec::len).to_string()),
            );
        }
        sections.push(Section::new("Teams", Table::new(&["Team", "About", "People"]).with(rows), Vec::new()));
    }
    Ok(Outcome::Page(Page::new("", "", sections)))
}
