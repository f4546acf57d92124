use std::io::{BufWriter, IsTerminal};
use std::path::{Path, PathBuf};

use anyhow::{Context, ensure};
use clap::Subcommand;

use super::Migrator;
use super::print::printable;
use crate::tenants;

#[derive(Subcommand)]
pub enum TenantCommand {
    /// Remove a person from every table, and put a pseudonym in the audit log
    EraseUser {
        #[command(flatten)]
        database: Migrator,
        email: String,
        /// Do it. It cannot be undone.
        #[arg(long)]
        yes: bool,
    },
    /// Delete every row of an org, and drop its reporting logins
    EraseOrg {
        #[command(flatten)]
        database: Migrator,
        slug: String,
        /// Do it. It cannot be undone.
        #[arg(long)]
        yes: bool,
    },
    /// Write one org to a file, with its members, files and audit log
    ExportOrg {
        #[command(flatten)]
        database: Migrator,
        slug: String,
        /// By default, standard output.
        #[arg(long, short, value_name = "FILE")]
        out: Option<PathBuf>,
    },
    /// Add the org in a file of export-org, whole or not at all
    ImportOrg {
        #[command(flatten)]
        database: Migrator,
        file: PathBuf,
        /// A new slug, if another org has its own.
        #[arg(long)]
        slug: Option<String>,
    },
    /// Remove a lost second factor, as a super admin can for anyone else
    ClearSecondFactor {
        #[command(flatten)]
        database: Migrator,
        email: String,
    },
}

impl TenantCommand {
    pub async fn run(self) -> anyhow::Result<()> {
        let (Self::EraseUser { database, .. }
        | Self::EraseOrg { database, .. }
        | Self::ExportOrg { database, .. }
        | Self::ImportOrg { database, .. }
        | Self::ClearSecondFactor { database, .. }) = &self;
        let client = tenants::connect(&database.migrate_url).await?;
        match self {
            Self::EraseUser { email, yes, .. } => {
                ensure!(yes, "this erases {email} from every org, and cannot be undone. Add --yes to do it");
                let (pseudonym, rows) = tenants::erase_user(&client, &email).await?;
                println!("Erased from {rows} rows. The audit log now says \"{pseudonym}\".");
            }
            Self::EraseOrg { slug, yes, .. } => {
                let org = tenants::find_org(&client, &slug).await?;
                let name = printable(&org.name);
                ensure!(yes, "this erases every row of \"{name}\", and cannot be undone. Add --yes to do it");
                println!("Erased {}, with {} rows.", org.slug, tenants::erase_org(&client, &org).await?);
            }
            Self::ExportOrg { slug, out: None, .. } => {
                ensure!(!std::io::stdout().is_terminal(), "name a file with --out, or redirect the output");
                let rows = tenants::export_org(&client, &slug, BufWriter::new(std::io::stdout())).await?;
                eprintln!("Exported {rows} rows.");
            }
            Self::ExportOrg { slug, out: Some(path), .. } => {
                // A temporary file has mode 0600, and the rename means that a failure leaves any earlier file whole.
                let cannot_write = || format!("cannot write {}", path.display());
                let folder = path.parent().filter(|folder| *folder != Path::new("")).unwrap_or(Path::new("."));
                let file = tempfile::NamedTempFile::new_in(folder).with_context(cannot_write)?;
                let rows = tenants::export_org(&client, &slug, BufWriter::new(&file)).await?;
                file.as_file().sync_all()?;
                file.persist(&path).with_context(cannot_write)?;
                println!("Exported {rows} rows to {}. Keep it as you would a backup.", path.display());
            }
            Self::ImportOrg { file, slug, .. } => {
                let outcome = tenants::import_org(&client, &file, slug.as_deref()).await;
                let (slug, rows) = outcome.context("nothing was imported")?;
                println!("Imported {slug}, from {rows} rows.");
            }
            Self::ClearSecondFactor { email, .. } => {
                let clear = "select core.clear_lost_factor(u) from core.users u where email = core.fold_email($1)";
                ensure!(client.execute(clear, &[&email]).await? > 0, "no account has the email {email}");
                println!("Cleared the second factor, and ended the user's sessions.");
            }
        }
        Ok(())
    }
}
