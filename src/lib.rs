//! A multi-tenant portal back end in which Postgres row-level security decides all access.
//!
//! Dependencies point one way: `cli`, `http`, `portal`, `api`, the features, then `wire` and `db`.

mod adopt;
mod api;
pub mod cli;
pub mod config;
pub mod db;
pub mod demo;
pub mod error;
mod existing;
mod guard;
pub mod http;
mod identity;
pub mod inspect;
pub mod lending;
mod mail;
pub mod memory;
pub mod migrate;
pub mod pages;
mod portal;
mod readers;
mod resource;
pub mod scaffold;
pub mod secret;
mod wire;

#[cfg(feature = "fuzzing")]
pub use resource::fuzzing;
