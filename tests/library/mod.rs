//! Rowfence as a Rust library.

mod released;
