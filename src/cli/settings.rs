use clap::Args;
use clap::builder::BoolishValueParser;
use serde_json::Value;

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

    /// Who may create an account. An invite always lets someone in.
    #[arg(long, value_parser = ["open", "invite", "waitlist"])]
    sign_up: Option<String>,
}

impl Settings {
    pub async fn run(self) -> anyhow::Result<()> {
        let client = connect_migrated(&self.database.migrate_url).await?;
        client.batch_execute("set role rowfence_core").await?;
        let settings = client
            .query_one(
                "update core.settings s
                 set org_creation = coalesce($1, org_creation), require_verified_email = coalesce($2, require_verified_email),
                     sign_up = coalesce($3, sign_up)
                 returning to_jsonb(s.*) - 'id'",
                &[&self.org_creation, &self.require_verified_email, &self.sign_up],
            )
            .await?;
        for (name, value) in settings.get::<_, Value>(0).as_object().into_iter().flatten() {
            let value = match value {
                Value::Bool(true) => "on".to_owned(),
                Value::Bool(false) | Value::Null => "off".to_owned(),
                other => other.to_string().replace('"', ""),
            };
            println!("{} {value}", name.replace('_', "-"));
        }
        Ok(())
    }
}
