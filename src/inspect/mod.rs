//! The DBA's commands. They leave nothing changed.

pub mod check;
pub(crate) mod doctor;
pub mod explain;
pub mod lock;
pub mod matrix;
mod proof;
mod rules;
mod sandbox;
mod stage;
mod target;
pub mod verify;

use tokio_postgres::Client;

/// A connection that prints each name with its schema.
async fn connect(url: &str) -> anyhow::Result<Client> {
    connect_with_notices(url, |_| {}).await
}

async fn connect_with_notices(url: &str, on_notice: impl Fn(&str) + Send + Sync + 'static) -> anyhow::Result<Client> {
    crate::schema::migrate::setup::require_migrated(url).await?;
    let client = crate::db::connect_with_notices(url, on_notice).await?;
    client.batch_execute("set search_path = pg_catalog, pg_temp; set jit = off; set lock_timeout = '2s'").await?;
    client.batch_execute(crate::schema::migrate::END_IF_ABANDONED).await?;
    Ok(client)
}

/// A policy's condition as Postgres prints it, less the casts, aliases and line breaks that it adds.
fn tidy_rule(rule: &str) -> String {
    let mut tidy = rule.split_whitespace().collect::<Vec<_>>().join(" ");
    for noise in ["::text[]", "::text", "::uuid", "VARIADIC ", " OFFSET 0"] {
        tidy = tidy.replace(noise, "");
    }
    let mut parts = tidy.split(" AS ");
    let start = parts.next().unwrap_or_default().to_owned();
    let unaliased = parts.fold(start, |all, part| {
        all + part.trim_start_matches(|letter: char| letter.is_alphanumeric() || "_\"".contains(letter))
    });
    unaliased.replace("( SELECT", "(SELECT")
}
