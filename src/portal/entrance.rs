//! The public pages, and the one that an invite's link opens.

use poem::http::{Method, StatusCode};
use serde_json::{Value, json};

use super::view::{Field, Form, Link, Page, words};
use super::visit::{Outcome, Visit, escape, is_local, notify};
use crate::error::{Problem, Result};
use crate::identity::sso;
use crate::wire::SESSION_COOKIE;

/// Holds a single sign-on's secret and return address while the browser is with the provider.
pub const PROVIDER_COOKIE: &str = "rowfence_sso";

pub async fn page(visit: &mut Visit<'_>, path: &[&str]) -> Result<Outcome> {
    let sign_in_link = Link::new("Have an account? Sign in", &visit.keeping_next("/sign-in"));
    let token =
        || Field::hidden("token", if visit.is_post() { visit.field("token") } else { visit.parameter("token") });
    let name = Field { autocomplete: "name", ..Field::text("name", "Name") };
    let new_password = Field::password("password", "Password, of 8 characters or more", true);
    // Each of these pages is one form for one route, and then a notice somewhere.
    let (title, lead, form, route, after) = match path {
        [] => return Ok(Outcome::Page(home(visit))),
        ["sign-in"] => return sign_in(visit).await,
        ["sign-in", "provider"] => return to_provider(visit).await,
        ["sign-in", "callback"] => return from_provider(visit).await,
        ["sign-out"] => return sign_out(visit).await,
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
            let after = if visit.me.is_null() { "/sign-in?notice=confirmed" } else { "/dashboard?notice=confirmed" };
            ("Confirm your email", "", Form::new("verify", "Confirm", vec![token()]), "/auth/verify-email", after)
        }
        _ => return Err(super::not_found()),
    };
    if visit.is_post() {
        let body = visit.fields(&form.fields.iter().map(|field| field.name).collect::<Vec<_>>());
        if visit.send(Method::POST, route, body).await.is_some() {
            return Ok(Outcome::Redirect(visit.keeping_next(after)));
        }
    }
    Ok(Outcome::Page(Page::card(title, lead, Some(form), vec![sign_in_link])))
}

fn home(visit: &Visit) -> Page {
    let links = match visit.me.is_null() {
        true => vec![
            Link::new("Sign in", "/sign-in"),
            Link::new("Create an account", "/sign-up"),
            Link::new("Join the waitlist", "/waitlist"),
        ],
        false => vec![Link::new("Go to your dashboard", "/dashboard")],
    };
    Page::card("Welcome", "One account for every org that you work with.", None, links)
}

async fn sign_in(visit: &mut Visit<'_>) -> Result<Outcome> {
    if visit.is_post()
        && let Some(session) = visit.send(Method::POST, "/auth/sign-in", visit.fields(&["email", "password"])).await
    {
        visit.start_session(&words(&session["token"]));
        return Ok(Outcome::Redirect(visit.next().unwrap_or("/dashboard").to_owned()));
    }
    Ok(Outcome::Page(sign_in_page(visit)))
}

fn sign_in_page(visit: &Visit) -> Page {
    let fields = vec![
        Field::hidden("next", visit.next().unwrap_or_default()),
        Field::email(),
        Field::password("password", "Password", false),
    ];
    let provider = visit
        .portal
        .api
        .sso
        .as_ref()
        .map(|sso| Link::new(&format!("Sign in with {}", sso.name), &visit.keeping_next("/sign-in/provider")));
    let others = [
        Link::new("Forgot your password?", "/forgot-password"),
        Link::new("Create an account", &visit.keeping_next("/sign-up")),
    ];
    Page::card(
        "Sign in",
        "",
        Some(Form::new("sign-in", "Sign in", fields)),
        provider.into_iter().chain(others).collect(),
    )
}

async fn to_provider(visit: &mut Visit<'_>) -> Result<Outcome> {
    let seed = crate::secret::random();
    let url = visit.portal.api.sso.as_ref().ok_or_else(sso::not_configured)?.begin(&seed).await?;
    visit.set_cookie(PROVIDER_COOKIE, &format!("{seed}.{}", escape(visit.next().unwrap_or_default())), 600);
    Ok(Outcome::Redirect(url))
}

async fn from_provider(visit: &mut Visit<'_>) -> Result<Outcome> {
    let sso = visit.portal.api.sso.as_ref().ok_or_else(sso::not_configured)?;
    let kept = std::mem::take(&mut visit.provider_cookie);
    let (seed, next) = kept.split_once('.').unwrap_or_default();
    visit.set_cookie(PROVIDER_COOKIE, "", 0);
    if !visit.parameter("error").is_empty() {
        return Err(Problem::new(StatusCode::UNAUTHORIZED, "provider_refused", "The provider did not sign you in."));
    }
    let session = sso.finish(&visit.caller, seed, visit.parameter("state"), visit.parameter("code")).await?;
    visit.start_session(&session.token);
    let next = percent_encoding::percent_decode_str(next).decode_utf8_lossy();
    Ok(Outcome::Redirect(if is_local(&next) { &next } else { "/dashboard" }.to_owned()))
}

async fn sign_out(visit: &mut Visit<'_>) -> Result<Outcome> {
    if visit.is_post()
        && (visit.me.is_null() || visit.send(Method::POST, "/auth/sign-out", Value::Null).await.is_some())
    {
        visit.set_cookie(SESSION_COOKIE, "", 0);
        return Ok(notify("/sign-in", "signed-out"));
    }
    Ok(Outcome::Page(Page::card("Sign out", "", Some(Form::new("sign-out", "Sign out", Vec::new())), Vec::new())))
}

/// Opening it uses nothing up, so a mail scanner does no harm.
pub async fn invite(visit: &mut Visit<'_>, token: &str) -> Result<Outcome> {
    let invite =
        match visit.portal.api.ask(&visit.caller, Method::POST, "/invites/preview", &json!({"token": token})).await {
            Err(problem) if problem.status == StatusCode::BAD_REQUEST => return Ok(visit.turn_away("invalid-invite")),
            answer => answer?.json,
        };
    if visit.is_post() {
        let mut body = visit.fields(&["name", "password"]);
        body["token"] = token.into();
        if let Some(accepted) = visit.send(Method::POST, "/invites/accept", body).await {
            accepted["token"].as_str().inspect(|token| visit.start_session(token));
            return Ok(notify(&format!("/org/{}", words(&invite["orgSlug"])), "joined"));
        }
    }
    let fields = match visit.me.is_null() {
        true => vec![Field::text("name", "Your name"), Field::password("password", "Choose a password", true)],
        false => Vec::new(),
    };
    let sign_in = format!("/sign-in?next={}", escape(&visit.path));
    let links = Vec::from_iter(
        (visit.me["email"] != invite["email"]).then(|| Link::new("This email has an account? Sign in", &sign_in)),
    );
    let (title, lead) =
        (format!("Join {}", words(&invite["orgName"])), format!("This invite is for {}.", words(&invite["email"])));
    Ok(Outcome::Page(Page::card(title, lead, Some(Form::new("accept", "Accept invite", fields)), links)))
}
