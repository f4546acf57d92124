//! Invites. A party's administrator invites to their own company alone.

use serde_json::{Value, json};

use super::members::company;
use super::permissions::{audiences, role_choice};
use super::{offered, referred};
use crate::error::Result;
use crate::portal::form::{Field, Form};
use crate::portal::page::{Page, Section, display_text, named};
use crate::portal::request::PageRequest;
use crate::portal::table::Row;
use crate::portal::workspace::Workspace;

pub async fn list(request: &PageRequest<'_>) -> Result<Page> {
    let roles = request.list("/roles?limit=1000").await?;
    let headings = ["Email", "Status", "Expires", "Company", "Roles"];
    let (invites, table) = request.page_of("/invites?allowed=true", &headings).await?;
    let invited = referred(request, "/parties", &invites, "partyId").await?;
    let rows = invites.iter().map(|invite| {
        let forms =
            [("resend", Form::on(invite, "resend", "Resend")), ("revoke", Form::on(invite, "revoke", "Revoke"))];
        Row::of(invite, &["email", "status", "expiresAt"], offered(invite, forms))
            .and(company(&named(&invited, &json!([invite["partyId"]]), "name"), invite))
            .and(named(&roles, &invite["roleIds"], "displayName"))
    });
    let mut sections = Vec::new();
    for audience in audiences(&roles) {
        let name = display_text(&audience);
        let form = Form::new(
            "invite",
            "Send invite",
            vec![Field::key("for", &name), Field::of_kind("email", "email", "Email")],
        );
        let roles = role_choice(request, &roles, &audience, &Value::Null);
        if audience == "staff" || audience == request.membership["audience"] {
            sections.push(Section::new("Invite a colleague", None, vec![form.and(roles)]));
        } else if let Some(company) = Workspace::of(request).pick_party(request, &name).await? {
            let form = form.and(company).and(roles).collapsed("New invite");
            sections.push(Section::new(&format!("Invite someone from a {name}"), None, vec![form]));
        }
    }
    sections.push(Section::new("Sent", table.or_else("Nobody has been invited yet.").with(rows), Vec::new()));
    Ok(Page::new("Invites", "", sections))
}
