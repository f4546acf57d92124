//! What handlers read from a request and write to a response.

pub(crate) mod accept;
pub mod addresses;
pub mod body;
mod caller;
pub mod cookies;
mod memory;
mod origins;
pub mod outbound;
pub mod readable;
pub mod text;
pub(crate) mod worker;

use poem::Response;
use poem::http::StatusCode;

pub use body::JsonBody;
pub use caller::{Caller, MaybeSignedIn, SignedIn};
pub(crate) use memory::{LARGE_ANSWER_BYTES, Memory};
pub(crate) use origins::Origins;
pub use origins::cross_site;

/// Where the API's paths start.
pub const BASE_PATH: &str = "/api/v1";

pub(crate) fn json_response(status: StatusCode, json: String) -> Response {
    Response::builder().status(status).content_type("application/json").body(json)
}
