//! One request for a page: who is asking, what they sent, and the calls that it makes to the API.

use percent_encoding::{NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};
use poem::http::{Method, StatusCode};
use poem::{Body, Request, RequestBuilder};
use serde_json::{Map, Value};

use super::frame::Frame;
use super::page::{Outcome, Page, items};
use super::upload::{self, Upload};
use super::{Portal, notices};
use crate::api::Answer;
use crate::error::{Problem, Rejection, Result};
use crate::web::{Caller, body, cookies, cross_site};

/// Outlasts the session's own cookie, and says nothing of who it was.
pub(super) const KNOWN_COOKIE: &str = "rowfence_known";
/// Carries a notice over a redirect. Unlike an address, it cannot be handed to someone else.
pub(super) const NOTICE_COOKIE: &str = "rowfence_notice";

/// Above the boxes of the largest team that fits in a form.
const MAX_FIELDS: usize = 25_000;
const MAX_PARAMETERS: usize = 200;

/// One request for a screen. It calls the API as the caller would, so a screen can do nothing that they could not.
pub struct PageRequest<'a> {
    pub(super) portal: &'a Portal,
    pub(super) caller: Caller,
    /// The answer of `GET /me`, or null for a visitor.
    pub(super) me: Value,
    /// The caller's membership of the org whose page this is.
    pub(super) membership: Value,
    pub(super) frame: Frame,
    pub(super) path: String,
    pub(super) provider_cookie: String,
    pub(super) notice: Option<String>,
    /// Whether this browser has been signed in.
    pub(super) is_known: bool,
    target: String,
    pub(super) query: Vec<(String, String)>,
    pub(super) form: Vec<(String, String)>,
    pub(super) upload: Option<Upload>,
    /// Why the form that was sent was refused.
    pub(super) refusal: Option<Problem>,
    pub(super) has_written: bool,
    pub(super) cookies: Vec<String>,
}

impl<'a> PageRequest<'a> {
    pub(super) fn new(portal: &'a Portal, caller: &Caller, http: &Request) -> Self {
        let (uri, notice) = (http.uri(), cookies::get(http, NOTICE_COOKIE));
        Self {
            portal,
            caller: caller.in_org(""),
            me: Value::Null,
            membership: Value::Null,
            frame: Frame::default(),
            path: uri.path().to_owned(),
            provider_cookie: cookies::get(http, super::sign_in::PROVIDER_COOKIE).unwrap_or_default(),
            notice: notice.map(|text| percent_decode_str(&text).decode_utf8_lossy().into_owned()),
            is_known: cookies::get(http, KNOWN_COOKIE).is_some(),
            target: uri.path_and_query().map_or("/", |target| target.as_str()).to_owned(),
            query: form_urlencoded::parse(uri.query().unwrap_or_default().as_bytes()).into_owned().collect(),
            form: Vec::new(),
            upload: None,
            refusal: None,
            has_written: false,
            cookies: Vec::new(),
        }
    }

    pub(super) async fn identify(&mut self) -> Result<()> {
        if self.query.len() > MAX_PARAMETERS {
            return Err(Problem::bad_request(
                "too_complex",
                format!("An address takes up to {MAX_PARAMETERS} parameters."),
            ));
        }
        self.me = match self.get("/me").await {
            Err(problem) if matches!(problem.status, StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN) => Value::Null,
            answer => answer?,
        };
        Ok(())
    }

    pub(super) async fn read_form(&mut self, http: &mut Request) -> Result<()> {
        let sent = http.take_body();
        if let Some(boundary) = http.content_type().and_then(|kind| multer::parse_boundary(kind).ok()) {
            (self.form, self.upload) = upload::read(http, sent, boundary).await?;
        } else {
            let bytes = body::read_bytes(http, sent, body::MAX_BYTES).await?;
            if form_urlencoded::parse(&bytes).nth(MAX_FIELDS).is_some() {
                return Err(Problem::bad_request("invalid_form", "A form takes up to 25,000 fields."));
            }
            self.form = form_urlencoded::parse(&bytes).into_owned().collect();
        }
        // A browser ends every line with CRLF, whatever the field was filled with.
        self.form.iter_mut().for_each(|(_, value)| *value = value.replace("\r\n", "\n"));
        // Without the cookie there is no session to misuse, but another site could still sign someone in as itself.
        let has_token =
            self.me.is_null() || !self.caller.is_by_cookie() || self.field("csrf") == self.caller.form_token();
        if self.portal.origins.is_own(http).unwrap_or(has_token) { Ok(()) } else { Err(cross_site()) }
    }

    /// The caller, in the org whose page this is.
    pub fn caller(&self) -> &Caller {
        &self.caller
    }

    /// The server's address, for a link that is handed to someone.
    pub fn public_url(&self) -> &str {
        &self.portal.origins.own
    }

    /// The org's own path, such as `/org/acme`.
    pub fn org_path(&self) -> &str {
        &self.frame.path
    }

    /// Whether the caller holds a permission in this org. It is a hint for what to offer, and Postgres still decides.
    pub fn holds(&self, permission: &str) -> bool {
        self.me["isSuperAdmin"] == true || items(&self.membership["permissions"]).iter().any(|held| held == permission)
    }

    /// Whether a form was sent. It has passed the check that it came from this site.
    pub fn is_post(&self) -> bool {
        !self.form.is_empty()
    }

    /// A parameter of the address, or else an empty string.
    pub fn parameter(&self, name: &str) -> &str {
        self.query.iter().find(|(key, _)| key == name).map_or("", |(_, value)| value)
    }

    /// A field of the form that was sent, or else an empty string.
    pub fn field(&self, name: &str) -> &str {
        self.form.iter().find(|(key, _)| key == name).map_or("", |(_, value)| value)
    }

    /// Each value that the form sent under this name.
    pub fn values(&self, name: &str) -> Vec<&str> {
        self.form.iter().filter(|(key, _)| key == name).map(|(_, value)| value.as_str()).collect()
    }

    /// The form's `id`, as one segment of a path.
    pub fn id(&self) -> String {
        escape(self.field("id"))
    }

    /// These fields as JSON. An empty one is left out, and one named `x[]` is the array of each `x`.
    pub fn fields(&self, names: &[&str]) -> Value {
        let mut object = Map::new();
        for name in names {
            if let Some(name) = name.strip_suffix("[]") {
                object.insert(name.to_owned(), self.values(name).into());
            } else if !self.field(name).is_empty() {
                object.insert((*name).to_owned(), self.field(name).into());
            }
        }
        object.into()
    }

    /// Reads from the API. `target` is what follows its base path.
    pub async fn get(&self, target: &str) -> Result<Value> {
        Ok(self.read(target).await?.json)
    }

    /// A record and its ETag.
    pub async fn get_with_tag(&self, target: &str) -> Result<(Value, String)> {
        let answer = self.read(target).await?;
        Ok((answer.json.clone(), answer.header("etag").to_owned()))
    }

    pub(super) async fn read(&self, target: &str) -> Result<Answer> {
        self.portal.api.call_as(&self.caller, Method::GET, target, &Value::Null).await
    }

    /// A read that the caller did not ask for, so its refusal is not audited.
    pub(super) async fn peek(&self, target: &str) -> Result<Answer> {
        self.portal.api.call_as(&self.caller.clone().unaudited(), Method::GET, target, &Value::Null).await
    }

    /// A list that the caller may lack the permission for. Then it is empty.
    pub async fn list(&self, target: &str) -> Result<Vec<Value>> {
        Ok(self.list_with_cursor(target).await?.0)
    }

    pub(super) async fn list_with_cursor(&self, target: &str) -> Result<(Vec<Value>, Option<String>)> {
        match self.peek(target).await {
            Ok(Answer { json: Value::Array(rows), next, .. }) => Ok((rows, next)),
            Err(problem) if problem.status != StatusCode::FORBIDDEN => Err(problem),
            _ => Ok(Default::default()),
        }
    }

    /// Makes a change. If it is refused this gives nothing, and the page that is shown next has the reason and what
    /// was typed.
    pub async fn send(&mut self, method: Method, route: &str, body: Value) -> Option<Value> {
        let answer = self.try_send(method, route, body, None).await;
        self.keep(answer)
    }

    /// Makes a change, and with `tag` only while the record has that ETag. Pass a refusal to [`keep`](Self::keep).
    pub async fn try_send(&mut self, method: Method, route: &str, body: Value, tag: Option<&str>) -> Result<Value> {
        let request = tag.into_iter().fold(Request::builder().method(method), |it, tag| it.header("if-match", tag));
        let body = if body.is_null() { Body::empty() } else { body.to_string().into() };
        Ok(self.write(request, route, body).await.map_err(|rejection| rejection.problem)?.json)
    }

    pub(super) async fn write(
        &mut self,
        request: RequestBuilder,
        route: &str,
        body: Body,
    ) -> Result<Answer, Rejection> {
        let response = self.portal.api.forward(&self.caller, request, route, body).await?;
        self.has_written = true;
        Ok(Answer::read(response).await?)
    }

    /// Keeps a refusal for the page that is shown next, which has it at the field that it names.
    pub fn keep<T>(&mut self, result: Result<T>) -> Option<T> {
        result.map_err(|problem| self.refusal = Some(problem)).ok()
    }

    /// Redirects after a change, and says once what happened. A repeat of the form needs the notice, so it is stored
    /// for a day: keep records' contents out of it.
    pub fn done(&mut self, target: impl Into<String>, notice: &str) -> Outcome {
        self.set_cookie(NOTICE_COOKIE, &escape(notice), 60);
        Outcome::redirect(target)
    }

    /// This page's address, with these parameters changed. An empty one is left out.
    pub fn here(&self, changes: &[(&str, &str)]) -> String {
        let kept = self.query.iter().map(|(name, value)| (name.as_str(), value.as_str()));
        let kept = kept.filter(|(name, _)| *name != "notice" && changes.iter().all(|(changed, _)| changed != name));
        with_query(&self.path, changes.iter().copied().chain(kept))
    }

    pub(super) fn saved(&self) -> Outcome {
        let action = self.field("action");
        self.back_with(if notices::text_of(action).is_some() { action } else { "saved" })
    }

    /// The same page of the same search.
    pub(super) fn back_with(&self, notice: &str) -> Outcome {
        Outcome::redirect(self.here(&[("notice", notice)]))
    }

    pub(super) fn deny(&self, notice: &str) -> Outcome {
        match (self.me.is_null(), notice) {
            (true, "forbidden") if self.is_known => {
                Outcome::redirect(format!("/sign-in?notice=session-ended&next={}", escape(&self.target)))
            }
            (true, "forbidden") => Outcome::redirect(format!("{}?next={}", self.portal.landing, escape(&self.target))),
            (true, _) => notify(&self.portal.landing, notice),
            (false, _) => notify("/dashboard", notice),
        }
    }

    /// For a form whose session has ended. It can be sent again from this page, without its passwords.
    pub(super) fn keep_form(&self) -> Outcome {
        let is_kept = |name: &str| !["csrf", "_once"].contains(&name) && !name.to_lowercase().contains("password");
        let kept = self.form.iter().filter(|(name, _)| is_kept(name)).cloned().collect();
        let lead = "Your form was not sent, and what you typed is kept here.";
        let page = Page::new("You are no longer signed in", lead, Vec::new());
        Page { kept, is_narrow: true, status: StatusCode::UNAUTHORIZED, ..page }.into()
    }

    pub(super) fn has_lost_session(&self) -> bool {
        self.is_known && self.me.is_null()
    }

    /// The return address, if it is a path of this site.
    pub(super) fn next(&self) -> Option<&str> {
        [self.field("next"), self.parameter("next")].into_iter().find(|target| is_local(target))
    }

    /// A path of ours that carries the return address on.
    pub(super) fn keeping_next(&self, path: &str) -> String {
        let joint = if path.contains('?') { '&' } else { '?' };
        self.next().map_or(path.to_owned(), |next| format!("{path}{joint}next={}", escape(next)))
    }

    pub(super) fn set_cookie(&mut self, name: &str, value: &str, seconds: u32) {
        self.cookies.push(cookies::set(name, value, seconds, self.portal.origins.own.starts_with("https:")));
    }

    pub(super) fn start_session(&mut self, token: &str) {
        self.set_cookie(cookies::SESSION, token, self.portal.session_seconds);
    }

    pub(super) fn memberships(&self) -> &[Value] {
        items(&self.me["memberships"])
    }
}

pub(super) fn notify(path: &str, notice: &str) -> Outcome {
    Outcome::redirect(format!("{path}?notice={notice}"))
}

/// Text as one segment of a path, or as the value of a parameter.
pub fn escape(text: &str) -> String {
    const ESCAPED: &percent_encoding::AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_');
    utf8_percent_encode(text, ESCAPED).to_string()
}

/// The value of a filter `[in]`.
pub(super) fn any_of(values: impl IntoIterator<Item = impl AsRef<str>>) -> String {
    values.into_iter().map(|value| format!("\"{}\"", value.as_ref().replace('"', "\"\""))).collect::<Vec<_>>().join(",")
}

/// Adds the parameters that have a value.
pub(super) fn with_query<N: AsRef<str>, V: AsRef<str>>(
    target: &str,
    pairs: impl IntoIterator<Item = (N, V)>,
) -> String {
    let (mut address, mut joint) = (target.to_owned(), if target.contains('?') { '&' } else { '?' });
    for (name, value) in pairs.into_iter().filter(|(_, value)| !value.as_ref().is_empty()) {
        address += &format!("{joint}{}={}", escape(name.as_ref()), escape(value.as_ref()));
        joint = '&';
    }
    address
}

/// A browser reads `//host` and `/\host` as another site, also with a tab or a line break between.
pub(super) fn is_local(target: &str) -> bool {
    target.starts_with('/')
        && !target.contains('\\')
        && target.bytes().all(|byte| byte.is_ascii_graphic())
        && crate::identity::guard::segments(target).is_ok()
}
