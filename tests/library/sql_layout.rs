//! What lets a DBA sign the SQL one file at a time.

use std::collections::BTreeMap;
use std::path::PathBuf;

use rowfence::migrate::Module;

/// Each file's path under `sql/`, and its text.
fn files() -> Vec<(String, String)> {
    let modules = Module::all_built_in().unwrap();
    let files = modules.iter().flat_map(|module| module.definitions.iter().map(move |file| (module, file)));
    files.map(|(module, file)| (format!("{}/{}", module.name, file.name), file.text.clone())).collect()
}

/// The relations that a file's own statements give a policy or a grant, outside any function.
fn governed(text: &str) -> Vec<String> {
    let lines = text.lines().filter(|line| !line.trim_start().starts_with("--")).collect::<Vec<_>>().join(" ");
    let outside_bodies: String = lines.split("$$").step_by(2).collect();
    let statements = outside_bodies.split(';').map(str::trim);
    let of_access = statements.filter(|text| {
        ["create policy", "alter policy", "grant", "revoke"].iter().any(|start| text.starts_with(start))
    });
    let lists = of_access.filter_map(|statement| Some(statement.split_once(" on ")?.1));
    let names = lists.flat_map(|rest| {
        let words: Vec<_> = rest.split_whitespace().collect();
        let count = words.iter().position(|word| !word.ends_with(',')).unwrap() + 1;
        words.into_iter().take(count).map(|word| word.trim_end_matches(',').to_owned())
    });
    names.filter(|name| name.contains('.')).collect()
}

#[test]
fn all_access_to_a_table_is_in_its_own_file_or_that_file_points_to_it() {
    let files = files();
    let mut homes = BTreeMap::new();
    for (path, text) in &files {
        for start in ["fence.protect('", "fence.seal('", "fence.share('", "create or replace view "] {
            let names = text.split(start).skip(1).map(|rest| rest.split(['\'', ' ', '\n']).next().unwrap());
            homes.extend(names.map(|name| (name, (path, text))));
        }
    }
    let (mut count, module) = (0, |path: &str| path.split('/').next().unwrap().to_owned());
    for (path, text) in &files {
        for name in governed(text) {
            // The tables of declarations are sealed in a loop.
            let declarations =
                files.iter().find(|(path, _)| path.ends_with("_declarations.sql")).map(|(path, text)| (path, text));
            let (home, home_text) = homes.get(name.as_str()).copied().or(declarations).unwrap();
            let is_pointed_to = module(home) != module(path) && home_text.contains(&format!("{path}, for {name}"));
            assert!(home == path || is_pointed_to, "{path} gives access to {name}, whose file is {home}");
            count += 1;
        }
    }
    assert!(count > 300, "only {count} statements were read");
}

#[test]
fn a_function_or_a_view_names_its_owner_unless_that_is_rowfence_owner() {
    let mut named = 0;
    for (path, text) in files() {
        let (mut role, mut previous) = ("rowfence_owner", "");
        for line in text.lines() {
            role = line.strip_prefix("set local role ").map_or(role, |rest| rest.trim_end_matches(';'));
            if ["function", "procedure", "view"]
                .iter()
                .any(|kind| line.starts_with(&format!("create or replace {kind}")))
            {
                let said = previous.strip_prefix("-- Owner: ").map(|rest| rest.trim_end_matches('.'));
                assert_eq!(said.unwrap_or("rowfence_owner"), role, "{path}: {line}");
                named += usize::from(said.is_some());
            }
            previous = line;
        }
    }
    assert!(named > 50);
}

#[test]
fn sql_is_wrapped_at_120_columns() {
    let mut pending = ["sql", "src", "migrations", "examples", "benches", "tests/fixtures"].map(PathBuf::from).to_vec();
    let released = std::fs::read_to_string("tests/released/0.2.0/migrations.sha256").unwrap();
    while let Some(path) = pending.pop() {
        // A released migration cannot be edited.
        let is_released = released.contains(&format!("  {}\n", path.display())) || path.ends_with("clinic/migrations");
        if is_released || path.ends_with("node_modules") {
        } else if let Ok(entries) = std::fs::read_dir(&path) {
            pending.extend(entries.map(|entry| entry.unwrap().path()));
        } else if path.extension().is_some_and(|extension| extension == "sql") {
            for (line, number) in std::fs::read_to_string(&path).unwrap().lines().zip(1..) {
                assert!(line.chars().count() <= 120, "{}, line {number} is too long", path.display());
            }
        }
    }
}
