//! Tests with other people's programs. `scripts/test` installs those and runs these. `cargo test` alone skips them.

mod clients;
mod standby;

use tokio::process::Command;

use crate::commands::printed;

fn in_repository(path: &str) -> String {
    format!("{}/{path}", env!("CARGO_MANIFEST_DIR"))
}

async fn run(program: &str, arguments: &[&str], variables: &[(&str, &str)]) -> String {
    printed(Command::new(program).args(arguments).envs(variables.iter().copied()).output().await)
}
