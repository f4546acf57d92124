use std::process::ExitCode;

use clap::Args;

use super::Output;
use crate::schema::BuiltIn;
use crate::schema::scaffold::{Request, scaffold};

#[derive(Args)]
#[command(mut_arg("audience", |audience| audience.required(false).default_value("customer")))]
pub struct Scaffold {
    #[command(flatten)]
    request: Request,
    #[command(flatten)]
    output: Output,

    /// With this, a table that is in the database already is adopted with its rows.
    #[arg(long, env = "ROWFENCE_MIGRATE_URL", hide_env_values = true)]
    migrate_url: Option<String>,
}

impl Scaffold {
    pub async fn run(self, built_in: &BuiltIn) -> anyhow::Result<ExitCode> {
        let written = scaffold(&self.request, self.migrate_url.as_deref(), built_in).await?;
        let mut text: String = written.files.iter().map(|file| format!("Wrote {}\n", file.display())).collect();
        text.extend(written.problems.iter().map(|problem| format!("Note: {problem}\n")));
        let folder = written.files.first().and_then(|file| file.parent()?.parent()).unwrap_or(".".as_ref());
        text += &format!("Review them, then run: rowfence migrate --module {}", folder.display());
        self.output.finish(&serde_json::json!({"files": written.files, "problems": written.problems}), &text, true)
    }
}
