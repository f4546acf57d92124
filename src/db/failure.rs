//! How a transaction can fail, and which failures are worth another try.

use deadpool::managed::PoolError;
use tokio_postgres::error::{DbError, Severity, SqlState};

const MAX_RETRIES: usize = 3;

/// Why a transaction failed. It converts into the [`Problem`](crate::Problem) that a client should get.
#[derive(Debug)]
pub enum Failure {
    /// No connection could be had.
    Pool(PoolError<anyhow::Error>),
    /// Postgres refused a statement, or the connection broke.
    Postgres(tokio_postgres::Error),
    /// Something other than Postgres failed, such as a temporary file.
    Io(std::io::Error),
    /// A query that must give a row gave none.
    NoRow,
    /// Postgres did not reply, even after the statement timeout should have cancelled the statement.
    Silence,
    /// A write reached a standby, or a database that was set to read only.
    ReadOnly,
}

impl Failure {
    /// What Postgres said, if it refused a statement.
    pub fn details(&self) -> Option<&DbError> {
        match self {
            Self::Postgres(error) => error.as_db_error(),
            _ => None,
        }
    }

    /// The SQLSTATE, or an empty string.
    pub(crate) fn state(&self) -> &str {
        self.details().map_or("", |details| details.code().code())
    }

    /// Whether it lost a race with another transaction, or with a change of the schema.
    pub fn is_worth_retrying(&self) -> bool {
        matches!(self.state(), "40001" | "40P01") || self.is_stale_statement()
    }

    /// Whether Postgres refused what a statement asked, as against being busy, out of reach or read only.
    pub(crate) fn is_refusal(&self) -> bool {
        let is_of_the_moment = matches!(self.state().get(..2), Some("08" | "25" | "40" | "53" | "55" | "57"));
        self.leaves_connection_usable() && !is_of_the_moment && !self.is_stale_statement()
    }

    pub(super) fn is_lock_timeout(&self) -> bool {
        self.state() == SqlState::LOCK_NOT_AVAILABLE.code()
    }

    pub(super) fn leaves_connection_usable(&self) -> bool {
        self.details().and_then(DbError::parsed_severity) == Some(Severity::Error)
    }

    /// Whether the server is read only: it refused a write, or `fence.identity`'s request for a read-write transaction.
    pub(super) fn is_refusal_to_write(&self) -> bool {
        let is_about_a_setting = self.routine() == "call_bool_check_hook";
        self.state() == "25006" || matches!(self.state(), "0A000" | "25001") && is_about_a_setting
    }

    /// A schema change gave a cached statement another result type.
    pub(super) fn is_stale_statement(&self) -> bool {
        self.state() == SqlState::FEATURE_NOT_SUPPORTED.code() && self.routine() == "RevalidateCachedQuery"
    }

    /// The function of Postgres's own that refused, or an empty string. Unlike a message, it is never translated.
    pub(crate) fn routine(&self) -> &str {
        self.details().and_then(DbError::routine).unwrap_or_default()
    }

    /// Why a statement that sets its own caller may have failed for that alone.
    pub(super) fn doubt_when_alone(&self) -> Option<&'static str> {
        let details = self.details()?;
        if details.constraint() == Some("identity_ahead_of_timeout") {
            return Some("the session has a statement_timeout of its own");
        }
        // A failure of parsing has a position in the text, but for a schema that may not be used.
        let is_of_parsing = details.position().is_some() || self.routine() == "aclcheck_error";
        (is_of_parsing && self.state().starts_with("42"))
            .then_some("a pooler parses a statement before its role is set")
    }
}

/// Tries a transaction again if it lost a race. It was rolled back whole, so that is safe.
pub async fn retrying<T, F: Future<Output = Result<T, Failure>>>(transaction: impl Fn() -> F) -> Result<T, Failure> {
    for _ in 0..MAX_RETRIES {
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
