//! Lists and single records. Each read is one round trip.

use poem::Response;
use poem::http::{HeaderValue, StatusCode, header};
use tokio_postgres::Row;

use super::catalog::Resource;
use super::cursor;
use super::exchange::Exchange;
use super::selection::Selection;
use crate::db::{Access, Query};
use crate::error::{Problem, Result};
use crate::wire::{BASE_PATH, json_response};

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
        resource.shape.write(row, sort_values, &mut json);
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
    let rows = exchange.read(resource, Access::Read, record(resource, exchange.key_value(resource.key()))).await?;
    let json = record_json(resource, rows.first().ok_or_else(Problem::unseen)?);
    let is_unchanged = exchange.request.header(header::IF_NONE_MATCH).is_some_and(|tags| matches_tag(tags, &json));
    let mut response = record_response(StatusCode::OK, json);
    if is_unchanged {
        response.set_status(StatusCode::NOT_MODIFIED);
        response.set_body(());
    }
    Ok(response)
}

/// The query for one record: its key, then its fields.
pub fn record(resource: &Resource, key: Option<String>) -> Query {
    record_by(resource, "$1").with_optional(key)
}

/// As `record`, for the key that `expression` gives.
pub fn record_by(resource: &Resource, expression: &str) -> Query {
    let (columns, relation, key) = (record_columns(resource), &resource.relation, resource.key());
    Query::new(format!("select {columns} from {relation} as t where t.{} = {expression}::{}", key.quoted, key.cast))
}

pub fn record_columns(resource: &Resource) -> String {
    format!("t.{}::text, {}", resource.key().quoted, resource.shape.columns)
}

pub fn record_json(resource: &Resource, record: &Row) -> String {
    let mut json = String::with_capacity(1024);
    resource.shape.write(record, 1, &mut json);
    json
}

pub fn record_response(status: StatusCode, record: String) -> Response {
    let tag = entity_tag(&record);
    let mut response = json_response(status, record);
    set_header(&mut response, "etag", &tag);
    response
}

/// Whether an If-Match or If-None-Match header names this record. A proxy that compresses a
/// response marks its tag weak, and it still stands for the same record.
pub fn matches_tag(tags: &str, record: &str) -> bool {
    let current = entity_tag(record);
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
