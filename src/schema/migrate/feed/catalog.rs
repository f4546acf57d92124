//! The tables, views, policies and functions that the feed's plan is made from.

use std::collections::{BTreeMap, BTreeSet};

use serde::Deserialize;

pub type Oid = u32;
/// A column's number in its table or view.
pub type Number = i16;

#[derive(Deserialize)]
pub struct Catalog {
    /// The operators by which equal values have equal text.
    pub equalities: BTreeSet<Oid>,
    pub relations: BTreeMap<Oid, Relation>,
    pub functions: BTreeMap<Oid, Function>,
    pub lists: Vec<List>,
}

#[derive(Deserialize)]
pub struct Relation {
    /// As Postgres prints it, with its schema.
    pub name: String,
    pub schema: String,
    pub bare_name: String,
    pub org_column: Option<String>,
    /// Whether it is a table that Rowfence can put a trigger on.
    pub is_ours: bool,
    pub is_open_to_owner: bool,
    pub key: Vec<Number>,
    pub columns: Vec<Column>,
    pub view: Option<View>,
    /// By audience, for those that have a grant on it.
    pub readers: BTreeMap<String, Reader>,
}

#[derive(Deserialize)]
pub struct Column {
    pub number: Number,
    pub name: String,
    pub r#type: String,
    /// The type to compare it as, if rows can be matched by its text.
    pub link_type: Option<String>,
}

#[derive(Deserialize)]
pub struct View {
    pub text: String,
    pub parts: Vec<Part>,
    pub is_invoker: bool,
}

/// The policies by which one audience reads a table.
#[derive(Deserialize)]
pub struct Reader {
    pub text: String,
    pub parts: Vec<Part>,
    pub owner_column: Option<String>,
    pub readable: BTreeSet<Number>,
}

/// One policy's condition, or a view's query.
#[derive(Deserialize)]
pub struct Part {
    pub tree: String,
    pub columns: Vec<(Oid, Number)>,
    pub functions: Vec<Oid>,
}

#[derive(Deserialize)]
pub struct Function {
    schema: String,
    bare_name: String,
    pub is_definer: bool,
    body: String,
    /// What `fence.declare_reads` says of it: tables, each with a rule for its rows.
    pub reads: Option<Vec<(Option<Oid>, String)>>,
}

#[derive(Deserialize)]
pub struct List {
    pub path: String,
    pub audience: String,
    pub relation: Oid,
    pub key_columns: Vec<String>,
    pub read_permissions: Option<Vec<String>>,
}

impl Relation {
    pub fn column(&self, number: Number) -> Option<&Column> {
        self.columns.iter().find(|column| column.number == number)
    }

    pub fn key_columns(&self) -> impl Iterator<Item = &Column> {
        self.key.iter().filter_map(|number| self.column(*number))
    }
}

impl Catalog {
    /// The relations and the functions that a function's body names. Postgres records no dependency for a body.
    pub fn named_by(&self, function: &Function) -> (Vec<Oid>, Vec<Oid>) {
        let body = function.body.to_lowercase().replace('"', "");
        let words: BTreeSet<_> =
            body.split(|letter: char| !letter.is_alphanumeric() && !"_$.".contains(letter)).collect();
        let is_named = |schema: &str, name: &str| {
            let may_be_bare = schema == "public" || schema == function.schema && schema != "core";
            words.contains(&*format!("{schema}.{name}").to_lowercase())
                || may_be_bare && words.contains(&*name.to_lowercase())
        };
        let relations = self.relations.iter().filter(|(_, own)| is_named(&own.schema, &own.bare_name));
        let functions = self.functions.iter().filter(|(_, own)| is_named(&own.schema, &own.bare_name));
        (relations.map(|(oid, _)| *oid).collect(), functions.map(|(oid, _)| *oid).collect())
    }
}
