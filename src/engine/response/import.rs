//! The answer to an import.

use poem::Response;
use poem::http::StatusCode;

use super::set_header;
use crate::engine::execute::{Output, Report};
use crate::engine::request::MAX_ERRORS;
use crate::error::{Problem, Rejection, Result};
use crate::web::json_response;

pub fn summary(report: &Report) -> Result<Response> {
    let mut response = json_response(StatusCode::OK, serde_json::to_string(report).map_err(Problem::internal)?);
    if report.is_replayed {
        set_header(&mut response, "idempotent-replayed", "true");
    }
    Ok(response)
}

/// None unless it is an import that found errors.
pub fn refused_rows(output: &Output) -> Option<Rejection> {
    let Output::Imported(Report { errors, .. }) = output else { return None };
    let first = errors.first()?;
    let place = first.column.as_ref().map_or(String::new(), |column| format!(", column {column}"));
    let others = match errors.len() {
        1 => String::new(),
        MAX_ERRORS.. => format!(" The first {MAX_ERRORS} errors are listed."),
        count => format!(" All {count} errors are listed."),
    };
    let detail = format!("Row {}{place}: {}{others} Nothing was imported.", first.row, first.detail);
    let problem =
        Problem { field: first.column.as_deref().map(Into::into), ..Problem::bad_request("invalid_rows", detail) };
    Some(problem.with("errors", serde_json::json!(errors)))
}
