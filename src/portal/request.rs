//! One request for a page: who is asking, what they sent, and the answer's cookies and headers.

use askama::Template;
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use poem::http::{Method, StatusCode, header};
use poem::{Request, Response};
use serde_json::{Map, Value};

use super::Portal;
use super::view::{Layout, Link, Page, Table, display_text};
use crate::error::{Problem, Result};
use crate::web::{Caller, body, cookies, cross_site};

/// The notices that a redirect can show, by code. Only these are shown, so a link cannot put its own text on a page.
const NOTICES: &[(&str, &str)] = &[
    ("forbidden", "You do not have access to that page."),
    ("invalid-invite", "That invite is unknown, expired or used up. Ask for a new one."),
    ("saved", "Your change is saved."),
    ("manager-stays", "Saved, but a manager stays in the team. Take them off its managers first."),
    ("set-roles", "The member's roles are saved."),
    ("remove", "The member is removed."),
    ("invite", "The invite is on its way."),
    ("resend", "The invite is on its way again."),
    ("revoke", "The invite is revoked."),
    ("create-role", "The role is created."),
    ("delete-role", "The role is deleted."),
    ("create-team", "The team is created."),
    ("delete-team", "The team is deleted."),
    ("revoke-login", "The login is revoked."),
    ("revoke-key", "The key is revoked."),
    ("end-session", "The session is ended."),
    (
        "repeated",
        "That form came twice, and took effect once. A key, a password or recovery codes are shown only the \
                  first time. If you missed them, replace them.",
    ),
    ("sign-in-again", "That worked. Sign in to go on."),
    ("signed-up", "If that email had no account, it has one now. Sign in to go on."),
    ("session-ended", "You are no longer signed in. Sign in to go on."),
    ("signed-out", "You are signed out."),
    ("mailed", "If that email needs a link, one is on its way."),
    ("password-changed", "Your password is changed."),
    ("confirmed", "Your email is confirmed."),
    ("waiting", "You are on the waitlist. A mail will tell you when it is your turn."),
    ("email-changing", "A mail is on its way to the new address. Your email changes when you open its link."),
    ("account-deleted", "Your account is deleted."),
    ("org-closed", "The org is closed."),
    ("joined", "Welcome. You are a member now."),
];

/// The notices that tell of a refusal.
const REFUSALS: [&str; 4] = ["forbidden", "invalid-invite", "session-ended", "manager-stays"];
/// Outlasts the session's own cookie, and says nothing of who it was.
const KNOWN_COOKIE: &str = "rowfence_known";

pub enum Outcome {
    Page(Page),
    Redirect(String),
}

pub struct PageRequest<'a> {
    pub portal: &'a Portal,
    pub caller: Caller,
    /// The answer of `GET /me`, or null for a visitor.
    pub me: Value,
    pub path: String,
    pub provider_cookie: String,
    /// Whether this browser has been signed in.
    is_known: bool,
    target: String,
    query: Vec<(String, String)>,
    form: Vec<(String, String)>,
    /// Why the form that was sent was refused.
    refusal: Option<Problem>,
    cookies: Vec<String>,
}

impl<'a> PageRequest<'a> {
    pub fn new(portal: &'a Portal, caller: &Caller, http: &Request) -> Self {
        let uri = http.uri();
        Self {
            portal,
            caller: caller.in_org(""),
            me: Value::Null,
            path: uri.path().to_owned(),
            provider_cookie: cookies::get(http, super::sign_in::PROVIDER_COOKIE).unwrap_or_default(),
            is_known: cookies::get(http, KNOWN_COOKIE).is_some(),
            target: uri.path_and_query().map_or("/", |target| target.as_str()).to_owned(),
            query: form_urlencoded::parse(uri.query().unwrap_or_default().as_bytes()).into_owned().collect(),
            form: Vec::new(),
            refusal: None,
            cookies: Vec::new(),
        }
    }

    pub async fn identify(&mut self) -> Result<()> {
        self.me = match self.get("/me").await {
            Err(problem) if matches!(problem.status, StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN) => Value::Null,
            answer => answer?,
        };
        Ok(())
    }

    pub async fn read_form(&mut self, http: &mut Request) -> Result<()> {
        let sent = http.take_body();
        let bytes = body::read_bytes(http, sent, body::MAX_BYTES).await?;
        self.form = form_urlencoded::parse(&bytes).into_owned().collect();
        // Without the cookie there is no session to misuse, but another site could still sign someone in as itself.
        let has_token =
            self.me.is_null() || !self.caller.is_by_cookie() || self.field("csrf") == self.caller.form_token();
        if self.portal.origins.is_own(http).unwrap_or(has_token) { Ok(()) } else { Err(cross_site()) }
    }

    pub fn is_post(&self) -> bool {
        !self.form.is_empty()
    }

    pub fn parameter(&self, name: &str) -> &str {
        self.query.iter().find(|(key, _)| key == name).map_or("", |(_, value)| value)
    }

    pub fn field(&self, name: &str) -> &str {
        self.form.iter().find(|(key, _)| key == name).map_or("", |(_, value)| value)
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
                object.insert(
                    name.to_owned(),
                    self.form.iter().filter(|(key, _)| key == name).map(|(_, value)| value.as_str()).collect(),
                );
            } else if !self.field(name).is_empty() {
                object.insert((*name).to_owned(), self.field(name).into());
            }
        }
        object.into()
    }

    /// Makes the form's list `name` that of the record at `route` as it is now, with only the boxes changed that the
    /// user changed. Otherwise a form that was opened earlier would undo what others have done since.
    pub async fn merge_list(&mut self, name: &str, route: &str, field: &str) -> Result<()> {
        let Ok(shown) = serde_json::from_str::<Vec<String>>(self.field("shown")) else { return Ok(()) };
        let record = self.get(route).await?;
        let present: Vec<_> = record[field].as_array().into_iter().flatten().map(display_text).collect();
        self.form.retain(|(key, value)| key != name || present.contains(value) || !shown.contains(value));
        for value in present.into_iter().filter(|value| !shown.contains(value)) {
            let pair = (name.to_owned(), value);
            if !self.form.contains(&pair) {
                self.form.push(pair);
            }
        }
        Ok(())
    }

    /// Whether the form left out one of these values of its list `name`.
    pub fn left_out(&self, name: &str, values: &Value) -> bool {
        let is_sent = |value: &Value| self.form.iter().any(|(key, sent)| key == name && value == sent);
        values.as_array().is_some_and(|values| !values.iter().all(is_sent))
    }

    pub async fn get(&self, target: &str) -> Result<Value> {
        Ok(self.portal.api.call_as(&self.caller, Method::GET, target, &Value::Null).await?.json)
    }

    /// A list that the caller may lack the permission for. Then it is empty.
    pub async fn list(&self, target: &str) -> Result<Vec<Value>> {
        let answer = self.portal.api.call_as(&self.caller.clone().unaudited(), Method::GET, target, &Value::Null).await;
        match answer.map(|answer| answer.json) {
            Ok(Value::Array(rows)) => Ok(rows),
            Err(problem) if problem.status != StatusCode::FORBIDDEN => Err(problem),
            _ => Ok(Vec::new()),
        }
    }

    /// One page of a list, by this page's own `q` and `cursor`, and a table with a link to the next.
    pub async fn page_of(&self, route: &str, headings: &'static [&'static str]) -> Result<(Vec<Value>, Table)> {
        let search = format!("q={}", escape(self.parameter("q")));
        let cursor = Some(self.parameter("cursor"))
            .filter(|cursor| !cursor.is_empty())
            .map(|cursor| format!("&cursor={}", escape(cursor)));
        let answer = self
            .portal
            .api
            .call_as(
                &self.caller,
                Method::GET,
                &format!("{route}?{search}{}", cursor.unwrap_or_default()),
                &Value::Null,
            )
            .await?;
        let next = answer.next.map(|cursor| format!("{}?{search}&cursor={cursor}", self.path));
        let table = Table { next, search: Some(self.parameter("q").to_owned()), ..Table::new(headings) };
        Ok((answer.json.as_array().cloned().unwrap_or_default(), table))
    }

    /// Makes a change. If it is refused, the page shows again with the reason and with what was typed.
    pub async fn send(&mut self, method: Method, route: &str, body: Value) -> Option<Value> {
        let answer = self.portal.api.call_as(&self.caller, method, route, &body).await;
        self.keep(answer).map(|answer| answer.json)
    }

    pub fn keep<T>(&mut self, result: Result<T>) -> Option<T> {
        result.map_err(|problem| self.refusal = Some(problem)).ok()
    }

    pub fn saved(&self) -> Outcome {
        let action = self.field("action");
        self.back_with(if NOTICES.iter().any(|(code, _)| *code == action) { action } else { "saved" })
    }

    /// The same page of the same search.
    pub fn back_with(&self, notice: &str) -> Outcome {
        let kept = ["q", "cursor", "team"].into_iter().filter(|name| !self.parameter(name).is_empty());
        let kept: String = kept.map(|name| format!("&{name}={}", escape(self.parameter(name)))).collect();
        Outcome::Redirect(format!("{}?notice={notice}{kept}", self.path))
    }

    pub fn deny(&self, notice: &str) -> Outcome {
        match (self.me.is_null(), notice) {
            (true, "forbidden") if self.is_known => {
                Outcome::Redirect(format!("/sign-in?notice=session-ended&next={}", escape(&self.target)))
            }
            (true, "forbidden") => Outcome::Redirect(format!("{}?next={}", self.portal.landing, escape(&self.target))),
            (true, _) => notify(&self.portal.landing, notice),
            (false, _) => notify("/dashboard", notice),
        }
    }

    /// For a form whose session has ended. It can be sent again from this page, without its passwords.
    pub fn keep_form(&self) -> Outcome {
        let is_kept = |name: &str| !["csrf", "_once"].contains(&name) && !name.to_lowercase().contains("password");
        let kept = self.form.iter().filter(|(name, _)| is_kept(name)).cloned().collect();
        let lead = "Your form was not sent, and what you typed is kept here.";
        let page = Page::new("You are no longer signed in", lead, Vec::new());
        Outcome::Page(Page { kept, is_narrow: true, status: StatusCode::UNAUTHORIZED, ..page })
    }

    pub fn has_lost_session(&self) -> bool {
        self.is_known && self.me.is_null()
    }

    /// The return address, if it is a path of this site.
    pub fn next(&self) -> Option<&str> {
        [self.field("next"), self.parameter("next")].into_iter().find(|target| is_local(target))
    }

    /// A path of ours that carries the return address on.
    pub fn keeping_next(&self, path: &str) -> String {
        let joint = if path.contains('?') { '&' } else { '?' };
        self.next().map_or(path.to_owned(), |next| format!("{path}{joint}next={}", escape(next)))
    }

    pub fn set_cookie(&mut self, name: &str, value: &str, seconds: u32) {
        self.cookies.push(cookies::set(name, value, seconds, self.portal.origins.own.starts_with("https:")));
    }

    pub fn start_session(&mut self, token: &str) {
        self.set_cookie(cookies::SESSION, token, self.portal.session_seconds);
    }

    pub fn memberships(&self) -> &[Value] {
        self.me["memberships"].as_array().map_or(&[], Vec::as_slice)
    }

    pub fn respond(mut self, outcome: Outcome) -> Response {
        if matches!(outcome, Outcome::Page(_)) && !self.is_known && !self.me.is_null() {
            self.set_cookie(KNOWN_COOKIE, "yes", 365 * 24 * 3600);
        }
        let mut response = Response::builder();
        for cookie in &self.cookies {
            response = response.header(header::SET_COOKIE, cookie);
        }
        let mut page = match outcome {
            Outcome::Redirect(target) => {
                return response.status(StatusCode::SEE_OTHER).header(header::LOCATION, target).finish();
            }
            Outcome::Page(page) => page,
        };
        if let Some(refusal) = self.refusal.take() {
            page.refuse(&refusal, &self.form);
        }
        if let Some((name, value)) = page.header.take() {
            response = response.header(name, value);
        }
        let is_super_admin = self.me["isSuperAdmin"] == true;
        let portals = [
            (!self.me.is_null(), "Dashboard", "/dashboard"),
            (is_super_admin || !self.memberships().is_empty(), "Orgs", "/org"),
            (is_super_admin, "Platform", "/super-admin"),
            (self.me.is_null(), "Sign in", "/sign-in"),
        ];
        let layout = Layout {
            page: &page,
            path: &self.path,
            navigation: portals
                .iter()
                .filter(|(shows, ..)| *shows)
                .map(|(_, label, path)| Link::new(label, path))
                .collect(),
            user: (!self.me.is_null()).then(|| display_text(&self.me["name"])),
            notice: NOTICES
                .iter()
                .find(|(code, _)| *code == self.parameter("notice") && !self.is_post())
                .map(|(_, text)| *text),
            is_refusal: REFUSALS.contains(&self.parameter("notice")),
            csrf: self.caller.form_token(),
            // Signing in twice does no harm, and only the answer that the browser keeps can set its cookie.
            once: (!self.path.starts_with("/sign-in")).then(crate::secret::random),
        };
        match layout.render() {
            Ok(html) => response.status(page.status).content_type("text/html; charset=utf-8").body(html),
            Err(error) => Problem::internal(error).status.into(),
        }
    }
}

pub fn notify(path: &str, notice: &str) -> Outcome {
    Outcome::Redirect(format!("{path}?notice={notice}"))
}

pub fn escape(text: &str) -> String {
    const ESCAPED: &percent_encoding::AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_');
    utf8_percent_encode(text, ESCAPED).to_string()
}

/// A browser reads `//host` and `/\host` as another site, also with a tab or a line break between.
pub fn is_local(target: &str) -> bool {
    target.starts_with('/')
        && !target.contains('\\')
        && target.bytes().all(|byte| byte.is_ascii_graphic())
        && crate::identity::guard::segments(target).is_ok()
}
