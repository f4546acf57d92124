//! The super admins' portal.

use poem::http::Method;
use serde_json::{Value, json};

use super::form::Form;
use super::page::{Link, Outcome, Page, Section, display_text};
use super::request::PageRequest;
use super::table::Row;
use crate::error::Result;

pub async fn page(request: &mut PageRequest<'_>, tab: &[&str]) -> Result<Outcome> {
    let (title, route, headings): (_, _, &[&str]) = match tab {
        [] | ["orgs"] => ("Orgs", "/platform/orgs", &["Name", "Slug", "Status", "Created"]),
        ["users"] => ("Users", "/platform/users", &["Name", "Email", "Status", "Super admin"]),
        ["waitlist"] => ("Waitlist", "/platform/waitlist", &["Email", "Name", "Status", "Since"]),
        _ => return Err(super::not_found()),
    };
    let record = format!("{route}/{}", request.id());
    let change = match request.field("action") {
        action @ ("suspend" | "restore" | "approve" | "clear-second-factor") => {
            Some((Method::POST, format!("{record}/{action}"), Value::Null))
        }
        action @ ("promote" | "demote") => {
            Some((Method::PUT, format!("{record}/super-admin"), json!({"isSuperAdmin": action == "promote"})))
        }
        "delete" => Some((Method::DELETE, record, Value::Null)),
        _ => None,
    };
    if let Some((method, route, body)) = change
        && request.send(method, &route, body).await.is_some()
    {
        return Ok(request.saved());
    }

    let (records, table) = request.page_of(route, headings).await?;
    let rows = records.iter().map(|record| {
        let standing = if record["status"] == "active" {
            Form::on(record, "suspend", "Suspend now").confirmed("Suspend")
        } else {
            Form::on(record, "restore", "Restore")
        };
        match title {
            "Orgs" => Row {
                links: vec![Link::new("Admin", &format!("/org/{}/admin", display_text(&record["slug"])))],
                ..Row::of(record, &["name", "slug", "status", "createdAt"], vec![standing])
            },
            "Users" => {
                let rank = match record["isSuperAdmin"] == true {
                    true => Form::on(record, "demote", "Take it away").confirmed("Unseat"),
                    false => Form::on(record, "promote", "Make super admin").confirmed("Promote"),
                };
                let clear = Form::on(record, "clear-second-factor", "Clear it now").confirmed("Clear second factor");
                let mut forms = Vec::from_iter((record["hasSecondFactor"] == true).then_some(clear));
                forms.extend([standing, rank]);
                forms.retain(|_| record["id"] != request.me["id"]);
                Row::of(record, &["name", "email", "status", "isSuperAdmin"], forms)
            }
            _ => {
                let approve = (record["status"] == "waiting").then(|| Form::on(record, "approve", "Approve"));
                let forms = approve
                    .into_iter()
                    .chain([Form::on(record, "delete", "Delete entry").confirmed("Delete")])
                    .collect();
                Row::of(record, &["email", "name", "status", "createdAt"], forms)
            }
        }
    });
    let tabs = [("Orgs", "/super-admin"), ("Users", "/super-admin/users"), ("Waitlist", "/super-admin/waitlist")];
    let tabs = tabs.map(|(label, path)| Link::new(label, path).primary(label == title));
    Ok(Page::new("Platform", "", vec![Section::new(title, table.with(rows), Vec::new())]).tabs(tabs.into()).into())
}
