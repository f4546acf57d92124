//! Signing in, by a password or a provider and then perhaps a code, and signing out.

use poem::http::{Method, StatusCode};
use serde_json::Value;

use super::form::{Field, Form};
use super::page::{Link, Outcome, Page, display_text};
use super::request::{PageRequest, escape, is_local, notify};
use crate::error::{Problem, Result};
use crate::identity::second_factor::CHALLENGE_HEADER;
use crate::identity::sso;
use crate::web::cookies;

/// Holds a single sign-on's secret and return address while the browser is with the provider.
pub const PROVIDER_COOKIE: &str = "rowfence_sso";

pub async fn page(request: &mut PageRequest<'_>, path: &[&str]) -> Result<Outcome> {
    match path {
        [] | ["callback"] if request.field("action") == "code" => check_code(request).await,
        [] => by_password(request).await,
        ["provider"] => to_provider(request).await,
        ["callback"] => from_provider(request).await,
        _ => Err(super::not_found()),
    }
}

async fn by_password(request: &mut PageRequest<'_>) -> Result<Outcome> {
    let mut page = sign_in_page(request);
    if !request.is_post() {
        return Ok(Outcome::from(page));
    }
    let (body, next) = (request.fields(&["email", "password", "code"]), request.next().unwrap_or_default().to_owned());
    let answer = request.portal.api.call_as(&request.caller, Method::POST, "/auth/sign-in", &body).await;
    match answer.map(|answer| display_text(&answer.json["token"])) {
        Err(problem) if &*problem.code == "email_not_verified" => {
            page.sections[0].links.insert(0, Link::new("Send the link again", "/verify-email"));
            request.keep::<()>(Err(problem));
        }
        token => match conclude(request, token, &next) {
            Ok(outcome) => return Ok(outcome),
            refused => _ = request.keep(refused),
        },
    }
    Ok(Outcome::from(page))
}

/// Starts the session, or asks for a code if the first factor is not enough.
fn conclude(request: &mut PageRequest<'_>, token: Result<String>, next: &str) -> Result<Outcome> {
    match token {
        Err(Problem { header: Some((CHALLENGE_HEADER, challenge)), .. }) => Ok(code_page(&challenge, next)),
        token => {
            request.start_session(&token?);
            Ok(Outcome::redirect(if is_local(next) { next } else { "/dashboard" }.to_owned()))
        }
    }
}

fn code_page(challenge: &str, next: &str) -> Outcome {
    let fields = vec![Field::hidden("challenge", challenge), Field::hidden("next", next), Field::code()];
    Outcome::from(Page::card(
        "Enter your code",
        "Open your authenticator app. If you have lost it, enter one of your recovery codes.",
        Some(Form::new("code", "Sign in", fields)),
        vec![Link::new("Start again", "/sign-in")],
    ))
}

async fn check_code(request: &mut PageRequest<'_>) -> Result<Outcome> {
    let next = request.field("next").to_owned();
    match request.send(Method::POST, "/auth/totp/verify", request.fields(&["challenge", "code"])).await {
        Some(session) => conclude(request, Ok(display_text(&session["token"])), &next),
        None => Ok(code_page(request.field("challenge"), &next)),
    }
}

fn sign_in_page(request: &PageRequest) -> Page {
    let fields = vec![
        Field::hidden("next", request.next().unwrap_or_default()),
        Field::email("email", "Email"),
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
    Ok(Outcome::redirect(url))
}

async fn from_provider(request: &mut PageRequest<'_>) -> Result<Outcome> {
    let sso = request.portal.sso.as_ref().ok_or_else(sso::not_configured)?;
    let kept = std::mem::take(&mut request.provider_cookie);
    let (seed, next) = kept.split_once('.').unwrap_or_default();
    request.set_cookie(PROVIDER_COOKIE, "", 0);
    if !request.parameter("error").is_empty() {
        return Err(Problem::new(StatusCode::UNAUTHORIZED, "provider_refused", "The provider did not sign you in."));
    }
    let next = percent_encoding::percent_decode_str(next).decode_utf8_lossy();
    let (state, code) = (request.parameter("state"), request.parameter("code"));
    let session = sso.finish(&request.caller, seed, state, code, next.strip_prefix("/org/invites/")).await;
    conclude(request, session.map(|session| session.token), &next)
}

pub async fn sign_out(request: &mut PageRequest<'_>) -> Result<Outcome> {
    if request.is_post()
        && (request.me.is_null() || request.send(Method::POST, "/auth/sign-out", Value::Null).await.is_some())
    {
        request.set_cookie(cookies::SESSION, "", 0);
        return Ok(notify("/sign-in", "signed-out"));
    }
    Ok(Outcome::from(Page::card("Sign out", "", Some(Form::new("sign-out", "Sign out", Vec::new())), Vec::new())))
}
