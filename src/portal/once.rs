//! Has a form take effect once, however often a browser sends it.

use std::sync::Arc;
use std::time::Duration;

use poem::http::{Method, StatusCode, header};
use poem::{Endpoint, Request, Response};
use serde_json::json;
use tokio_postgres::types::Json;
use tracing::Instrument;

use crate::db::{AUTH_ROLE, Identity, Pool, Query};
use crate::error::{Problem, Result};
use crate::web::{body, cookies};

/// A larger form is passed on unread.
const MAX_BYTES: usize = 64 << 10;
const POLL_INTERVAL: Duration = Duration::from_millis(100);
const MAX_POLLS: usize = 300;

type Headers = Vec<(String, String)>;

/// For forms with a hidden field `_once` that is new each time their page is shown. The same fields sent to the same
/// path again get the first's redirect. If the first was refused, they are tried again.
pub struct Once<E>(Arc<Shared<E>>);

/// In the data of a page that a form led to without changing anything, such as a question. A repeat gets it again.
#[derive(Clone)]
pub struct NoEffect;

struct Shared<E> {
    inner: E,
    auth: Pool,
}

impl<E> Once<E> {
    pub fn new(inner: E, auth: Pool) -> Self {
        Self(Arc::new(Shared { inner, auth }))
    }
}

impl<E: Endpoint<Output = Response>> Shared<E> {
    async fn send(&self, request: Request, path: &str, form: &str) -> poem::Result<Response> {
        if let Some(headers) = self.claim(form).await? {
            let redirect = Response::builder().status(StatusCode::SEE_OTHER);
            return Ok(headers.into_iter().fold(redirect, |it, (name, value)| it.header(name, value)).finish());
        }
        let outcome = self.inner.call(request).await;
        let answer = outcome.as_ref().ok().and_then(|response| answer_to_repeat(response, path));
        let settle = Query::new("select core.settle_form($1, $2)").with(form).with_optional(answer.map(|it| json!(it)));
        if let Err(failure) = self.auth.write_one(&Identity::nobody(AUTH_ROLE), settle).await {
            tracing::warn!("cannot note that a form was sent: {}", Problem::from(failure).detail);
        }
        outcome
    }

    /// None for the first. A repeat waits for the first's answer.
    async fn claim(&self, form: &str) -> Result<Option<Headers>> {
        for _ in 0..MAX_POLLS {
            let claim = Query::new("select is_first, answer from core.claim_form($1)").with(form);
            let row = self.auth.write_one(&Identity::nobody(AUTH_ROLE), claim).await?;
            let answer: Option<Json<Headers>> = row.get(1);
            if row.get(0) || answer.is_some() {
                return Ok(answer.map(|answer| answer.0));
            }
            tokio::time::sleep(POLL_INTERVAL).await;
        }
        Err(Problem::too_many("in_progress", "This form was sent already, and is still being worked on.", 60))
    }
}

impl<E: Endpoint<Output = Response> + 'static> Endpoint for Once<E> {
    type Output = Response;

    async fn call(&self, mut request: Request) -> poem::Result<Response> {
        let length = request.header(header::CONTENT_LENGTH).and_then(|length| length.parse::<usize>().ok());
        if request.method() != Method::POST || length.is_none_or(|length| length > MAX_BYTES) {
            return self.0.inner.call(request).await;
        }
        let sent = request.take_body();
        let bytes = body::read_bytes(&request, sent, MAX_BYTES).await?;
        request.set_body(bytes.clone());
        if !form_urlencoded::parse(&bytes).any(|(name, _)| name == "_once") {
            return self.0.inner.call(request).await;
        }
        let path = request.uri().path().to_owned();
        let form = crate::secret::digest(&[path.as_bytes(), b"?", &bytes].concat());
        // A second click closes the first's connection, which must stop neither its claim nor its work.
        let shared = self.0.clone();
        let work = async move { shared.send(request, &path, &form).await };
        tokio::spawn(work.in_current_span()).await.map_err(Problem::internal)?
    }
}

/// No credential is kept: not a page, which may show one, nor a new session, nor a return address, which may be an
/// invite's link.
fn answer_to_repeat(response: &Response, path: &str) -> Option<Headers> {
    let to = |target: String| (header::LOCATION.to_string(), target);
    let Some(target) = response.header(header::LOCATION) else {
        let has_effect = response.status().is_success() && response.data::<NoEffect>().is_none();
        return has_effect.then(|| vec![to(format!("{path}?notice=repeated"))]);
    };
    let target = ["?next=", "&next="].iter().find_map(|next| target.split_once(next)).map_or(target, |(own, _)| own);
    let cookies = response.headers().get_all(header::SET_COOKIE).iter().filter_map(|cookie| cookie.to_str().ok());
    let cookies: Headers = cookies.map(|cookie| (header::SET_COOKIE.to_string(), cookie.to_owned())).collect();
    let starts_session = |cookie: &str| cookie.starts_with(cookies::SESSION) && !cookie.contains("Max-Age=0");
    Some(match cookies.iter().any(|(_, cookie)| starts_session(cookie)) {
        true => vec![to(format!("/sign-in?notice=sign-in-again&next={}", super::request::escape(target)))],
        false => cookies.into_iter().chain([to(target.to_owned())]).collect(),
    })
}
