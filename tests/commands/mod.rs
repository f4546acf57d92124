mod demo;
mod doctor;
mod migrate;
mod module_authors;
mod serve;

use std::process::{Output, Stdio};

pub use doctor::doctor;
pub use migrate::schema;
use rowfence::demo::Database;
use tokio::process::Command;

/// The binary, with none of this process's own settings.
pub fn rowfence(arguments: &[&str]) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_rowfence"));
    for (name, _) in std::env::vars().filter(|(name, _)| name.starts_with("ROWFENCE_") && name != "ROWFENCE_PG_BIN") {
        command.env_remove(name);
    }
    command.args(arguments).stdin(Stdio::null()).stdout(Stdio::piped()).stderr(Stdio::piped()).kill_on_drop(true);
    command
}

pub fn rowfence_on(urls: &Database, arguments: &[&str]) -> Command {
    let mut command = rowfence(arguments);
    command
        .env("ROWFENCE_MIGRATE_URL", &urls.migrate_url)
        .env("ROWFENCE_API_URL", &urls.api_url)
        .env("ROWFENCE_AUTH_URL", &urls.auth_url);
    command
}

/// Asserts success, and gives what was printed.
#[track_caller]
pub fn printed(output: std::io::Result<Output>) -> String {
    let output = output.unwrap();
    assert!(
        output.status.success(),
        "{}{}",
        String::from_utf8_lossy(&output.stdout),
        String::from_utf8_lossy(&output.stderr)
    );
    String::from_utf8(output.stdout).unwrap()
}

#[track_caller]
pub fn assert_fails_saying(output: std::io::Result<Output>, words: &str) {
    let output = output.unwrap();
    let message = String::from_utf8_lossy(&output.stderr);
    assert!(!output.status.success() && message.contains(words), "expected `{words}`, and got `{message}`");
}

pub fn signal(child: &tokio::process::Child, signal: nix::sys::signal::Signal) {
    nix::sys::signal::kill(nix::unistd::Pid::from_raw(child.id().unwrap().try_into().unwrap()), signal).unwrap();
}
