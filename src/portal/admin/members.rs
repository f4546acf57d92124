//! The org's members, and all that one of them may do.

use std::collections::BTreeSet;

use serde_json::Value;

use super::permissions::{catalogue, grouped_rows, permission_choice, role_choice};
use super::{address, offered};
use crate::error::Result;
use crate::portal::form::{Field, Form};
use crate::portal::page::{Link, Page, Section, display_text, items, named};
use crate::portal::request::{PageRequest, escape};
use crate::portal::table::{Cell, Row, Table};

/// `party` is the name of the company, if it is known.
pub fn company(party: &str, person: &Value) -> String {
    match (party, display_text(&person["audience"])) {
        ("", audience) => crate::web::readable::words(&audience),
        (party, audience) => format!("{party} ({audience})"),
    }
}

fn own_company(member: &Value) -> String {
    company(&display_text(&member["partyName"]), member)
}

fn roles_form(request: &PageRequest, roles: &[Value], member: &Value, button: &str) -> Form {
    Form::on(member, "set-roles", button).and(role_choice(request, roles, &member["audience"], &member["roleIds"]))
}

pub async fn list(request: &PageRequest<'_>) -> Result<Page> {
    let roles = request.list("/roles?limit=1000").await?;
    let (members, table) = request.page_of("/members?allowed=true", &["Name", "Status", "Company", "Roles"]).await?;
    let rows = members.iter().map(|member| {
        let is_own = member["userId"] == request.me["id"];
        let suspend = Form::on(member, "suspend", if is_own { "Suspend yourself" } else { "Suspend member" });
        let remove = Form::on(member, "remove", if is_own { "Remove yourself" } else { "Remove member" });
        let forms = [
            ("roles", roles_form(request, &roles, member, "Save").collapsed("Roles")),
            ("suspend", suspend.confirmed("Suspend")),
            ("restore", Form::on(member, "restore", "Restore")),
            ("delete", remove.confirmed("Remove")),
        ];
        let direct = match items(&member["permissions"]).len() {
            0 => String::new(),
            1 => "1 direct permission".to_owned(),
            count => format!("{count} direct permissions"),
        };
        let cells = [
            Cell::of(member, "name").note(display_text(&member["email"])),
            Cell::of(member, "status"),
            own_company(member).into(),
            Cell::from(named(&roles, &member["roleIds"], "displayName")).note(direct),
        ];
        let target = address(request, &format!("/members/{}", display_text(&member["id"])));
        Row { forms: offered(member, forms), ..Row::new(cells) }.leading_to(target)
    });
    Ok(Page::new("Members", "", vec![Section::new("", table.with(rows), Vec::new())]))
}

pub async fn one(request: &PageRequest<'_>, id: &str) -> Result<Page> {
    let member = request.get(&format!("/members/{}?allowed=true", escape(id))).await?;
    let (roles, catalogue) = (request.list("/roles?limit=1000").await?, catalogue(request).await?);
    let reasons = |permission: &Value| {
        let has = |holder: &Value| items(&holder["permissions"]).contains(&permission["key"]);
        let through = roles.iter().filter(|role| items(&member["roleIds"]).contains(&role["id"]) && has(role));
        let through = through.map(|role| format!("Role: {}", display_text(&role["displayName"])));
        through.chain(has(&member).then(|| "Given directly".to_owned())).collect::<Vec<_>>().join(". ")
    };
    let held = catalogue.iter().filter(|permission| !reasons(permission).is_empty());
    let table = Table::new(&["May", "Why"]).or_else("They hold no permission.");
    let table = table.with(grouped_rows(held, |permission| vec![reasons(permission).into()]));

    let facts = [
        ("Email", display_text(&member["email"])),
        ("Company", own_company(&member)),
        ("Roles", named(&roles, &member["roleIds"], "displayName")),
        ("Attributes", crate::web::readable::cell("", &member["attributes"])),
        (
            "Kept in step with",
            member["externalId"].as_str().map_or(String::new(), |id| format!("Your directory, as {id}")),
        ),
    ];
    let direct = permission_choice(request, &catalogue, &member["audience"], &member["permissions"]);
    let direct = Form::on(&member, "set-permissions", "Save permissions").and(direct);
    let forms = [
        ("roles", roles_form(request, &roles, &member, "Save roles").collapsed("Change roles")),
        ("permissions", direct.collapsed("Change direct permissions")),
    ];
    let note = if member["status"] == "active" { "" } else { "None of this applies while they are suspended." };
    let sections = vec![
        Section::new("", None, offered(&member, forms)).facts(facts.into_iter().filter(|(_, value)| !value.is_empty())),
        Section::new("What they may do", table, Vec::new()).text(note),
    ];
    let logs = [("What they did", "memberId"), ("Changes to them", "entityId")].into_iter();
    let logs =
        logs.map(|(label, filter)| Link::new(label, &address(request, &format!("/audit?{filter}={}", escape(id)))));
    let page = Page::new(display_text(&member["name"]), "", sections).status(&display_text(&member["status"]));
    Ok(page
        .buttons(logs.filter(|_| request.holds("audit.view")).collect())
        .under(Link::new("Members", &address(request, ""))))
}

/// Asks again before the removal of a member whom nobody could stand in for.
pub async fn removal_warning(request: &PageRequest<'_>) -> Option<Page> {
    (request.field("action") == "remove" && request.field("warned").is_empty()).then_some(())?;
    let path = format!("/members/{}", request.id());
    let (member, records) = (request.get(&path).await.ok()?, request.list(&format!("{path}/sole-records")).await.ok()?);
    records.first()?;
    let rows = records.iter().map(|kind| Row::of(kind, &["kind", "count"], Vec::new()));
    let form = Form::on(&member, "remove", "Remove them anyway").and(Field::hidden("warned", "yes"));
    let form = Form { is_dangerous: true, cancel: Some(Link::new("Keep them", &request.here(&[]))), ..form };
    Some(Page::new(
        format!("Only {} can see some records", display_text(&member["name"])),
        "Once they are removed, nobody sees these until they are handed to a colleague.",
        vec![Section::new("", Table::new(&["Records", "How many"]).with(rows), vec![form])],
    ))
}

/// Asks again before someone takes a role or a permission from themself.
pub fn demotion_warning(request: &PageRequest) -> Option<Page> {
    let (action, shown) =
        (request.field("action"), serde_json::from_str::<BTreeSet<String>>(request.field("shown")).ok()?);
    let name =
        [("set-roles", "roleIds"), ("set-permissions", "permissions")].into_iter().find(|own| own.0 == action)?.1;
    let sent: BTreeSet<_> = request.values(name).into_iter().collect();
    let is_loss =
        request.field("id") == request.membership["memberId"] && shown.iter().any(|held| !sent.contains(&**held));
    (is_loss && request.field("warned").is_empty()).then_some(())?;
    let fields = [("id", request.field("id")), ("shown", request.field("shown")), ("warned", "yes")].into_iter();
    let fields =
        fields.chain(sent.into_iter().map(|value| (name, value))).map(|(name, value)| Field::version(name, value));
    let cancel = Some(Link::new("Keep my access", &request.here(&[])));
    let form = Form { is_dangerous: true, cancel, ..Form::new(action, "Reduce my access", fields.collect()) };
    let lead = "You cannot give yourself what you no longer hold, so someone else would have to.";
    Some(Page::new("This takes access away from you", lead, vec![Section::new("", None, vec![form])]))
}

/// What the caller may do, which needs no permission to see.
pub async fn own_access(request: &PageRequest<'_>) -> Result<Page> {
    let catalogue = catalogue(request).await?;
    let held = catalogue.iter().filter(|permission| request.holds(&display_text(&permission["key"])));
    let table = Table::new(&["You may"]).or_else("You hold no permission.").with(grouped_rows(held, |_| Vec::new()));
    Ok(Page::new("Your access", "", vec![Section::new("", table, Vec::new())]))
}
