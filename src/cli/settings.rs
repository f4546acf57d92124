use clap::builder::BoolishValueParser;
use clap::{Args, value_parser};
use serde_json::Value;

use super::Migrator;
use crate::schema::migrate::setup::connect_migrated;

#[derive(Args)]
pub struct Settings {
    #[command(flatten)]
    database: Migrator,

    /// Whether any user may create an org. A super admin always may.
    #[arg(long, value_parser = BoolishValueParser::new(), hide_possible_values = true, value_name = "on|off")]
    org_creation: Option<bool>,

    /// Whether a user must confirm their email before they can sign in.
    #[arg(long, value_parser = BoolishValueParser::new(), hide_possible_values = true, value_name = "on|off")]
    require_verified_email: Option<bool>,

    /// Who may create an account. An invite always lets someone in.
    #[arg(long, value_parser = ["open", "invite", "waitlist"])]
    sign_up: Option<String>,

    /// Hours for which an Idempotency-Key is remembered.
    #[arg(long, value_parser = value_parser!(i32).range(1..=8760), value_name = "HOURS")]
    idempotency_hours: Option<i32>,

    /// Days for which page analytics are kept, or off to keep them for ever.
    #[arg(long, value_parser = days, value_name = "DAYS|off")]
    analytics_days: Option<i32>,

    /// Days for which audit entries are kept, or off to keep them for ever.
    #[arg(long, value_parser = days, value_name = "DAYS|off")]
    audit_days: Option<i32>,

    /// Days for which the change feed can be resumed, and webhooks' deliveries are kept.
    #[arg(long, value_parser = value_parser!(i32).range(1..=365), value_name = "DAYS")]
    change_days: Option<i32>,

    /// Connections that all reporting logins together may hold, or auto for half of max_connections.
    #[arg(long, value_parser = connections, value_name = "COUNT|auto")]
    reporting_connections: Option<i32>,

    /// Whether logins' passwords reach Postgres in clear, for a service such as Neon that takes no hashed one.
    #[arg(long, value_parser = BoolishValueParser::new(), hide_possible_values = true, value_name = "on|off")]
    plain_passwords: Option<bool>,
}

/// Parses a number of days. `off` becomes 0, which the database stores as null.
fn days(text: &str) -> Result<i32, &'static str> {
    match text.parse() {
        Ok(days @ 1..=36_500) => Ok(days),
        _ if text == "off" => Ok(0),
        _ => Err("expected 1 to 36500 days, or off"),
    }
}

/// `auto` becomes 0, which the database stores as null.
fn connections(text: &str) -> Result<i32, &'static str> {
    match text.parse() {
        Ok(count @ 1..) => Ok(count),
        _ if text == "auto" => Ok(0),
        _ => Err("expected a number from 1, or auto"),
    }
}

impl Settings {
    pub async fn run(self) -> anyhow::Result<()> {
        let client = connect_migrated(&self.database.migrate_url).await?;
        client.batch_execute("set role rowfence_core").await?;
        let settings = client
            .query_one(
                "update core.settings s
                 set org_creation = coalesce($1, org_creation), require_verified_email = coalesce($2, require_verified_email),
                     sign_up = coalesce($3, sign_up), idempotency_hours = coalesce($4, idempotency_hours),
                     analytics_days = nullif(coalesce($5, analytics_days), 0),
                     audit_days = nullif(coalesce($6, audit_days), 0),
                     reporting_connections = nullif(coalesce($7, reporting_connections), 0),
                     plain_passwords = coalesce($8, plain_passwords), change_days = coalesce($9, change_days)
                 returning to_jsonb(s.*) - 'id'",
                &[&self.org_creation, &self.require_verified_email, &self.sign_up, &self.idempotency_hours, &self.analytics_days, &self.audit_days, &self.reporting_connections, &self.plain_passwords, &self.change_days],
            )
            .await?;
        for (name, value) in settings.get::<_, Value>(0).as_object().into_iter().flatten() {
            let value = match value {
                Value::Bool(true) => "on".to_owned(),
                Value::Null if name == "reporting_connections" => "auto".to_owned(),
                Value::Bool(false) | Value::Null => "off".to_owned(),
                other => other.to_string().replace('"', ""),
            };
            println!("{} {value}", name.replace('_', "-"));
        }
        Ok(())
    }
}
