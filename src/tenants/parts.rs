//! The tables that make up an org, and the file that holds their rows: a zip of `manifest.json` and, for each table
//! that has rows, `COPY`'s text.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use anyhow::{Context, ensure};
use serde::{Deserialize, Serialize};
use tokio_postgres::Client;
use uuid::Uuid;
use zip::ZipArchive;

pub const MANIFEST: &str = "manifest.json";
pub const FORMAT: u32 = 1;
const MAX_MANIFEST_BYTES: u64 = 64 << 20;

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

pub fn open(path: &Path) -> anyhow::Result<(ZipArchive<File>, Manifest)> {
    const UNKNOWN: &str = "it is not a whole file of `rowfence export-org`";
    let mut zip = ZipArchive::new(File::open(path)?).context(UNKNOWN)?;
    // A file that was unpacked and zipped again has its entries in a folder.
    let folders = zip.file_names().flatten().filter_map(|name| name.strip_suffix(MANIFEST).map(str::to_owned));
    let folder = folders.filter(|folder| folder.is_empty() || folder.ends_with('/')).min_by_key(|folder| folder.len());
    let folder = folder.with_context(|| format!("{UNKNOWN}: it has no {MANIFEST}"))?;
    let text = zip.by_name(&format!("{folder}{MANIFEST}"))?.take(MAX_MANIFEST_BYTES);
    let mut manifest: Manifest = serde_json::from_reader(std::io::BufReader::new(text))
        .with_context(|| format!("{UNKNOWN}: {MANIFEST} is damaged"))?;
    let Manifest { format, rowfence_version, .. } = &manifest;
    ensure!(*format <= FORMAT, "Rowfence {rowfence_version} wrote it in format {format}, and this reads {FORMAT}");
    ensure!(!manifest.org_id.is_nil() && !manifest.org_id.is_max(), "its org's id is one that Rowfence reserves");
    manifest.tables.iter_mut().for_each(|table| table.entry.insert_str(0, &folder));
    Ok((zip, manifest))
}
