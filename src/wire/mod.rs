//! What every handler reads from a request and writes to a response.

pub mod body;
mod caller;
mod origins;
pub mod outbound;
pub mod text;

use poem::Response;
use poem::http::StatusCode;

pub use caller::{Caller, SESSION_COOKIE, cookie};
pub use origins::{Origins, cross_site};

pub const BASE_PATH: &str = "/api/v1";

pub fn json_response(status: StatusCode, json: String) -> Response {
    Response::builder().status(status).content_type("application/json").body(json)
}
