//! Installing modules in a database, and writing new ones.

pub mod adopt;
mod built_in;
mod existing;
pub mod migrate;
pub(crate) mod node_tree;
pub mod scaffold;
mod sql_module;

pub use built_in::BuiltIn;
pub use sql_module::{SqlFile, SqlModule};
