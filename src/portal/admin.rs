//! An org's admin portal.

use poem::http::Method;
use serde_json::{Value, json};

use super::request::{Outcome, PageRequest, escape};
use super::view::{Field, Form, Link, Page, Row, Section, Table, display_text, named};
use crate::error::Result;

/// Each tab's label, its path, and the permissions of which its list needs one.
pub const TABS: [(&str, &str, &[&str]); 7] = [
    ("Members", "", &["members.manage"]),
    ("Invites", "/invites", &["members.invite"]),
    ("Roles", "/roles", &["members.manage"]),
    ("Teams", "/teams", &["teams.view", "teams.manage"]),
    ("Reporting logins", "/reporting-logins", &["reporting.connect", "keys.manage"]),
    ("Audit log", "/audit", &["audit.view"]),
    ("Limits", "/limits", &["members.manage"]),
];

pub async fn page(request: &mut PageRequest<'_>, tab: &[&str]) -> Result<Outcome> {
    if let Some(warning) = removal_warning(request).await {
        return Ok(Outcome::Page(Page::new("", "", vec![warning])));
    }
    let edited = match request.field("action") {
        "set-roles" => Some(("roleIds", "members", "roleIds")),
        "change-role" => Some(("permissions", "roles", "permissions")),
        "set-members" => Some(("memberIds", "teams", "memberIds")),
        "set-managers" => Some(("memberIds", "teams", "managerIds")),
        _ => None,
    };
    if let Some((name, list, field)) = edited {
        request.merge_list(name, &format!("/{list}/{}", request.id()), field).await?;
    }
    let mut secret = None;
    if let Some((method, route, body)) = change(request)
        && let Some(answer) = request.send(method, &route, body).await
    {
        if request.field("action") == "set-members" && request.left_out("memberIds", &answer["memberIds"]) {
            return Ok(request.back_with("manager-stays"));
        }
        let Some(url) = answer["url"].as_str() else { return Ok(request.saved()) };
        secret = Some(("The login's address and password", url.to_owned()));
    }
    let sections = match tab {
        [] | ["members"] => members(request).await?,
        ["invites"] => invites(request).await?,
        ["roles"] => roles(request).await?,
        ["teams"] => teams(request).await?,
        ["reporting-logins"] => reporting_logins(request).await?,
        ["audit"] => audit(request).await?,
        _ => return Err(super::not_found()),
    };
    Ok(Outcome::Page(Page { secret, ..Page::new("", "", sections) }))
}

/// Asks again before the removal of a member whom nobody could stand in for.
async fn removal_warning(request: &PageRequest<'_>) -> Option<Section> {
    (request.field("action") == "remove" && request.field("warned").is_empty()).then_some(())?;
    let path = format!("/members/{}", request.id());
    let (member, records) = (request.get(&path).await.ok()?, request.list(&format!("{path}/sole-records")).await.ok()?);
    records.first()?;
    let rows = records.iter().map(|kind| Row::of(kind, &["kind", "count"], Vec::new()));
    let form = Form::on(&member, "remove", "Remove them anyway").and(Field::hidden("warned", "yes"));
    let title = format!("Only {} can see some records", display_text(&member["name"]));
    let text = "Once they are removed, nobody sees these until they are handed to a colleague.".to_owned();
    Some(Section { text, ..Section::new(&title, Table::new(&["Records", "How many"]).with(rows), vec![form]) })
}

/// The API call that the submitted form maps to.
fn change(request: &PageRequest) -> Option<(Method, String, Value)> {
    let (method, route, fields): (_, _, &[&str]) = match request.field("action") {
        "set-roles" => (Method::PUT, "/members/{id}/roles", &["roleIds[]"]),
        "suspend" => (Method::POST, "/members/{id}/suspend", &[]),
        "restore" => (Method::POST, "/members/{id}/restore", &[]),
        "remove" => (Method::DELETE, "/members/{id}", &[]),
        "invite" => (Method::POST, "/invites", &["email", "partyId", "roleIds[]"]),
        "resend" => (Method::POST, "/invites/{id}/resend", &[]),
        "revoke" => (Method::POST, "/invites/{id}/revoke", &[]),
        "create-role" => (Method::POST, "/roles", &["name", "description", "audience", "permissions[]"]),
        "change-role" => (Method::PATCH, "/roles/{id}", &["permissions[]"]),
        "rename-role" => (Method::PATCH, "/roles/{id}", &["displayName"]),
        "delete-role" => (Method::DELETE, "/roles/{id}", &[]),
        "create-team" => (Method::POST, "/teams", &["name", "description"]),
        "set-members" => (Method::PUT, "/teams/{id}/members", &["memberIds[]"]),
        "set-managers" => (Method::PUT, "/teams/{id}/managers", &["memberIds[]"]),
        "rename-team" => (Method::PATCH, "/teams/{id}", &["name"]),
        "delete-team" => (Method::DELETE, "/teams/{id}", &[]),
        "create-login" => (Method::POST, "/reporting-logins", &["name"]),
        "rotate-login" => (Method::POST, "/reporting-logins/{id}/rotate", &[]),
        "revoke-login" => (Method::DELETE, "/reporting-logins/{id}", &[]),
        _ => return None,
    };
    Some((method, route.replace("{id}", &request.id()), request.fields(fields)))
}

fn rename(record: &Value, action: &'static str, field: &'static str) -> Form {
    let name = Field { value: display_text(&record[field]), ..Field::text(field, "New name") };
    Form::on(record, action, "Save").and(name).collapsed("Rename")
}

fn role_choice(roles: &[Value], audience: &Value, chosen: &Value) -> Field {
    let own = roles.iter().filter(|role| role["audience"] == *audience);
    Field::text("roleIds", "Roles").with_choices("checkboxes", own, ["id", "displayName"], chosen)
}

/// The audiences of these roles, with staff first.
fn audiences(roles: &[Value]) -> Vec<Value> {
    let mut names: Vec<_> = roles.iter().map(|role| display_text(&role["audience"])).collect();
    names.sort_by_key(|name| (name != "staff", name.clone()));
    names.dedup();
    names.into_iter().map(Value::String).collect()
}

/// The companies of these members or invites.
async fn parties_of(request: &PageRequest<'_>, people: &[Value]) -> Result<Vec<Value>> {
    let ids: Vec<_> = people.iter().filter_map(|person| person["partyId"].as_str()).collect();
    if ids.is_empty() { Ok(Vec::new()) } else { request.list(&format!("/parties?id[in]={}", ids.join(","))).await }
}

fn company(parties: &[Value], person: &Value) -> String {
    let audience = display_text(&person["audience"]);
    match named(parties, &json!([person["partyId"]]), "name") {
        name if name.is_empty() => audience,
        name => format!("{name} ({audience})"),
    }
}

async fn members(request: &PageRequest<'_>) -> Result<Vec<Section>> {
    let roles = request.list("/roles?limit=1000").await?;
    let (members, table) = request.page_of("/members", &["Name", "Email", "Status", "Company", "Roles"]).await?;
    let parties = parties_of(request, &members).await?;
    let is_own = |member: &Value| member["userId"] == request.me["id"];
    let rows = members.iter().map(|member| {
        let mut forms = vec![
            Form::on(member, "set-roles", "Save")
                .and(role_choice(&roles, &member["audience"], &member["roleIds"]))
                .collapsed("Roles"),
            if member["status"] == "active" {
                Form::on(member, "suspend", if is_own(member) { "Suspend yourself" } else { "Suspend member" })
                    .confirmed("Suspend")
            } else {
                Form::on(member, "restore", "Restore")
            },
            Form::on(member, "remove", "Remove member").confirmed("Remove"),
        ];
        forms.retain(|_| member["externalId"].is_null());
        Row::of(member, &["name", "email", "status"], forms).and(company(&parties, member)).and(named(
            &roles,
            &member["roleIds"],
            "displayName",
        ))
    });
    Ok(vec![Section::new("Members", table.with(rows), Vec::new())])
}

async fn invites(request: &PageRequest<'_>) -> Result<Vec<Section>> {
    let (roles, parties) = (request.list("/roles?limit=1000").await?, request.list("/parties?limit=1000").await?);
    let (invites, table) = request.page_of("/invites", &["Email", "Status", "Expires", "Company", "Roles"]).await?;
    let invited = parties_of(request, &invites).await?;
    let rows = invites.iter().map(|invite| {
        let mut forms = vec![Form::on(invite, "resend", "Resend"), Form::on(invite, "revoke", "Revoke")];
        forms.retain(|_| invite["status"] != "accepted" && invite["status"] != "revoked");
        Row::of(invite, &["email", "status", "expiresAt"], forms).and(company(&invited, invite)).and(named(
            &roles,
            &invite["roleIds"],
            "displayName",
        ))
    });
    let mut sections = Vec::new();
    for audience in audiences(&roles) {
        let own: Vec<_> = parties.iter().filter(|party| party["audience"] == audience).collect();
        let form = Form::new(
            "invite",
            "Send invite",
            vec![Field::hidden("for", display_text(&audience)), Field { autocomplete: "off", ..Field::email() }],
        );
        let roles = role_choice(&roles, &audience, &Value::Null);
        if audience == "staff" {
            sections.push(Section::new("Invite a colleague", None, vec![form.and(roles)]));
        } else if !own.is_empty() {
            let company = Field::text("partyId", "Company")
                .with_choices("select", own, ["id", "name"], &Value::Null)
                .unanswered();
            sections.push(Section::new(
                &format!("Invite someone from a {}", display_text(&audience)),
                None,
                vec![form.and(company).and(roles).collapsed("New invite")],
            ));
        }
    }
    sections.push(Section::new("Invites", table.with(rows), Vec::new()));
    Ok(sections)
}

async fn roles(request: &PageRequest<'_>) -> Result<Vec<Section>> {
    let (roles, catalogue) = (request.list("/roles?limit=1000").await?, request.list("/permissions").await?);
    let choice = |audience: &Value, chosen: &Value| {
        let suits = |permission: &&Value| {
            permission["audiences"]
                .as_array()
                .is_some_and(|all| all.contains(audience) || all.contains(&json!("party")))
        };
        Field::text("permissions", "Permissions").with_choices(
            "checkboxes",
            catalogue.iter().filter(suits),
            ["key", "key"],
            chosen,
        )
    };
    let section = |audience: Value| {
        let rows = roles.iter().filter(|role| role["audience"] == audience).map(|role| {
            let mut forms = vec![
                Form::on(role, "change-role", "Save")
                    .and(choice(&audience, &role["permissions"]))
                    .collapsed("Permissions"),
                rename(role, "rename-role", "displayName"),
                Form::on(role, "delete-role", "Delete role").confirmed("Delete"),
            ];
            forms.retain(|_| role["isSystem"] == false);
            Row::of(role, &["displayName", "description", "isSystem"], forms)
                .and(role["permissions"].as_array().map_or(0, Vec::len).to_string())
        });
        let fields = vec![
            Field::hidden("audience", display_text(&audience)),
            Field::text("name", "Name"),
            Field::text("description", "Description").optional(),
            choice(&audience, &Value::Null),
        ];
        let table = Table::new(&["Role", "About", "Built in", "Permissions"]).with(rows);
        Section::new(
            &format!("Roles for the {} audience", display_text(&audience)),
            table,
            vec![Form::new("create-role", "Create role", fields).collapsed("New role")],
        )
    };
    Ok(audiences(&roles).into_iter().map(section).collect())
}

/// A few names, or how many there are.
fn people(staff: &[Value], ids: &Value) -> String {
    match (ids.as_array().map_or(0, Vec::len), staff.is_empty()) {
        (0, _) | (..=5, false) => named(staff, ids, "name"),
        (1, true) => "1 person".to_owned(),
        (count, _) => format!("{count} people"),
    }
}

/// Its forms list all of the staff, so each team has a page of its own.
async fn team(request: &PageRequest<'_>, route: &str) -> Result<Vec<Section>> {
    let (team, staff) = (request.get(route).await?, request.list(&format!("{route}/candidates")).await?);
    let form = |action, button, label, field: &str| {
        let choice = Field::text("memberIds", label).with_choices("checkboxes", &staff, ["id", "name"], &team[field]);
        Form::on(&team, action, button).and(choice)
    };
    let members = form("set-members", "Save members", "Members", "memberIds");
    let managers = form("set-managers", "Save managers", "Managers", "managerIds").collapsed("Managers");
    let links = vec![Link::new("All teams", &request.path)];
    Ok(vec![Section { links, ..Section::new(&display_text(&team["name"]), None, vec![members, managers]) }])
}

async fn teams(request: &PageRequest<'_>) -> Result<Vec<Section>> {
    if !request.parameter("team").is_empty() {
        return team(request, &format!("/teams/{}", escape(request.parameter("team")))).await;
    }
    let (teams, table) = request.page_of("/teams", &["Team", "About", "Managers", "Members"]).await?;
    let staff = match teams.first() {
        Some(team) => request.list(&format!("/teams/{}/candidates", display_text(&team["id"]))).await?,
        None => Vec::new(),
    };
    let rows = teams.iter().map(|team| {
        let mut forms =
            vec![rename(team, "rename-team", "name"), Form::on(team, "delete-team", "Delete team").confirmed("Delete")];
        forms.retain(|_| !staff.is_empty());
        let target = format!("{}?team={}", request.path, display_text(&team["id"]));
        let links = Vec::from_iter((!staff.is_empty()).then(|| Link::new("People", &target)));
        let row = Row { links, ..Row::of(team, &["name", "description"], forms) };
        row.and(people(&staff, &team["managerIds"])).and(people(&staff, &team["memberIds"]))
    });
    let create = Form::new(
        "create-team",
        "Create team",
        vec![Field::text("name", "Name"), Field::text("description", "Description").optional()],
    );
    Ok(vec![Section::new("Teams", table.with(rows), vec![create.collapsed("New team")])])
}

async fn reporting_logins(request: &PageRequest<'_>) -> Result<Vec<Section>> {
    let (logins, table) = request.page_of("/reporting-logins", &["Name", "Username", "Expires", "Member"]).await?;
    let ids: Value = logins.iter().map(|login| login["memberId"].clone()).collect();
    let members = if logins.is_empty() {
        Vec::new()
    } else {
        request.list(&format!("/members?id[in]={}", display_text(&ids).replace(' ', ""))).await?
    };
    let rows = logins.iter().map(|login| {
        let is_own = request.memberships().iter().any(|own| own["memberId"] == login["memberId"]);
        let rotate = is_own.then(|| Form::on(login, "rotate-login", "Replace password").confirmed("Rotate"));
        let forms =
            rotate.into_iter().chain([Form::on(login, "revoke-login", "Revoke login").confirmed("Revoke")]).collect();
        Row::of(login, &["name", "username", "expiresAt"], forms).and(named(
            &members,
            &json!([login["memberId"]]),
            "name",
        ))
    });
    let create = Form::new("create-login", "Create login", vec![Field::text("name", "What it is for")])
        .collapsed("New login for yourself");
    let text = "Each is one member's own Postgres login, which reads what they read.".to_owned();
    Ok(vec![Section { text, ..Section::new("Reporting logins", table.with(rows), vec![create]) }])
}

async fn audit(request: &PageRequest<'_>) -> Result<Vec<Section>> {
    let (entries, table) = request.page_of("/audit", &["When", "Who", "Action", "Record", "Changed", "Detail"]).await?;
    let rows = entries.iter().map(|entry| {
        Row::of(entry, &["createdAt", "actorName", "action", "entityName", "changedFields", "detail"], Vec::new())
    });
    Ok(vec![Section::new("Audit log", table.with(rows), Vec::new())])
}
