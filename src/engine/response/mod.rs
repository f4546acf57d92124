//! The last stage: turns a plan's output into an HTTP response.

mod aggregate;
mod binary;
pub mod csv;
mod file;
mod import;
mod json;

use poem::Response;
use poem::http::{HeaderValue, StatusCode, header};

use super::catalog::{Bigints, Catalog, Order, Resource};
use super::execute::Output;
use super::request::{Action, Answer, ApiRequest, List, MAX_PAGE_BYTES, Projection, cursor, key};
use crate::db::{ReportingPassword, Row};
use crate::error::{Problem, Result};
use crate::web::{BASE_PATH, json_response};
pub use import::refused_rows;

/// The cursor of a list's next page. It is in the response's data, for callers within the server.
#[derive(Clone)]
pub struct NextCursor(pub String);

/// The sort and the cursor for the rows before a page, nearest first. Any page but the first has it in its data.
#[derive(Clone)]
pub struct WayBack {
    pub sort: String,
    pub cursor: String,
}

/// `reporting_address` is `host:port/database`, for the URL of a new reporting login.
pub fn render(request: &ApiRequest, output: Output, reporting_address: &str) -> Result<Response> {
    let bigints = request.headers.bigints;
    let mut response = match (&request.action, output) {
        (Action::List(list), Output::Rows(rows)) => page(request.target.catalog, list, &rows, bigints),
        (Action::Aggregate(asked), Output::Rows(rows)) => {
            json_response(StatusCode::OK, aggregate::json(asked, &rows, bigints)?)
        }
        (Action::Read(projection), Output::Rows(rows)) => one(request, projection, &rows)?,
        (Action::Call(function, ..), Output::Rows(rows)) if function.method == "GET" => {
            json_response(StatusCode::OK, rows.first().and_then(|row| row.get(0)).ok_or_else(Problem::unseen)?)
        }
        (_, Output::Rows(rows)) => written(request, &rows, reporting_address)?,
        (_, Output::Replayed(rows)) => {
            let mut response = written(request, &rows, reporting_address)?;
            set_header(&mut response, "idempotent-replayed", "true");
            response
        }
        (Action::Export(list, form), Output::Stream(batches)) => csv::export(&list.projection, *form, batches),
        (_, Output::Stream(_)) => return Err(Problem::internal("only an export has a stream")),
        (_, Output::Imported(report)) => import::summary(&report)?,
        (_, Output::File(file)) => file::download(file),
    };
    if bigints == Bigints::Strings {
        set_header(&mut response, "preference-applied", "bigint=string");
    }
    Ok(response)
}

/// A write's answer with no body, for when there is no room to keep that.
pub fn without_record(answer: &Response) -> Response {
    let mut bare = Response::from(StatusCode::NO_CONTENT);
    for name in ["location", "etag"] {
        answer.header(name).into_iter().for_each(|value| set_header(&mut bare, name, value));
    }
    bare
}

/// A record's ETag. It is the same whether bigints are numbers or strings, so a write need not repeat the
/// read's Prefer header.
pub fn entity_tag(resource: &Resource, record: &Row) -> String {
    tag_of(&record_json(resource, record, Bigints::Numbers))
}

fn page(catalog: &Catalog, list: &List, rows: &[Row], bigints: Bigints) -> Response {
    let is_cut_short = rows.iter().map(Row::raw_size_bytes).sum::<usize>() > MAX_PAGE_BYTES;
    // If a count was asked for, the first row holds only the count.
    let (total, rows) = rows.split_at(usize::from(list.wants_count));
    let (page, beyond) = rows.split_at(list.limit.min(rows.len() - usize::from(is_cut_short && rows.len() > 1)));

    let (resource, sort_values) = (list.resource, list.order.len());
    let mut json = String::from("[");
    for row in page {
        json.extend((json.len() > 1).then_some(','));
        list.projection.write(&mut binary::columns(row, sort_values), bigints, &mut json);
    }
    let mut response = json_response(StatusCode::OK, json + "]");
    if let Some(total) = total.first() {
        set_header(&mut response, "x-total-count", total.get(0));
    }
    if let (Some(last), false) = (page.last(), beyond.is_empty()) {
        let position = (0..sort_values).map(|column| last.get(column)).collect();
        let cursor = cursor::encode(&position, &list.order.scope(resource));
        let query = form_urlencoded::Serializer::new(String::new())
            .extend_pairs(list.parameters.iter().filter(|(name, _)| name != "cursor"))
            .append_pair("cursor", &cursor)
            .finish();
        set_header(&mut response, "link", &format!("<{BASE_PATH}{}?{query}>; rel=\"next\"", resource.path));
        response.set_data(NextCursor(cursor));
    }
    if let (Some(first), Some(_)) = (page.first(), &list.after) {
        let (sort, position) = (list.order.reversed(), (0..sort_values).map(|column| first.get(column)).collect());
        if let Ok(order) = Order::parse(catalog, resource, Some(&sort)) {
            response.set_data(WayBack { cursor: cursor::encode(&position, &order.scope(resource)), sort });
        }
    }
    response
}

fn one(request: &ApiRequest, projection: &Projection, rows: &[Row]) -> Result<Response> {
    let row = rows.first().ok_or_else(Problem::unseen)?;
    let mut response = match projection.is_whole() {
        true => record(StatusCode::OK, projection.resource, row, request.headers.bigints),
        false => projected(projection, row, request.headers.bigints),
    };
    let tags = request.headers.if_none_match.zip(response.header(header::ETAG));
    if tags.is_some_and(|(tags, current)| tags.contains(current)) {
        response.set_status(StatusCode::NOT_MODIFIED);
        response.set_body(());
    }
    Ok(response)
}

fn written(request: &ApiRequest, rows: &[Row], reporting_address: &str) -> Result<Response> {
    let (creates, password) = match &request.action {
        Action::Call(function, _, password) => (function.creates, password.as_ref()),
        other => (matches!(other, Action::Create(..)), None),
    };
    let status = if creates { StatusCode::CREATED } else { StatusCode::OK };
    Ok(match (request.answer(), rows.first()) {
        // There may be no row to return, since a write can hide the record from its writer.
        (_, None) => StatusCode::NO_CONTENT.into(),
        (Answer::Nothing, Some(warning)) => {
            let mut response = StatusCode::NO_CONTENT.into();
            set_header(&mut response, "rowfence-warning", warning.get(0));
            response
        }
        (Answer::Json | Answer::Secret, Some(row)) => match password {
            Some(password) => json_response(status, with_password(row.get(0), password, reporting_address)?),
            None => json_response(status, row.get(0)),
        },
        (Answer::Subject(resource) | Answer::Inserted(resource) | Answer::Returned(resource), Some(row)) => {
            let mut response = record(status, resource, row, request.headers.bigints);
            if let Some(path) = path_of(request, row).filter(|_| creates) {
                set_header(&mut response, "location", &format!("{BASE_PATH}{path}"));
            }
            response
        }
    })
}

/// The path of the record that a write answers with, if it answers with one.
pub fn path_of(request: &ApiRequest, row: &Row) -> Option<String> {
    let (Answer::Subject(resource) | Answer::Inserted(resource) | Answer::Returned(resource)) = request.answer() else {
        return None;
    };
    let parts: Option<Vec<&str>> = (0..resource.key().len()).map(|part| row.get(part)).collect();
    Some(format!("{}/{}", resource.path, key::path_segment(parts?)))
}

/// Postgres keeps only the password's verifier, so the server adds the password itself.
fn with_password(login: &str, password: &ReportingPassword, address: &str) -> Result<String> {
    let mut login: serde_json::Value = serde_json::from_str(login).map_err(Problem::internal)?;
    login["url"] = password.url(login["username"].as_str().unwrap_or_default(), address).into();
    login["password"] = password.0.clone().into();
    Ok(login.to_string())
}

fn record(status: StatusCode, resource: &Resource, row: &Row, bigints: Bigints) -> Response {
    let json = record_json(resource, row, bigints);
    let tag = if bigints == Bigints::Numbers { tag_of(&json) } else { entity_tag(resource, row) };
    let mut response = json_response(status, json);
    set_header(&mut response, "etag", &tag);
    response
}

/// Its ETag is the record's with a suffix. So If-Match takes it, and If-None-Match sees a related record change.
fn projected(projection: &Projection, row: &Row, bigints: Bigints) -> Response {
    let (resource, mut json) = (projection.resource, String::new());
    projection.write(&mut binary::columns(row, resource.key().len() + resource.shape.fields.len()), bigints, &mut json);
    let tag = format!("{}-{}", entity_tag(resource, row).trim_end_matches('"'), &tag_of(&json)[1..]);
    let mut response = json_response(StatusCode::OK, json);
    set_header(&mut response, "etag", &tag);
    response
}

fn record_json(resource: &Resource, row: &Row, bigints: Bigints) -> String {
    let mut json = String::with_capacity(1024);
    resource.shape.write(&mut binary::columns(row, resource.key().len()), bigints, &mut json);
    json
}

fn tag_of(json: &str) -> String {
    format!("\"{}\"", &crate::secret::digest(json.as_bytes())[..32])
}

fn set_header(response: &mut Response, name: &'static str, value: &str) {
    if let Ok(value) = HeaderValue::from_str(value) {
        response.headers_mut().insert(name, value);
    }
}
