use anyhow::Context;
use clap::Args;

use super::Migrator;
use crate::config::Logins;
use crate::schema::migrate::setup;

#[derive(Args)]
pub struct Setup {
    #[command(flatten)]
    database: Migrator,
    #[command(flatten)]
    logins: Logins,

    /// Make this account a super admin, with the password in ROWFENCE_ADMIN_PASSWORD. Without
    /// that variable a password is made up and printed. An account that exists loses its password and sessions.
    #[arg(long, value_name = "EMAIL")]
    admin_email: Option<String>,

    /// After a restore into a new cluster, accept its roles as the logins of the same names.
    #[arg(long)]
    restored: bool,

    /// What a pooler such as Supavisor wants after each login's name, as in .project. By default, what the
    /// migrating login's URL has there.
    #[arg(long, value_name = "SUFFIX")]
    login_suffix: Option<String>,
}

impl Setup {
    pub async fn run(self) -> anyhow::Result<()> {
        let url = &self.database.migrate_url;
        if self.restored {
            setup::adopt_restored_logins(url).await?;
        }
        setup::create_suffixed_logins(url, &self.logins, self.login_suffix.as_deref()).await?;
        println!("The API login and the auth login are ready.");

        if let Some(email) = &self.admin_email {
            let chosen = std::env::var("ROWFENCE_ADMIN_PASSWORD").ok();
            let password = chosen.clone().unwrap_or_else(|| crate::secret::random()[..24].to_owned());
            setup::create_super_admin(url, email, &password).await.context("cannot create the super admin")?;
            println!("{email} is a super admin.");
            if chosen.is_none() {
                println!("Password: {password}");
            }
        }
        Ok(())
    }
}
