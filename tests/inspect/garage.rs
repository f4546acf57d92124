//! A module in an empty database, and mistakes to make in its files.

use std::path::{Path, PathBuf};
use std::process::Output;

use rowfence::inspect::verify::{Breadth, Report, Verifier};
use rowfence::migrate::{Module, migrate};

use crate::commands::rowfence_on;
use crate::support::*;

pub struct Garage {
    pub database: Scratch,
    pub folder: tempfile::TempDir,
}

impl Garage {
    pub async fn new() -> Self {
        let garage = Self { database: Scratch::empty().await, folder: tempfile::tempdir().unwrap() };
        garage.change("", "").await;
        garage
    }

    pub fn url(&self) -> &str {
        &self.database.urls.migrate_url
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    /// Installs the sound module with one text replaced, or with `new` added at the end if `old` is empty.
    pub async fn change(&self, old: &str, new: &str) {
        let mut module = Module::from_folder(Path::new("tests/fixtures/garage")).unwrap();
        let text = &mut module.definitions[0].text;
        assert!(text.contains(old), "the module has no `{old}`");
        *text = if old.is_empty() { format!("{text}{new}") } else { text.replacen(old, new, 1) };
        for (part, file) in [("garage/sql", &module.definitions[0]), ("garage/migrations", &module.migrations[0])] {
            std::fs::create_dir_all(self.path(part)).unwrap();
            std::fs::write(self.path(part).join(&file.name), &file.text).unwrap();
        }
        migrate(self.url(), &[Module::built_in("core").unwrap(), module]).await.unwrap();
    }

    pub async fn verify(&self) -> Vec<Report> {
        let verifier = Verifier::open(self.url(), Breadth { orgs: 1, members: 1 }).await.unwrap();
        verifier.report(&[], &["garage".to_owned()], |_, _, _| {}).await.unwrap()
    }

    pub async fn run(&self, arguments: &[&str]) -> Output {
        rowfence_on(&self.database.urls, arguments).current_dir(self.folder.path()).output().await.unwrap()
    }
}

pub fn report_on<'a>(reports: &'a [Report], name: &str) -> &'a Report {
    reports.iter().find(|report| report.verdict.relation.starts_with(&format!("garage.{name}"))).unwrap()
}

/// Each has the text to replace, its replacement, what must fail, and words of the finding.
pub async fn assert_caught(mistakes: &[(&str, &str, &str, &str)]) {
    let garage = Garage::new().await;
    for (old, new, name, words) in mistakes {
        garage.change(old, new).await;
        let reports = garage.verify().await;
        let verdict = &report_on(&reports, name).verdict;
        assert!(verdict.findings.iter().any(|finding| finding.detail.contains(words)), "`{new}` gave {verdict:?}");
    }
}
