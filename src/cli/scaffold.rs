use std::process::ExitCode;

use clap::Args;

use super::print::Output;
use crate::scaffold::{Request, scaffold};

#[derive(Args)]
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
    pub async fn run(self) -> anyhow::Result<ExitCode> {
        let files = scaffold(&self.request, self.migrate_url.as_deref()).await?;
        let list: String = files.iter().map(|file| format!("Wrote {}\n", file.display())).collect();
        let folder = files.first().and_then(|file| file.parent()?.parent()).unwrap_or(".".as_ref());
        self.output.finish(
            &serde_json::json!({"files": files}),
            &format!("{list}Review them, then run: rowfence migrate --module {}", folder.display()),
            true,
        )
    }
}
