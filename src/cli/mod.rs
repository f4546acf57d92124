//! The `rowfence` command.

mod adopt;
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

use std::io::Write;
use std::process::ExitCode;

use anyhow::{Context, ensure};
use clap::{Args, CommandFactory, Parser, Subcommand};
use tokio::signal::unix::{SignalKind, signal};
use tracing_subscriber::{EnvFilter, filter::LevelFilter};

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
    /// Write a module that fences and serves a schema that you have already
    Adopt(adopt::Adopt),
    /// Write a module's SQL for a new or an existing table
    Scaffold(scaffold::Scaffold),
    /// Manage members' own Postgres logins
    #[command(subcommand)]
    ReportingLogins(reporting_logins::ReportingLogins),
    /// Count the lending grants that have no key, and so give no sight
    AuditVisibility(audit_visibility::AuditVisibility),
    /// Print a shell's completions for this command
    Completions { shell: clap_complete::Shell },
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
            Command::Adopt(command) => return command.run().await,
            Command::Scaffold(command) => return command.run().await,
            Command::ReportingLogins(command) => return command.run().await,
            Command::AuditVisibility(command) => return command.run().await,
            Command::Completions { shell } => {
                let mut script = Vec::new();
                clap_complete::generate(shell, &mut Self::command(), "rowfence", &mut script);
                std::io::stdout().write_all(&script)?;
            }
        }
        Ok(ExitCode::SUCCESS)
    }
}

/// What to do about an error whose own text does not say.
pub fn advice(error: &anyhow::Error) -> Option<&'static str> {
    let mut causes = error.chain().filter_map(|cause| cause.downcast_ref::<tokio_postgres::error::DbError>());
    causes
        .any(|cause| cause.code().code() == "42501" && cause.file() == Some("user.c"))
        .then_some("After a move from Postgres 15, `rowfence check` prints the grants that a superuser must run.")
}

const SECRETS: [&str; 7] = [
    "ROWFENCE_ADMIN_PASSWORD",
    "ROWFENCE_API_URL",
    "ROWFENCE_AUTH_URL",
    "ROWFENCE_MIGRATE_URL",
    "ROWFENCE_REPLICA_URL",
    "ROWFENCE_SMTP_URL",
    "ROWFENCE_OIDC_CLIENT_SECRET",
];

/// Each secret whose variable, with `_FILE` after it, names a file, and what that file holds.
pub fn secrets_in_files() -> anyhow::Result<Vec<(&'static str, String)>> {
    let mut secrets = Vec::new();
    for name in SECRETS {
        let Some(file) = std::env::var_os(format!("{name}_FILE")) else { continue };
        ensure!(std::env::var_os(name).is_none(), "set {name} or {name}_FILE, not both");
        let text =
            std::fs::read_to_string(&file).with_context(|| format!("{name}_FILE: cannot read {}", file.display()))?;
        let secret = text.trim_start_matches('\u{feff}').trim();
        ensure!(!secret.is_empty() && !secret.contains(['\0', '\n']), "{name}_FILE: expected one line of text");
        secrets.push((name, secret.to_owned()));
    }
    Ok(secrets)
}

fn start_logging() -> anyhow::Result<()> {
    let directives = std::env::var("ROWFENCE_LOG").unwrap_or_else(|_| "warn,rowfence=info".to_owned());
    // Any other bare word would be read as a module's name, and silence the log.
    let is_known =
        |word: &str| word.contains('=') || word.starts_with("rowfence") || word.parse::<LevelFilter>().is_ok();
    ensure!(
        directives.split(',').all(is_known),
        "ROWFENCE_LOG: expected levels such as `debug` or `warn,rowfence=info`"
    );
    let filter = EnvFilter::try_new(directives).map_err(|error| anyhow::anyhow!("ROWFENCE_LOG: {error}"))?;
    tracing_subscriber::fmt()
        .json()
        .flatten_event(true)
        .with_span_list(false)
        .with_env_filter(filter)
        .with_writer(std::io::stderr)
        .init();
    if std::env::var_os("PGSSLMODE").is_some() {
        tracing::warn!("PGSSLMODE is not read. Put sslmode in each URL");
    }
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
