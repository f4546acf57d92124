//! A module: a folder of migrations and a folder of SQL that is edited in place.

use std::path::Path;

use anyhow::{Context, bail, ensure};
use include_dir::{Dir, include_dir};

static MIGRATIONS: Dir = include_dir!("$CARGO_MANIFEST_DIR/migrations");
static SQL: Dir = include_dir!("$CARGO_MANIFEST_DIR/sql");

#[derive(Debug, Clone)]
pub struct Module {
    pub name: String,
    pub migrations: Vec<SqlFile>,
    /// Applied in the order of their names.
    pub definitions: Vec<SqlFile>,
}

#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct SqlFile {
    pub name: String,
    pub text: String,
}

impl Module {
    /// The names of the optional modules in this binary.
    pub fn optional_names() -> Vec<&'static str> {
        SQL.dirs().filter_map(|folder| folder.path().to_str()).filter(|name| *name != "core").collect()
    }

    /// `core`, then every optional module.
    pub fn all_built_in() -> anyhow::Result<Vec<Self>> {
        std::iter::once("core").chain(Self::optional_names()).map(Self::built_in).collect()
    }

    /// Every built-in module, then those in these folders.
    pub fn built_in_and(folders: &[std::path::PathBuf]) -> anyhow::Result<Vec<Self>> {
        Self::all_built_in()?
            .into_iter()
            .map(Ok)
            .chain(folders.iter().map(|folder| Self::from_folder(folder)))
            .collect()
    }

    pub fn built_in(name: &str) -> anyhow::Result<Self> {
        let files = |root: &Dir| -> anyhow::Result<Vec<SqlFile>> {
            let Some(folder) = root.get_dir(name) else {
                bail!("there is no module {name}. The built-in ones are {}", Self::optional_names().join(", "));
            };
            sql_files(folder.files().map(|file| Ok((file.path().to_owned(), file.contents().to_vec()))))
        };
        Ok(Self { name: name.to_owned(), migrations: files(&MIGRATIONS)?, definitions: files(&SQL)? })
    }

    /// An adopter's module, named after its folder. Its files are in `migrations/` and `sql/`, or
    /// in `migrations/<name>/` and `sql/<name>/` as ours are.
    pub fn from_folder(folder: &Path) -> anyhow::Result<Self> {
        let folder = folder.canonicalize().with_context(|| format!("cannot open the module {}", folder.display()))?;
        let name = Self::name_of(&folder)?;
        let files = |part: &str| {
            let entries = [folder.join(part), folder.join(part).join(&name)].map(std::fs::read_dir);
            let paths = entries.into_iter().flatten().flatten().flatten().map(|entry| entry.path());
            sql_files(paths.filter(|path| path.is_file()).map(|path| {
                let bytes = std::fs::read(&path).with_context(|| format!("cannot read {}", path.display()))?;
                Ok((path, bytes))
            }))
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
        ensure!(!SQL.contains(&name), "{name} is the name of a built-in module. Rename {}", folder.display());
        Ok(name)
    }

    pub(crate) fn checksum(&self) -> String {
        let files = self.migrations.iter().chain(&self.definitions);
        let whole: String = files.flat_map(|file| [&file.name, "\0", &file.text, "\0"]).collect();
        crate::secret::digest(whole.as_bytes())
    }
}

fn sql_files(
    files: impl Iterator<Item = anyhow::Result<(std::path::PathBuf, Vec<u8>)>>,
) -> anyhow::Result<Vec<SqlFile>> {
    let mut found = Vec::new();
    for file in files {
        let (path, bytes) = file?;
        let name = path.file_name().unwrap_or_default().to_string_lossy().into_owned();
        if name.starts_with('.') || !name.to_lowercase().ends_with(".sql") {
            continue;
        }
        let (encoding, mark) = encoding_rs::Encoding::for_bom(&bytes).unwrap_or((encoding_rs::UTF_8, 0));
        let text = encoding
            .decode_without_bom_handling_and_without_replacement(&bytes[mark..])
            .filter(|text| !text.contains('\0'))
            .with_context(|| format!("{} is not UTF-8 text. Save it as UTF-8", path.display()))?;
        // A checkout with other line ends must not count as an edited migration.
        found.push(SqlFile { name, text: text.replace("\r\n", "\n").replace('\r', "\n") });
    }
    found.sort();
    Ok(found)
}
