//! An operator's work on one tenant or one person: erasing, exporting and importing. The tables come from the
//! catalog, so an adopter's are covered too.

mod erase;
mod export;
mod import;
mod parts;

use anyhow::Context;
use tokio_postgres::Client;
use uuid::Uuid;

pub use erase::{erase_org, erase_user};
pub use export::export_org;
pub use import::import_org;

pub struct Org {
    pub id: Uuid,
    pub slug: String,
    pub name: String,
    status: String,
}

/// The migrating login, as `rowfence_core`. Progress goes to standard error.
pub async fn connect(migrate_url: &str) -> anyhow::Result<Client> {
    crate::schema::migrate::setup::connect_migrated(migrate_url).await?;
    let client = crate::db::connect_with_notices(migrate_url, progress).await?;
    // With these, a value's text means the same on any cluster.
    let settings = "set search_path = pg_catalog, public, pg_temp; set timezone = 'UTC'; set datestyle = 'ISO, YMD';
        set intervalstyle = 'postgres'; set extra_float_digits = 3; set lc_monetary = 'C'; set bytea_output = 'hex';
        set statement_timeout = 0; set client_min_messages = 'warning'; set role rowfence_core";
    client.batch_execute(settings).await?;
    let is_current = "select exists (select from pg_proc where proname = 'begin_maintenance')";
    anyhow::ensure!(
        client.query_one(is_current, &[]).await?.get::<_, bool>(0),
        "the schema is old. Run `rowfence migrate` first"
    );
    Ok(client)
}

pub async fn find_org(client: &Client, slug_or_id: &str) -> anyhow::Result<Org> {
    let query = "select id, slug, name, status from core.orgs where lower($1) in (slug, id::text)";
    let row =
        client.query_opt(query, &[&slug_or_id]).await?.with_context(|| format!("there is no org {slug_or_id}"))?;
    Ok(Org { id: row.get(0), slug: row.get(1), name: row.get(2), status: row.get(3) })
}

fn progress(line: &str) {
    eprintln!("{line}");
}

fn warn(line: &str) {
    eprintln!("warning: {line}");
}
