//! `rowfence migrate`: roles, then each module's migrations, then its definitions.

mod definitions;
mod module;
pub mod setup;
pub(crate) mod version;

use std::time::Duration;

use anyhow::{Context, ensure};
use refinery::{Migration, Runner};
use tokio_postgres::Client;
use tokio_postgres::error::SqlState;

pub use module::{Module, SqlFile};

/// "rowfence" in ASCII.
const LOCK: i64 = 0x726f_7766_656e_6365;
const ATTEMPTS: u32 = 10;
/// Waits for the servers' transactions to end, and holds back new ones until its own does.
const CLOSE_TURNSTILE: &str = "alter sequence if exists fence.turnstile owned by none";
/// A command that is suspended, or whose machine is lost, must not keep its locks.
pub(crate) const END_IF_ABANDONED: &str = "set idle_in_transaction_session_timeout = '15s'; set idle_session_timeout = '15s';
    set tcp_keepalives_idle = 5; set tcp_keepalives_interval = 2; set tcp_keepalives_count = 5; set tcp_user_timeout = '15s'";

/// What a run changed.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct Report {
    pub migrations: Vec<String>,
    pub reapplied: bool,
}

/// Brings the database up to date. `modules` starts with `core`.
pub async fn migrate(url: &str, modules: &[Module]) -> anyhow::Result<Report> {
    for (index, module) in modules.iter().enumerate() {
        ensure!(
            modules[..index].iter().all(|other| other.name != module.name),
            "two modules are named {}",
            module.name
        );
    }
    let mut client = crate::db::connect(url).await?;
    check_login(&client).await?;
    client.batch_execute("set statement_timeout = 0; set lock_timeout = '10min'; set jit = off").await?;
    client.batch_execute(END_IF_ABANDONED).await?;
    // So that a long statement stops with its command. Postgres on Windows refuses it.
    client.batch_execute("set client_connection_check_interval = '1s'").await.ok();
    client
        .execute("select pg_advisory_lock($1)", &[&LOCK])
        .await
        .context("another session holds the migration lock")?;

    let mut report = Report::default();
    let mut attempt = 1;
    loop {
        match apply(&mut client, modules, &mut report, (attempt > 1).then_some(url)).await {
            Err(error) if attempt < ATTEMPTS && is_contention(&error) => {
                tracing::warn!(attempt, "waiting for other sessions: {error:#}");
                tokio::time::sleep(Duration::from_millis(200) * attempt).await;
                attempt += 1;
            }
            outcome => return outcome.map(|()| report),
        }
    }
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

async fn check_login(client: &Client) -> anyhow::Result<()> {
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

/// Migrations first try to run beside the servers. With `pausing_at`, a second connection holds those back.
async fn apply(
    client: &mut Client,
    modules: &[Module],
    report: &mut Report,
    pausing_at: Option<&str>,
) -> anyhow::Result<()> {
    // A short lock timeout keeps requests from queueing behind a migration that is itself waiting.
    // With row security off, a fenced backfill is an error and not a quiet no-op.
    client
        .batch_execute(
            "reset role; set search_path = pg_catalog, pg_temp; set lock_timeout = '2s';
             set row_security = off; set fence.migrating = on; set client_min_messages = warning",
        )
        .await?;
    let preparation = concat!(include_str!("../../sql/roles.sql"), include_str!("ledger.sql"));
    client.batch_execute(preparation).await.context("cannot create Rowfence's roles")?;
    client.batch_execute("set role rowfence_owner").await?;

    let migrations = async {
        for module in modules {
            let applied = run_migrations(client, module).await.with_context(|| format!("module {}", module.name))?;
            report.migrations.extend(applied);
        }
        Ok(())
    };
    match pausing_at {
        Some(url) => with_servers_paused(url, migrations).await?,
        None => migrations.await?,
    }
    client.batch_execute("call fence_install.close_own_tables()").await?;
    report.reapplied = definitions::reapply(client, modules).await?;
    Ok(())
}

async fn with_servers_paused(url: &str, work: impl Future<Output = anyhow::Result<()>>) -> anyhow::Result<()> {
    let pauser = crate::db::connect(url).await?;
    pauser.batch_execute(&format!("{END_IF_ABANDONED}; set lock_timeout = '2s'; begin; {CLOSE_TURNSTILE}")).await?;
    let signs_of_life = async {
        while pauser.batch_execute("select").await.is_ok() {
            tokio::time::sleep(Duration::from_secs(1)).await;
        }
        // The pause is lost, but the migration may still get its locks.
        std::future::pending().await
    };
    tokio::select! {
        outcome = work => outcome,
        never = signs_of_life => never,
    }
}

async fn run_migrations(client: &mut Client, module: &Module) -> anyhow::Result<Vec<String>> {
    let parse = |file: &SqlFile| {
        Migration::unapplied(&file.name, &file.text)
            .with_context(|| format!("{} must be named like V001__words.sql", file.name))
    };
    let migrations = module.migrations.iter().map(parse).collect::<anyhow::Result<Vec<_>>>()?;
    // Grouped, a migration and its line in the history commit together.
    let mut runner = Runner::new(&migrations).set_grouped(true);
    runner.set_migration_table_name(format!("fence_install.{}_history", module.name));
    let report = runner.run_async(client).await.map_err(|error| match error.kind() {
        refinery::error::Kind::MissingVersion(migration) => anyhow::anyhow!(
            "the database and this release disagree about {migration}: the database is newer, or the file is out of order"
        ),
        refinery::error::Kind::DivergentVersion(_, migration) => {
            anyhow::anyhow!("{migration} was edited after it was applied. Restore it, and add a new migration")
        }
        _ => error.into(),
    })?;
    Ok(report.applied_migrations().iter().map(|migration| format!("{}/{migration}", module.name)).collect())
}

/// Whether another session was in the way. Roles are cluster-wide and the advisory lock is not,
/// so two databases can race to create one.
fn is_contention(error: &anyhow::Error) -> bool {
    let mut causes = error.chain().filter_map(|cause| cause.downcast_ref::<tokio_postgres::error::DbError>());
    causes.any(|cause| match cause.code().code() {
        "55P03" | "40P01" => true,
        "23505" => cause.table().is_some_and(|table| table.starts_with("pg_auth")),
        "42710" => cause.routine() == Some("CreateRole"),
        _ => false,
    })
}
