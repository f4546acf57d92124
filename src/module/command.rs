//! A module's own subcommand.

use std::process::ExitCode;

use clap::{ArgMatches, Args};
use futures_util::future::BoxFuture;
use tokio_postgres::Client;

use crate::schema::migrate;

type Run = dyn Fn(&ArgMatches) -> Result<BoxFuture<'static, anyhow::Result<ExitCode>>, clap::Error> + Send + Sync;

/// A subcommand that a [`Module`](crate::Module) adds.
pub struct Command {
    pub(crate) definition: clap::Command,
    pub(crate) run: Box<Run>,
}

impl Command {
    /// A command whose arguments are `A`. `about` is its line in the help.
    pub fn new<A: Args + 'static, F>(name: &'static str, about: &'static str, run: fn(A) -> F) -> Self
    where
        F: Future<Output = anyhow::Result<ExitCode>> + Send + 'static,
    {
        Self {
            definition: A::augment_args(clap::Command::new(name)).about(about).long_about(None),
            run: Box::new(move |matches| Ok(Box::pin(run(A::from_arg_matches(matches)?)))),
        }
    }
}

/// The `--migrate-url` flag.
#[derive(Args)]
pub struct Migrator {
    /// The login that owns the database, as a Postgres URL.
    #[arg(long, env = "ROWFENCE_MIGRATE_URL", hide_env_values = true)]
    pub migrate_url: String,
}

impl Migrator {
    /// Connects as that login. It fails unless the database has this module.
    pub async fn connect(&self, module: &str) -> anyhow::Result<Client> {
        let installed = migrate::installed(&self.migrate_url).await?;
        anyhow::ensure!(installed.iter().any(|name| name == module), "this database has no {module} module");
        crate::db::connect(&self.migrate_url).await
    }
}
