use std::path::PathBuf;
use std::time::Duration;

use clap::Args;

use super::Migrator;
use super::print::printable;
use crate::schema::{BuiltIn, SqlModule, migrate};

const WATCH_INTERVAL: Duration = Duration::from_millis(200);

#[derive(Args)]
pub struct Migrate {
    #[command(flatten)]
    database: Migrator,

    /// Built-in modules to add, with commas between them, or `none`. Installed ones are always
    /// upgraded. A new database gets them all if this is left out.
    #[arg(long, env = "ROWFENCE_MODULES", value_delimiter = ',', value_name = "NAMES")]
    with: Option<Vec<String>>,

    /// The folder of a module of your own. Repeat it for each.
    #[arg(long = "module", value_name = "DIR")]
    folders: Vec<PathBuf>,

    /// Keep running, and apply each module again as its files are saved.
    #[arg(long, requires = "folders")]
    watch: bool,
}

impl Migrate {
    pub async fn run(self, built_in: &BuiltIn) -> anyhow::Result<()> {
        if !self.watch {
            return self.apply(self.read_folders(built_in)?, built_in).await;
        }
        let stop = super::stop_signal()?;
        // A mistyped folder is an error now, and not something to wait for.
        let modules = self.read_folders(built_in)?;
        tokio::select! {
            () = self.watch(modules, built_in) => {}
            () = stop => {}
        }
        Ok(())
    }

    fn read_folders(&self, built_in: &BuiltIn) -> anyhow::Result<Vec<SqlModule>> {
        self.folders.iter().map(|folder| built_in.read_folder(folder)).collect()
    }

    /// A failure is printed, and the next save is tried.
    async fn watch(&self, first: Vec<SqlModule>, built_in: &BuiltIn) {
        let state_of = |read: &anyhow::Result<Vec<SqlModule>>| match read {
            Ok(modules) => modules.iter().map(SqlModule::checksum).collect(),
            Err(error) => error.to_string(),
        };
        let mut read = Ok(first);
        loop {
            let tried: String = state_of(&read);
            if let Err(error) = async { self.apply(read?, built_in).await }.await {
                eprintln!("error: {}", printable(&format!("{error:#}")));
            }
            println!("Watching for changes. Ctrl-C stops.");
            // The files must be the same twice in a row, since an editor may save in several steps.
            let mut seen = tried.clone();
            read = loop {
                tokio::time::sleep(WATCH_INTERVAL).await;
                let read = self.read_folders(built_in);
                let state = state_of(&read);
                if state == seen && state != tried {
                    break read;
                }
                seen = state;
            };
        }
    }

    async fn apply(&self, own_modules: Vec<SqlModule>, built_in: &BuiltIn) -> anyhow::Result<()> {
        let url = &self.database.migrate_url;
        let installed = migrate::installed(url).await?;
        for name in self.with.iter().flatten().filter(|name| *name != "none") {
            built_in.module(name)?;
        }
        let mut modules = built_in.modules.clone();
        modules.retain(|module| {
            let is_asked_for = self.with.as_ref().map_or(installed.is_empty(), |names| names.contains(&module.name));
            module.name == "core" || is_asked_for || installed.contains(&module.name)
        });
        modules.extend(own_modules);

        let changes =
            migrate::migrate(url, &modules, built_in, |progress| eprintln!("{}", printable(progress))).await?;
        for migration in &changes.migrations {
            println!("Applied {migration}");
        }
        let names: Vec<_> = modules.iter().map(|module| module.name.as_str()).collect();
        if (1..names.len()).contains(&changes.reapplied.len()) {
            println!("Reapplied only: {}", changes.reapplied.join(", "));
        }
        if changes.replanned_feed {
            println!("Planned the change feed again, after a change by hand. Each follower reads its lists again.");
        }
        println!("{}: {}", if changes.reapplied.is_empty() { "Up to date" } else { "Installed" }, names.join(", "));
        for name in installed.iter().filter(|name| !names.contains(&name.as_str())) {
            println!("Left as it is: {name}. Pass --module DIR to upgrade or restore it.");
        }
        Ok(())
    }
}
