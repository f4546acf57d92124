//! The org's roles, and what each gives.

use serde_json::Value;

use super::permissions::{audiences, catalogue, grouped_rows, permission_choice};
use super::{address, offered, rename};
use crate::error::Result;
use crate::portal::form::{Field, Form};
use crate::portal::page::{Link, Page, Section, allows, display_text, items};
use crate::portal::request::{PageRequest, escape};
use crate::portal::table::{Row, Table};

/// Of a role's holders, so many are named before it is deleted.
const MAX_NAMED: usize = 10;

pub async fn list(request: &PageRequest<'_>) -> Result<Page> {
    let (roles, catalogue) = (request.list("/roles?limit=1000&allowed=true").await?, catalogue(request).await?);
    let section = |audience: Value| {
        let rows = roles.iter().filter(|role| role["audience"] == audience).map(|role| {
            let forms = [
                ("update", rename(role, "rename-role", "displayName")),
                ("delete", Form::on(role, "delete-role", "Delete role").confirmed("Delete")),
            ];
            Row::of(role, &["displayName", "description", "isSystem"], offered(role, forms))
                .and(items(&role["permissions"]).len().to_string())
                .leading_to(address(request, &format!("/roles/{}", display_text(&role["id"]))))
        });
        let fields = vec![
            Field::key("audience", display_text(&audience)),
            Field::text("name", "Name"),
            Field::text("description", "Description").optional(),
            permission_choice(request, &catalogue, &audience, &Value::Null),
        ];
        let create = request
            .holds("roles.manage")
            .then(|| Form::new("create-role", "Create role", fields).collapsed("New role"));
        let table = Table::new(&["Role", "About", "Built in", "Permissions"]).with(rows);
        Section::new(&format!("For the {} audience", display_text(&audience)), table, Vec::from_iter(create))
    };
    Ok(Page::new("Roles", "Open a role to see what it allows.", audiences(&roles).into_iter().map(section).collect()))
}

pub async fn one(request: &PageRequest<'_>, id: &str) -> Result<Page> {
    let role = request.get(&format!("/roles/{}?allowed=true", escape(id))).await?;
    let catalogue = catalogue(request).await?;
    let section = if allows(&role, "update") {
        let choice = permission_choice(request, &catalogue, &role["audience"], &role["permissions"]);
        Section::new("", None, vec![Form::on(&role, "change-role", "Save permissions").and(choice)])
    } else {
        let held = catalogue.iter().filter(|permission| items(&role["permissions"]).contains(&permission["key"]));
        let table = Table::new(&["May"]).or_else("It gives no permission.").with(grouped_rows(held, |_| Vec::new()));
        let note = if role["isSystem"] == true { "It is built in, so its module keeps it up to date." } else { "" };
        Section::new("Permissions", table, Vec::new()).text(note)
    };
    let page = Page::new(display_text(&role["displayName"]), display_text(&role["description"]), vec![section]);
    Ok(page.under(Link::new("Roles", &address(request, "/roles"))))
}

/// Asks again before the deletion of a role that someone holds.
pub async fn deletion_warning(request: &PageRequest<'_>) -> Option<Page> {
    (request.field("action") == "delete-role" && request.field("warned").is_empty()).then_some(())?;
    let role = request.get(&format!("/roles/{}", request.id())).await.ok()?;
    let holders =
        request.peek(&format!("/members?roleIds[contains]={}&limit={MAX_NAMED}&count=true", request.id())).await;
    let (lead, holders) = match holders {
        Ok(answer) if items(&answer.json).is_empty() => return None,
        Ok(answer) => {
            (format!("It is held by {}, who will lose what it gives.", answer.header("x-total-count")), answer.json)
        }
        Err(_) => {
            ("Whoever holds it will lose what it gives. Who that is, is not yours to see.".to_owned(), Value::Null)
        }
    };
    let rows = items(&holders).iter().map(|member| Row::of(member, &["name", "email"], Vec::new()));
    let table = Table::new(&["Name", "Email"]).with(rows).filter(|_| !holders.is_null());
    let form = Form::on(&role, "delete-role", "Delete it anyway").and(Field::hidden("warned", "yes"));
    let form = Form { is_dangerous: true, cancel: Some(Link::new("Keep it", &request.here(&[]))), ..form };
    let title = format!("Delete the role {}?", display_text(&role["displayName"]));
    Some(Page::new(title, lead, vec![Section::new("", table, vec![form])]))
}
