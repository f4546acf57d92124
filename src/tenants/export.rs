//! Writes one org to a file, from one snapshot.

use std::collections::BTreeSet;
use std::io::Write;
use std::pin::pin;

use anyhow::ensure;
use futures_util::TryStreamExt;
use tokio_postgres::Client;
use uuid::Uuid;
use zip::ZipWriter;
use zip::write::SimpleFileOptions;

use super::parts::{self, FORMAT, MANIFEST, Manifest, Part, SavedTable};
use super::{find_org, progress};
use crate::db::array_literal;

/// Gives the number of rows written. The manifest comes last, so a file that was cut short cannot be imported.
pub async fn export_org(client: &Client, slug: &str, out: impl Write) -> anyhow::Result<u64> {
    client.batch_execute("begin isolation level repeatable read").await?;
    let org = find_org(client, slug).await?;
    ensure!(org.status != "erasing", "{} is being erased", org.slug);
    let parts = parts::begin(client, org.id).await?;
    let users = array_literal(users_of(client, org.id, &parts).await?.iter().map(Uuid::to_string));
    // A super admin who has only acted in the org keeps their secrets out of its file.
    let operators = format!(
        "select id from core.users u where is_super_admin and not exists (
           select from core.members where org_id = '{}' and user_id = u.id and status <> 'removed')",
        org.id
    );

    let (mut zip, mut tables) = (ZipWriter::new_stream(out), Vec::new());
    let options = SimpleFileOptions::default().compression_level(Some(1)).large_file(true);
    for Part { relation, role, owner_column, is_of_users, columns } in parts {
        let columns: Vec<_> = columns.into_iter().map(|column| column.name).collect();
        let owner = match is_of_users {
            true if relation == "core.users" => format!("any ('{users}')"),
            true => format!("any ('{users}') and {owner_column} not in ({operators})"),
            false => format!("'{}'", org.id),
        };
        let copy =
            format!("copy (select {} from {relation} where {owner_column} = {owner}) to stdout", columns.join(", "));
        client.batch_execute(&format!("set local role {role}")).await?;
        let (mut lines, mut rows) = (pin!(client.copy_out(&copy).await?), 0);
        let entry = format!("tables/{}.copy", tables.len() + 1);
        // Postgres sends one message for each row.
        while let Some(line) = lines.try_next().await? {
            if rows == 0 {
                zip.start_file(&entry, options)?;
            }
            zip.write_all(&line)?;
            rows += 1;
        }
        if rows > 0 {
            progress(&format!("{relation}: {rows} rows"));
            tables.push(SavedTable { relation, columns, rows, entry });
        }
    }

    let total = tables.iter().map(|table| table.rows).sum();
    let rowfence_version = env!("CARGO_PKG_VERSION").to_owned();
    let manifest = Manifest { format: FORMAT, rowfence_version, org_id: org.id, org_slug: org.slug, tables };
    zip.start_file(MANIFEST, options)?;
    serde_json::to_writer_pretty(&mut zip, &manifest)?;
    zip.finish()?.flush()?;
    client.batch_execute("rollback").await?;
    client.execute("select core.log_operation('org_export', 'org', $1, $2)", &[&org.id, &manifest.org_slug]).await?;
    Ok(total)
}

/// The accounts that the org's rows refer to.
async fn users_of(client: &Client, org: Uuid, parts: &[Part]) -> anyhow::Result<BTreeSet<Uuid>> {
    let mut users = BTreeSet::new();
    for Part { relation, role, owner_column, columns, .. } in parts.iter().filter(|part| !part.is_of_users) {
        for column in columns.iter().filter(|column| column.is_user) {
            client.batch_execute(&format!("set local role {role}")).await?;
            let query = format!("select distinct {} from {relation} where {owner_column} = $1", column.name);
            users.extend(client.query(&query, &[&org]).await?.iter().filter_map(|row| row.get::<_, Option<Uuid>>(0)));
        }
    }
    Ok(users)
}
