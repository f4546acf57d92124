//! Rowfence as a Rust library.

#[path = "../../examples/embedded/app.rs"]
mod app;
mod embedding;
mod layers;
#[path = "../../examples/embedded/memos.rs"]
mod memos;
/// The built-in modules, compiled outside the crate. That fails if they use anything private.
#[path = "../../src/modules/mod.rs"]
#[allow(dead_code, unused_imports)]
mod outside;
mod released;
mod sql_layout;
