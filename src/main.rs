use std::process::ExitCode;

use clap::Parser;
use rowfence::cli::Cli;

#[tokio::main]
async fn main() -> ExitCode {
    return_large_blocks();
    match Cli::parse().run().await {
        Ok(code) => code,
        Err(error) => {
            eprintln!("error: {error:#}");
            ExitCode::FAILURE
        }
    }
}

/// Left alone, glibc learns from the first password hash to keep blocks of that size, in every thread's arena.
fn return_large_blocks() {
    #[cfg(target_env = "gnu")]
    // SAFETY: mallopt takes the allocator's own lock, and only changes a threshold.
    unsafe {
        nix::libc::mallopt(nix::libc::M_MMAP_THRESHOLD, 1 << 20);
    }
}
