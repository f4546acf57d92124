//! The `rowfence` command.

mod audit_visibility;
mod demo;
mod inspect;
mod migrate;
mod print;
mod reporting_logins;
mod scaffold;
mod serve;
mod settings;
mod setup;

use std::process::ExitCode;

use clap::{Args, Parser, Subcommand};
use tokio::signal::unix::{SignalKind, signal};
use tracing_subscriber::EnvFilter;

#[derive(Parser)]
#[command(name = "rowfence", version, about)]
pub struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Start a private Postgres with sample data, and serve it
    Demo(demo::Demo),
    /// Create or upgrade the database's schema
    Migrate(migrate::Migrate),
    /// Create the server's logins and the first super admin
    Setup(setup::Setup),
    /// Show or change the settings that the database enforces
    Settings(settings::Settings),
    /// Serve the API
    Serve(serve::Serve),
    /// Lint the live catalog for holes in the fence
    Check(inspect::Check),
    /// Attack the live database as its own members, and roll everything back
    Verify(inspect::Verify),
    /// Say why a member can or cannot read, change or delete a row
    Explain(inspect::Explain),
    /// List the members who can see a row, and why
    WhoSees(inspect::Row),
    /// Print who may do what to which table
    Matrix(inspect::Matrix),
    /// Write a module's SQL for a new or an existing table
    Scaffold(scaffold::Scaffold),
    /// Manage members' own Postgres logins
    #[command(subcommand)]
    ReportingLogins(reporting_logins::ReportingLogins),
    /// Count the lending grants that have no key, and so give no sight
    AuditVisibility(audit_visibility::AuditVisibility),
}

#[derive(Args)]
struct Migrator {
    /// The login that owns the database, as a Postgres URL.
    #[arg(long, env = "ROWFENCE_MIGRATE_URL", hide_env_values = true)]
    migrate_url: String,
}

impl Cli {
    pub async fn run(self) -> anyhow::Result<ExitCode> {
        start_logging()?;
        match self.command {
            Command::Demo(command) => command.run().await?,
            Command::Migrate(command) => command.run().await?,
            Command::Setup(command) => command.run().await?,
            Command::Settings(command) => command.run().await?,
            Command::Serve(command) => command.run().await?,
            Command::Check(command) => return command.run().await,
            Command::Verify(command) => return command.run().await,
            Command::Explain(command) => return command.run().await,
            Command::WhoSees(command) => return command.who_sees().await,
            Command::Matrix(command) => return command.run().await,
            Command::Scaffold(command) => return command.run().await,
            Command::ReportingLogins(command) => return command.run().await,
            Command::AuditVisibility(command) => return command.run().await,
        }
        Ok(ExitCode::SUCCESS)
    }
}

fn start_logging() -> anyhow::Result<()> {
    let directives = std::env::var("ROWFENCE_LOG").unwrap_or_else(|_| "warn,rowfence=info".to_owned());
    let filter = EnvFilter::try_new(directives).map_err(|error| anyhow::anyhow!("ROWFENCE_LOG: {error}"))?;
    tracing_subscriber::fmt()
        .json()
        .flatten_event(true)
        .with_span_list(false)
        .with_env_filter(filter)
        .with_writer(std::io::stderr)
        .init();
    Ok(())
}

/// Completes on Ctrl-C or SIGTERM, from the moment that this is called.
fn stop_signal() -> anyhow::Result<impl Future<Output = ()>> {
    let mut interrupt = signal(SignalKind::interrupt())?;
    let mut terminate = signal(SignalKind::terminate())?;
    Ok(async move {
        tokio::select! {
            _ = interrupt.recv() => {}
            _ = terminate.recv() => {}
        }
    })
}
