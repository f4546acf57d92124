//! The one place that turns a SQLSTATE into an answer. Postgres's own text goes no further.

use deadpool::managed::PoolError;
use poem::http::StatusCode;
use tokio_postgres::error::{DbError, Severity, SqlState};

use super::camel_case;
use crate::error::Problem;

const MOST_RETRIES: usize = 3;

#[derive(Debug)]
pub enum Failure {
    Pool(PoolError<anyhow::Error>),
    Postgres(tokio_postgres::Error),
    Io(std::io::Error),
    NoRow,
    /// No answer came, even after the statement should have been cancelled.
    Silence,
    /// A write reached a standby, or a database that was set to read only.
    ReadOnly,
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

    pub(super) fn leaves_connection_whole(&self) -> bool {
        self.details().and_then(DbError::parsed_severity) == Some(Severity::Error)
    }

    /// Either a write was refused, or `fence.identity`'s request for a transaction that may write.
    pub(super) fn is_refusal_to_write(&self) -> bool {
        let is_about_a_setting = self.details().and_then(DbError::routine) == Some("call_bool_check_hook");
        self.state() == "25006" || matches!(self.state(), "0A000" | "25001") && is_about_a_setting
    }

    /// A schema change gave a cached statement another result type.
    pub(super) fn is_stale_statement(&self) -> bool {
        self.state() == SqlState::FEATURE_NOT_SUPPORTED.code()
    }
}

/// A transaction that lost a race was rolled back whole, so it is safe to try again.
pub async fn retrying<T, F: Future<Output = Result<T, Failure>>>(transaction: impl Fn() -> F) -> Result<T, Failure> {
    for _ in 0..MOST_RETRIES {
        match transaction().await {
            Err(failure) if failure.is_worth_retrying() => {}
            outcome => return outcome,
        }
    }
    transaction().await
}

impl From<tokio_postgres::Error> for Failure {
    fn from(error: tokio_postgres::Error) -> Self {
        Self::Postgres(error)
    }
}

impl std::fmt::Display for Failure {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match (self, self.details()) {
            (_, Some(details)) if matches!(self.state(), "26000" | "42P05") => {
                write!(formatter, "{}. Behind a pooler, add {} to the URL", details.message(), super::POOLED)
            }
            // The detail is left out, since it can quote a row.
            (_, Some(details)) => write!(formatter, "{} ({})", details.message(), self.state()),
            (Self::Pool(PoolError::Backend(error)), _) => write!(formatter, "{error:#}"),
            (Self::Pool(error), _) => error.fmt(formatter),
            (Self::Postgres(error), _) => {
                error.fmt(formatter)?;
                std::error::Error::source(error).map_or(Ok(()), |cause| write!(formatter, ": {cause}"))
            }
            (Self::Io(error), _) => error.fmt(formatter),
            (Self::NoRow, _) => formatter.write_str("a query gave no row"),
            (Self::Silence, _) => formatter.write_str("Postgres does not answer"),
            (Self::ReadOnly, _) => {
                formatter.write_str("Postgres takes no writes: it is a standby, or set to read only")
            }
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
            (_, "42501") => {
                // A policy's refusal is the caller's affair. A missing grant is the operator's.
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
            _ if failure.details().and_then(DbError::routine) == Some("exec_stmt_raise") => {
                Self::bad_request("refused", "A rule of the database refused this.")
            }
            _ => Self::internal(&failure),
        };
        Self { field: field.map(Into::into), ..problem }
    }
}
