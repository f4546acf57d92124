//! check and verify, the commands that a CI job runs.

use std::fmt::Write;
use std::io::IsTerminal;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{Context, ensure};
use clap::Args;
use serde_json::json;

use super::Migrator;
use super::ci_reports::{Case, CiReports, Note, Sources};
use super::print::{Output, printable};
use crate::inspect::check;
use crate::inspect::lock::Lock;
use crate::inspect::verify::{Breadth, Report, Verifier};
use crate::schema::BuiltIn;

#[derive(Args)]
pub struct Check {
    #[command(flatten)]
    database: Migrator,
    #[command(flatten)]
    output: Output,
    #[command(flatten)]
    reports: CiReports,

    /// The folder of a module of your own, to compare with what is installed. Repeat it for each.
    #[arg(long = "module", value_name = "DIR")]
    folders: Vec<PathBuf>,

    /// Fail on whatever anyone may do beyond what this file has. `matrix --lock` writes it.
    #[arg(long, value_name = "FILE")]
    lock: Option<PathBuf>,

    /// Name each login that `adopt --keep-login` let through, but do not fail for it.
    #[arg(long)]
    allow_kept_logins: bool,
}

impl Check {
    pub async fn run(self, built_in: &BuiltIn) -> anyhow::Result<ExitCode> {
        let (url, modules) = (&self.database.migrate_url, built_in.with_folders(&self.folders)?);
        let own = &modules[modules.len() - self.folders.len()..];
        let read = |file: &Path| {
            read_lock(file)
                .with_context(|| format!("cannot read the lock file {}, which `matrix --lock` writes", file.display()))
        };
        let locked = self.lock.as_deref().map(read).transpose()?;
        let (mut findings, mut lints) = (check::check(url, &modules).await?, check::lint_names());
        findings.extend(check::missing_modules(url, own).await?);
        if let Some(locked) = &locked {
            findings.extend(Lock::of_database(url).await?.widenings_since(locked));
            lints.push("widening");
        }

        let (mut text, mut cases) = (String::new(), Vec::new());
        let is_error = |finding: &check::Finding| !(self.allow_kept_logins && finding.is_kept_login());
        for check::Finding { lint, object, risk, fix } in &findings {
            writeln!(text, "{lint}: {object}\n  {risk}\n  Fix: {}\n", fix.replace('\t', " "))?;
        }
        writeln!(text, "Lints: {}. Findings: {}.", lints.len(), findings.len())?;
        for lint in lints {
            let notes = findings.iter().filter(|finding| finding.lint == lint).map(|finding| Note {
                rule: lint.to_owned(),
                object: finding.object.clone(),
                message: format!("{}\nFix: {}", finding.risk, finding.fix),
                is_error: is_error(finding),
            });
            cases.push(Case { class: "check".to_owned(), name: lint.to_owned(), notes: notes.collect() });
        }
        self.reports.write("check", &cases, &Sources::of(self.folders.iter().zip(own)))?;
        self.output.finish(&json!({"findings": findings}), &text, !findings.iter().any(is_error))
    }
}

fn read_lock(file: &Path) -> anyhow::Result<Lock> {
    Lock::parse(&encoding_rs::UTF_8.decode(&std::fs::read(file)?).0)
}

#[derive(Args)]
pub struct Verify {
    #[command(flatten)]
    database: Migrator,
    #[command(flatten)]
    output: Output,
    #[command(flatten)]
    reports: CiReports,

    /// The tables, views and functions to verify. All, if none is named and there is no --module.
    #[arg(value_name = "NAME")]
    names: Vec<String>,

    /// Keep to the module in this folder, and show progress. Repeat it for each.
    #[arg(long = "module", value_name = "DIR")]
    folders: Vec<PathBuf>,

    /// How many of the database's own orgs attack what is not proved, largest first.
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u16).range(1..))]
    orgs: u16,

    /// How many members of each audience act in each of those.
    #[arg(long, default_value_t = 4, value_parser = clap::value_parser!(u16).range(1..))]
    members: u16,

    /// Fail if anything is untested.
    #[arg(long)]
    strict: bool,
}

impl Verify {
    pub async fn run(self, built_in: &BuiltIn) -> anyhow::Result<ExitCode> {
        let url = &self.database.migrate_url;
        let modules =
            self.folders.iter().map(|folder| built_in.read_folder(folder)).collect::<anyhow::Result<Vec<_>>>()?;
        for module in &modules {
            ensure!(
                check::is_installed(url, module).await? == Some(true),
                "the module {} is not installed as its files are now. Run `rowfence migrate` with its folder",
                module.name
            );
        }
        let verifier = Verifier::open(url, Breadth { orgs: self.orgs, members: self.members }).await?;
        let shows_progress = !modules.is_empty() || std::io::stderr().is_terminal();
        let on_progress = |name: &str, number, total| {
            if shows_progress {
                show_progress(&printable(&format!("[{number}/{total}] {name}")));
            }
        };
        let module_names: Vec<_> = modules.iter().map(|module| module.name.clone()).collect();
        let reports = verifier.report(&self.names, &module_names, on_progress).await;
        if std::io::stderr().is_terminal() {
            show_progress("");
        }
        let reports = reports?;

        let mut text = String::new();
        for report @ Report { verdict, .. } in &reports {
            writeln!(text, "{:9}{} ({} attempts)", report.word(), verdict.relation, verdict.attempts)?;
            for line in verdict.findings.iter().map(|finding| &finding.detail).chain(&verdict.untested) {
                writeln!(text, "           {line}")?;
            }
        }
        let [proved, tested, untested, failed] = ["proved", "tested", "untested", "failed"]
            .map(|word| reports.iter().filter(|report| report.word() == word).count());
        writeln!(
            text,
            "\nProved: {proved}. Tested: {tested}. Untested: {untested}. Failed: {failed}. Nothing was changed."
        )?;
        let cases: Vec<_> = reports.iter().map(|report| self.case(report)).collect();
        self.reports.write("verify", &cases, &Sources::of(self.folders.iter().zip(&modules)))?;

        let [relations, functions] = [false, true].map(|is_function| {
            let entries = reports.iter().filter(|report| report.is_function == is_function).map(|report| {
                let mut entry = json!(report.verdict);
                entry["verdict"] = json!(report.word());
                entry
            });
            entries.collect::<Vec<_>>()
        });
        let result = json!({
            "relations": relations, "functions": functions,
            "passed": proved + tested, "proved": proved, "tested": tested, "untested": untested, "failed": failed,
        });
        self.output.finish(&result, &text, failed == 0 && !(self.strict && untested > 0))
    }

    fn case(&self, report @ Report { verdict, .. }: &Report) -> Case {
        let note = |rule: &str, message: &str, is_error| Note {
            rule: rule.to_owned(),
            object: verdict.relation.clone(),
            message: message.to_owned(),
            is_error,
        };
        let findings = verdict.findings.iter().map(|finding| note(&finding.attack, &finding.detail, true));
        let gaps = verdict.untested.iter().map(|gap| note("untested", gap, self.strict));
        let class = if report.is_function { "verify.functions" } else { "verify.relations" };
        Case { class: class.to_owned(), name: verdict.relation.clone(), notes: findings.chain(gaps).collect() }
    }
}

/// A terminal gets one line that is written over, and a log a line for each step.
fn show_progress(line: &str) {
    if std::io::stderr().is_terminal() { eprint!("\r\x1b[K{line:.78}") } else { eprintln!("{line}") }
}
