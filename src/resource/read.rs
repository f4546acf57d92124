//! Lists and single records. Each read is one round trip.

use poem::Response;
use poem::http::{HeaderValue, StatusCode, header};
use tokio_postgres::Row;

use super::catalog::Resource;
use super::cursor;
use super::exchange::Exchange;
use super::field::Field;
use super::key::{self, Key};
use super::kind::Bigints;
use super::selection::Selection;
use crate::db::{Access, Query};
use crate::error::{Problem, Result};
use crate::wire::{BASE_PATH, json_response};

pub const OUTCOME: &str = "nullif(current_setting('fence.outcome'), '')";

pub async fn list(exchange: &Exchange<'_>, resource: &Resource) -> Result<Response> {
    let pairs = exchange.query_pairs();
    let selection = Selection::parse(resource, &pairs)?;
    let rows = if selection.wants_count {
        exchange.run(selection.access(), &[exchange.admit(), selection.page()]).await?
    } else {
        exchange.read(resource, selection.access(), selection.page()).await?
    };
    // With a count, the first row holds that alone.
    let (total, rows) = rows.split_at(usize::from(selection.wants_count));
    let (page, beyond) = rows.split_at(rows.len().min(selection.limit));

    let (mut json, sort_values) = (String::from("["), selection.order.len());
    for row in page {
        json.extend((json.len() > 1).then_some(','));
        resource.shape.write(row, sort_values, exchange.bigints, &mut json);
    }
    let mut response = json_response(StatusCode::OK, json + "]");
    if let Some(total) = total.first() {
        set_header(&mut response, "x-total-count", total.get(0));
    }
    if let (Some(last), false) = (page.last(), beyond.is_empty()) {
        let position = (0..sort_values).map(|column| last.get(column)).collect();
        let query = form_urlencoded::Serializer::new(String::new())
            .extend_pairs(pairs.iter().filter(|(name, _)| name != "cursor"))
            .append_pair("cursor", &cursor::encode(&position, &selection.order.scope(resource)))
            .finish();
        set_header(&mut response, "link", &format!("<{BASE_PATH}{}?{query}>; rel=\"next\"", resource.path));
    }
    Ok(response)
}

pub async fn one(exchange: &Exchange<'_>, resource: &Resource) -> Result<Response> {
    exchange.expect_no_query()?;
    let rows = exchange.read(resource, Access::Read, record(resource, &exchange.key(&resource.key()))).await?;
    let mut response =
        record_response(StatusCode::OK, resource, rows.first().ok_or_else(Problem::unseen)?, exchange.bigints);
    let tags = exchange.request.header(header::IF_NONE_MATCH).zip(response.header(header::ETAG));
    let is_unchanged = tags.is_some_and(|(tags, current)| matches_tag(tags, current));
    if is_unchanged {
        response.set_status(StatusCode::NOT_MODIFIED);
        response.set_body(());
    }
    Ok(response)
}

/// The query for one record: the parts of its key, then its fields.
pub fn record(resource: &Resource, key: &Key) -> Query {
    key.query(record_where(resource, &key::condition("t", &resource.key())))
}

/// As `record`, for the row whose `fields` are in `fence.outcome`: one as its text, or several as a JSON array.
pub fn noted_record(resource: &Resource, fields: &[&Field]) -> Query {
    let part = |index| if fields.len() == 1 { OUTCOME.to_owned() } else { format!("({OUTCOME}::jsonb ->> {index})") };
    Query::new(record_where(resource, &key::condition_on("t", fields, part)))
}

fn record_where(resource: &Resource, condition: &str) -> String {
    format!("select {} from {} as t where {condition}", record_columns(resource), resource.relation)
}

pub fn record_columns(resource: &Resource) -> String {
    let key: String =
        resource.key().iter().map(|field| field.kind.for_text(&format!("t.{}", field.quoted)) + ", ").collect();
    key + &resource.shape.columns
}

fn record_json(resource: &Resource, record: &Row, bigints: Bigints) -> String {
    let mut json = String::with_capacity(1024);
    resource.shape.write(record, resource.key().len(), bigints, &mut json);
    json
}

/// A record has one tag however its numbers are written, so a write need not repeat the read's preference.
pub fn record_tag(resource: &Resource, record: &Row) -> String {
    entity_tag(&record_json(resource, record, Bigints::Numbers))
}

pub fn record_response(status: StatusCode, resource: &Resource, record: &Row, bigints: Bigints) -> Response {
    let json = record_json(resource, record, bigints);
    let tag = if bigints == Bigints::Numbers { entity_tag(&json) } else { record_tag(resource, record) };
    let mut response = json_response(status, json);
    set_header(&mut response, "etag", &tag);
    response
}

/// Whether an If-Match or If-None-Match header has this tag. A proxy that compresses a
/// response marks its tag weak, and it still stands for the same record.
pub fn matches_tag(tags: &str, current: &str) -> bool {
    tags.split(',').map(|tag| tag.trim().trim_start_matches("W/")).any(|tag| tag == "*" || tag == current)
}

fn entity_tag(record: &str) -> String {
    format!("\"{}\"", &crate::secret::digest(record.as_bytes())[..32])
}

pub fn set_header(response: &mut Response, name: &'static str, value: &str) {
    if let Ok(value) = HeaderValue::from_str(value) {
        response.headers_mut().insert(name, value);
    }
}
