//! An application with Rowfence inside it. It has each command of `rowfence`, and `app` serves it.

mod app;
mod memos;

use std::process::ExitCode;

use rowfence::Modules;

#[tokio::main]
async fn main() -> anyhow::Result<ExitCode> {
    rowfence::cli::run(Modules::default().with(memos::Memos)).await
}
