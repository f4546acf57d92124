//! An org's administration. Each tab opens to its own permissions.

mod access;
mod audit;
mod invites;
mod limits;
mod lists;
mod logins;
mod members;
mod permissions;
mod roles;
mod settings;
mod teams;
mod webhooks;

use poem::http::Method;
use serde_json::Value;

use super::form::{Field, Form};
use super::page::{Link, Outcome, Page, allows, display_text, items};
use super::request::{PageRequest, notify};
use crate::error::Result;
pub use members::own_access;
pub use teams::{one as team, own_teams};

const OF_MEMBERS: &[&str] = &["members.view", "members.manage"];
const OF_ROLES: &[&str] = &["roles.manage", "members.view", "members.manage", "members.invite"];

/// Each tab's label, its path, and the permissions of which it needs one.
const TABS: [(&str, &str, &[&str]); 8] = [
    ("Members", "/members", OF_MEMBERS),
    ("Invites", "/invites", &["members.invite"]),
    ("Roles", "/roles", OF_ROLES),
    ("Access matrix", "/access", OF_ROLES),
    ("Teams", "/teams", &["teams.view", "teams.manage"]),
    ("Reporting logins", "/reporting-logins", &["reporting.connect", "keys.manage"]),
    ("Webhooks", "/webhooks", &["webhooks.manage", "keys.manage"]),
    ("Audit log", "/audit", &["audit.view"]),
];

/// The guard's lines. What they do not name stays with the org's administrators.
pub fn guard_rules() -> impl Iterator<Item = String> {
    let tabs = TABS.iter().map(|(_, path, keys)| (format!("{path}/**"), *keys)).chain([(String::new(), OF_MEMBERS)]);
    tabs.map(|(path, keys)| format!("/org/{{org}}/admin{path} permission {}\n", keys.join(" ")))
}

pub fn links(request: &PageRequest) -> Vec<Link> {
    let tabs = TABS.iter().filter(|(.., keys)| keys.iter().any(|key| request.holds(key)));
    let mut tabs: Vec<_> = tabs.map(|(label, path, _)| (*label, path.trim_start_matches("/members"))).collect();
    let is_administrator = request.me["isSuperAdmin"] == true || request.membership["isOrgAdmin"] == true;
    tabs.extend(is_administrator.then_some(("Limits", "/limits")));
    tabs.extend(is_owner(request).then_some(("Settings", "/settings")));
    tabs.into_iter().map(|(label, path)| Link::new(label, &address(request, path))).collect()
}

fn is_owner(request: &PageRequest) -> bool {
    items(&request.membership["roles"]).iter().any(|role| role == "owner")
}

fn address(request: &PageRequest, path: &str) -> String {
    format!("{}/admin{path}", request.org_path())
}

pub async fn page(request: &mut PageRequest<'_>, org: &str, tab: &[&str]) -> Result<Outcome> {
    match tab {
        ["settings"] => return settings::page(request, org).await,
        ["limits"] => return limits::page(request, org).await,
        _ => {}
    }
    let warning = members::removal_warning(request).await.or(roles::deletion_warning(request).await);
    if let Some(warning) = warning.or_else(|| members::demotion_warning(request)) {
        return Ok(warning.into());
    }
    let secret = match submit(request).await? {
        Sent::Done(outcome) => return Ok(outcome),
        Sent::Secret(what, secret) => Some((what, secret)),
        Sent::Nothing => None,
    };
    let page = match tab {
        [] | ["members"] => members::list(request).await?,
        ["members", id] => members::one(request, id).await?,
        ["invites"] => invites::list(request).await?,
        ["roles"] => roles::list(request).await?,
        ["roles", id] => roles::one(request, id).await?,
        ["access"] => access::matrix(request).await?,
        ["teams"] => teams::page(request).await?,
        ["reporting-logins"] => logins::list(request).await?,
        ["webhooks"] => webhooks::list(request).await?,
        ["webhooks", id] => webhooks::one(request, id).await?,
        ["audit"] => audit::list(request).await?,
        _ => return Err(super::not_found()),
    };
    Ok(Page { secret, ..page }.into())
}

pub enum Sent {
    /// No form was sent, or it was refused.
    Nothing,
    Done(Outcome),
    /// A new credential, and what it is.
    Secret(&'static str, String),
}

/// Carries out the form that was sent.
pub async fn submit(request: &mut PageRequest<'_>) -> Result<Sent> {
    // A picker's own button only searches.
    if !request.field("_find").is_empty() {
        return Ok(Sent::Nothing);
    }
    let action = request.field("action").to_owned();
    if let Some(list) = lists::List::of(&action) {
        let saved = list.save(request).await;
        let notice = request.keep(saved).map(|notice| notice.unwrap_or(&action));
        return Ok(match notice {
            // This page may have just closed to them.
            Some(notice) if !request.field("warned").is_empty() => Sent::Done(notify(request.org_path(), notice)),
            Some(notice) => Sent::Done(request.back_with(notice)),
            None => Sent::Nothing,
        });
    }
    let Some((method, route, body)) = change(request) else { return Ok(Sent::Nothing) };
    let Some(answer) = request.send(method, &route, body).await else { return Ok(Sent::Nothing) };
    Ok(match &*action {
        "create-login" | "rotate-login" => {
            Sent::Secret("The login's address and password", display_text(&answer["url"]))
        }
        "create-webhook" | "rotate-webhook" => {
            Sent::Secret("The webhook's signing secret", display_text(&answer["secret"]))
        }
        // These pages have just closed to them.
        "suspend" | "remove" if request.field("id") == request.membership["memberId"] => {
            Sent::Done(notify("/dashboard", &action))
        }
        _ => Sent::Done(request.saved()),
    })
}

/// The API call that the submitted form maps to.
fn change(request: &PageRequest) -> Option<(Method, String, Value)> {
    let action = request.field("action");
    let (method, route, fields): (_, _, &[&str]) = match action {
        "suspend" => (Method::POST, "/members/{id}/suspend", &[]),
        "restore" => (Method::POST, "/members/{id}/restore", &[]),
        "remove" => (Method::DELETE, "/members/{id}", &[]),
        "invite" => (Method::POST, "/invites", &["email", "partyId", "roleIds[]"]),
        "resend" => (Method::POST, "/invites/{id}/resend", &[]),
        "revoke" => (Method::POST, "/invites/{id}/revoke", &[]),
        "create-role" => (Method::POST, "/roles", &["name", "description", "audience", "permissions[]"]),
        "rename-role" => (Method::PATCH, "/roles/{id}", &["displayName"]),
        "delete-role" => (Method::DELETE, "/roles/{id}", &[]),
        "create-team" => (Method::POST, "/teams", &["name", "description"]),
        "rename-team" => (Method::PATCH, "/teams/{id}", &["name"]),
        "allow-sight" | "end-sight" => (Method::PATCH, "/teams/{id}", &[]),
        "show" | "stop-showing" => (Method::POST, "/teams/{id}/show", &[]),
        "delete-team" => (Method::DELETE, "/teams/{id}", &[]),
        "create-login" => (Method::POST, "/reporting-logins", &["name"]),
        "rotate-login" => (Method::POST, "/reporting-logins/{id}/rotate", &[]),
        "revoke-login" => (Method::DELETE, "/reporting-logins/{id}", &[]),
        "create-webhook" => (Method::POST, "/webhooks", &["url", "description"]),
        "change-webhook" => (Method::PATCH, "/webhooks/{id}", &["url"]),
        "rotate-webhook" => (Method::POST, "/webhooks/{id}/rotate", &[]),
        "pause-webhook" => (Method::POST, "/webhooks/{id}/pause", &[]),
        "resume-webhook" => (Method::POST, "/webhooks/{id}/resume", &[]),
        "test-webhook" => (Method::POST, "/webhooks/{id}/test", &[]),
        "delete-webhook" => (Method::DELETE, "/webhooks/{id}", &[]),
        "replay" => (Method::POST, "/webhook-deliveries/{id}/replay", &[]),
        _ => return None,
    };
    let mut body = request.fields(fields);
    match action {
        // An empty field would be left out, and the API would then have nothing to refuse.
        "rename-role" | "rename-team" | "change-webhook" => body[fields[0]] = request.field(fields[0]).into(),
        "allow-sight" | "end-sight" => body["managersSee"] = (action == "allow-sight").into(),
        "show" | "stop-showing" => body["isShown"] = (action == "show").into(),
        "create-webhook" if !request.values("resources").is_empty() => {
            body["resources"] = request.values("resources").into()
        }
        _ => {}
    }
    Some((method, route.replace("{id}", &request.id()), body))
}

/// The forms, each given with its verb or action, that a record allows.
fn offered<const N: usize>(record: &Value, forms: [(&str, Form); N]) -> Vec<Form> {
    forms.into_iter().filter(|(action, _)| allows(record, action)).map(|(_, form)| form).collect()
}

fn rename(record: &Value, action: &str, field: &str) -> Form {
    let name = Field::text(field, "New name").value(display_text(&record[field]));
    Form::on(record, action, "Save").and(name).collapsed("Rename")
}

/// The records at `list` that these ones name in `field`.
async fn referred(request: &PageRequest<'_>, list: &str, records: &[Value], field: &str) -> Result<Vec<Value>> {
    let ids: Vec<_> = records.iter().filter_map(|record| record[field].as_str()).collect();
    if ids.is_empty() { Ok(Vec::new()) } else { request.list(&format!("{list}?id[in]={}", ids.join(","))).await }
}
