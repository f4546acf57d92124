//! The lending module: its SQL, the readers of its files, and its command.

mod audit_visibility;
pub mod mismo;
pub mod report;

use include_dir::{Dir, include_dir};
use rowfence::cli::Command;
use rowfence::{Module, Reader, SqlModule};

use audit_visibility::AuditVisibility;

/// A lender's loans and leads, each seen through grants, with report sync and MISMO import.
pub struct Lending;

impl Module for Lending {
    fn sql(&self) -> anyhow::Result<SqlModule> {
        static MIGRATIONS: Dir = include_dir!("$CARGO_MANIFEST_DIR/migrations/lending");
        static SQL: Dir = include_dir!("$CARGO_MANIFEST_DIR/sql/lending");
        SqlModule::embedded("lending", &MIGRATIONS, &SQL)
    }

    fn readers(&self) -> Vec<Reader> {
        vec![report::READER, mismo::READER]
    }

    fn commands(&self) -> Vec<Command> {
        let about = "Count the lending grants that have no key, and so give no sight";
        vec![Command::new("audit-visibility", about, AuditVisibility::run)]
    }
}
