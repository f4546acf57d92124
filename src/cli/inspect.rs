//! check, verify, explain, who-sees and matrix.

use std::fmt::Write;
use std::path::PathBuf;
use std::process::ExitCode;

use clap::Args;
use serde_json::json;

use super::Migrator;
use super::print::{Output, table};
use crate::inspect::explain::{self, Explanation};
use crate::inspect::verify::{Breadth, Status, Verifier};
use crate::inspect::{check, matrix};
use crate::schema::BuiltIn;

#[derive(Args)]
pub struct Check {
    #[command(flatten)]
    database: Migrator,
    #[command(flatten)]
    output: Output,

    /// The folder of a module of your own, to compare with what is installed. Repeat it for each.
    #[arg(long = "module", value_name = "DIR")]
    folders: Vec<PathBuf>,

    /// Name each login that `adopt --keep-login` let through, but do not fail for it.
    #[arg(long)]
    allow_kept_logins: bool,
}

impl Check {
    pub async fn run(self, built_in: &BuiltIn) -> anyhow::Result<ExitCode> {
        let findings = check::check(&self.database.migrate_url, &built_in.with_folders(&self.folders)?).await?;
        let mut text = String::new();
        for finding in &findings {
            writeln!(
                text,
                "{}: {}\n  {}\n  Fix: {}\n",
                finding.lint,
                finding.object,
                finding.risk,
                finding.fix.replace('\t', " ")
            )?;
        }
        writeln!(text, "Lints: {}. Findings: {}.", check::lint_names().len(), findings.len())?;
        let is_clean = findings.iter().all(|finding| self.allow_kept_logins && finding.is_kept_login());
        self.output.finish(&json!({"findings": findings}), &text, is_clean)
    }
}

#[derive(Args)]
pub struct Verify {
    #[command(flatten)]
    database: Migrator,
    #[command(flatten)]
    output: Output,

    /// The tables and views to attack. All, if none is named.
    tables: Vec<String>,

    /// How many orgs act, largest first.
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u16).range(1..))]
    orgs: u16,

    /// How many members of each audience act in each org.
    #[arg(long, default_value_t = 4, value_parser = clap::value_parser!(u16).range(1..))]
    members: u16,

    /// Fail if anything is untested.
    #[arg(long)]
    strict: bool,
}

impl Verify {
    pub async fn run(self) -> anyhow::Result<ExitCode> {
        let verifier =
            Verifier::open(&self.database.migrate_url, Breadth { orgs: self.orgs, members: self.members }).await?;
        let verdicts = verifier.verify(&self.tables).await?;
        let mut text = String::new();
        for verdict in &verdicts {
            let status = format!("{:?}", verdict.status).to_lowercase();
            writeln!(text, "{status:9}{} ({} attempts)", verdict.relation, verdict.attempts)?;
            for line in verdict.findings.iter().map(|finding| &finding.detail).chain(&verdict.untested) {
                writeln!(text, "           {line}")?;
            }
        }
        let [passed, untested, failed] = [Status::Passed, Status::Untested, Status::Failed]
            .map(|status| verdicts.iter().filter(|verdict| verdict.status == status).count());
        writeln!(text, "\nPassed: {passed}. Untested: {untested}. Failed: {failed}. Nothing was changed.")?;
        let result = json!({"relations": verdicts, "passed": passed, "untested": untested, "failed": failed});
        self.output.finish(&result, &text, failed == 0 && !(self.strict && untested > 0))
    }
}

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
        let facts = grant.as_object().into_iter().flatten().filter(|(name, _)| *name != "id" && !name.ends_with("_id"));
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

    /// Show this org's own roles, in place of those that the modules ship.
    #[arg(long, value_name = "SLUG")]
    org: Option<String>,
}

impl Matrix {
    pub async fn run(self) -> anyhow::Result<ExitCode> {
        let matrix = matrix::matrix(&self.database.migrate_url, self.org.as_deref()).await?;
        let internal = matrix::internal_access(&self.database.migrate_url).await?;
        let text = match &self.html {
            None => matrix.markdown_with(&internal)?,
            Some(None) => matrix.html_with(&internal)?,
            Some(Some(file)) => {
                std::fs::write(file, matrix.html_with(&internal)?)
                    .map_err(|error| anyhow::anyhow!("cannot write {}: {error}", file.display()))?;
                format!("Wrote {}", file.display())
            }
        };
        let mut json = serde_json::to_value(&matrix)?;
        json["internalRoles"] = json!(internal);
        self.output.finish(&json, &text, true)
    }
}
