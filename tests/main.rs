//! Every test that needs Postgres, in one binary so that they share a cluster.

mod adopt;
mod commands;
mod core;
mod engine;
mod feed;
mod freight;
mod inspect;
mod lending;
mod library;
mod limits;
mod operations;
mod outside;
mod pages;
mod portal;
mod support;
mod tenants;
