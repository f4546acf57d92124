//! Says which field broke which constraint.

use poem::http::StatusCode;

use crate::db::{Failure, camel_case};
use crate::engine::catalog::Catalog;
use crate::error::Problem;

/// The answer to a failure, in the words of the broken constraint's comment if there is one.
pub fn explain(catalog: &Catalog, failure: Failure, is_delete: bool) -> Problem {
    let broken = failure.details().and_then(|details| {
        let named = (details.schema()?, details.table()?, details.constraint()?);
        let constraint =
            catalog.constraints.iter().find(|known| (&*known.schema, &*known.table, &*known.name) == named)?;
        Some((constraint, details.code().code().to_owned()))
    });
    let lacks_grant = failure.routine().starts_with("aclcheck_error");
    let general = Problem::from(failure);
    if lacks_grant && general.status == StatusCode::FORBIDDEN {
        // A route is made from its audience's grants, so one that is missing is never the caller's fault.
        return Problem::internal("a route's role lacks a grant. Run `rowfence check`");
    }
    let Some((constraint, state)) = broken else { return general };
    // In a unique key the leading columns are only the scope, such as the org, so the last one is at fault.
    let column = if state == "23505" { constraint.columns.last() } else { constraint.columns.first() };
    let Some(field) = column.map(|column| camel_case(column)) else { return general };
    let problem = match state.as_str() {
        "23503" | "23001" if is_delete => return general,
        // The same error as `fence.check_reference` raises, so that a missing row looks like a hidden one.
        "23503" => return Problem::invalid("unknown_reference", &field, "names no record that you may use"),
        "23505" => {
            Problem::new(StatusCode::CONFLICT, "already_exists", format!("A record with this {field} exists already."))
                .at(field)
        }
        "23514" => Problem::invalid("invalid_value", &field, format!("breaks the rule {}", constraint.name)),
        _ => general,
    };
    Problem { detail: constraint.message.clone().unwrap_or(problem.detail), ..problem }
}
