//! The `rowfence` command, and what a module needs for subcommands of its own.

mod adopt;
mod ci_reports;
mod demo;
mod doctor;
mod inspect;
mod limits;
mod migrate;
mod released;
mod reporting_logins;
mod scaffold;
mod serve;
mod settings;
mod setup;
mod tenants;
mod verify;

use std::io::Write;
use std::process::ExitCode;

use anyhow::{Context, ensure};
use clap::{ArgMatches, FromArgMatches, Subcommand};
use tokio::signal::unix::{SignalKind, signal};
use tracing_subscriber::{EnvFilter, filter::LevelFilter};

pub use crate::module::command::{Command, Migrator};
pub use crate::module::print::{Output, table};
use crate::module::{Module, Modules, print};
#[doc(hidden)]
pub use released::Cli;

#[derive(Subcommand)]
enum CoreCommand {
    /// Start a private Postgres with sample data, and serve it
    Demo(demo::Demo),
    /// Create or upgrade the database's schema
    Migrate(migrate::Migrate),
    /// Create the server's logins and the first super admin
    Setup(setup::Setup),
    /// Show or change the settings that the database enforces
    Settings(settings::Settings),
    /// Show or change how much an org may have
    Limits(limits::Limits),
    /// Serve the API
    Serve(serve::Serve),
    /// Connect as each login, try what Rowfence relies on, and say what to change
    Doctor(doctor::Doctor),
    /// Lint the live catalog for holes in the fence
    Check(verify::Check),
    /// Prove or attack each table, view and function, and roll everything back
    Verify(verify::Verify),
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
    #[command(flatten)]
    Tenants(tenants::TenantCommand),
    /// Print a shell's completions for this command
    Completions { shell: clap_complete::Shell },
}

/// Runs the `rowfence` command with these modules, from the process's arguments. It starts the JSON log too.
pub async fn run(modules: Modules) -> anyhow::Result<ExitCode> {
    dispatch(&definition(&modules).get_matches(), modules).await
}

fn definition(modules: &Modules) -> clap::Command {
    let root = clap::Command::new("rowfence")
        .version(env!("CARGO_PKG_VERSION"))
        .about(env!("CARGO_PKG_DESCRIPTION"))
        .subcommand_required(true)
        .arg_required_else_help(true);
    let added = modules.iter().flat_map(Module::commands).map(|command| command.definition);
    CoreCommand::augment_subcommands(root).subcommands(added)
}

async fn dispatch(matches: &ArgMatches, modules: Modules) -> anyhow::Result<ExitCode> {
    start_logging()?;
    let (name, arguments) = matches.subcommand().context("a subcommand is required")?;
    let added = modules.iter().flat_map(Module::commands).find(|command| command.definition.get_name() == name);
    if let Some(command) = added {
        return (command.run)(arguments)?.await;
    }
    match CoreCommand::from_arg_matches(matches)? {
        CoreCommand::Demo(command) => command.run(modules).await?,
        CoreCommand::Migrate(command) => command.run(&modules.built_in()?).await?,
        CoreCommand::Setup(command) => command.run().await?,
        CoreCommand::Settings(command) => command.run().await?,
        CoreCommand::Limits(command) => return command.run().await,
        CoreCommand::Serve(command) => command.run(modules).await?,
        CoreCommand::Doctor(command) => return command.run(&modules.built_in()?).await,
        CoreCommand::Check(command) => return command.run(&modules.built_in()?).await,
        CoreCommand::Verify(command) => return command.run(&modules.built_in()?).await,
        CoreCommand::Explain(command) => return command.run().await,
        CoreCommand::WhoSees(command) => return command.who_sees().await,
        CoreCommand::Matrix(command) => return command.run().await,
        CoreCommand::Adopt(command) => return command.run(&modules.built_in()?).await,
        CoreCommand::Scaffold(command) => return command.run(&modules.built_in()?).await,
        CoreCommand::ReportingLogins(command) => return command.run().await,
        CoreCommand::Tenants(command) => command.run().await?,
        CoreCommand::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut definition(&modules), "rowfence", &mut script);
            std::io::stdout().write_all(&script)?;
        }
    }
    Ok(ExitCode::SUCCESS)
}

/// What to do about an error whose own text does not say.
pub fn advice(error: &anyhow::Error) -> Option<&'static str> {
    let mut causes = error.chain().filter_map(|cause| cause.downcast_ref::<tokio_postgres::error::DbError>());
    causes.find_map(|cause| {
        if cause.code().code() == "42501" && cause.file() == Some("user.c") {
            Some("After a move from Postgres 15, `rowfence check` prints the grants that a superuser must run.")
        } else {
            let advice = "Run `rowfence settings --plain-passwords on`, and then this again.";
            cause.message().contains("plaintext password").then_some(advice)
        }
    })
}

const SECRETS: [&str; 8] = [
    "ROWFENCE_ADMIN_PASSWORD",
    "ROWFENCE_API_URL",
    "ROWFENCE_AUTH_URL",
    "ROWFENCE_MIGRATE_URL",
    "ROWFENCE_REPLICA_URL",
    "ROWFENCE_SECRET_KEY",
    "ROWFENCE_SMTP_URL",
    "ROWFENCE_OIDC_CLIENT_SECRET",
];

/// Reads the secrets that are given as files: for a variable `X`, the contents of the file that `X_FILE` names.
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
