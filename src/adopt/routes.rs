//! The module's name, and the names that its tables have in paths and permissions.

use std::collections::BTreeSet;
use std::path::Path;

use anyhow::{Context, ensure};

use crate::existing::names;
use crate::migrate::Module;

/// The first segments of the routes that are written in Rust.
const SERVER_SEGMENTS: [&str; 4] = ["auth", "guard", "previews", "sites"];

pub(super) fn module_name(folder: &Path) -> anyhow::Result<String> {
    let folder = folder.canonicalize().or_else(|_| std::path::absolute(folder)).context("--out must name a folder")?;
    let name = Module::name_of(&folder)?;
    ensure!(
        name.starts_with(|letter: char| letter.is_ascii_lowercase()),
        "the folder's name starts each permission, so it must start with a letter, unlike {}",
        folder.display()
    );
    let segment = segment(&name);
    let built_in = built_in_sql()?;
    ensure!(
        !SERVER_SEGMENTS.contains(&segment.as_str())
            && !built_in.contains(&format!("'/{segment}'"))
            && name != "install",
        "the folder's name starts each path, and Rowfence uses {name} itself. Name another folder with --out"
    );
    Ok(name)
}

pub(super) fn segment(name: &str) -> String {
    name.replace('_', "-")
}

fn built_in_sql() -> anyhow::Result<String> {
    Ok(Module::all_built_in()?.into_iter().flat_map(|module| module.definitions).map(|file| file.text).collect())
}

/// Gives out slugs that meet neither each other nor a built-in route or permission.
pub(super) struct Slugs<'a> {
    module: &'a str,
    built_in: String,
    given: BTreeSet<String>,
}

impl<'a> Slugs<'a> {
    pub fn new(module: &'a str) -> anyhow::Result<Self> {
        Ok(Self { module, built_in: built_in_sql()?, given: BTreeSet::new() })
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
