//! The readers of the lending module's files. Everything else of that module is SQL.

pub mod mismo;
pub mod report;
