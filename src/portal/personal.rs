//! The dashboard: a user's own profile, invites, keys and sessions.

use poem::http::Method;
use serde_json::{Value, json};

use super::form::{Field, Form};
use super::page::{Outcome, Page, Section, display_text};
use super::request::{PageRequest, notify};
use super::table::{Row, Table};
use super::{account, orgs};
use crate::error::Result;

pub async fn dashboard(request: &mut PageRequest<'_>) -> Result<Outcome> {
    if let Some(outcome) = account::change(request).await {
        return Ok(outcome);
    }
    let id = request.id();
    let change = match request.field("action") {
        "rename" => Some((Method::PUT, "/me/name".to_owned(), request.fields(&["name"]))),
        "restore-org" => Some((Method::POST, format!("/orgs/{id}/restore"), Value::Null)),
        "verify" => Some((Method::POST, "/auth/resend-verification".to_owned(), json!({"email": request.me["email"]}))),
        "accept" => Some((Method::POST, format!("/me/invites/{id}/accept"), Value::Null)),
        "create-org" => Some((Method::POST, "/orgs".to_owned(), request.fields(&["name", "slug"]))),
        "create-key" => Some((Method::POST, "/api-keys".to_owned(), request.fields(&["name"]))),
        "revoke-key" => Some((Method::DELETE, format!("/api-keys/{id}"), Value::Null)),
        "end-session" => Some((Method::DELETE, format!("/sessions/{id}"), Value::Null)),
        _ => None,
    };
    request.caller = request.caller.in_org(request.field("org"));
    let mut secret = None;
    if let Some((method, route, body)) = change
        && let Some(answer) = request.send(method, &route, body).await
    {
        match request.field("action") {
            "create-key" => secret = Some(("Your new key", display_text(&answer["token"]))),
            "create-org" => return Ok(notify(&format!("/org/{}", display_text(&answer["slug"])), "saved")),
            "verify" => return Ok(notify("/dashboard", "mailed")),
            _ => return Ok(request.saved()),
        }
    }

    let invites = request.list("/me/invites").await?;
    let invites = invites.iter().map(|invite| {
        Row::of(invite, &["orgName", "audience", "expiresAt"], vec![Form::on(invite, "accept", "Accept")])
    });
    let mut pending = Section::new("Pending invites", Table::new(&["Org", "As", "Expires"]).with(invites), Vec::new());
    if request.me["emailVerified"] != true {
        let resend = Form::new("verify", "Send the link again", Vec::new());
        pending = Section {
            text: "Confirm your email to see your invites here.".to_owned(),
            ..Section::new(&pending.title, None, vec![resend])
        };
    }
    let org_fields =
        vec![Field::text("name", "Org name"), Field::text("slug", "Short name for its address, such as acme")];
    let (sessions, pages) = request.page_in_order("/sessions?limit=100", "").await?;
    let sessions = sessions.iter().map(|session| {
        Row::of(
            session,
            &["createdAt", "address", "userAgent", "isCurrent"],
            vec![Form::on(session, "end-session", "End")],
        )
    });

    let own = (!request.memberships().is_empty()).then(|| orgs::memberships(request, "Your orgs"));
    let mut sections: Vec<_> = own.into_iter().chain(orgs::blocked(&request.me)).collect();
    sections.extend(Some(pending).filter(|it| it.table.as_ref().is_none_or(|table| !table.rows.is_empty())));
    sections.extend([account::profile(&request.me), account::factor_status(&request.me)]);
    if request.me["mayCreateOrg"] == true {
        sections.push(Section::new("Create an org", None, vec![Form::new("create-org", "Create org", org_fields)]));
    }
    sections.extend(keys(request).await?);
    sections.push(Section::new(
        "Sessions",
        pages.headed(&["Signed in", "From", "Browser", "This one"]).with(sessions),
        Vec::new(),
    ));
    sections.push(account::leaving(&request.me));
    Ok(Outcome::from(Page { secret, ..Page::new("Dashboard", "", sections) }))
}

async fn keys(request: &mut PageRequest<'_>) -> Result<Option<Section>> {
    let (memberships, mut rows) = (request.memberships().to_vec(), Vec::new());
    for membership in &memberships {
        let org = display_text(&membership["orgId"]);
        request.caller = request.caller.in_org(&org);
        for key in request
            .whole_list(&format!("/api-keys?limit=1000&memberId={}", display_text(&membership["memberId"])))
            .await?
        {
            let revoke = Form::on(&key, "revoke-key", "Revoke key").and(Field::hidden("org", &org)).confirmed("Revoke");
            rows.push(
                Row::of(&key, &["name", "createdAt", "expiresAt"], vec![revoke])
                    .and(display_text(&membership["orgName"])),
            );
        }
    }
    let org = Field::text("org", "Org").with_choices("select", &memberships, ["orgId", "orgName"], &Value::Null);
    let create = Form::new("create-key", "Create key", vec![Field::text("name", "What it is for"), org])
        .collapsed("New key")
        .issuing_secret();
    Ok((!memberships.is_empty())
        .then(|| Section::new("API keys", Table::new(&["Name", "Created", "Expires", "Org"]).with(rows), vec![create])))
}
