//! The freight module, which is SQL alone.

use include_dir::{Dir, include_dir};
use rowfence::{Module, SqlModule};

/// A freight broker's orders, quotes, loads and invoices, with portals for its customers and carriers.
pub struct Freight;

impl Module for Freight {
    fn sql(&self) -> anyhow::Result<SqlModule> {
        static MIGRATIONS: Dir = include_dir!("$CARGO_MANIFEST_DIR/migrations/freight");
        static SQL: Dir = include_dir!("$CARGO_MANIFEST_DIR/sql/freight");
        SqlModule::embedded("freight", &MIGRATIONS, &SQL)
    }
}
