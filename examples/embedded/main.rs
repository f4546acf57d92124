//! An application with Rowfence inside it. It has each command of `rowfence`, and `app` serves it.

mod app;
mod notes;

use std::process::ExitCode;

use rowfence::Modules;

#[tokio::main]
async fn main() -> anyhow::Result<ExitCode> {
    rowfence::cli::run(Modules::default().with(notes::Notes)).await
}
