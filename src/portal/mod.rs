//! The portals in the browser. A page asks the guard whether to open, and the API for all that it
//! shows or does, so it decides nothing itself.

mod account;
mod additions;
mod admin;
mod form;
mod frame;
mod history;
mod notices;
mod once;
mod orgs;
mod page;
mod paging;
mod personal;
mod platform;
mod public_pages;
mod request;
mod response;
mod sign_in;
mod table;
mod upload;
mod workspace;

use std::sync::Arc;

use poem::http::{Method, StatusCode};
use poem::{Endpoint, FromRequest, Request, Response};

use crate::api::Api;
use crate::error::{Problem, Result};
use crate::identity::guard::{Guard, Rules, segments};
use crate::identity::sso::SingleSignOn;
use crate::web::{Caller, Origins};
pub use additions::{Additions, Mounted, OrgLink, Screens};
pub use form::{Field, Form};
pub use once::Once;
pub use page::{Link, Outcome, Page, Section, allows, display_text, items};
pub use request::{PageRequest, escape};
pub use table::{Cell, Row, Table};

/// The codes by which the database tells someone why they cannot reach what is theirs.
const OBSTACLES: [&str; 5] =
    ["account_suspended", "member_suspended", "org_suspended", "org_closed", "second_factor_required"];

pub struct Portal {
    pub api: Arc<Api>,
    pub guard: Guard,
    pub sso: Option<Arc<SingleSignOn>>,
    pub rules: Rules,
    pub origins: Origins,
    pub additions: Additions,
    /// Where a visitor is sent.
    pub landing: String,
    pub session_seconds: u32,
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
        if let Some(asset) = response::asset(http.uri().path()) {
            return asset;
        }
        let mut request = PageRequest::new(self, caller, &http);
        let outcome = Box::pin(self.open(&mut request, &mut http)).await;
        let failed = |problem| Page::problem(&problem, Link::new("Go to the start", "/")).into();
        request.respond(outcome.unwrap_or_else(failed))
    }

    async fn open(&self, request: &mut PageRequest<'_>, http: &mut Request) -> Result<Outcome> {
        request.identify().await?;
        let path = http.uri().path().to_owned();
        let admitted = match self.guard.admit(&self.rules, &request.caller, &path).await {
            Ok(admitted) => admitted,
            Err(problem) if OBSTACLES.contains(&&*problem.code) => return Ok(Page::blocked(&problem).into()),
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
