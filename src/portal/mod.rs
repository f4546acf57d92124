//! The portals in the browser. A page asks the guard whether to open, and the API for all that it
//! shows or does, so it decides nothing itself.

mod admin;
mod entrance;
mod orgs;
mod personal;
mod platform;
mod view;
mod visit;

use std::sync::Arc;

use poem::http::{HeaderValue, Method, StatusCode};
use poem::{Request, Response};

use crate::api::Api;
use crate::config::Settings;
use crate::error::{Problem, Result};
use crate::guard::{Rules, segments};
use crate::wire::{Caller, Origins};
use view::Page;
use visit::{Outcome, Visit};

const POLICY: &str =
    "default-src 'none'; style-src 'self'; img-src 'self'; form-action 'self'; base-uri 'none'; frame-ancestors 'none'";

pub struct Portal {
    api: Arc<Api>,
    rules: Rules,
    origins: Origins,
    /// Where a visitor is sent.
    landing: String,
    session_seconds: u32,
}

impl Portal {
    pub fn new(api: Arc<Api>, origins: Origins, settings: &Settings) -> anyhow::Result<Self> {
        Ok(Self {
            api,
            origins,
            rules: Rules::load(None)?,
            landing: settings.landing.clone(),
            session_seconds: settings.session_lifetime,
        })
    }

    pub async fn serve(&self, caller: &Caller, mut request: Request) -> Response {
        let asset = |kind: &str, text: &'static str| {
            Response::builder().content_type(kind).header("cache-control", "max-age=3600").body(text)
        };
        match request.uri().path() {
            "/assets/portal.css" => return asset("text/css; charset=utf-8", include_str!("../../assets/portal.css")),
            "/assets/mark.svg" | "/favicon.ico" => {
                return asset("image/svg+xml", include_str!("../../assets/mark.svg"));
            }
            _ => {}
        }
        let mut visit = Visit::new(self, caller, &request);
        let outcome = self.open(&mut visit, &mut request).await;
        let mut response = visit.respond(outcome.unwrap_or_else(|problem| Outcome::Page(Page::problem(&problem))));
        response.headers_mut().insert("content-security-policy", HeaderValue::from_static(POLICY));
        // A link's token must not reach another site. With no-referrer, browsers would send no Origin.
        response.headers_mut().insert("referrer-policy", HeaderValue::from_static("same-origin"));
        response
    }

    async fn open(&self, visit: &mut Visit<'_>, request: &mut Request) -> Result<Outcome> {
        visit.identify().await?;
        let path = request.uri().path().to_owned();
        let entrant = match self.api.guard.admit(&self.rules, &visit.caller, &path).await {
            Ok(entrant) => entrant,
            Err(problem) if matches!(problem.status, StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN) => {
                return Ok(visit.turn_away("forbidden"));
            }
            Err(problem) => return Err(problem),
        };
        match *request.method() {
            Method::GET | Method::HEAD => {}
            Method::POST => visit.read_form(request).await?,
            _ => return Err(Problem::wrong_method(&["GET", "POST"])),
        }
        let segments = segments(&path)?;
        match segments.iter().map(String::as_str).collect::<Vec<_>>()[..] {
            ["dashboard"] => personal::dashboard(visit).await,
            ["org"] => orgs::switcher(visit).await,
            ["org", "invites", token] => entrance::invite(visit, token).await,
            ["org", _, ref rest @ ..] => orgs::one(visit, entrant.org.ok_or_else(not_found)?, rest).await,
            ["super-admin", ref rest @ ..] => platform::page(visit, rest).await,
            ref public => entrance::page(visit, public).await,
        }
    }
}

fn not_found() -> Problem {
    Problem::new(StatusCode::NOT_FOUND, "not_found", "There is no such page.")
}
