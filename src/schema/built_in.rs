//! What the running program has compiled in, as the commands that install and write modules need it.

use std::path::{Path, PathBuf};

use anyhow::{Context, ensure};

use super::SqlModule;
use crate::engine::Reader;

pub struct BuiltIn {
    /// `core` comes first.
    pub modules: Vec<SqlModule>,
    pub readers: Vec<Reader>,
    /// The first segments of the API's paths that modules serve in Rust.
    pub path_segments: Vec<&'static str>,
}

impl BuiltIn {
    pub fn module(&self, name: &str) -> anyhow::Result<&SqlModule> {
        self.modules.iter().find(|module| module.name == name).with_context(|| {
            let optional: Vec<_> = self.modules[1..].iter().map(|module| module.name.as_str()).collect();
            format!("there is no module {name}. The built-in ones are {}", optional.join(", "))
        })
    }

    /// The name of the module in this folder, unless a built-in one has it.
    pub fn name_for(&self, folder: &Path) -> anyhow::Result<String> {
        let name = SqlModule::name_of(folder)?;
        ensure!(self.module(&name).is_err(), "{name} is the name of a built-in module. Rename {}", folder.display());
        Ok(name)
    }

    pub fn read_folder(&self, folder: &Path) -> anyhow::Result<SqlModule> {
        if let Ok(folder) = folder.canonicalize() {
            self.name_for(&folder)?;
        }
        SqlModule::read(folder)
    }

    /// Every built-in module, then those in these folders.
    pub fn with_folders(&self, folders: &[PathBuf]) -> anyhow::Result<Vec<SqlModule>> {
        self.modules.iter().cloned().map(Ok).chain(folders.iter().map(|folder| self.read_folder(folder))).collect()
    }

    /// The text of every file of definitions.
    pub fn definitions(&self) -> impl Iterator<Item = &str> {
        self.modules.iter().flat_map(|module| &module.definitions).map(|file| file.text.as_str())
    }

    /// The party audiences that built-in modules declare. Any module may use one, even if the declaring
    /// module is not installed.
    pub fn party_audiences(&self) -> Vec<String> {
        let calls = self.definitions().flat_map(|text| text.split("call fence.declare_audience('").skip(1));
        let names = calls.filter_map(|rest| rest.split_once('\'').filter(|(_, after)| after.starts_with(')')));
        names.map(|(name, _)| name.to_owned()).collect()
    }
}
