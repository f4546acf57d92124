//! explain, who-sees and matrix.

use std::fmt::Write;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use clap::Args;
use serde_json::json;

use super::Migrator;
use super::print::{Output, table};
use crate::inspect::explain::{self, Explanation};
use crate::inspect::lock::Lock;
use crate::inspect::matrix;

#[derive(Args)]
pub struct Row {
    #[command(flatten)]
    database: Migrator,
    #[command(flatten)]
    output: Output,

    /// Such as freight.orders.
    table: String,
    /// As in the API's paths, so the parts of a longer key have commas between them.
    id: String,

    /// The row's org, if several have a row with that id.
    #[arg(long, value_name = "SLUG")]
    org: Option<String>,
}

#[derive(Args)]
pub struct Explain {
    /// The member.
    #[arg(long = "as", value_name = "EMAIL")]
    email: String,
    #[command(flatten)]
    row: Row,
}

impl Explain {
    pub async fn run(self) -> anyhow::Result<ExitCode> {
        let Row { database, output, table, id, org } = &self.row;
        let found = explain::explain(&database.migrate_url, &self.email, org.as_deref(), table, id).await?;
        let place = found.org.as_ref().map(|org| format!(" in {org}")).unwrap_or_default();
        let mut text = format!("{} ({}{place}) and {table} {id}\n", found.member, found.audience);
        for decision in &found.verbs {
            writeln!(
                text,
                "\n{} {}: {}",
                if decision.allowed { "Can" } else { "Cannot" },
                decision.verb,
                decision.reason
            )?;
            for policy in &decision.policies {
                writeln!(
                    text,
                    "  {}  {}  {}: {}",
                    if policy.passes { "pass" } else { "FAIL" },
                    policy.gate,
                    policy.policy,
                    policy.condition
                )?;
            }
        }
        for grant in grants(&found) {
            write!(text, "\nHolds {grant}")?;
        }
        output.finish(&found, &text, true)
    }
}

impl Row {
    pub async fn who_sees(self) -> anyhow::Result<ExitCode> {
        let readers = explain::who_sees(&self.database.migrate_url, self.org.as_deref(), &self.table, &self.id).await?;
        let rows = readers.iter().map(|reader| {
            let reasons: Vec<_> =
                reader.verbs.iter().map(|decision| decision.reason.clone()).chain(grants(reader)).collect();
            [reader.member.clone(), reader.audience.clone(), reasons.join("; ")]
        });
        let text =
            if readers.is_empty() { "Nobody sees it.".to_owned() } else { table(["member", "audience", "why"], rows) };
        self.output.finish(&json!({"members": readers}), &text, true)
    }
}

fn grants(explanation: &Explanation) -> impl Iterator<Item = String> {
    explanation.grants.iter().map(|grant| {
        let facts = grant
            .as_object()
            .into_iter()
            .flatten()
            .filter(|(name, _)| !matches!(&***name, "id" | "granted_by") && !name.ends_with("_id"));
        let facts: Vec<_> = facts.filter_map(|(name, value)| Some(format!("{name} {}", value.as_str()?))).collect();
        if facts.is_empty() { "a grant".to_owned() } else { format!("a grant with {}", facts.join(", ")) }
    })
}

#[derive(Args)]
pub struct Matrix {
    #[command(flatten)]
    database: Migrator,
    #[command(flatten)]
    output: Output,

    /// One self-contained page in place of Markdown, written to FILE if that is given.
    #[arg(long, value_name = "FILE", conflicts_with = "json")]
    html: Option<Option<PathBuf>>,

    /// Write who may do what to FILE, for `check --lock`, and print no matrix.
    #[arg(long, value_name = "FILE", conflicts_with_all = ["html", "org"])]
    lock: Option<PathBuf>,

    /// Show this org's own roles, in place of those that the modules ship.
    #[arg(long, value_name = "SLUG")]
    org: Option<String>,
}

impl Matrix {
    pub async fn run(self) -> anyhow::Result<ExitCode> {
        if let Some(file) = &self.lock {
            let lock = Lock::of_database(&self.database.migrate_url).await?;
            return self.output.finish(&json!({"lock": file}), &save(file, lock.to_string())?, true);
        }
        let matrix = matrix::matrix(&self.database.migrate_url, self.org.as_deref()).await?;
        let internal = matrix::internal_access(&self.database.migrate_url).await?;
        let text = match &self.html {
            None => matrix.markdown_with(&internal)?,
            Some(None) => matrix.html_with(&internal)?,
            Some(Some(file)) => save(file, matrix.html_with(&internal)?)?,
        };
        let mut json = serde_json::to_value(&matrix)?;
        json["internalRoles"] = json!(internal);
        self.output.finish(&json, &text, true)
    }
}

fn save(file: &Path, text: String) -> anyhow::Result<String> {
    std::fs::write(file, text).map_err(|error| anyhow::anyhow!("cannot write {}: {error}", file.display()))?;
    Ok(format!("Wrote {}", file.display()))
}
