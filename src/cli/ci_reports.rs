//! The results of `check` and `verify` as SARIF and JUnit XML, for a CI system to show.

use std::collections::BTreeSet;
use std::fmt::Write;
use std::path::{Path, PathBuf};

use anyhow::Context;
use clap::Args;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use serde_json::{Value, json};

use super::print::printable;
use crate::schema::SqlModule;

const IN_A_PATH: &AsciiSet = &NON_ALPHANUMERIC.remove(b'/').remove(b'.').remove(b'_').remove(b'-');

#[derive(Args)]
pub struct CiReports {
    /// Also write the findings to FILE as SARIF 2.1.0.
    #[arg(long, value_name = "FILE")]
    sarif: Option<PathBuf>,

    /// Also write the results to FILE as JUnit XML.
    #[arg(long, value_name = "FILE")]
    junit: Option<PathBuf>,
}

/// One lint, or one table, view or function.
pub struct Case {
    pub class: String,
    pub name: String,
    pub notes: Vec<Note>,
}

pub struct Note {
    pub rule: String,
    pub object: String,
    pub message: String,
    /// Whether it fails the command.
    pub is_error: bool,
}

/// The files in which to look for an object, with their paths as the command was given them.
pub struct Sources(Vec<(PathBuf, String)>);

impl Sources {
    pub fn of<'a>(modules: impl Iterator<Item = (&'a PathBuf, &'a SqlModule)>) -> Self {
        let mut files = Vec::new();
        for (folder, module) in modules {
            for (part, list) in [("sql", &module.definitions), ("migrations", &module.migrations)] {
                files.extend(list.iter().map(|file| (folder.join(part).join(&file.name), file.text.clone())));
            }
        }
        Self(files)
    }

    /// The first line that has the most of the object's names, or else the start of the first file.
    fn locate(&self, note: &Note) -> Option<(&Path, usize)> {
        let words = |text: &str| -> BTreeSet<String> {
            let text = text.to_lowercase().replace('"', "");
            text.split(|letter: char| !letter.is_alphanumeric() && !"_./-".contains(letter))
                .map(str::to_owned)
                .collect()
        };
        let mut wanted = words(note.object.split('(').next().unwrap_or_default());
        // A column is written apart from its table.
        let parts =
            wanted.iter().filter(|word| word.matches('.').count() == 2).filter_map(|word| word.rsplit_once('.'));
        let parts: Vec<_> = parts.flat_map(|(table, column)| [table.to_owned(), column.to_owned()]).collect();
        wanted.extend(parts.into_iter().chain(
            note.message.split("the policy ").skip(1).filter_map(|rest| rest.split(' ').next().map(str::to_owned)),
        ));
        let lines = self
            .0
            .iter()
            .flat_map(|(path, text)| text.lines().zip(1..).map(move |(line, number)| (path, line, number)));
        let score = |line| {
            let shared: Vec<_> = words(line).intersection(&wanted).cloned().collect();
            if shared.iter().any(|word| word.contains(['.', '/'])) { shared.len() } else { 0 }
        };
        lines
            .min_by_key(|(_, line, _)| std::cmp::Reverse(score(line)))
            .map(|(path, _, number)| (path.as_path(), number))
    }
}

impl CiReports {
    pub fn write(&self, command: &str, cases: &[Case], sources: &Sources) -> anyhow::Result<()> {
        let save = |file: &PathBuf, text: String| {
            std::fs::write(file, text).with_context(|| format!("cannot write {}", file.display()))
        };
        if let Some(file) = &self.sarif {
            save(file, format!("{:#}\n", sarif(command, cases, sources)))?;
        }
        if let Some(file) = &self.junit {
            save(file, junit(command, cases)?)?;
        }
        Ok(())
    }
}

fn sarif(command: &str, cases: &[Case], sources: &Sources) -> Value {
    let notes = || cases.iter().flat_map(|case| &case.notes);
    let rules = notes().map(|note| &note.rule).collect::<BTreeSet<_>>().into_iter();
    let results = notes().map(|note| {
        let mut location = json!({"logicalLocations": [{"fullyQualifiedName": note.object}]});
        if let Some((path, line)) = sources.locate(note) {
            let here = std::env::current_dir().unwrap_or_default();
            let path = path.strip_prefix(&here).or(path.strip_prefix(".")).unwrap_or(path).to_string_lossy();
            let uri = utf8_percent_encode(&path, IN_A_PATH).to_string();
            location["physicalLocation"] = json!({"artifactLocation": {"uri": uri}, "region": {"startLine": line}});
        }
        let level = if note.is_error { "error" } else { "warning" };
        // In SARIF, square brackets make a link.
        let text = format!("{}: {}", note.object, note.message).replace('[', "\\[").replace(']', "\\]");
        json!({"ruleId": note.rule, "level": level, "message": {"text": text}, "locations": [location]})
    });
    json!({
        "$schema": "https://json.schemastore.org/sarif-2.1.0.json",
        "version": "2.1.0",
        "runs": [{
            "tool": {"driver": {
                "name": format!("rowfence {command}"),
                "version": env!("CARGO_PKG_VERSION"),
                "rules": rules.map(|id| json!({"id": id, "shortDescription": {"text": id.replace('_', " ")}})).collect::<Vec<_>>(),
            }},
            "results": results.collect::<Vec<_>>(),
        }],
    })
}

fn junit(command: &str, cases: &[Case]) -> anyhow::Result<String> {
    let escape = |text: &str| quick_xml::escape::escape(printable(text)).into_owned();
    let (mut body, mut failures, mut skipped) = (String::new(), 0, 0);
    for case in cases {
        write!(body, r#"    <testcase classname="{}" name="{}">"#, escape(&case.class), escape(&case.name))?;
        let error = case.notes.iter().find(|note| note.is_error);
        if let Some(first) = error.or(case.notes.first()) {
            let (element, count) = if error.is_some() { ("failure", &mut failures) } else { ("skipped", &mut skipped) };
            *count += 1;
            let all: Vec<_> = case.notes.iter().map(|note| format!("{}: {}", note.object, note.message)).collect();
            write!(body, r#"<{element} message="{}">{}</{element}>"#, escape(&first.message), escape(&all.join("\n")))?;
        }
        writeln!(body, "</testcase>")?;
    }
    let counts = format!(r#"name="rowfence {command}" tests="{}" failures="{failures}" errors="0""#, cases.len());
    Ok(format!(
        "<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n<testsuites {counts}>\n  <testsuite {counts} skipped=\"{skipped}\">\n{body}  </testsuite>\n</testsuites>\n"
    ))
}
