//! The dashboard: a user's own profile, invites, keys and sessions.

use poem::http::Method;
use serde_json::{Value, json};

use super::view::{Field, Form, Page, Row, Section, Table, words};
use super::visit::{Outcome, Visit, notify};
use crate::error::Result;

pub async fn dashboard(visit: &mut Visit<'_>) -> Result<Outcome> {
    let id = visit.id();
    let change = match visit.field("action") {
        "rename" => Some((Method::PUT, "/me/name".to_owned(), visit.fields(&["name"]))),
        "change-password" => {
            Some((Method::POST, "/auth/change-password".to_owned(), visit.fields(&["currentPassword", "newPassword"])))
        }
        "verify" => Some((Method::POST, "/auth/resend-verification".to_owned(), json!({"email": visit.me["email"]}))),
        "accept" => Some((Method::POST, format!("/me/invites/{id}/accept"), Value::Null)),
        "create-org" => Some((Method::POST, "/orgs".to_owned(), visit.fields(&["name", "slug"]))),
        "create-key" => Some((Method::POST, "/api-keys".to_owned(), visit.fields(&["name"]))),
        "revoke-key" => Some((Method::DELETE, format!("/api-keys/{id}"), Value::Null)),
        "end-session" => Some((Method::DELETE, format!("/sessions/{id}"), Value::Null)),
        _ => None,
    };
    visit.caller = visit.caller.in_org(visit.field("org"));
    let mut secret = None;
    if let Some((method, route, body)) = change
        && let Some(answer) = visit.send(method, &route, body).await
    {
        match visit.field("action") {
            "create-key" => secret = Some(("Your new key", words(&answer["token"]))),
            "create-org" => return Ok(notify(&format!("/org/{}", words(&answer["slug"])), "saved")),
            "verify" => return Ok(notify("/dashboard", "mailed")),
            _ => return Ok(visit.saved()),
        }
    }

    let invites = visit.list("/me/invites").await?;
    let invites = invites.iter().map(|invite| {
        Row::of(invite, &["orgName", "audience", "expiresAt"], vec![Form::on(invite, "accept", "Accept")])
    });
    let mut pending = Section::new("Pending invites", Table::new(&["Org", "As", "Expires"]).with(invites), Vec::new());
    if visit.me["emailVerified"] != true {
        let resend = Form::new("verify", "Send the link again", Vec::new());
        pending = Section {
            text: "Confirm your email to see your invites here.".to_owned(),
            ..Section::new(&pending.title, None, vec![resend])
        };
    }
    let org_fields =
        vec![Field::text("name", "Org name"), Field::text("slug", "Short name for its address, such as acme")];
    let sessions = visit.list("/sessions").await?;
    let sessions = sessions.iter().map(|session| {
        Row::of(
            session,
            &["createdAt", "address", "userAgent", "isCurrent"],
            vec![Form::on(session, "end-session", "End")],
        )
    });

    let mut sections = vec![
        profile(visit),
        pending,
        Section::new("Create an org", None, vec![Form::new("create-org", "Create org", org_fields)]),
    ];
    sections.extend(keys(visit).await?);
    sections.push(Section::new(
        "Sessions",
        Table::new(&["Signed in", "From", "Browser", "This one"]).with(sessions),
        Vec::new(),
    ));
    Ok(Outcome::Page(Page { secret, ..Page::new("Dashboard", "", sections) }))
}

fn profile(visit: &Visit) -> Section {
    let name = Field { value: words(&visit.me["name"]), ..Field::text("name", "Your name") };
    let passwords = vec![
        Field::password("currentPassword", "Current password", false),
        Field::password("newPassword", "New password", true),
    ];
    let forms = vec![
        Form::new("rename", "Save", vec![name]).behind("Change name"),
        Form::new("change-password", "Save", passwords).behind("Change password"),
    ];
    Section {
        facts: vec![("Name", words(&visit.me["name"])), ("Email", words(&visit.me["email"]))],
        ..Section::new("Profile", None, forms)
    }
}

async fn keys(visit: &mut Visit<'_>) -> Result<Option<Section>> {
    let (memberships, mut rows) = (visit.memberships().to_vec(), Vec::new());
    for membership in &memberships {
        let org = words(&membership["orgId"]);
        visit.caller = visit.caller.in_org(&org);
        for key in visit.list(&format!("/api-keys?memberId={}", words(&membership["memberId"]))).await? {
            let revoke = Form::on(&key, "revoke-key", "Revoke key").and(Field::hidden("org", &org)).confirmed("Revoke");
            rows.push(
                Row::of(&key, &["name", "createdAt", "expiresAt"], vec![revoke]).and(words(&membership["orgName"])),
            );
        }
    }
    let org = Field::text("org", "Org").choosing("select", &memberships, ["orgId", "orgName"], &Value::Null);
    let create =
        Form::new("create-key", "Create key", vec![Field::text("name", "What it is for"), org]).behind("New key");
    Ok((!memberships.is_empty())
        .then(|| Section::new("API keys", Table::new(&["Name", "Created", "Expires", "Org"]).with(rows), vec![create])))
}
