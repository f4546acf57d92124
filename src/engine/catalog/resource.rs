//! An exposed table or view.

use std::collections::HashMap;

use anyhow::{bail, ensure};
use serde::Deserialize;

use super::Audience;
use super::field::{Field, Purpose};
use super::kind::Kind;
use super::link::{Label, Link};
use super::offer::{Hints, Offer};
use super::shape::Shape;

#[derive(Debug, Deserialize)]
pub struct Resource {
    pub path: String,
    pub audience: Audience,
    /// Reads use `relation`, and writes use `base`. Both names are quoted already.
    pub relation: String,
    pub base: String,
    /// The table of its files' bytes, if it keeps files.
    pub chunks: Option<String>,
    pub entity: String,
    #[serde(default)]
    pub module: String,
    #[serde(default)]
    pub org_column: String,
    /// The column that names a record in the audit log. It is empty if none does, and None if nothing is logged.
    pub label_column: Option<String>,
    pub comment: Option<String>,
    pub columns: Vec<Field>,
    pub sort: Option<String>,
    pub page_size: usize,
    pub permissions: Permissions,
    /// Whether its policies check everything that `fence.admit` does, so that any returned row proves the
    /// caller's access.
    pub is_gated: bool,
    /// Whether nothing but the audit log follows an insert, so that RETURNING gives the record as it will stay.
    pub is_final_when_inserted: bool,
    /// The caller's per-record grants, which lists start from.
    grants: Option<String>,
    grant_column: Option<String>,
    pub narrowing: Option<Narrowing>,
    /// The columns in whose order an index gives its rows.
    pub ordered_by: Vec<String>,
    /// The columns of each index, less the org.
    pub indexes: Vec<Vec<String>>,
    /// The columns that `fence.index_search` has indexed.
    pub search_index: Option<Vec<String>>,
    pub may_skip: MaySkip,
    pub(super) key_columns: Vec<String>,
    /// The columns whose values an insert leaves in `fence.outcome`.
    noted_key: Vec<String>,
    search: Option<Vec<String>>,
    verbs: Vec<String>,
    deletable: bool,
    /// Whether one insert of many rows is checked as their inserts in turn would be.
    #[serde(default)]
    pub takes_many: bool,
    /// For each column, the table and the column that it shows.
    #[serde(default)]
    pub(super) origins: HashMap<String, (String, String)>,
    #[serde(default)]
    pub(super) hints: Hints,
    /// Whether its create is the table's own, and takes no file.
    #[serde(skip)]
    pub can_import: bool,
    #[serde(skip)]
    pub shape: Shape,
    #[serde(skip)]
    pub(super) links: Vec<Link>,
    #[serde(skip)]
    pub labels: Vec<Label>,
    #[serde(skip)]
    pub offers: Vec<Offer>,
}

/// For each verb, whether one of the table's own triggers could skip the row.
#[derive(Debug, Deserialize)]
pub struct MaySkip {
    pub create: bool,
    pub update: bool,
    pub delete: bool,
}

/// What `fence.narrow` declares. `own` and `unless` are the module's own SQL.
#[derive(Debug, Deserialize)]
pub struct Narrowing {
    pub column: String,
    pub own: String,
    pub unless: String,
}

/// For each verb, the permissions of which the caller needs one.
#[derive(Debug, Deserialize)]
pub struct Permissions {
    pub read: Vec<String>,
    pub create: Vec<String>,
    pub update: Vec<String>,
    pub delete: Vec<String>,
}

impl Resource {
    pub fn key(&self) -> Vec<&Field> {
        self.readable_of(&self.key_columns).expect("checked when the catalog was read")
    }

    /// The fields by which to find a row that was just inserted. A route may go by another key than its table.
    pub fn noted_key(&self) -> Vec<&Field> {
        self.readable_of(&self.noted_key).filter(|fields| !fields.is_empty()).unwrap_or_else(|| self.key())
    }

    /// Whether this column is the key, with no other part.
    pub fn is_whole_key(&self, column: &str) -> bool {
        self.key_columns == [column]
    }

    fn readable_of(&self, columns: &[String]) -> Option<Vec<&Field>> {
        columns.iter().map(|column| self.readable().find(|field| field.column == *column)).collect()
    }

    /// Columns such as `user_id` and `userId` would have one name in JSON, so each keeps its own.
    fn disambiguate_names(&mut self) {
        let names: Vec<_> = self.columns.iter().map(|field| field.name.clone()).collect();
        for field in &mut self.columns {
            if field.name.is_empty() || names.iter().filter(|name| **name == field.name).count() > 1 {
                field.name.clone_from(&field.column);
            }
        }
    }

    pub fn readable(&self) -> impl Iterator<Item = &Field> {
        self.columns.iter().filter(|field| field.rules.readable)
    }

    /// The readable field of this name in JSON.
    pub fn field(&self, name: &str) -> Option<&Field> {
        self.readable().find(|field| field.name == name)
    }

    /// The name of one of the engine's own parameters or keys. A field keeps its name, so ours then starts with `_`.
    pub fn free_name(&self, name: &str) -> String {
        if self.field(name).is_some() { format!("_{name}") } else { name.to_owned() }
    }

    pub fn searched(&self) -> impl Iterator<Item = &Field> {
        self.readable().filter(|field| match &self.search {
            Some(columns) => columns.contains(&field.column),
            None => matches!(field.kind, Kind::Text { .. }),
        })
    }

    /// The relation of grants, its column, and the field here that this column matches.
    pub fn grants(&self) -> Option<(&str, String, &Field)> {
        let (relation, column) = self.grants.as_ref().zip(self.grant_column.as_ref())?;
        let field = self.readable().find(|field| field.column == *column).unwrap_or(self.key()[0]);
        Some((relation, crate::db::quote_identifier(column), field))
    }

    pub fn can_read(&self) -> bool {
        self.offers("read")
    }

    pub fn can_write(&self, purpose: Purpose) -> bool {
        self.offers(if purpose == Purpose::Create { "create" } else { "update" })
            && self.columns.iter().any(|field| field.is_writable(purpose) || self.takes_empty_create(field, purpose))
    }

    /// Whether a create with an empty body is allowed, because the database fills in every column.
    fn takes_empty_create(&self, field: &Field, purpose: Purpose) -> bool {
        purpose == Purpose::Create
            && field.rules.insertable
            && self.columns.iter().all(|field| field.rules.set_by_server)
    }

    pub fn can_delete(&self) -> bool {
        self.offers("delete") && self.deletable
    }

    pub(super) fn offers(&self, verb: &str) -> bool {
        // These find their row in the base table, by the key's names.
        let lacks_key = matches!(verb, "update" | "delete") && self.key().iter().any(|part| part.rules.is_only_in_view);
        self.verbs.iter().any(|offered| offered == verb) && !lacks_key
    }

    /// Fills in the fields that the server derives, and fails if the resource cannot be served.
    pub(super) fn complete(&mut self) -> anyhow::Result<()> {
        self.disambiguate_names();
        self.validate()?;
        self.shape = Shape::of(self.readable());
        Ok(())
    }

    fn validate(&self) -> anyhow::Result<()> {
        if let Some(column) =
            self.key_columns.iter().find(|column| self.readable().all(|field| field.column != **column))
        {
            let (role, relation) = (&self.audience.read_role, &self.relation);
            bail!("{role} cannot select the key column {column} of {relation}. Grant it select, or pass key_column");
        }
        ensure!(
            self.chunks.is_none() || self.key_columns.len() == 1,
            "a table that keeps files needs a key of one column"
        );
        if let Some(unknown) =
            self.search.iter().flatten().find(|name| self.readable().all(|field| field.column != **name))
        {
            bail!("search names {unknown}, which is no column that the audience can read");
        }
        if let Some(indexed) = &self.search_index
            && let Some(field) = self.searched().find(|field| !indexed.contains(&field.column))
        {
            bail!("a search index takes text in the default collation, so leave {} out of search", field.column);
        }
        Ok(())
    }
}
