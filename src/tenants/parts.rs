//! The tables that make up an org, and the file that holds their rows: a zip of `manifest.json` and, for each table
//! that has rows, `COPY`'s text.

use serde::{Deserialize, Serialize};
use tokio_postgres::Client;
use uuid::Uuid;

pub const MANIFEST: &str = "manifest.json";
pub const FORMAT: u32 = 1;

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Manifest {
    pub format: u32,
    pub rowfence_version: String,
    pub org_id: Uuid,
    pub org_slug: String,
    pub tables: Vec<SavedTable>,
}

#[derive(Serialize, Deserialize)]
pub struct SavedTable {
    pub relation: String,
    pub columns: Vec<String>,
    pub rows: u64,
    /// Its file in the zip.
    pub entry: String,
}

/// A table of this database. Every name is quoted already.
#[derive(Deserialize)]
pub struct Part {
    pub relation: String,
    /// The role that reaches its rows.
    pub role: String,
    /// It holds the org's id, or for a table of accounts the user's.
    pub owner_column: String,
    pub is_of_users: bool,
    pub columns: Vec<Column>,
}

#[derive(Deserialize)]
pub struct Column {
    pub name: String,
    pub cast: String,
    /// Whether it refers to `core.users`.
    pub is_user: bool,
    pub sequence: Option<String>,
}

/// Begins the org's maintenance in the open transaction, and lists the tables, with those of accounts first.
pub async fn begin(client: &Client, org: Uuid) -> anyhow::Result<Vec<Part>> {
    let begin = format!(
        "select core.begin_maintenance('{org}'); set local role rowfence_owner; select fence.require_reachable_tables()"
    );
    client.batch_execute(&begin).await?;
    let rows = client.query(include_str!("parts.sql"), &[]).await?;
    rows.iter().map(|row| Ok(serde_json::from_value(row.get(0))?)).collect()
}
