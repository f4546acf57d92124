//! A page's position: the sort values of its last row.
//!
//! The check value catches a cursor that was cut, edited or made for another list. It is no
//! signature and needs none, since a cursor only filters rows that the policies have allowed.

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use sha2::{Digest, Sha256};

use crate::error::{Problem, Result};

pub type Position = Vec<Option<String>>;

const CHECK_LENGTH: usize = 6;

pub fn encode(position: &Position, scope: &str) -> String {
    let values = serde_json::json!(position).to_string();
    URL_SAFE_NO_PAD.encode([&check(scope, values.as_bytes()), values.as_bytes()].concat())
}

pub fn decode(cursor: &str, scope: &str, length: usize) -> Result<Position> {
    let position = URL_SAFE_NO_PAD.decode(cursor).ok().and_then(|bytes| {
        let (claimed, values) = bytes.split_at_checked(CHECK_LENGTH)?;
        serde_json::from_slice::<Position>(values).ok().filter(|_| claimed == check(scope, values))
    });
    position.filter(|position| position.len() == length).ok_or_else(|| {
        Problem::invalid(
            "invalid_cursor",
            "cursor",
            "does not belong to this list and sort. Follow the Link header as it is",
        )
    })
}

fn check(scope: &str, values: &[u8]) -> Vec<u8> {
    Sha256::new().chain_update(scope).chain_update(values).finalize()[..CHECK_LENGTH].to_vec()
}
