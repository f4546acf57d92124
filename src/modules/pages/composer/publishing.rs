//! A draft's way to the site: approval, publishing, and links that show it beforehand.

use poem::http::{Method, StatusCode};
use rowfence::screen::{Cell, Field, Form, Link, Outcome, PageRequest, Row, Section, Table, allows, display_text};
use rowfence::{Problem, Result};
use serde_json::{Value, json};

use super::{Draft, role_name, root, site_path};

/// Takes the step whose form was sent, if the draft is still the version that its screen showed.
pub async fn take_step(request: &mut PageRequest<'_>, draft: &Draft) -> Option<Outcome> {
    let (method, step, notice) = match request.field("action") {
        "publish" => (Method::POST, "/publish", "The page is published."),
        "approve" => (Method::POST, "/approve", "Your approval is recorded."),
        "unpublish" => (Method::POST, "/unpublish", "The page is off the site."),
        "delete" => (Method::DELETE, "", "The page is deleted. It can be restored from the deleted pages."),
        _ => return None,
    };
    if request.field("version") != display_text(&draft.record["version"]) {
        let detail =
            "Someone saved the draft after you opened this screen, so nothing was done. Look at it again first.";
        return request.keep(Err(Problem::new(StatusCode::CONFLICT, "stale_version", detail)));
    }
    let answer = request.try_send(method, &format!("{}{step}", draft.route), Value::Null, Some(&draft.tag)).await;
    request.keep(answer)?;
    Some(request.done(if step.is_empty() { root(request) } else { request.here(&[]) }, notice))
}

/// How the draft stands to the site, and the steps that are open. `has_all` adds those that take it off.
pub fn steps(draft: &Draft, has_all: bool) -> Section {
    let page = &draft.record;
    let (version, live) = (&page["version"], &page["publishedVersion"]);
    let is_live = page["status"] == "published";
    let text = match is_live {
        true if version == live => format!("The site shows this version, {version}."),
        true => format!("The draft is version {version}, and the site still shows version {live}."),
        false => format!("The draft is version {version}. It is not on the site."),
    };
    let form = |step: &str, label| {
        allows(page, step).then(|| Form::new(step, label, vec![Field::version("version", version.to_string())]))
    };
    let mut forms = Vec::new();
    if !is_live || version != live {
        forms.extend(
            form("approve", "Approve this version").into_iter().chain(form("publish", "Publish")).map(Form::primary),
        );
    }
    if has_all {
        forms.extend(form("unpublish", "Take it off the site").map(|form| form.confirmed("Unpublish")));
        forms.extend(form("delete", "Delete this page").map(|form| form.confirmed("Delete")));
    }
    Section::new("", None, forms).text(text)
}

pub async fn page(request: &mut PageRequest<'_>, draft: &Draft) -> Result<Outcome> {
    let mut link = None;
    match request.field("action") {
        "share" => link = request.send(Method::POST, &format!("{}/previews", draft.route), json!({})).await,
        "revoke" => {
            if request.send(Method::DELETE, &format!("/portal/previews/{}", request.id()), Value::Null).await.is_some()
            {
                return Ok(request.done(request.here(&[]), "The link no longer works."));
            }
        }
        _ => {
            if let Some(outcome) = take_step(request, draft).await {
                return Ok(outcome);
            }
        }
    }
    let id = display_text(&draft.record["id"]);
    let links = request.list(&format!("/portal/previews?allowed=true&limit=1000&pageId={id}")).await?;
    let rows = links.iter().map(|link| {
        Row::of(
            link,
            &["createdAt", "expiresAt"],
            Vec::from_iter(allows(link, "delete").then(|| Form::on(link, "revoke", "Revoke"))),
        )
    });
    let share =
        allows(&draft.record, "previews").then(|| Form::new("share", "Make a link", Vec::new()).issuing_secret());
    let links = Section::new("Preview links", Table::new(&["Made", "Expires"]).with(rows), Vec::from_iter(share));
    let links = links.text("Whoever has one sees the draft as a guest would, for 7 days.");

    let live = format!("{}/{}", site_path(request), display_text(&draft.record["slug"]));
    let is_live = draft.record["status"] == "published" && draft.record["version"] == draft.record["publishedVersion"];
    let sections = [steps(draft, true)].into_iter().chain(approval(request, &id).await?).chain([links]).collect();
    let page = draft
        .page(request, "/publishing", sections)
        .buttons(Vec::from_iter(is_live.then(|| Link::new("See it on the site", &live))));
    let address = link.map(|link| format!("{}{}", request.public_url(), display_text(&link["path"])));
    Ok(address.into_iter().fold(page, |page, address| page.secret("The link", address)).into())
}

/// None if the org asks for no approval.
async fn approval(request: &PageRequest<'_>, page: &str) -> Result<Option<Section>> {
    let (steps, roles) = (request.list("/portal/approval-steps").await?, request.list("/portal/roles").await?);
    let approvals = request.list(&format!("/portal/approvals?pageId={page}")).await?;
    let members = super::members(request, &approvals, "approverId").await?;
    let rows = steps.iter().map(|step| {
        let row = Row::of(step, &["position"], Vec::new()).and(role_name(&roles, &step["roleId"]));
        match approvals.iter().find(|approval| approval["stepId"] == step["id"]) {
            Some(given) => {
                row.and(Cell::status("approved").note(members(&given["approverId"]))).and(Cell::of(given, "createdAt"))
            }
            None => row.and(Cell::status("waiting")).and(""),
        }
    });
    let text = "Each step needs another person, and none who saved this change. A save voids every approval.";
    let section =
        Section::new("Approval", Table::new(&["Step", "Role", "State", "When"]).with(rows), Vec::new()).text(text);
    Ok((!steps.is_empty()).then_some(section))
}
