//! A multi-tenant portal back end in which Postgres row-level security decides all access.
//!
//! Most portals need no Rust: the `rowfence` command serves whatever a folder of SQL exposes. This library is
//! for the rest. Mount [`Rowfence`] in a Poem application, and give your handlers a [`Fenced`] transaction.
//! A forgotten `WHERE` then leaks nothing.
//!
//! ```no_run
//! use clap::Parser;
//! use poem::{Route, get, handler, listener::TcpListener};
//! use rowfence::{Fenced, Logins, Rowfence, Settings, db::Query};
//!
//! #[handler]
//! async fn team_count(mut db: Fenced) -> rowfence::Result<String> {
//!     Ok(db.query_one(Query::new("select count(*)::text from core.teams")).await?.get(0))
//! }
//!
//! async fn serve(logins: Logins) -> anyhow::Result<()> {
//!     let rowfence = Rowfence::builder(logins, Settings::parse()).build().await?;
//!     let app = Route::new().at("/team-count", rowfence.wrap(get(team_count))).nest("/", rowfence);
//!     Ok(poem::Server::new(TcpListener::bind("127.0.0.1:8080")).run(app).await?)
//! }
//! ```
//!
//! A [`Module`] brings SQL, file readers, OpenAPI routes, pages, background jobs and commands as one unit.
//! [`cli::run`] gives a program with your modules every command of `rowfence`.

#![warn(missing_docs)]

// The built-in modules name this crate as any other module would.
extern crate self as rowfence;

mod api;
pub mod cli;
#[doc(hidden)]
pub mod config;
pub mod db;
#[doc(hidden)]
pub mod demo;
mod engine;
#[doc(hidden)]
pub mod error;
mod feed;
mod identity;
#[doc(hidden)]
pub mod inspect;
#[doc(hidden)]
pub mod memory;
mod module;
pub mod modules;
mod portal;
#[doc(hidden)]
mod released;
mod schema;
pub mod secret;
mod server;
mod tenants;
pub mod web;

#[doc(inline)]
pub use config::{Logins, Settings};
#[cfg(feature = "fuzzing")]
#[doc(hidden)]
pub use engine::fuzzing;
pub use engine::{Reader, ReaderOption, UploadedFile, sheet};
#[doc(inline)]
pub use error::{Problem, Result};
pub use module::{Context, Fenced, Module, Modules, Services};
#[doc(hidden)]
pub use released::{http, lending, migrate, pages, scaffold};
pub use schema::{SqlFile, SqlModule};
pub use server::{Builder, Rowfence, Server};
pub use web::Caller;

/// What a module's own screens are made of. [`Services::screens`] mounts them.
pub mod screen {
    pub use crate::engine::write_csv_line;
    pub use crate::portal::{
        Cell, Field, Form, Link, Outcome, Page, PageRequest, Row, Screens, Section, Table, allows, display_text,
        escape, items,
    };
}
