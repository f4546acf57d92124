//! The site as HTML. A page is one response, with its style inside it.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use askama::Template;
use poem::http::{Method, StatusCode, header};
use poem::{Endpoint, FromRequest, IntoResponse, Request, Response};
use serde_json::{Map, Value};

use super::content::{Block, MenuItem, SitePage, column_key};
use super::site::{Gathered, Site, SiteRequest, VISITOR_COOKIE};
use super::too_large;
use rowfence::web::{Caller, body, cookies, cross_site, readable};
use rowfence::{Problem, Result};

const VISITOR_SECONDS: u32 = 90 * 24 * 3600;
/// Says that the last form was sent, which an address alone must not.
const SENT_COOKIE: &str = "rowfence_sent";
/// A form's fields, and one for a guest's email.
const MAX_INPUTS: usize = 51;
const MAX_LABEL_BYTES: usize = 2 << 20;
const MAX_CELL_BYTES: usize = 8 << 20;

#[derive(Template)]
#[template(path = "site.html")]
struct Document<'a> {
    page: Option<&'a SitePage>,
    state: &'a State,
    path: &'a str,
    nonce: &'a str,
}

#[derive(Template)]
#[template(path = "site_block.html")]
struct Rendered<'a> {
    block: &'a Block,
    state: &'a State,
}

/// What surrounds the page's own content.
#[derive(Default)]
struct State {
    is_signed_in: bool,
    is_preview: bool,
    /// Whether the composer shows it beside its editor.
    is_framed: bool,
    was_sent: bool,
    problem: Option<Problem>,
    /// What was typed into a form that was refused.
    typed: Map<String, Value>,
    /// Whether that is shown by itself, as the page cannot be.
    keeps_typed: bool,
    csrf: String,
    once: String,
    /// The site's own path.
    root: String,
    /// In place of a page that is not there.
    other_pages: Option<Vec<MenuItem>>,
    /// The HTML of the tables' and lists' cells so far.
    cell_bytes: AtomicUsize,
    label_bytes: AtomicUsize,
}

/// Answers `/sites/…` and `/previews/…`.
pub struct Html(pub Arc<Site>);

impl Endpoint for Html {
    type Output = Response;

    async fn call(&self, request: Request) -> poem::Result<Response> {
        let caller = Caller::from_request_without_body(&request).await?;
        Ok(serve(&self.0, &caller, request).await)
    }
}

async fn serve(site: &Site, caller: &Caller, mut request: Request) -> Response {
    let path = request.uri().path().to_owned();
    let segments: Vec<_> = path.trim_matches('/').split('/').collect();
    let visit = site.request(caller, &request, segments.get(1).unwrap_or(&""), None);
    let root = format!("/sites/{}", segments.get(1).unwrap_or(&""));
    let mut state = State { csrf: caller.form_token(), once: rowfence::secret::random(), root, ..State::default() };
    let page =
        open(&visit, &segments, &mut request, &mut state).await.map_err(|problem| state.problem = Some(problem)).ok();
    if state.was_sent {
        return Response::builder()
            .status(StatusCode::SEE_OTHER)
            .header(header::LOCATION, format!("{path}?sent"))
            .header(header::SET_COOKIE, cookies::set(SENT_COOKIE, "yes", 60, false))
            .finish();
    }
    let was_sent = request.method() == Method::GET
        && request.uri().query() == Some("sent")
        && cookies::get(&request, SENT_COOKIE).is_some();
    state.was_sent = was_sent;

    let is_guest = !state.is_signed_in && !state.is_preview;
    let (is_signed_in, own_path) = (state.is_signed_in, path.clone());
    let written = match page {
        Some(page) => visit.render(page, move |page| write(Some(&page), &state, &own_path)).await,
        None => return write(None, &state, &path).unwrap_or_else(|problem| problem.status.into()),
    };
    match written {
        Ok(page) if was_sent => {
            page.with_header(header::SET_COOKIE, cookies::set(SENT_COOKIE, "", 0, false)).into_response()
        }
        Ok(page) if is_guest && visit.visitor.bytes().all(|byte| byte.is_ascii_hexdigit()) => {
            let cookie = cookies::set(VISITOR_COOKIE, &visit.visitor, VISITOR_SECONDS, false);
            page.with_header(header::SET_COOKIE, cookie).into_response()
        }
        Ok(page) => page,
        Err(problem) => {
            let state = State { is_signed_in, problem: Some(problem), ..State::default() };
            write(None, &state, &path).unwrap_or_else(|problem| problem.status.into())
        }
    }
}

/// A draft for the composer's frame.
pub async fn framed(visit: &SiteRequest<'_>, page: Gathered, is_signed_in: bool) -> Result<Response> {
    let state = State { is_preview: true, is_framed: true, is_signed_in, ..State::default() };
    if page.is_closed() {
        let detail = "This viewer cannot open the page. Its settings say who can.";
        return write(None, &State { problem: Some(Problem::new(StatusCode::OK, "closed", detail)), ..state }, "");
    }
    visit.render(page, move |page| write(Some(&page), &state, "")).await
}

fn write(page: Option<&SitePage>, state: &State, path: &str) -> Result<Response> {
    let nonce = rowfence::secret::random();
    let ancestors = if state.is_framed { "self" } else { "none" };
    let policy = format!(
        "default-src 'none'; style-src 'nonce-{nonce}'; img-src 'self' http: https: data:; form-action 'self'; base-uri 'none'; frame-ancestors '{ancestors}'"
    );
    let mut response = Response::builder()
        .status(state.problem.as_ref().map_or(StatusCode::OK, |problem| problem.status))
        .content_type("text/html; charset=utf-8")
        .header("content-security-policy", policy)
        .header("referrer-policy", "same-origin");
    if let Some((name, value)) = state.problem.as_ref().and_then(|problem| problem.header.clone()) {
        response = response.header(name, value);
    }
    match (Document { page, state, path, nonce: &nonce }).render() {
        Ok(html) => Ok(response.body(html)),
        Err(_) if state.cell_bytes.load(Relaxed) > MAX_CELL_BYTES => {
            Err(too_large(format!("its tables and lists have more than {} MiB of HTML", MAX_CELL_BYTES >> 20)))
        }
        Err(error) => Err(Problem::internal(error)),
    }
}

async fn open(
    visit: &SiteRequest<'_>,
    segments: &[&str],
    request: &mut Request,
    state: &mut State,
) -> Result<Gathered> {
    let slug = match (request.method(), segments) {
        (&Method::GET | &Method::HEAD, ["previews", token]) => {
            state.is_preview = true;
            return visit.preview(token, request.uri().query().and_then(|query| query.strip_prefix("variant="))).await;
        }
        (&Method::GET | &Method::HEAD | &Method::POST, ["sites", _, rest @ ..]) if rest.len() < 2 => {
            rest.first().copied()
        }
        _ => return Err(Problem::unseen()),
    };
    let is_view = request.method() != Method::POST;
    if !is_view {
        let sent = request.take_body();
        let bytes = body::read_bytes(request, sent, body::MAX_BYTES).await?;
        let mut data: Map<_, _> =
            form_urlencoded::parse(&bytes).map(|(name, value)| (name.into_owned(), Value::from(value))).collect();
        let has_token = data.shift_remove("_csrf").is_some_and(|token| token == state.csrf);
        if visit.caller.is_by_cookie() && !visit.site.context.is_same_origin(request).unwrap_or(has_token) {
            return Err(cross_site());
        }
        data.shift_remove("_once");
        state.typed.clone_from(&data);
        let form = data.shift_remove("_form").and_then(|name| Some(name.as_str()?.to_owned()));
        match visit.send(super::api::SUBMIT, slug, &[form, None, Some(Value::from(data).to_string())]).await {
            Ok(()) => state.was_sent = true,
            Err(problem) if problem.status == StatusCode::BAD_REQUEST => state.problem = Some(problem),
            Err(problem) => {
                // Another site must not be able to put its own words on our page.
                state.keeps_typed = visit.site.context.is_same_origin(request) != Some(false);
                return Err(problem);
            }
        }
    }
    let shown = visit.page(slug, is_view).await;
    if is_view && shown.as_ref().is_err_and(|problem| problem.status == StatusCode::NOT_FOUND) {
        state.other_pages = visit.menu(false).await.ok();
    }
    let (page, is_signed_in) = shown?;
    state.is_signed_in = is_signed_in;
    Ok(page)
}

impl State {
    fn kept_answers(&self) -> impl Iterator<Item = (&String, String)> {
        let answers = self.typed.iter().filter(|(name, _)| *name != "_form");
        answers.take(MAX_INPUTS).map(|(name, value)| (name, shown(value)))
    }

    fn render(&self, block: &Block) -> askama::Result<String> {
        Rendered { block, state: self }.render()
    }
}

fn shown(value: &Value) -> String {
    match value {
        Value::Null => String::new(),
        Value::String(text) => text.clone(),
        other => other.to_string(),
    }
}

fn items(value: &Value) -> &[Value] {
    value.as_array().map_or(&[], Vec::as_slice)
}

impl Rendered<'_> {
    /// The first of these props that the block has.
    fn prop(&self, names: &[&str]) -> String {
        names.iter().map(|name| shown(&self.block.props[*name])).find(|text| !text.is_empty()).unwrap_or_default()
    }

    fn level(&self) -> u64 {
        self.block.props["level"].as_u64().unwrap_or(2).clamp(1, 6)
    }

    fn rows(&self) -> &[Value] {
        items(self.block.props.get("rows").unwrap_or(&self.block.props["items"]))
    }

    /// Each column's key and label: those that the block names, or else the first row's keys but for its ids.
    fn columns(&self) -> impl Iterator<Item = (&str, Option<&str>)> {
        let columns = &self.block.props["columns"];
        let named = items(columns).iter().map(|column| (column_key(column), column["label"].as_str()));
        let first = self.rows().first().filter(|_| !columns.is_array()).and_then(Value::as_object);
        let is_id = |key: &str, value: &Value| {
            (key == "id" || key.ends_with("Id"))
                && value.as_str().is_some_and(|text| text.parse::<uuid::Uuid>().is_ok())
        };
        let own = first
            .into_iter()
            .flatten()
            .filter(move |(key, value)| !is_id(key, value))
            .map(|(key, _)| (key.as_str(), None));
        named.chain(own)
    }

    fn headings(&self) -> Vec<String> {
        self.columns().map(|(key, label)| label.map_or_else(|| readable::words(key), str::to_owned)).collect()
    }

    /// What each cell is called when a phone shows a row as a card. A large table has none, and scrolls.
    fn card_labels(&self) -> Vec<String> {
        let labels: Vec<String> = self.headings().iter().map(|heading| heading.chars().take(40).collect()).collect();
        let is_small = self.rows().len() <= 200 && (3..=12).contains(&labels.len());
        let bytes = self.rows().len() * labels.iter().map(|label| 16 + 5 * label.len()).sum::<usize>();
        let has_room = is_small && self.state.label_bytes.fetch_add(bytes, Relaxed) + bytes <= MAX_LABEL_BYTES;
        if has_room { labels } else { Vec::new() }
    }

    /// Rows times columns can be far larger than the page, so each cell is counted before the next is made.
    fn cells(&self, row: &Value) -> askama::Result<Vec<String>> {
        let counted = |key: &str, value: &Value| {
            let text = readable::cell(key, value);
            let escapes = text.bytes().filter(|byte| b"<>&\"'".contains(byte)).count();
            let bytes = "<td></td>".len() + text.len() + 4 * escapes + key.len() / 16;
            let is_within = self.state.cell_bytes.fetch_add(bytes, Relaxed) + bytes <= MAX_CELL_BYTES;
            is_within.then_some(text).ok_or(askama::Error::Fmt)
        };
        match row {
            Value::Object(_) => self.columns().map(|(key, _)| counted(key, &row[key])).collect(),
            Value::Array(cells) => cells.iter().map(|cell| counted("", cell)).collect(),
            other => Ok(vec![counted("", other)?]),
        }
    }

    fn form_name(&self) -> &str {
        self.block.props["name"].as_str().unwrap_or("form")
    }

    /// The form's fields, with one for a guest's email unless it is clear which is theirs.
    fn inputs(&self) -> Vec<Input> {
        let is_refused = self.state.typed.get("_form").is_some_and(|name| name == self.form_name());
        let input = |field: &Value| Input {
            name: shown(&field["name"]),
            label: shown(field.get("label").unwrap_or(&field["name"])),
            kind: field["type"].as_str().unwrap_or("text").to_owned(),
            is_required: field["required"] == true,
            options: items(&field["options"]).iter().map(shown).collect(),
            value: self.state.typed.get(&shown(&field["name"])).filter(|_| is_refused).map(shown).unwrap_or_default(),
        };
        let mut inputs: Vec<_> = items(&self.block.props["fields"]).iter().map(input).collect();
        let names_sender =
            items(&self.block.props["fields"]).iter().any(|it| it["name"] == "email" || it["isSender"] == true)
                || inputs.iter().filter(|input| input.kind == "email").count() == 1;
        if !self.state.is_signed_in && !names_sender {
            inputs.push(input(
                &serde_json::json!({"name": "email", "label": "Your email", "type": "email", "required": true}),
            ));
        }
        inputs
    }
}

struct Input {
    name: String,
    label: String,
    kind: String,
    is_required: bool,
    options: Vec<String>,
    value: String,
}
