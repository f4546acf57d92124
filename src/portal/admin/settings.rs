//! An org's own settings, which its owners change.

use poem::http::{Method, StatusCode};
use serde_json::json;

use crate::error::{Problem, Result};
use crate::portal::account;
use crate::portal::form::{Field, Form};
use crate::portal::page::{Outcome, Page, Section, display_text};
use crate::portal::request::{PageRequest, notify};

pub async fn page(request: &mut PageRequest<'_>, id: &str) -> Result<Outcome> {
    let route = format!("/orgs/{id}");
    let change = match request.field("action") {
        "rename" => Some((Method::PATCH, json!({"name": request.field("name")}))),
        action @ ("require" | "waive") => Some((Method::PATCH, json!({"requiresSecondFactor": action == "require"}))),
        "close" => Some((Method::DELETE, request.fields(&["password"]))),
        _ => None,
    };
    if let Some((method, body)) = change
        && request.send(method.clone(), &route, body).await.is_some()
    {
        return Ok(if method == Method::DELETE { notify("/dashboard", "org-closed") } else { request.saved() });
    }

    if !super::is_owner(request) {
        return Err(Problem::new(
            StatusCode::FORBIDDEN,
            "owner_only",
            "Only an owner of the org changes its settings.",
        ));
    }
    let org = request.get(&route).await?;
    let name = Field::text("name", "Org name").value(display_text(&org["name"]));
    let (factor_text, factor_form) = match org["requiresSecondFactor"] == true {
        true => ("Every member needs one to reach this org.", Form::new("waive", "Stop requiring it", Vec::new())),
        false => (
            "Members may choose to have one. If you require it, anyone who has none is kept out until they set it \
             up, and so are their keys and reporting logins. That holds for you too.",
            Form::new("require", "Require it now", Vec::new()).confirmed("Require it"),
        ),
    };
    let password = Field::password("password", "Your password", false);
    let close = Form::new("close", "Close this org", vec![password]).confirmed("Close");
    let close_text = "Everyone's access ends at once. An owner can restore the org for 30 days. It is then erased.";
    let sections = vec![
        Section::new("Name", None, vec![Form::new("rename", "Save", vec![name])]),
        Section { text: factor_text.to_owned(), ..Section::new("Second factor", None, vec![factor_form]) },
        account::with_password(&request.me, Section::new("Close the org", None, vec![close]).text(close_text)),
    ];
    Ok(Outcome::from(Page::new("Settings", "", sections)))
}
