//! The public pages, and the one that an invite's link opens.

use poem::http::{Method, StatusCode};
use serde_json::{Value, json};

use super::form::{Field, Form};
use super::page::{Link, Outcome, Page, display_text};
use super::request::{PageRequest, escape, notify};
use super::sign_in;
use crate::error::{Problem, Result};

const APPROVED: &str = "I was approved from the waitlist";
const CLAIMED_TWICE: &str = "More than one person may have signed up with this address. Choose your password here, \
    and everyone else is signed out. If you made this account, sign in first and open the link again: you then keep \
    its password, keys and second factor.";

pub async fn page(request: &mut PageRequest<'_>, path: &[&str]) -> Result<Outcome> {
    let mut links = vec![Link::new("Have an account? Sign in", &request.keeping_next("/sign-in"))];
    let token =
        || Field::hidden("token", if request.is_post() { request.field("token") } else { request.parameter("token") });
    let name = Field::text("name", "Name").with("autocomplete", "name");
    let new_password = Field::password("password", "Password, of 8 characters or more", true);
    let path = if path == ["reset-password"] && token().value.is_empty() { &["forgot-password"] } else { path };
    let link = match (path, token().value) {
        (["verify-email"], token) if token.is_empty() => Value::Null,
        ([page @ ("reset-password" | "verify-email")], token) => {
            let (api, preview) = (&request.portal.api, format!("/auth/{page}/preview"));
            match api.call_as(&request.caller, Method::POST, &preview, &json!({"token": token})).await {
                Err(problem) if problem.status == StatusCode::BAD_REQUEST => {
                    return Ok(used_link(page, &problem).into());
                }
                answer => answer?.json,
            }
        }
        _ => Value::Null,
    };
    // Each of these pages is one form that posts to one API route, and then redirects with a notice.
    let (title, lead, form, route, after) = match path {
        [] => return Ok(Outcome::from(home(request))),
        ["sign-in", rest @ ..] => return sign_in::page(request, rest).await,
        ["sign-out"] => return sign_in::sign_out(request).await,
        ["sign-up"] => {
            let form = Form::new("sign-up", "Create account", vec![name, Field::email("email", "Email"), new_password]);
            // An approved email signs up under every mode, so the form is folded away, not left out.
            let (lead, form) = match request.get("/auth/sign-up/mode").await?["mode"].as_str() {
                Some("invite") => ("Sign-up is by invite. Open the link in yours.", form.collapsed(APPROVED)),
                Some("waitlist") => {
                    links.insert(0, Link::new("Join the waitlist", "/waitlist"));
                    ("Sign-up is by approval. A mail tells you when it is your turn.", form.collapsed(APPROVED))
                }
                _ => ("", form),
            };
            ("Create an account", lead, form, "/auth/sign-up", "/sign-in?notice=signed-up")
        }
        ["waitlist"] => {
            let form = Form::new("join", "Join the waitlist", vec![name.optional(), Field::email("email", "Email")]);
            (
                "Join the waitlist",
                "Leave your email, and we will write when it is your turn.",
                form,
                "/waitlist",
                "/waitlist?notice=waiting",
            )
        }
        ["forgot-password"] => {
            let form = Form::new("forgot", "Send a link", vec![Field::email("email", "Email")]);
            (
                "Forgot your password?",
                "We will mail you a link to choose a new one.",
                form,
                "/auth/forgot-password",
                "/sign-in?notice=mailed",
            )
        }
        ["reset-password"] => {
            let form = Form::new("reset", "Save password", vec![token(), new_password]);
            (
                "Choose a new password",
                "This ends your sessions and keys.",
                form,
                "/auth/reset-password",
                "/sign-in?notice=password-changed",
            )
        }
        ["verify-email"] if token().value.is_empty() => (
            "Confirm your email",
            "We will mail you a new link.",
            Form::new("resend", "Send the link again", vec![Field::email("email", "Email")]),
            "/auth/resend-verification",
            "/sign-in?notice=mailed",
        ),
        ["verify-email"] => {
            let (lead, fields) = match link["endsPassword"] == true {
                true => (CLAIMED_TWICE, vec![token(), new_password]),
                false => ("", vec![token()]),
            };
            let after = if request.me.is_null() { "/sign-in?notice=confirmed" } else { "/dashboard?notice=confirmed" };
            ("Confirm your email", lead, Form::new("verify", "Confirm", fields), "/auth/verify-email", after)
        }
        _ => return Err(super::not_found()),
    };
    if request.is_post() {
        let body = request.fields(&form.fields.iter().map(|field| &*field.name).collect::<Vec<_>>());
        if request.send(Method::POST, route, body).await.is_some() {
            return Ok(Outcome::redirect(request.keeping_next(after)));
        }
    }
    let whose = link["email"].as_str().map_or(String::new(), |email| format!("This link is for {email}. "));
    Ok(Page::card(title, format!("{whose}{lead}").trim(), Some(form), links).into())
}

fn used_link(page: &str, problem: &Problem) -> Page {
    let again = if page == "reset-password" { "/forgot-password" } else { "/verify-email" };
    let links = vec![Link::new("Used it already? Sign in", "/sign-in"), Link::new("Ask for a new link", again)];
    let mut page = Page::card("This link no longer works", "", None, links);
    page.refuse(problem, &[]);
    page
}

fn home(request: &PageRequest) -> Page {
    let links = match request.me.is_null() {
        true => vec![
            Link::new("Sign in", "/sign-in"),
            Link::new("Create an account", "/sign-up"),
            Link::new("Join the waitlist", "/waitlist"),
        ],
        false => vec![Link::new("Go to your dashboard", "/dashboard")],
    };
    Page::card("Welcome", "One account for every org that you work with.", None, links)
}

/// An invite's page. Opening it does not use up the invite, so a mail scanner does no harm.
pub async fn invite(request: &mut PageRequest<'_>, token: &str) -> Result<Outcome> {
    let invite = match request
        .portal
        .api
        .call_as(&request.caller, Method::POST, "/invites/preview", &json!({"token": token}))
        .await
    {
        Err(problem) if problem.status == StatusCode::BAD_REQUEST => return Ok(request.deny("invalid-invite")),
        answer => answer?.json,
    };
    if request.is_post() {
        let mut body = request.fields(&["name", "password"]);
        body["token"] = token.into();
        if let Some(accepted) = request.send(Method::POST, "/invites/accept", body).await {
            accepted["token"].as_str().inspect(|token| request.start_session(token));
            return Ok(notify(&format!("/org/{}", display_text(&invite["orgSlug"])), "joined"));
        }
    }
    let fields = match request.me.is_null() {
        true => vec![Field::text("name", "Your name"), Field::password("password", "Choose a password", true)],
        false => Vec::new(),
    };
    let sign_in = format!("/sign-in?next={}", escape(&request.path));
    let mut links = vec![Link::new("This email has an account? Sign in", &sign_in)];
    links.extend(request.portal.sso.as_ref().map(|sso| {
        Link::new(&format!("Go on with {}", sso.name), &format!("/sign-in/provider?next={}", escape(&request.path)))
    }));
    links.retain(|_| request.me["email"] != invite["email"]);
    let (title, lead) = (
        format!("Join {}", display_text(&invite["orgName"])),
        format!("This invite is for {}.", display_text(&invite["email"])),
    );
    Ok(Outcome::from(Page::card(title, lead, Some(Form::new("accept", "Accept invite", fields)), links)))
}
