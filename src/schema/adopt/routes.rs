//! The module's name, and the names that its tables have in paths and permissions.

use std::collections::BTreeSet;
use std::path::Path;

use anyhow::{Context, ensure};

use crate::schema::BuiltIn;
use crate::schema::existing::names;

/// The first segments of the core's routes that are written in Rust.
const CORE_SEGMENTS: [&str; 2] = ["auth", "guard"];

pub(super) fn module_name(folder: &Path, built_in: &BuiltIn) -> anyhow::Result<String> {
    let folder = folder.canonicalize().or_else(|_| std::path::absolute(folder)).context("--out must name a folder")?;
    let name = built_in.name_for(&folder)?;
    ensure!(
        name.starts_with(|letter: char| letter.is_ascii_lowercase()),
        "the folder's name starts each permission, so it must start with a letter, unlike {}",
        folder.display()
    );
    let segment = segment(&name);
    ensure!(
        !CORE_SEGMENTS.iter().chain(&built_in.path_segments).any(|taken| *taken == segment)
            && !built_in.definitions().any(|text| text.contains(&format!("'/{segment}'")))
            && name != "install",
        "the folder's name starts each path, and Rowfence uses {name} itself. Name another folder with --out"
    );
    Ok(name)
}

pub(super) fn segment(name: &str) -> String {
    name.replace('_', "-")
}

/// Assigns slugs that collide neither with each other nor with a built-in route or permission.
pub(super) struct Slugs<'a> {
    module: &'a str,
    built_in: String,
    given: BTreeSet<String>,
}

impl<'a> Slugs<'a> {
    pub fn new(module: &'a str, built_in: &BuiltIn) -> Self {
        Self { module, built_in: built_in.definitions().collect(), given: BTreeSet::new() }
    }

    pub fn next(&mut self, table: &str) -> String {
        let wanted = names::slug(table);
        let (mut slug, mut number) = (wanted.clone(), 1);
        while self.is_built_in(&slug) || !self.given.insert(slug.clone()) {
            number += 1;
            slug = format!("{wanted}_{number}");
        }
        slug
    }

    fn is_built_in(&self, slug: &str) -> bool {
        let path = format!("'/{}/{}", segment(self.module), segment(slug));
        [format!("{path}'"), format!("{path}/"), format!("'{}.{slug}.", self.module)]
            .iter()
            .any(|text| self.built_in.contains(text))
    }
}
