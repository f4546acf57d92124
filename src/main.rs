use std::process::ExitCode;

use clap::Parser;
use rowfence::cli::{Cli, secrets_in_files};

fn main() -> ExitCode {
    return_large_blocks();
    match run() {
        Ok(code) => code,
        Err(error) => {
            eprintln!("error: {error:#}");
            ExitCode::FAILURE
        }
    }
}

fn run() -> anyhow::Result<ExitCode> {
    for (name, secret) in secrets_in_files()? {
        // SAFETY: no other thread exists until the runtime starts.
        unsafe { std::env::set_var(name, secret) };
    }
    tokio::runtime::Runtime::new()?.block_on(Cli::parse().run())
}

/// Left alone, glibc learns from the first password hash to keep blocks of that size, in every thread's arena.
fn return_large_blocks() {
    #[cfg(target_env = "gnu")]
    // SAFETY: mallopt takes the allocator's own lock, and only changes a threshold.
    unsafe {
        nix::libc::mallopt(nix::libc::M_MMAP_THRESHOLD, 1 << 20);
    }
}
