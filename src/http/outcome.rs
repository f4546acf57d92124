//! The last step of every response: problem JSON, and the headers that all answers carry.

use poem::Response;
use poem::http::{HeaderValue, StatusCode};
use serde_json::json;

use crate::error::{Problem, Result};

pub fn finish(result: Result<Response>, request_id: &str) -> Response {
    let mut response = result.unwrap_or_else(|problem| problem_response(problem, request_id));
    let headers = response.headers_mut();
    if let Ok(id) = HeaderValue::from_str(request_id) {
        headers.insert("x-request-id", id);
    }
    headers.insert("x-content-type-options", HeaderValue::from_static("nosniff"));
    // An answer depends on who asked, so no cache may keep it.
    headers.entry("cache-control").or_insert(HeaderValue::from_static("no-store"));
    response
}

fn problem_response(problem: Problem, request_id: &str) -> Response {
    let mut body = json!({
        "type": "about:blank",
        "title": problem.status.canonical_reason(),
        "status": problem.status.as_u16(),
        "code": problem.code,
        "detail": problem.detail,
        "requestId": request_id,
    });
    if let Some(field) = problem.field {
        body["field"] = json!(field);
    }
    let mut response = Response::builder().status(problem.status).content_type("application/problem+json");
    if let Some((name, value)) = problem.header {
        response = response.header(name, value);
    }
    if problem.status == StatusCode::UNAUTHORIZED {
        response = response.header("www-authenticate", "Bearer");
    }
    response.body(body.to_string())
}
