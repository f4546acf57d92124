//! The one error that a request can end in: RFC 9457 problem details.

mod from_postgres;
mod rejection;

use poem::http::StatusCode;

use crate::db::Busy;
pub(crate) use rejection::Rejection;

/// A refusal or a failure, in words that are safe to send to the client.
#[derive(Debug, Clone)]
pub struct Problem {
    /// The HTTP status.
    pub status: StatusCode,
    /// Stable, for programs to branch on.
    pub code: Box<str>,
    /// The cause, for people.
    pub detail: String,
    /// The field, parameter or header at fault.
    pub field: Option<Box<str>>,
    /// A header that goes with the status, such as Retry-After.
    pub header: Option<(&'static str, String)>,
}

/// What a handler returns.
pub type Result<T, E = Problem> = std::result::Result<T, E>;

impl Problem {
    /// A problem with any status.
    pub fn new(status: StatusCode, code: &str, detail: impl Into<String>) -> Self {
        Self { status, code: code.into(), detail: detail.into(), field: None, header: None }
    }

    /// A 400.
    pub fn bad_request(code: &str, detail: impl Into<String>) -> Self {
        Self::new(StatusCode::BAD_REQUEST, code, detail)
    }

    /// A 400 whose message is the field's name followed by `fault`.
    pub fn invalid(code: &str, field: &str, fault: impl AsRef<str>) -> Self {
        // The name may be the client's own, and of any length.
        let field: String = field.chars().take(100).collect();
        Self::bad_request(code, format!("{field} {}.", fault.as_ref())).at(field)
    }

    /// One answer for a hidden record and a missing one, equal to that of `fence.fail_unseen`.
    pub fn unseen() -> Self {
        Self::new(StatusCode::NOT_FOUND, "not_found", "There is no such record, or it is not yours to see.")
    }

    /// The 401 for a request with no token.
    pub fn missing_token() -> Self {
        Self::new(StatusCode::UNAUTHORIZED, "missing_token", "Send a token as `Authorization: Bearer <token>`.")
    }

    /// The 404 for a path that nothing serves.
    pub fn no_route() -> Self {
        Self::new(StatusCode::NOT_FOUND, "no_such_route", "There is no such route. /docs lists them all.")
    }

    /// A 405, with `Allow`.
    pub fn wrong_method(allowed: &[&str]) -> Self {
        let allowed = allowed.join(", ");
        let problem = Self::new(StatusCode::METHOD_NOT_ALLOWED, "wrong_method", format!("This path takes {allowed}."));
        Self { header: Some(("allow", allowed)), ..problem }
    }

    /// A 429, with `Retry-After`.
    pub fn throttled(seconds: u32) -> Self {
        Self::too_many("throttled", "Too many attempts.", seconds)
    }

    pub(crate) fn too_many(code: &str, cause: &str, seconds: u32) -> Self {
        let wait = match seconds {
            1 => "a second".to_owned(),
            ..120 => format!("{seconds} seconds"),
            120..7200 => format!("{} minutes", seconds.div_ceil(60)),
            _ => format!("{} hours", seconds.div_ceil(3600)),
        };
        Self {
            header: Some(("retry-after", seconds.to_string())),
            ..Self::new(StatusCode::TOO_MANY_REQUESTS, code, format!("{cause} Try again in {wait}."))
        }
    }

    /// For someone who got no permit for `what`, such as "uploads".
    pub(crate) fn busy(busy: Busy, what: &str) -> Self {
        match busy {
            Busy::OwnShare => {
                let cause = format!("Your {what} under way fill your part of this server, by the limit share_percent.");
                Self::too_many("limit_reached", &cause, 1)
            }
            Busy::Others => Self::unavailable("busy", &format!("Too many {what} are under way. Try again.")),
        }
    }

    /// A 503, with `Retry-After`.
    pub fn unavailable(code: &str, detail: &str) -> Self {
        Self {
            header: Some(("retry-after", "1".to_owned())),
            ..Self::new(StatusCode::SERVICE_UNAVAILABLE, code, detail)
        }
    }

    /// Logs the cause, and tells the client nothing of it.
    pub fn internal(cause: impl std::fmt::Display) -> Self {
        tracing::error!(%cause, "request failed");
        let detail = "The server failed. Its log has the cause, under this request id.";
        Self::new(StatusCode::INTERNAL_SERVER_ERROR, "internal_error", detail)
    }

    /// Names the field at fault.
    pub fn at(self, field: impl Into<Box<str>>) -> Self {
        Self { field: Some(field.into()), ..self }
    }
}

impl std::fmt::Display for Problem {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.write_str(&self.detail)
    }
}

impl std::error::Error for Problem {}

impl poem::error::ResponseError for Problem {
    fn status(&self) -> StatusCode {
        self.status
    }
}

/// Unwraps a problem that a reader of bytes returned. Any other error is the server's own.
impl From<std::io::Error> for Problem {
    fn from(error: std::io::Error) -> Self {
        error.downcast().unwrap_or_else(Self::internal)
    }
}

/// Unwraps a problem that a handler returned, or describes one of Poem's own refusals.
impl From<poem::Error> for Problem {
    fn from(error: poem::Error) -> Self {
        match error.downcast::<Self>() {
            Ok(problem) => problem,
            Err(error) if error.is::<poem::error::NotFoundError>() => Self::no_route(),
            Err(error) if error.status().is_client_error() => {
                Self::new(error.status(), "invalid_request", error.to_string())
            }
            Err(error) => Self::internal(error),
        }
    }
}
