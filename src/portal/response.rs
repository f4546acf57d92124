//! Turns an outcome into a response: the layout, the cookies and the headers.

use std::sync::LazyLock;

use askama::Template;
use poem::Response;
use poem::http::{HeaderValue, StatusCode, header};

use super::frame::Frame;
use super::notices;
use super::once::NoEffect;
use super::page::{Kind, Link, Outcome, Page, display_text};
use super::request::{KNOWN_COOKIE, NOTICE_COOKIE, PageRequest};
use crate::error::Problem;
use crate::secret;

/// Starts a notice's cookie that holds a code, and not the text.
const CODE_MARK: &str = "code.";
const STYLE: &str = include_str!("../../assets/portal.css");
const SCRIPT: &str = include_str!("../../assets/portal.js");
/// It is in the assets' addresses, so that no browser has old ones after an upgrade.
static ASSETS_VERSION: LazyLock<String> =
    LazyLock::new(|| secret::digest([STYLE, SCRIPT].concat().as_bytes())[..12].to_owned());

#[derive(Template)]
#[template(path = "portal.html")]
struct Layout<'a> {
    page: &'a Page,
    frame: &'a Frame,
    navigation: Vec<Link>,
    user: Option<String>,
    notice: Option<&'a str>,
    is_refusal: bool,
    needs_script: bool,
    assets: &'a str,
    csrf: String,
    once: String,
    nonce: &'a str,
}

pub fn asset(path: &str) -> Option<Response> {
    let (kind, text) = match path {
        "/assets/portal.css" => ("text/css; charset=utf-8", STYLE),
        "/assets/portal.js" => ("text/javascript; charset=utf-8", SCRIPT),
        "/assets/mark.svg" | "/favicon.ico" => ("image/svg+xml", include_str!("../../assets/mark.svg")),
        _ => return None,
    };
    Some(Response::builder().content_type(kind).header("cache-control", "max-age=3600").body(text))
}

impl PageRequest<'_> {
    pub(super) fn respond(mut self, outcome: Outcome) -> Response {
        let nonce = secret::random();
        let mut response = match outcome.0 {
            Kind::Page(page) => self.show(*page, &nonce),
            Kind::Redirect(target) => {
                let code = target.split(['?', '&']).find_map(|pair| pair.strip_prefix("notice="));
                if let Some(code) = code.filter(|code| notices::needs_proof(code)) {
                    self.set_cookie(NOTICE_COOKIE, &format!("{CODE_MARK}{code}"), 60);
                }
                Response::builder().status(StatusCode::SEE_OTHER).header(header::LOCATION, target).finish()
            }
            Kind::Response(response) => *response,
        };
        if !self.has_written {
            response.set_data(NoEffect);
        }
        let policy = format!(
            "default-src 'none'; style-src 'self' 'nonce-{nonce}'; script-src 'self'; connect-src 'self'; \
             img-src 'self'; frame-src 'self'; form-action 'self'; base-uri 'none'; frame-ancestors 'none'"
        );
        let headers = response.headers_mut();
        for cookie in self.cookies.iter().filter_map(|cookie| HeaderValue::from_str(cookie).ok()) {
            headers.append(header::SET_COOKIE, cookie);
        }
        headers.entry(header::CONTENT_SECURITY_POLICY).or_insert(policy.parse().expect("a nonce is plain text"));
        // A link's token must not reach another site. With no-referrer, browsers would send no Origin.
        headers.insert(header::REFERRER_POLICY, HeaderValue::from_static("same-origin"));
        response
    }

    fn show(&mut self, mut page: Page, nonce: &str) -> Response {
        if !self.is_known && !self.me.is_null() {
            self.set_cookie(KNOWN_COOKIE, "yes", 365 * 24 * 3600);
        }
        if self.notice.is_some() {
            self.set_cookie(NOTICE_COOKIE, "", 0);
        }
        if let Some(refusal) = self.refusal.take() {
            page.refuse(&refusal, &self.form);
        } else if !self.has_written {
            page.forms().filter(|form| form.was_sent(&self.form)).for_each(|form| form.restore(&self.form));
        }
        let (csrf, once) = (self.caller.form_token(), secret::random());
        let mut tokens = vec![("csrf", csrf.clone())];
        // Signing in twice does no harm, and only the answer that the browser keeps can set its cookie.
        tokens.extend((!self.path.starts_with("/sign-in")).then(|| ("_once", once.clone())));
        let (mut count, mut needs_script) = (0, false);
        for form in page.forms() {
            form.tokens.clone_from(&tokens);
            needs_script |= form.needs_script();
            form.each_field(&mut |field| {
                count += 1;
                field.number = count;
            });
        }

        let (code, carried) = (self.parameter("notice"), self.notice.as_deref().unwrap_or_default());
        let notice = match carried.strip_prefix(CODE_MARK) {
            None if !carried.is_empty() => Some(carried),
            proven => notices::text_of(code).filter(|_| proven == Some(code) || !notices::needs_proof(code)),
        };
        let layout = Layout {
            page: &page,
            frame: &self.frame,
            navigation: self.navigation(),
            user: (!self.me.is_null()).then(|| display_text(&self.me["name"])),
            notice: notice.filter(|_| !self.is_post()),
            is_refusal: notice != Some(carried) && notices::REFUSALS.contains(&code),
            needs_script,
            assets: &ASSETS_VERSION,
            csrf,
            once,
            nonce,
        };
        let response = Response::builder().status(page.status).content_type("text/html; charset=utf-8");
        match layout.render() {
            Ok(html) => page.header.into_iter().fold(response, |it, (name, value)| it.header(name, value)).body(html),
            Err(error) => Problem::internal(error).status.into(),
        }
    }

    fn navigation(&self) -> Vec<Link> {
        let is_super_admin = self.me["isSuperAdmin"] == true;
        let portals = [
            (!self.me.is_null(), "Dashboard", "/dashboard"),
            (is_super_admin || !self.memberships().is_empty(), "Orgs", "/org"),
            (is_super_admin, "Platform", "/super-admin"),
            (self.me.is_null(), "Sign in", "/sign-in"),
        ];
        let open = portals.into_iter().filter(|(shows, ..)| *shows);
        open.map(|(_, label, path)| Link::new(label, path).primary(self.path.starts_with(path))).collect()
    }
}
