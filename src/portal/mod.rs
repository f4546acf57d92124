//! The portals in the browser. A page asks the guard whether to open, and the API for all that it
//! shows or does, so it decides nothing itself.

mod account;
mod admin;
mod limits;
mod once;
mod org_settings;
mod orgs;
mod personal;
mod platform;
mod public_pages;
mod request;
mod sign_in;
mod view;

use std::sync::Arc;

use poem::http::{HeaderValue, Method, StatusCode};
use poem::{Endpoint, FromRequest, Request, Response};

use crate::api::Api;
use crate::error::{Problem, Result};
use crate::identity::guard::{Guard, Rules, segments};
use crate::identity::sso::SingleSignOn;
use crate::web::{Caller, Origins};
pub use once::Once;
use request::{Outcome, PageRequest};
use view::Page;

const POLICY: &str =
    "default-src 'none'; style-src 'self'; img-src 'self'; form-action 'self'; base-uri 'none'; frame-ancestors 'none'";

/// The codes by which the database tells someone why they cannot reach what is theirs.
const OBSTACLES: [&str; 5] =
    ["account_suspended", "member_suspended", "org_suspended", "org_closed", "second_factor_required"];

pub struct Portal {
    pub api: Arc<Api>,
    pub guard: Guard,
    pub sso: Option<Arc<SingleSignOn>>,
    pub rules: Rules,
    pub origins: Origins,
    pub org_links: Vec<OrgLink>,
    /// Where a visitor is sent.
    pub landing: String,
    pub session_seconds: u32,
}

/// A module's link on an org's overview.
pub struct OrgLink {
    pub label: &'static str,
    pub path: &'static str,
    /// A list of the API, which must give the member something.
    pub list: &'static str,
}

impl Endpoint for Portal {
    type Output = Response;

    async fn call(&self, http: Request) -> poem::Result<Response> {
        let caller = Caller::from_request_without_body(&http).await?;
        Ok(self.serve(&caller, http).await)
    }
}

impl Portal {
    async fn serve(&self, caller: &Caller, mut http: Request) -> Response {
        let asset = |kind: &str, text: &'static str| {
            Response::builder().content_type(kind).header("cache-control", "max-age=3600").body(text)
        };
        match http.uri().path() {
            "/assets/portal.css" => return asset("text/css; charset=utf-8", include_str!("../../assets/portal.css")),
            "/assets/mark.svg" | "/favicon.ico" => {
                return asset("image/svg+xml", include_str!("../../assets/mark.svg"));
            }
            _ => {}
        }
        let mut request = PageRequest::new(self, caller, &http);
        let outcome = self.open(&mut request, &mut http).await;
        let mut response = request.respond(outcome.unwrap_or_else(|problem| Outcome::Page(Page::problem(&problem))));
        response.headers_mut().insert("content-security-policy", HeaderValue::from_static(POLICY));
        // A link's token must not reach another site. With no-referrer, browsers would send no Origin.
        response.headers_mut().insert("referrer-policy", HeaderValue::from_static("same-origin"));
        response
    }

    async fn open(&self, request: &mut PageRequest<'_>, http: &mut Request) -> Result<Outcome> {
        request.identify().await?;
        let path = http.uri().path().to_owned();
        let admitted = match self.guard.admit(&self.rules, &request.caller, &path).await {
            Ok(admitted) => admitted,
            Err(problem) if OBSTACLES.contains(&&*problem.code) => return Ok(Outcome::Page(Page::blocked(&problem))),
            Err(problem) if matches!(problem.status, StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN) => {
                // Another site must not be able to have a form of its own sent after the next sign-in.
                if http.method() == Method::POST
                    && request.has_lost_session()
                    && self.origins.is_own(http) == Some(true)
                {
                    request.read_form(http).await?;
                    return Ok(request.keep_form());
                }
                return Ok(request.deny("forbidden"));
            }
            Err(problem) => return Err(problem),
        };
        match *http.method() {
            Method::GET | Method::HEAD => {}
            Method::POST => request.read_form(http).await?,
            _ => return Err(Problem::wrong_method(&["GET", "POST"])),
        }
        let segments = segments(&path)?;
        match segments.iter().map(String::as_str).collect::<Vec<_>>()[..] {
            ["dashboard"] => personal::dashboard(request).await,
            ["dashboard", "second-factor"] => account::second_factor(request).await,
            ["org"] => orgs::switcher(request).await,
            ["org", "invites", token] => public_pages::invite(request, token).await,
            ["org", _, ref rest @ ..] => orgs::one(request, admitted.org.ok_or_else(not_found)?, rest).await,
            ["super-admin", ref rest @ ..] => platform::page(request, rest).await,
            ref public => public_pages::page(request, public).await,
        }
    }
}

fn not_found() -> Problem {
    Problem::new(StatusCode::NOT_FOUND, "not_found", "There is no such page.")
}
