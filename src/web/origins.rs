//! Requests from other sites: which may read answers, and which may write with the session cookie.

use poem::Request;
use poem::http::{Method, StatusCode, header};

use super::Caller;
use crate::error::{Problem, Result};

#[derive(Clone)]
pub struct Origins {
    /// The server's public URL.
    pub own: String,
    /// Front ends that may call the API from a browser.
    pub trusted: Vec<String>,
}

impl Origins {
    pub fn is_trusted(&self, request: &Request) -> bool {
        request.headers().get(header::ORIGIN).is_some_and(|origin| self.trusted.iter().any(|trusted| trusted == origin))
    }

    /// Whether the browser says that this site made the request. None if it does not say.
    pub fn is_own(&self, request: &Request) -> Option<bool> {
        let by_site = request.header("sec-fetch-site").map(|site| matches!(site, "same-origin" | "none"));
        let by_origin = request.headers().get(header::ORIGIN).map(|origin| {
            let origin = origin.to_str().unwrap_or_default();
            let host =
                request.header(header::HOST).or(request.uri().authority().map(poem::http::uri::Authority::as_str));
            origin == self.own || origin.split_once("://").is_some_and(|(_, named)| Some(named) == host)
        });
        by_site.or(by_origin)
    }

    /// Refuses a cross-site write that uses the session cookie. A browser sends the cookie with any site's
    /// request, but a bearer token only when a script adds it.
    pub fn check_write(&self, caller: &Caller, request: &Request) -> Result<()> {
        if !caller.is_by_cookie() || matches!(*request.method(), Method::GET | Method::HEAD) || self.is_trusted(request)
        {
            return Ok(());
        }
        // A form on another site can write only with POST, and cannot send JSON.
        let is_no_form = request.method() != Method::POST
            || request.content_type().is_some_and(|kind| kind.starts_with("application/json"));
        if self.is_own(request).unwrap_or(is_no_form) { Ok(()) } else { Err(cross_site()) }
    }
}

/// The refusal of a write that another site made with the session cookie.
pub fn cross_site() -> Problem {
    Problem::new(
        StatusCode::FORBIDDEN,
        "cross_site",
        "This request did not come from this site. Load the page again, and retry.",
    )
}
