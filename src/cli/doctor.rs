use std::process::ExitCode;

use anyhow::ensure;
use clap::Args;

use super::print::Output;
use crate::inspect::doctor::{Login, Verdict, examine};
use crate::schema::BuiltIn;

#[derive(Args)]
pub struct Doctor {
    /// The login that owns the database, as a Postgres URL. Any of the URLs may be left out.
    #[arg(long, env = "ROWFENCE_MIGRATE_URL", hide_env_values = true)]
    migrate_url: Option<String>,
    /// The API login.
    #[arg(long, env = "ROWFENCE_API_URL", hide_env_values = true)]
    api_url: Option<String>,
    /// The auth login.
    #[arg(long, env = "ROWFENCE_AUTH_URL", hide_env_values = true)]
    auth_url: Option<String>,
    /// The API login on a read replica.
    #[arg(long, env = "ROWFENCE_REPLICA_URL", hide_env_values = true)]
    replica_url: Option<String>,
    /// Connections of the API login, on each server.
    #[arg(long, env = "ROWFENCE_POOL_SIZE", default_value_t = 16)]
    pool_size: u16,
    #[command(flatten)]
    output: Output,
}

impl Doctor {
    pub async fn run(self, built_in: &BuiltIn) -> anyhow::Result<ExitCode> {
        let urls = [
            (Login::Migrate, self.migrate_url),
            (Login::Api, self.api_url),
            (Login::Auth, self.auth_url),
            (Login::Replica, self.replica_url),
        ];
        let urls: Vec<_> = urls.into_iter().filter_map(|(login, url)| Some((login, url?))).collect();
        ensure!(!urls.is_empty(), "set ROWFENCE_MIGRATE_URL, ROWFENCE_API_URL and ROWFENCE_AUTH_URL");
        let findings = examine(&urls, self.pool_size, &built_in.modules).await;

        let mut text = String::new();
        for group in findings.chunk_by(|one, next| one.setting == next.setting) {
            text += &format!("{}\n", group[0].setting);
            for finding in group {
                let mark = match finding.verdict {
                    Verdict::Ok => "ok",
                    Verdict::Warning => "WARN",
                    Verdict::Failure => "FAIL",
                };
                text += &format!("  {mark:5} {:20} {}\n", finding.check, finding.detail);
            }
        }
        let count = |verdict| findings.iter().filter(|finding| finding.verdict == verdict).count();
        text += &format!("\nFailures: {}. Warnings: {}.", count(Verdict::Failure), count(Verdict::Warning));
        self.output.finish(&findings, &text, count(Verdict::Failure) == 0)
    }
}
