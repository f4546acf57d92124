use std::process::ExitCode;

use clap::Args;

use super::Migrator;
use super::print::{Output, table};
use crate::schema::BuiltIn;
use crate::schema::adopt::{Report, Request, adopt};

#[derive(Args)]
pub struct Adopt {
    #[command(flatten)]
    request: Request,
    #[command(flatten)]
    database: Migrator,
    #[command(flatten)]
    output: Output,
}

impl Adopt {
    pub async fn run(self, built_in: &BuiltIn) -> anyhow::Result<ExitCode> {
        let report = adopt(&self.request, &self.database.migrate_url, built_in).await?;
        let code = self.output.finish(&report, &for_people(&report), true)?;
        let blockers: Vec<_> =
            report.problems.iter().filter(|problem| problem.blocks).map(ToString::to_string).collect();
        anyhow::ensure!(blockers.is_empty(), "nothing was written. Solve this first:\n{}", blockers.join("\n"));
        Ok(code)
    }
}

fn for_people(report: &Report) -> String {
    let rows = report.tables.iter().map(|table| {
        [
            table.table.clone(),
            format!("{:?}", table.class).to_lowercase(),
            table.rows.map(|rows| rows.to_string()).unwrap_or_default(),
            table.path.clone().unwrap_or_default(),
            table.org_from.join(", or else "),
        ]
    });
    let mut text = table(["table", "class", "rows", "path", "org from"], rows);
    let notes = || report.problems.iter().filter(|problem| !problem.blocks);
    if notes().next().is_some() {
        text += "\nBefore you migrate:\n";
        text.extend(notes().map(|problem| format!("- {problem}\n")));
        text += "Change the plan with --link, --shared, --closed, --secret and --not-secret.\n";
    }
    text += &format!("\n{}\n", report.locks);

    let folder = report.folder.display();
    if !report.files.is_empty() {
        text += &format!(
            "\nWrote {} files in {folder}. Review them, then run: rowfence migrate --module {folder}",
            report.files.len()
        );
    } else if !report.is_blocked() {
        text += "\nThis was a dry run, so nothing was written.";
    }
    text
}
