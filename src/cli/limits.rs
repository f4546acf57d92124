use std::process::ExitCode;

use anyhow::anyhow;
use clap::Args;
use serde_json::Value;
use tokio_postgres::Client;
use uuid::Uuid;

use super::Migrator;
use super::print::{Output, table};
use crate::tenants;

#[derive(Args)]
pub struct Limits {
    #[command(flatten)]
    database: Migrator,

    /// Such as members=500. The value is a whole number, none for no limit, or default to undo a change.
    #[arg(value_name = "NAME=VALUE", value_parser = change)]
    changes: Vec<(String, String)>,

    /// Show or change one org's limits, with its use of each.
    #[arg(long, value_name = "SLUG")]
    org: Option<String>,

    /// Change those of orgs whose first owner has not confirmed their email.
    #[arg(long, conflicts_with = "org")]
    unconfirmed: bool,

    #[command(flatten)]
    output: Output,
}

fn change(text: &str) -> Result<(String, String), &'static str> {
    let (name, value) = text.split_once('=').ok_or("expected a name and a value, such as members=500")?;
    Ok((name.replace('-', "_"), value.to_owned()))
}

impl Limits {
    pub async fn run(self) -> anyhow::Result<ExitCode> {
        let client = tenants::connect(&self.database.migrate_url).await?;
        let org = match &self.org {
            Some(slug) => Some(tenants::find_org(&client, slug).await?.id),
            None => None,
        };
        client.batch_execute("begin").await?;
        for (name, value) in &self.changes {
            let change = "select core.change_limit($1, $2, $3, $4)";
            client.execute(change, &[&org, &self.unconfirmed, name, value]).await.map_err(|error| {
                let cause = error.as_db_error().map_or_else(|| error.to_string(), |ours| ours.message().to_owned());
                anyhow!("nothing was changed, because of {name}={value}: {cause}")
            })?;
        }
        client.batch_execute("commit").await?;

        let limits = list(&client, org).await?;
        let fields = match org {
            Some(_) => ["name", "limit", "used", "source"],
            None => ["name", "standard", "unconfirmed", "description"],
        };
        let cell = |limit: &Value, field: &str| match &limit[field] {
            Value::Null => if field == "used" { "" } else { "none" }.to_owned(),
            Value::String(text) => text.clone(),
            number => number.to_string(),
        };
        let text = table(fields, limits.iter().map(|limit| fields.map(|field| cell(limit, field))));
        self.output.finish(&limits, &text, true)
    }
}

async fn list(client: &Client, org: Option<Uuid>) -> anyhow::Result<Vec<Value>> {
    let of_org = "select json_build_object('name', name, 'description', description, 'limit', most, 'used', used,
                                           'source', source, 'isShared', is_shared) from core.limits_of($1)";
    let of_platform = "select json_build_object('name', name, 'description', description, 'standard', standard,
                                                'unconfirmed', unconfirmed)
                       from core.limit_values order by name collate \"C\"";
    let rows = match org {
        Some(org) => client.query(of_org, &[&org]).await?,
        None => client.query(of_platform, &[]).await?,
    };
    Ok(rows.iter().map(|row| row.get(0)).collect())
}
