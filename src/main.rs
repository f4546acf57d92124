use std::process::ExitCode;

use rowfence::cli::secrets_in_files;

fn main() -> ExitCode {
    rowfence::memory::return_large_blocks();
    match run() {
        Ok(code) => code,
        Err(error) => {
            eprintln!("error: {error:#}");
            if let Some(advice) = rowfence::cli::advice(&error) {
                eprintln!("{advice}");
            }
            ExitCode::FAILURE
        }
    }
}

fn run() -> anyhow::Result<ExitCode> {
    // Compose and its kin pass an empty value for a setting that nobody gave.
    for (name, value) in std::env::vars_os() {
        if value.is_empty() && name.as_encoded_bytes().starts_with(b"ROWFENCE_") {
            // SAFETY: no other thread exists until the runtime starts.
            unsafe { std::env::remove_var(name) };
        }
    }
    for (name, secret) in secrets_in_files()? {
        // SAFETY: no other thread exists until the runtime starts.
        unsafe { std::env::set_var(name, secret) };
    }
    tokio::runtime::Runtime::new()?.block_on(rowfence::cli::run(rowfence::modules::built_in()))
}
