//! `rowfence migrate`: roles, then each module's migrations, then its definitions, in one transaction.

mod definitions;
mod feed;
mod migrations;
mod script;
pub mod setup;
pub mod version;

use std::time::Duration;

use anyhow::{Context, ensure};
use tokio_postgres::Client;
use tokio_postgres::error::{DbError, SqlState};

use super::{BuiltIn, SqlFile, SqlModule};

/// The key of the advisory lock: "rowfence" in ASCII.
const LOCK: i64 = 0x726f_7766_656e_6365;
const ATTEMPTS: u32 = 10;
/// Locks `fence.turnstile`, which every server transaction reads. So it waits for the running ones to end,
/// and blocks new ones until the migration ends.
const CLOSE_TURNSTILE: &str = "alter sequence if exists fence.turnstile owned by none";
/// Restores the role and the settings that each module's migrations, and each file of definitions, start with.
const RESET: &str =
    "set local role rowfence_owner; set local search_path = pg_catalog, pg_temp; set local row_security = off";
/// A command that is suspended, or whose machine is lost, must not keep its locks.
pub(crate) const END_IF_ABANDONED: &str = "set idle_in_transaction_session_timeout = '15s'; set idle_session_timeout = '15s';
    set tcp_keepalives_idle = 5; set tcp_keepalives_interval = 2; set tcp_keepalives_count = 5; set tcp_user_timeout = '15s'";

/// What a run changed.
#[derive(Default)]
pub struct Changes {
    pub migrations: Vec<String>,
    /// The names of the modules whose definitions were applied again.
    pub reapplied: Vec<String>,
    /// Whether the change feed had to follow something that was changed by hand.
    pub replanned_feed: bool,
}

/// How one attempt runs.
#[derive(Clone, Copy, Default)]
struct Attempt {
    /// Migrations first try to run beside the servers. With this, the servers wait from the start.
    pauses_servers: bool,
    /// Postgres lets nothing use an enum's new value until the transaction that added it has committed.
    commits_each_module: bool,
}

/// Brings the database up to date, or else changes nothing. `modules` starts with `core`.
/// `on_progress` gets each `RAISE INFO` and warning of the modules' SQL.
pub async fn migrate(
    url: &str,
    modules: &[SqlModule],
    built_in: &BuiltIn,
    on_progress: fn(&str),
) -> anyhow::Result<Changes> {
    for (index, module) in modules.iter().enumerate() {
        ensure!(
            modules[..index].iter().all(|other| other.name != module.name),
            "two modules are named {}",
            module.name
        );
    }
    let client = crate::db::connect_with_notices(url, on_progress).await?;
    check_login(&client).await?;
    client.batch_execute("set statement_timeout = 0; set lock_timeout = '10min'; set jit = off").await?;
    client.batch_execute(END_IF_ABANDONED).await?;
    // So that a long statement stops with its command. Postgres on Windows refuses it.
    client.batch_execute("set client_connection_check_interval = '1s'").await.ok();
    client
        .execute("select pg_advisory_lock($1)", &[&LOCK])
        .await
        .context("another session holds the migration lock")?;

    let (mut changes, mut attempt, mut number) = (Changes::default(), Attempt::default(), 1);
    loop {
        let Err(error) = apply(&client, modules, built_in, attempt, &mut changes).await else { return Ok(changes) };
        if client.batch_execute("rollback").await.is_err() {
            return Err(error);
        }
        if !attempt.commits_each_module
            && causes(&error).any(|cause| *cause.code() == SqlState::UNSAFE_NEW_ENUM_VALUE_USAGE)
        {
            attempt.commits_each_module = true;
        } else if number < ATTEMPTS && is_contention(&error) {
            tracing::warn!(attempt = number, "waiting for other sessions: {error:#}");
            tokio::time::sleep(Duration::from_millis(200) * number).await;
            (attempt.pauses_servers, number) = (true, number + 1);
        } else {
            return Err(error);
        }
    }
}

/// The `on_progress` for a program that has no terminal.
pub fn log_progress(progress: &str) {
    tracing::info!(progress);
}

/// The names of the modules that the database has.
pub async fn installed(url: &str) -> anyhow::Result<Vec<String>> {
    let client = crate::db::connect(url).await?;
    match client.query("select name from fence_install.modules order by name", &[]).await {
        Ok(rows) => Ok(rows.iter().map(|row| row.get(0)).collect()),
        Err(error) if error.code() == Some(&SqlState::UNDEFINED_TABLE) => Ok(Vec::new()),
        Err(error) => Err(error).context("ROWFENCE_MIGRATE_URL must name the login that migrated this database"),
    }
}

pub(crate) async fn check_login(client: &Client) -> anyhow::Result<()> {
    let login = client
        .query_one(
            "select current_setting('server_version_num')::int >= 150000, rolsuper or rolcreaterole,
                    pg_has_role(datdba, 'usage'), current_setting('server_encoding') = 'UTF8', rolname::text
             from pg_roles, pg_database where rolname = session_user and datname = current_database()",
            &[],
        )
        .await?;
    let name: &str = login.get(4);
    ensure!(login.get::<_, bool>(0), "Rowfence needs Postgres 15 or later");
    ensure!(login.get::<_, bool>(1), "the migrating login {name} needs CREATEROLE");
    ensure!(login.get::<_, bool>(2), "the migrating login {name} must own the database");
    ensure!(login.get::<_, bool>(3), "the database's encoding must be UTF8");
    Ok(())
}

/// Adds to `changes` only what it has committed.
async fn apply(
    client: &Client,
    modules: &[SqlModule],
    built_in: &BuiltIn,
    attempt: Attempt,
    changes: &mut Changes,
) -> anyhow::Result<()> {
    // A short lock timeout keeps requests from queueing behind a migration that is itself waiting.
    // With row security off, a fenced backfill is an error and not a quiet no-op.
    client
        .batch_execute(
            "reset role; set search_path = pg_catalog, pg_temp; set lock_timeout = '2s';
             set row_security = off; set fence.migrating = on; set client_min_messages = warning",
        )
        .await?;
    let begin = format!("begin; {}", if attempt.pauses_servers { CLOSE_TURNSTILE } else { "" });
    client.batch_execute(&begin).await?;
    let preparation =
        concat!(include_str!("../../../sql/roles.sql"), include_str!("ledger.sql"), include_str!("backfill.sql"));
    client.batch_execute(preparation).await.context("cannot set up Rowfence's roles")?;

    let mut applied = Vec::new();
    let mut names = follow_renames(client, None).await?;
    for module in modules {
        let migrations = migrations::apply(client, module).await?;
        if !migrations.is_empty() {
            names = follow_renames(client, names).await?;
        }
        applied.extend(migrations);
        if attempt.commits_each_module {
            client.batch_execute(&format!("commit; {begin}; {RESET}")).await?;
            changes.migrations.append(&mut applied);
        }
    }
    // A table with a deferred check still to run cannot be altered.
    client.batch_execute("set constraints all immediate; call fence_install.close_own_tables()").await?;
    let reapplied = definitions::reapply(client, modules, built_in).await?;
    let has_changed = !(applied.is_empty() && changes.migrations.is_empty() && reapplied.is_empty());
    let is_new_plan = feed::install(client, has_changed).await.context("cannot plan the change feed")?;
    changes.replanned_feed = is_new_plan && !has_changed;
    client.batch_execute("commit").await?;
    changes.migrations.append(&mut applied);
    changes.reapplied = reapplied;
    Ok(())
}

async fn follow_renames(client: &Client, before: Option<String>) -> anyhow::Result<Option<String>> {
    Ok(client.query_one("select fence_install.follow_renames($1)", &[&before]).await?.get(0))
}

fn causes(error: &anyhow::Error) -> impl Iterator<Item = &DbError> {
    error.chain().filter_map(|cause| cause.downcast_ref())
}

/// Whether another session was in the way. Roles are cluster-wide and the advisory lock is not,
/// so two databases can race to create one.
fn is_contention(error: &anyhow::Error) -> bool {
    causes(error).any(|cause| match cause.code().code() {
        "55P03" | "40P01" => true,
        "23505" => cause.table().is_some_and(|table| table.starts_with("pg_auth")),
        "42710" => cause.routine() == Some("CreateRole"),
        _ => false,
    })
}
