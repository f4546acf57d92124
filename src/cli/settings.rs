use clap::Args;
use clap::builder::BoolishValueParser;

use super::Migrator;
use crate::migrate::setup::connect_migrated;

#[derive(Args)]
pub struct Settings {
    #[command(flatten)]
    database: Migrator,

    /// Whether any user may create an org. A super admin always may.
    #[arg(long, value_parser = BoolishValueParser::new(), value_name = "on|off")]
    org_creation: Option<bool>,

    /// Whether a user must confirm their email before they can sign in.
    #[arg(long, value_parser = BoolishValueParser::new(), value_name = "on|off")]
    require_verified_email: Option<bool>,
}

impl Settings {
    pub async fn run(self) -> anyhow::Result<()> {
        let client = connect_migrated(&self.database.migrate_url).await?;
        client.batch_execute("set role rowfence_core").await?;
        let settings = client
            .query_one(
                "update core.settings
                 set org_creation = coalesce($1, org_creation), require_verified_email = coalesce($2, require_verified_email)
                 returning org_creation, require_verified_email",
                &[&self.org_creation, &self.require_verified_email],
            )
            .await?;
        for (index, column) in settings.columns().iter().enumerate() {
            println!("{} {}", column.name().replace('_', "-"), if settings.get(index) { "on" } else { "off" });
        }
        Ok(())
    }
}
