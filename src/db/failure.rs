//! The one place that turns a SQLSTATE into an answer. Postgres's own text goes no further.

use deadpool_postgres::PoolError;
use poem::http::StatusCode;
use tokio_postgres::error::{DbError, SqlState};

use super::camel_case;
use crate::error::Problem;

#[derive(Debug)]
pub enum Failure {
    Pool(PoolError),
    Postgres(tokio_postgres::Error),
    Io(std::io::Error),
    NoRow,
}

impl Failure {
    pub fn details(&self) -> Option<&DbError> {
        match self {
            Self::Postgres(error) => error.as_db_error(),
            _ => None,
        }
    }

    fn state(&self) -> &str {
        self.details().map_or("", |details| details.code().code())
    }

    pub fn is_worth_retrying(&self) -> bool {
        matches!(self.state(), "40001" | "40P01") || self.is_stale_statement()
    }

    /// A schema change gave a cached statement another result type.
    pub(super) fn is_stale_statement(&self) -> bool {
        self.state() == SqlState::FEATURE_NOT_SUPPORTED.code()
    }
}

impl From<tokio_postgres::Error> for Failure {
    fn from(error: tokio_postgres::Error) -> Self {
        Self::Postgres(error)
    }
}

impl std::fmt::Display for Failure {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match (self, self.details()) {
            // The detail is left out, since it can quote a row.
            (_, Some(details)) => write!(formatter, "{} ({})", details.message(), self.state()),
            (Self::Pool(error), _) => error.fmt(formatter),
            (Self::Postgres(error), _) => error.fmt(formatter),
            (Self::Io(error), _) => error.fmt(formatter),
            (Self::NoRow, _) => formatter.write_str("a query gave no row"),
        }
    }
}

impl std::error::Error for Failure {}

impl From<Failure> for Problem {
    fn from(failure: Failure) -> Self {
        let state = failure.state();
        let field = failure.details().and_then(DbError::column).filter(|name| !name.is_empty()).map(camel_case);
        let conflict = |code, detail| Self::new(StatusCode::CONFLICT, code, detail);
        let problem = match (state.get(..2), state) {
            (_, "RF429") => Self::throttled(failure.details().and_then(|ours| ours.hint()?.parse().ok()).unwrap_or(1)),
            (Some("RF"), _) => match (failure.details(), state[2..].parse()) {
                (Some(ours), Ok(status)) => Self::new(status, ours.detail().unwrap_or("refused"), ours.message()),
                _ => Self::internal(&failure),
            },
            (_, "42501") => Self::new(StatusCode::FORBIDDEN, "forbidden", "You may not do this."),
            (_, "23502") => Self::invalid("required", field.as_deref().unwrap_or("A field"), "is required"),
            (_, "23505" | "23P01") => conflict("already_exists", "Such a record exists already."),
            (_, "23503" | "23001") => conflict("in_use", "Other records depend on this one."),
            (Some("22" | "23"), _) => Self::bad_request("invalid_value", "A value is out of range, or breaks a rule."),
            (_, "P0001") => Self::bad_request("refused", "A rule of the database refused this."),
            (Some("54"), _) => Self::bad_request("too_complex", "A value is too large or too deeply nested."),
            (_, "57014") => Self::unavailable("timeout", "The query took too long. Narrow it, or try again."),
            (Some("40" | "55"), _) => Self::unavailable("busy", "Another change was in the way. Try again."),
            (None | Some("08" | "53" | "57"), _) if !matches!(failure, Failure::NoRow | Failure::Io(_)) => {
                tracing::warn!(%failure, "the database is unavailable");
                Self::unavailable("database_unavailable", "The database is busy or out of reach. Try again.")
            }
            _ => Self::internal(&failure),
        };
        Self { field: field.map(Into::into), ..problem }
    }
}
