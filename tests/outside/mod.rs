//! Tests with other people's programs. `scripts/test` installs those and runs these. `cargo test` alone skips them.

mod browser;
mod clients;
mod pgbouncer;
mod provider;
mod provider_shapes;
mod proxies;
mod schemathesis;
mod standby;

use tokio::process::Command;

use crate::commands::printed;

fn in_repository(path: &str) -> String {
    format!("{}/{path}", env!("CARGO_MANIFEST_DIR"))
}

async fn run(program: &str, arguments: &[&str], variables: &[(&str, &str)]) -> String {
    printed(Command::new(program).args(arguments).envs(variables.iter().copied()).output().await)
}

pub fn free_port() -> u16 {
    std::net::TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port()
}

/// Starts a server, and waits until it listens. It ends when the child is dropped.
async fn serve(command: &mut Command, port: u16) -> tokio::process::Child {
    let child = command.stdout(std::process::Stdio::null()).kill_on_drop(true).spawn().unwrap();
    crate::support::eventually("the server listens", async || {
        tokio::net::TcpStream::connect(("127.0.0.1", port)).await.ok()
    })
    .await;
    child
}
