//! The public pages, and the one that an invite's link opens.

use poem::http::{Method, StatusCode};
use serde_json::{Value, json};

use super::request::{Outcome, PageRequest, escape, is_local, notify};
use super::view::{Field, Form, Link, Page, display_text};
use crate::error::{Problem, Result};
use crate::identity::sso;
use crate::web::cookies;

/// Holds a single sign-on's secret and return address while the browser is with the provider.
pub const PROVIDER_COOKIE: &str = "rowfence_sso";

pub async fn page(request: &mut PageRequest<'_>, path: &[&str]) -> Result<Outcome> {
    let sign_in_link = Link::new("Have an account? Sign in", &request.keeping_next("/sign-in"));
    let token =
        || Field::hidden("token", if request.is_post() { request.field("token") } else { request.parameter("token") });
    let name = Field { autocomplete: "name", ..Field::text("name", "Name") };
    let new_password = Field::password("password", "Password, of 8 characters or more", true);
    // Each of these pages is one form that posts to one API route, and then redirects with a notice.
    let (title, lead, form, route, after) = match path {
        [] => return Ok(Outcome::Page(home(request))),
        ["sign-in"] => return sign_in(request).await,
        ["sign-in", "provider"] => return to_provider(request).await,
        ["sign-in", "callback"] => return from_provider(request).await,
        ["sign-out"] => return sign_out(request).await,
        ["sign-up"] => {
            let form = Form::new("sign-up", "Create account", vec![name, Field::email(), new_password]);
            ("Create an account", "", form, "/auth/sign-up", "/sign-in?notice=signed-up")
        }
        ["waitlist"] => {
            let form = Form::new("join", "Join the waitlist", vec![name.optional(), Field::email()]);
            (
                "Join the waitlist",
                "Leave your email, and we will write when it is your turn.",
                form,
                "/waitlist",
                "/waitlist?notice=waiting",
            )
        }
        ["forgot-password"] => {
            let form = Form::new("forgot", "Send a link", vec![Field::email()]);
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
        ["verify-email"] => {
            let after = if request.me.is_null() { "/sign-in?notice=confirmed" } else { "/dashboard?notice=confirmed" };
            ("Confirm your email", "", Form::new("verify", "Confirm", vec![token()]), "/auth/verify-email", after)
        }
        _ => return Err(super::not_found()),
    };
    if request.is_post() {
        let body = request.fields(&form.fields.iter().map(|field| field.name).collect::<Vec<_>>());
        if request.send(Method::POST, route, body).await.is_some() {
            return Ok(Outcome::Redirect(request.keeping_next(after)));
        }
    }
    Ok(Outcome::Page(Page::card(title, lead, Some(form), vec![sign_in_link])))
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

async fn sign_in(request: &mut PageRequest<'_>) -> Result<Outcome> {
    if request.is_post()
        && let Some(session) = request.send(Method::POST, "/auth/sign-in", request.fields(&["email", "password"])).await
    {
        request.start_session(&display_text(&session["token"]));
        return Ok(Outcome::Redirect(request.next().unwrap_or("/dashboard").to_owned()));
    }
    Ok(Outcome::Page(sign_in_page(request)))
}

fn sign_in_page(request: &PageRequest) -> Page {
    let fields = vec![
        Field::hidden("next", request.next().unwrap_or_default()),
        Field::email(),
        Field::password("password", "Password", false),
    ];
    let provider = request
        .portal
        .sso
        .as_ref()
        .map(|sso| Link::new(&format!("Sign in with {}", sso.name), &request.keeping_next("/sign-in/provider")));
    let others = [
        Link::new("Forgot your password?", "/forgot-password"),
        Link::new("Create an account", &request.keeping_next("/sign-up")),
    ];
    Page::card(
        "Sign in",
        "",
        Some(Form::new("sign-in", "Sign in", fields)),
        provider.into_iter().chain(others).collect(),
    )
}

async fn to_provider(request: &mut PageRequest<'_>) -> Result<Outcome> {
    let seed = crate::secret::random();
    let url = request.portal.sso.as_ref().ok_or_else(sso::not_configured)?.begin(&seed).await?;
    request.set_cookie(PROVIDER_COOKIE, &format!("{seed}.{}", escape(request.next().unwrap_or_default())), 600);
    Ok(Outcome::Redirect(url))
}

async fn from_provider(request: &mut PageRequest<'_>) -> Result<Outcome> {
    let sso = request.portal.sso.as_ref().ok_or_else(sso::not_configured)?;
    let kept = std::mem::take(&mut request.provider_cookie);
    let (seed, next) = kept.split_once('.').unwrap_or_default();
    request.set_cookie(PROVIDER_COOKIE, "", 0);
    if !request.parameter("error").is_empty() {
        return Err(Problem::new(StatusCode::UNAUTHORIZED, "provider_refused", "The provider did not sign you in."));
    }
    let session = sso.finish(&request.caller, seed, request.parameter("state"), request.parameter("code")).await?;
    request.start_session(&session.token);
    let next = percent_encoding::percent_decode_str(next).decode_utf8_lossy();
    Ok(Outcome::Redirect(if is_local(&next) { &next } else { "/dashboard" }.to_owned()))
}

async fn sign_out(request: &mut PageRequest<'_>) -> Result<Outcome> {
    if request.is_post()
        && (request.me.is_null() || request.send(Method::POST, "/auth/sign-out", Value::Null).await.is_some())
    {
        request.set_cookie(cookies::SESSION, "", 0);
        return Ok(notify("/sign-in", "signed-out"));
    }
    Ok(Outcome::Page(Page::card("Sign out", "", Some(Form::new("sign-out", "Sign out", Vec::new())), Vec::new())))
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
    let links = Vec::from_iter(
        (request.me["email"] != invite["email"]).then(|| Link::new("This email has an account? Sign in", &sign_in)),
    );
    let (title, lead) = (
        format!("Join {}", display_text(&invite["orgName"])),
        format!("This invite is for {}.", display_text(&invite["email"])),
    );
    Ok(Outcome::Page(Page::card(title, lead, Some(Form::new("accept", "Accept invite", fields)), links)))
}
