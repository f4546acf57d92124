use std::path::PathBuf;

use clap::Args;

use super::Migrator;
use crate::migrate::{self, Module};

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
}

impl Migrate {
    pub async fn run(self) -> anyhow::Result<()> {
        let url = &self.database.migrate_url;
        let installed = migrate::installed(url).await?;
        for name in self.with.iter().flatten().filter(|name| *name != "none") {
            Module::built_in(name)?;
        }
        let mut modules = Module::all_built_in()?;
        modules.retain(|module| {
            let is_asked_for = self.with.as_ref().map_or(installed.is_empty(), |names| names.contains(&module.name));
            module.name == "core" || is_asked_for || installed.contains(&module.name)
        });
        for folder in &self.folders {
            modules.push(Module::from_folder(folder)?);
        }

        let report = migrate::migrate(url, &modules).await?;
        for migration in &report.migrations {
            println!("Applied {migration}");
        }
        let names: Vec<_> = modules.iter().map(|module| module.name.as_str()).collect();
        println!("{}: {}", if report.reapplied { "Installed" } else { "Up to date" }, names.join(", "));
        for name in installed.iter().filter(|name| !names.contains(&name.as_str())) {
            println!("Left as it is: {name}. Pass --module DIR to upgrade or restore it.");
        }
        Ok(())
    }
}
