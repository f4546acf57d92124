//! Dependencies point one way.

use std::path::{Path, PathBuf};

/// Each may use only those before it.
const LAYERS: [&str; 21] = [
    "secret", "memory", "db", "config", "error", "web", "engine", "identity", "feed", "schema", "inspect", "tenants",
    "api", "portal", "module", "server", "modules", "demo", "cli", "released", "main",
];
const STAGES: [&str; 5] = ["catalog", "request", "sql", "execute", "response"];
const MODULE_WORDS: [&str; 9] =
    ["freight", "lending", "mismo", "pages.show", "/sites", "/previews", "'customer'", "rowfence_customer", "carrier"];

/// The text of each file at or under a path, without its comments and its unit tests.
fn code_under(path: &str) -> Vec<(PathBuf, String)> {
    let (mut pending, mut found) = (vec![PathBuf::from(path), Path::new(path).with_extension("rs")], Vec::new());
    while let Some(path) = pending.pop() {
        if let Ok(entries) = std::fs::read_dir(&path) {
            pending.extend(entries.map(|entry| entry.unwrap().path()));
        } else if let Ok(text) = std::fs::read_to_string(&path) {
            let lines = text.split("#[cfg(test)]").next().unwrap().lines().map(str::trim);
            let code =
                lines.filter(|line| !["//", "--", "#", "comment on"].iter().any(|start| line.starts_with(start)));
            found.push((path, code.collect::<Vec<_>>().join("\n")));
        }
    }
    assert!(!found.is_empty(), "{path} has no file");
    found
}

#[track_caller]
fn assert_never_says(path: &str, words: impl IntoIterator<Item = impl AsRef<str>>) {
    let code = code_under(path);
    for word in words {
        for (file, text) in &code {
            assert!(!text.contains(word.as_ref()), "{} has `{}`", file.display(), word.as_ref());
        }
    }
}

#[test]
fn each_layer_uses_only_those_below_it() {
    let mut present: Vec<_> = std::fs::read_dir("src").unwrap().map(|entry| entry.unwrap().path()).collect();
    present.retain(|path| !["lib"].iter().chain(&LAYERS).any(|layer| path.file_stem().unwrap() == *layer));
    assert_eq!(present, [""; 0].map(PathBuf::from), "give each of these a place in LAYERS");
    for (place, layer) in LAYERS.iter().enumerate() {
        let above =
            LAYERS[place + 1..].iter().flat_map(|above| [format!("crate::{above}::"), format!("crate::{above};")]);
        // A group or a re-export would hide the layer that a name comes from.
        let hidden = (*layer != "released").then(|| "crate::{".to_owned());
        assert_never_says(&format!("src/{layer}"), above.chain(hidden));
    }
}

#[test]
fn each_stage_of_the_engine_uses_only_those_before_it() {
    for (place, stage) in STAGES.iter().enumerate() {
        let later =
            STAGES[place + 1..].iter().flat_map(|later| [format!("engine::{later}"), format!("super::{later}")]);
        assert_never_says(&format!("src/engine/{stage}"), later);
    }
    for without_io in ["catalog", "sql"] {
        assert_never_says(&format!("src/engine/{without_io}"), [".await", "poem"]);
    }
}

#[test]
fn nothing_below_the_modules_names_one_and_db_knows_no_poem() {
    for layer in LAYERS.iter().take_while(|layer| **layer != "modules") {
        assert_never_says(&format!("src/{layer}"), MODULE_WORDS);
    }
    assert_never_says("sql/core", MODULE_WORDS);
    assert_never_says("src/db", ["poem", "hyper"]);
}

#[test]
fn the_built_in_modules_use_no_hidden_path() {
    let hidden = ["config", "demo", "error", "http", "inspect", "lending", "memory", "migrate", "pages", "scaffold"];
    assert_never_says("src/modules", hidden.map(|path| format!("rowfence::{path}")));
}
