//! Lints the live catalog. Each lint is one file in `lints/`.

use anyhow::Context;
use include_dir::{Dir, include_dir};
use serde::Serialize;

use crate::schema::SqlModule;

static LINTS: Dir = include_dir!("$CARGO_MANIFEST_DIR/src/inspect/lints");

#[derive(Debug, Serialize, PartialEq, Eq, PartialOrd, Ord)]
pub struct Finding {
    pub lint: String,
    pub object: String,
    pub risk: String,
    /// The SQL that mends it.
    pub fix: String,
}

impl Finding {
    /// Whether it is about a login that `fence.keep_login` lets through on purpose.
    pub fn is_kept_login(&self) -> bool {
        self.lint == "login_bypasses_rls" && self.object.starts_with("kept login ")
    }
}

pub fn lint_names() -> Vec<&'static str> {
    LINTS.files().filter_map(|file| file.path().file_stem()?.to_str()).collect()
}

/// `modules` are compared with those that the database has by the same name.
pub async fn check(url: &str, modules: &[SqlModule]) -> anyhow::Result<Vec<Finding>> {
    let client = super::connect(url).await?;
    client.batch_execute("begin isolation level repeatable read, read only; set local role rowfence_owner").await?;
    let mut findings = Vec::new();
    // As one statement, so that what the lints share is worked out once.
    let lints = LINTS.files().zip(lint_names()).map(|(file, lint)| {
        let query = file.contents_utf8().unwrap_or_default();
        format!("select '{lint}', object::text, risk::text, fix::text from ({query}) lint (object, risk, fix)")
    });
    let query = [include_str!("catalog.sql"), &lints.collect::<Vec<_>>().join(" union all ")].concat();
    for row in client.query(&query, &[]).await.context("cannot read the catalog")? {
        findings.push(Finding { lint: row.get(0), object: row.get(1), risk: row.get(2), fix: row.get(3) });
    }
    for module in modules {
        let differs = "select from fence_install.modules where name = $1 and checksum <> $2";
        let row = client.query_opt(differs, &[&module.name, &module.checksum()]).await?;
        findings.extend(row.map(|_| outdated(module, "Its files differ from those that were last installed.")));
    }
    findings.sort();
    Ok(findings)
}

/// None if the database lacks the module, and otherwise whether it has these very files.
pub(crate) async fn is_installed(url: &str, module: &SqlModule) -> anyhow::Result<Option<bool>> {
    let query = "select checksum = $2 from fence_install.modules where name = $1";
    Ok(super::connect(url).await?.query_opt(query, &[&module.name, &module.checksum()]).await?.map(|row| row.get(0)))
}

pub(crate) async fn missing_modules(url: &str, modules: &[SqlModule]) -> anyhow::Result<Vec<Finding>> {
    let mut findings = Vec::new();
    for module in modules {
        findings.extend(is_installed(url, module).await?.is_none().then(|| outdated(module, "It is not installed.")));
    }
    Ok(findings)
}

fn outdated(module: &SqlModule, risk: &str) -> Finding {
    let (object, fix) = (format!("module {}", module.name), "-- Run `rowfence migrate`.".to_owned());
    Finding { lint: "drift".to_owned(), object, risk: risk.to_owned(), fix }
}
