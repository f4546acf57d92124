//! Reporting logins.

use serde_json::json;

use super::{offered, referred};
use crate::error::Result;
use crate::portal::form::{Field, Form};
use crate::portal::page::{Page, Section, named};
use crate::portal::request::PageRequest;
use crate::portal::table::Row;

pub async fn list(request: &PageRequest<'_>) -> Result<Page> {
    let headings = ["Name", "Username", "Expires", "Member"];
    let (logins, table) = request.page_of("/reporting-logins?allowed=true", &headings).await?;
    let members = referred(request, "/members", &logins, "memberId").await?;
    let rows = logins.iter().map(|login| {
        let forms = [
            ("rotate", Form::on(login, "rotate-login", "Replace password").confirmed("Rotate").issuing_secret()),
            ("delete", Form::on(login, "revoke-login", "Revoke login").confirmed("Revoke")),
        ];
        let is_own = login["memberId"] == request.membership["memberId"];
        let member = if is_own { "You".to_owned() } else { named(&members, &json!([login["memberId"]]), "name") };
        Row::of(login, &["name", "username", "expiresAt"], offered(login, forms)).and(member)
    });
    let create = Form::new("create-login", "Create login", vec![Field::text("name", "What it is for")]);
    let may_create = request.holds("reporting.connect") && !request.membership.is_null();
    let create = may_create.then(|| create.collapsed("New login for yourself").issuing_secret());
    let lead = "Each is one member's own Postgres login, which reads what they read.";
    Ok(Page::new("Reporting logins", lead, vec![Section::new("", table.with(rows), Vec::from_iter(create))]))
}
