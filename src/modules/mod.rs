//! The modules that come with Rowfence. They use only its public interface, so they are also examples.

pub(crate) mod freight;
pub(crate) mod lending;
pub(crate) mod pages;

pub use freight::Freight;
pub use lending::Lending;
pub use pages::Pages;
use rowfence::Modules;

/// All three, as the `rowfence` command has them.
pub fn built_in() -> Modules {
    Modules::default().with(Freight).with(Lending).with(Pages)
}
