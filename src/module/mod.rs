//! The interface between the core and a module.

pub mod command;
mod context;
mod fenced;
pub mod print;
mod services;

use std::sync::Arc;

use crate::engine::Reader;
use crate::schema::{BuiltIn, SqlModule};
use command::Command;
pub use context::Context;
pub use fenced::Fenced;
pub(crate) use services::Job;
pub use services::Services;

/// A part of a portal that is compiled into the program. Only [`sql`](Self::sql) is required, and a module
/// that has nothing else can be a folder instead.
pub trait Module: Send + Sync + 'static {
    /// Its tables, policies and exposed routes.
    fn sql(&self) -> anyhow::Result<SqlModule>;

    /// The file readers that its SQL names.
    fn readers(&self) -> Vec<Reader> {
        Vec::new()
    }

    /// Its routes, pages and background jobs. It is called once, when a server starts.
    fn services(&self, _context: &Context) -> anyhow::Result<Services> {
        Ok(Services::default())
    }

    /// Its subcommands, for [`cli::run`](crate::cli::run).
    fn commands(&self) -> Vec<Command> {
        Vec::new()
    }

    /// The first segments of the paths that its Rust routes have, which `adopt` then gives to no other module.
    fn path_segments(&self) -> Vec<&'static str> {
        Vec::new()
    }
}

/// The modules of a program, in the order that they are installed. The core is always there.
#[derive(Clone, Default)]
#[must_use]
pub struct Modules(Vec<Arc<dyn Module>>);

impl Modules {
    /// Adds a module after the others.
    pub fn with(mut self, module: impl Module) -> Self {
        self.0.push(Arc::new(module));
        self
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = &dyn Module> {
        self.0.iter().map(|module| &**module)
    }

    pub(crate) fn extend(&mut self, others: Self) {
        self.0.extend(others.0);
    }

    pub(crate) fn built_in(&self) -> anyhow::Result<BuiltIn> {
        Ok(BuiltIn {
            modules: std::iter::once(SqlModule::core())
                .chain(self.iter().map(Module::sql))
                .collect::<Result<_, _>>()?,
            readers: self.iter().flat_map(Module::readers).collect(),
            path_segments: self.iter().flat_map(Module::path_segments).collect(),
        })
    }
}
