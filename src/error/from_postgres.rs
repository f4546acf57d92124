//! The one place that turns a SQLSTATE into an answer. Postgres's own text goes no further.

use poem::http::StatusCode;
use tokio_postgres::error::DbError;

use super::Problem;
use crate::db::{Failure, camel_case};

impl From<Failure> for Problem {
    fn from(failure: Failure) -> Self {
        let state = failure.state();
        let field = failure.details().and_then(DbError::column).filter(|name| !name.is_empty()).map(camel_case);
        let conflict = |code, detail| Self::new(StatusCode::CONFLICT, code, detail);
        let problem = match (state.get(..2), state) {
            (_, "RF429") => {
                let seconds = failure.details().and_then(|ours| ours.hint()?.parse().ok()).unwrap_or(1);
                // An error that was given no message has its SQLSTATE as one.
                match failure.details().filter(|ours| ours.message() != state) {
                    Some(ours) => Self::too_many(ours.detail().unwrap_or("throttled"), ours.message(), seconds),
                    None => Self::throttled(seconds),
                }
            }
            (Some("RF"), _) => match (failure.details(), state[2..].parse()) {
                (Some(ours), Ok(status)) => Self::new(status, ours.detail().unwrap_or("refused"), ours.message()),
                _ => Self::internal(&failure),
            },
            // The login may not take a role that the server chose.
            (_, "42501") if failure.routine() == "call_string_check_hook" => Self::internal(&failure),
            (_, "42501") => {
                // A policy's refusal is normal. A missing GRANT may be a fault in the setup, so it is logged.
                if let Some(details) =
                    failure.details().filter(|details| details.routine() != Some("ExecWithCheckOptions"))
                {
                    // The context's first lines may quote a statement or its values. The last names the function.
                    let within =
                        details.where_().and_then(|context| context.lines().rfind(|line| line.contains(" function ")));
                    tracing::warn!(%failure, within, "Postgres refused for a missing grant");
                }
                Self::new(StatusCode::FORBIDDEN, "forbidden", "You may not do this.")
            }
            (_, "23502") => Self::invalid("required", field.as_deref().unwrap_or("A field"), "is required"),
            (_, "23505" | "23P01") => conflict("already_exists", "Such a record exists already."),
            (_, "23503" | "23001") => conflict("in_use", "Other records depend on this one."),
            (Some("22" | "23"), _) => Self::bad_request("invalid_value", "A value is out of range, or breaks a rule."),
            (_, "P0001") => Self::bad_request("refused", "A rule of the database refused this."),
            (Some("54"), _) => Self::bad_request("too_complex", "A value is too large or too deeply nested."),
            (_, "57014") => Self::unavailable("timeout", "The query took too long. Narrow it, or try again."),
            (Some("40" | "55"), _) => Self::unavailable("busy", "Another change was in the way. Try again."),
            _ if matches!(failure, Failure::ReadOnly) => {
                tracing::warn!(%failure, "the database is unavailable");
                Self::unavailable("database_unavailable", "The database takes no changes for now. Try again.")
            }
            (None | Some("08" | "53" | "57"), _) if !matches!(failure, Failure::NoRow | Failure::Io(_)) => {
                tracing::warn!(%failure, "the database is unavailable");
                Self::unavailable("database_unavailable", "The database is busy or out of reach. Try again.")
            }
            // An adopted trigger may raise a SQLSTATE of its own.
            _ if failure.routine() == "exec_stmt_raise" => {
                Self::bad_request("refused", "A rule of the database refused this.")
            }
            _ => Self::internal(&failure),
        };
        Self { field: field.map(Into::into), ..problem }
    }
}
