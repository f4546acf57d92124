//! An exposed function.

use anyhow::{Context, ensure};
use serde::Deserialize;

use super::field::Field;
use super::kind::{Kind, TypeDescription};
use super::offer::RequiredStates;
use super::reader::{self, Reader};
use super::{Audience, Catalog, Resource};

#[derive(Debug, Deserialize)]
pub struct Function {
    pub method: String,
    pub path: String,
    pub audience: Audience,
    pub name: String,
    #[serde(default)]
    pub module: String,
    pub comment: Option<String>,
    pub answers_with: Option<String>,
    pub creates: bool,
    pub issues_credential: bool,
    #[serde(default)]
    pub runs_alone: bool,
    pub permissions: Vec<String>,
    pub(super) required_states: Option<RequiredStates>,
    pub outputs: Vec<Field>,
    pub returns: TypeDescription,
    pub returns_set: bool,
    #[serde(rename = "reader")]
    reader_name: Option<String>,
    #[serde(skip)]
    pub reader: Option<Reader>,
    /// Whether it takes `scram_verifier`, which the server supplies for a password of its own making.
    #[serde(skip)]
    pub takes_verifier: bool,
    arguments: Vec<Field>,
    /// How many of the first arguments take the path's `{id}`.
    #[serde(skip)]
    key_length: usize,
    callable: bool,
}

impl Function {
    /// The arguments that take `{id}`, if the path has one, and the others.
    pub fn split_arguments(&self) -> (Vec<&Field>, &[Field]) {
        let (key, others) = self.arguments.split_at(self.key_length.min(self.arguments.len()));
        (key.iter().collect(), others)
    }

    /// None if it returns a row or nothing.
    pub fn returned_kind(&self) -> Option<Kind> {
        (self.outputs.is_empty() && !self.returns.is_row_or_pseudo).then(|| Kind::of(&self.returns, true))
    }

    pub fn returns_nothing(&self) -> bool {
        self.returns.name == "void"
    }

    pub fn takes_body(&self) -> bool {
        matches!(self.method.as_str(), "POST" | "PUT")
    }

    /// Fills in the fields that the server derives from the catalog's description.
    pub(super) fn complete(&mut self, resources: &[Resource], readers: &[Reader]) {
        self.takes_verifier = self.arguments.extract_if(.., |argument| argument.column == "scram_verifier").count() > 0;
        if let Some((subject, _)) = self.path.split_once("/{id}") {
            let subject = resources.iter().find(|resource| resource.path == subject);
            self.key_length = subject.map_or(1, |resource| resource.key_columns.len());
        }
        self.reader = readers.iter().find(|reader| Some(reader.name) == self.reader_name.as_deref()).copied();
    }

    pub(super) fn validate(&self, catalog: &Catalog) -> anyhow::Result<()> {
        let name = &self.name;
        let (key, arguments) = self.split_arguments();
        ensure!(self.callable, "the {} audience has no grant to execute {name}", self.audience.name);
        ensure!(self.path.matches("{id}").count() <= 1, "the path of {name} has more than one {{id}}");
        ensure!(
            key.len() == self.key_length,
            "{name} needs the {} part(s) of the key in {{id}} as its first arguments",
            self.key_length
        );
        ensure!(arguments.iter().all(|argument| !argument.name.is_empty()), "the arguments of {name} need names");
        if let Some(reader) = &self.reader_name {
            ensure!(self.reader.is_some(), "no module of this program has a reader named {reader}");
            let takes_file =
                arguments.iter().any(|argument| argument.name == reader::ARGUMENT && argument.kind == Kind::Json);
            ensure!(takes_file, "{name} has a reader, and so needs a JSON argument named {}", reader::ARGUMENT);
        }
        if let Some(path) = &self.answers_with {
            let resource =
                catalog.resource(path).with_context(|| format!("{name} answers with {path}, which is not exposed"))?;
            let parts = resource.key_columns.len();
            let gives_key = if self.returns_nothing() {
                key.len() == parts
            } else {
                parts == 1 || self.returned_kind() == Some(Kind::Json)
            };
            ensure!(
                !self.returns_set && gives_key,
                "{name} must return one key of {path}, as a JSON array if it has several parts"
            );
        }
        ensure!(
            self.returns_nothing() || !self.outputs.is_empty() || self.returned_kind().is_some(),
            "{name} returns {}, which the API cannot serve. Give it OUT arguments, or return a key or JSON",
            self.returns.cast
        );
        Ok(())
    }
}
