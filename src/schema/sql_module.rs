//! A module's SQL: a folder of migrations, and a folder of definitions that is edited in place.

use std::path::Path;

use anyhow::{Context, ensure};
use include_dir::{Dir, DirEntry, include_dir};

use crate::web::text;

/// A module's SQL.
#[derive(Debug, Clone)]
pub struct SqlModule {
    /// Lowercase letters, digits and underscores.
    pub name: String,
    /// Tables and indexes. Each runs once, and is named like `V001__words.sql`.
    pub migrations: Vec<SqlFile>,
    /// Policies, grants, functions and routes. They are applied in order, and again whenever one changes.
    pub definitions: Vec<SqlFile>,
}

/// One file of a [`SqlModule`].
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct SqlFile {
    /// Its path within its folder.
    pub name: String,
    /// Its statements.
    pub text: String,
}

impl SqlModule {
    pub(crate) fn core() -> anyhow::Result<Self> {
        static MIGRATIONS: Dir = include_dir!("$CARGO_MANIFEST_DIR/migrations/core");
        static SQL: Dir = include_dir!("$CARGO_MANIFEST_DIR/sql/core");
        Self::embedded("core", &MIGRATIONS, &SQL)
    }

    /// From folders that `include_dir!` has put into the binary. Files apply in the order of their paths.
    pub fn embedded(name: &str, migrations: &Dir, definitions: &Dir) -> anyhow::Result<Self> {
        let files = |folder: &Dir| {
            let (mut pending, mut files) = (Vec::from_iter(folder.entries()), Vec::new());
            while let Some(entry) = pending.pop() {
                match entry {
                    DirEntry::Dir(inner) => pending.extend(inner.entries()),
                    DirEntry::File(file) => files.extend(sql_file(file.path(), file.contents())?),
                }
            }
            files.sort();
            anyhow::Ok(files)
        };
        Ok(Self { name: name.to_owned(), migrations: files(migrations)?, definitions: files(definitions)? })
    }

    /// From a folder, which gives it its name. Its files are in `migrations/` and `sql/`, or
    /// in `migrations/<name>/` and `sql/<name>/` as ours are.
    pub fn read(folder: &Path) -> anyhow::Result<Self> {
        let folder = folder.canonicalize().with_context(|| format!("cannot open the module {}", folder.display()))?;
        let name = Self::name_of(&folder)?;
        let files = |part: &str| {
            let entries = [folder.join(part), folder.join(part).join(&name)].map(std::fs::read_dir);
            let paths = entries.into_iter().flatten().flatten().flatten().map(|entry| entry.path());
            let mut files = Vec::new();
            for path in paths.filter(|path| path.is_file()) {
                let read = || sql_file(path.file_name().unwrap_or_default().as_ref(), &std::fs::read(&path)?);
                files.extend(read().with_context(|| format!("cannot read {}", path.display()))?);
            }
            files.sort();
            anyhow::Ok(files)
        };
        let module = Self { migrations: files("migrations")?, definitions: files("sql")?, name };
        ensure!(
            !module.migrations.is_empty() || !module.definitions.is_empty(),
            "{} has no .sql file under migrations/ or sql/",
            folder.display()
        );
        Ok(module)
    }

    pub(crate) fn name_of(folder: &Path) -> anyhow::Result<String> {
        let name =
            folder.file_name().unwrap_or_default().to_string_lossy().to_lowercase().replace(['-', ' ', '.'], "_");
        ensure!(
            (1..=40).contains(&name.len()) && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_'),
            "a module's folder must be named with up to 40 letters, digits and underscores, unlike {}",
            folder.display()
        );
        Ok(name)
    }

    pub(crate) fn checksum(&self) -> String {
        let files = self.migrations.iter().chain(&self.definitions);
        let whole: String = files.flat_map(|file| [&file.name, "\0", &file.text, "\0"]).collect();
        crate::secret::digest(whole.as_bytes())
    }
}

/// None for a file that is hidden, or is not SQL.
fn sql_file(path: &Path, bytes: &[u8]) -> anyhow::Result<Option<SqlFile>> {
    let name = path.to_string_lossy().into_owned();
    if name.starts_with('.') || name.contains("/.") || !name.to_lowercase().ends_with(".sql") {
        return Ok(None);
    }
    // A checkout with other line ends must not count as an edited migration.
    let text = text::decode(bytes, text::UTF_8)?.replace("\r\n", "\n").replace('\r', "\n");
    Ok(Some(SqlFile { name, text }))
}
