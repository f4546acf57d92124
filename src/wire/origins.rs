//! Requests from other sites: which may read answers, and which may write with the session cookie.

use poem::http::{HeaderValue, Method, StatusCode, header};
use poem::{Request, Response};

use super::Caller;
use crate::error::{Problem, Result};

#[derive(Clone)]
pub struct Origins {
    pub own: String,
    /// Front ends that may call the API from a browser.
    pub trusted: Vec<String>,
}

impl Origins {
    /// The request's origin, if it is a trusted one.
    pub fn listed(&self, request: &Request) -> Option<HeaderValue> {
        request
            .headers()
            .get(header::ORIGIN)
            .filter(|origin| self.trusted.iter().any(|trusted| trusted == *origin))
            .cloned()
    }

    pub fn preflight(&self, request: &Request) -> Option<Response> {
        (request.method() == Method::OPTIONS && self.listed(request).is_some()).then(|| {
            Response::builder()
                .status(StatusCode::NO_CONTENT)
                .header("access-control-allow-methods", "GET, POST, PUT, PATCH, DELETE")
                .header(
                    "access-control-allow-headers",
                    "authorization, content-type, rowfence-org, if-match, if-none-match, idempotency-key, prefer",
                )
                .header("access-control-max-age", "600")
                .finish()
        })
    }

    pub fn share(response: &mut Response, origin: HeaderValue) {
        let exposed = "etag, link, location, retry-after, x-total-count, x-request-id, content-disposition, idempotent-replayed, preference-applied";
        let headers = response.headers_mut();
        headers.insert("access-control-allow-origin", origin);
        headers.insert("access-control-allow-credentials", HeaderValue::from_static("true"));
        headers.insert("access-control-expose-headers", HeaderValue::from_static(exposed));
        headers.append("vary", HeaderValue::from_static("origin"));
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

    /// A browser sends the cookie with any site's request, and a bearer token only when a script adds it.
    pub fn check_api_write(&self, caller: &Caller, request: &Request) -> Result<()> {
        if !caller.is_by_cookie
            || matches!(*request.method(), Method::GET | Method::HEAD)
            || self.listed(request).is_some()
        {
            return Ok(());
        }
        // Another site's form can be a POST and no more, and cannot be JSON.
        let is_no_form = request.method() != Method::POST
            || request.content_type().is_some_and(|kind| kind.starts_with("application/json"));
        if self.is_own(request).unwrap_or(is_no_form) { Ok(()) } else { Err(cross_site()) }
    }
}

pub fn cross_site() -> Problem {
    Problem::new(
        StatusCode::FORBIDDEN,
        "cross_site",
        "This request did not come from this site. Load the page again, and retry.",
    )
}
