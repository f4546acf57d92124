//! The change feed over HTTP, as pages, streams and webhooks. `sql/core/8_feed` decides what each caller hears.

mod api;
mod stream;
mod watcher;
pub mod webhooks;

use poem_openapi::{Enum, Object};
use serde::{Deserialize, Serialize};
use tokio_postgres::types::Json;

use crate::db::{GUEST_ROLE, Identity, Pool, Query, array_literal};
use crate::error::Result;
pub use api::ChangesApi;
pub use watcher::Watcher;

/// The role of each transaction that reads a feed. `fence.changes` finds the caller's audience itself.
const ROLE: &str = GUEST_ROLE;

#[derive(Clone, PartialEq, Object, Serialize, Deserialize)]
struct Change {
    /// The path of a list, such as `/members`.
    resource: String,
    /// The record's id, as its path spells it. Null for a reset.
    #[oai(nullable)]
    id: Option<String>,
    kind: ChangeKind,
}

/// Read a `changed` record again, drop one that is `gone`, and after a `reset` read the whole list again.
#[derive(Clone, Copy, PartialEq, Enum, Serialize, Deserialize)]
#[oai(rename_all = "lowercase")]
#[serde(rename_all = "lowercase")]
enum ChangeKind {
    Changed,
    Gone,
    Reset,
}

/// The changes between two cursors.
struct Reading {
    changes: Vec<Change>,
    cursor: Cursor,
}

#[derive(Clone)]
struct Cursor {
    text: String,
    /// Alike for cursors at one position, though their texts differ.
    digest: Option<String>,
}

/// One statement, so the changes and the new cursor come from one snapshot. With no cursor there are no changes, and
/// without the password of `fence.cursor_digest` there is no digest.
async fn read(
    pool: &Pool,
    caller: &Identity,
    cursor: Option<&str>,
    resources: Option<&[String]>,
    password: Option<&str>,
) -> Result<Reading> {
    let query = Query::new(
        "select next, fence.cursor_digest(next, $3), case when $1::text is null then fence.followed_paths($2) end, \
         case when $1 is null then '[]' else (select coalesce(json_agg(c), '[]') from fence.changes($1, $2) c) end \
         from fence.change_cursor() as next",
    );
    let query = query.with_optional(cursor).with_optional(resources.map(array_literal)).with_optional(password);
    let row = pool.read_one(caller, query).await?;
    Ok(Reading { cursor: Cursor { text: row.get(0), digest: row.get(1) }, changes: row.get::<_, Json<_>>(3).0 })
}

/// A list's path, with or without its first slash.
fn path_of(resource: &str) -> String {
    format!("/{}", resource.trim().trim_start_matches('/').replace('\0', "?"))
}
