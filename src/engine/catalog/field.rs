//! A column or a function's argument, as the API names and checks it.

use serde::Deserialize;

use super::kind::{Kind, TypeDescription};
use crate::db::{camel_case, quote_identifier};

#[derive(Debug, Clone, Deserialize)]
#[serde(from = "Description")]
pub struct Field {
    pub column: String,
    /// The name in JSON and in query strings.
    pub name: String,
    pub quoted: String,
    pub kind: Kind,
    pub cast: String,
    pub rules: Rules,
}

#[derive(Debug, Clone, Default, Deserialize)]
#[serde(default)]
pub struct Rules {
    pub comment: Option<String>,
    /// Whether the view's column has a different type from the base table's column, which writes go to.
    pub is_retyped: bool,
    pub not_null: bool,
    pub has_default: bool,
    /// The default as text, unless it is worked out.
    pub constant_default: Option<String>,
    pub readable: bool,
    pub insertable: bool,
    pub updatable: bool,
    pub set_by_server: bool,
    pub is_key: bool,
    /// Whether the base table has no column of its name.
    pub is_only_in_view: bool,
    pub domain: Option<String>,
    /// Whether a select policy reads the column, so that changing it may hide the row from the writer.
    pub can_hide_row: bool,
    /// Whether nothing but the audit log follows an update of it, so that RETURNING gives the record as it will stay.
    pub is_final_when_updated: bool,
}

#[derive(Deserialize)]
struct Description {
    name: String,
    r#type: TypeDescription,
    choices: Option<Vec<String>>,
    /// Whether a column has a check. NaN passes one such as `price >= 0`, which was never meant to allow it.
    is_checked: Option<bool>,
    #[serde(flatten)]
    rules: Rules,
}

impl From<Description> for Field {
    fn from(Description { name, r#type, choices, is_checked, rules }: Description) -> Self {
        let kind = match (Kind::of(&r#type, is_checked.unwrap_or(true)), choices) {
            (Kind::Text { .. }, Some(choices)) => Kind::Choice(choices),
            (kind, _) => kind,
        };
        Self { name: camel_case(&name), quoted: quote_identifier(&name), column: name, kind, cast: r#type.cast, rules }
    }
}

/// What a body is for, which decides the fields that it may and must have.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Purpose {
    Create,
    Update,
    Arguments,
}

impl Field {
    /// A value that a query works out, and gives in a column of this name.
    pub fn derived(name: &str, column: String, kind: Kind, cast: &str) -> Self {
        let (name, cast, quoted) = (name.to_owned(), cast.to_owned(), quote_identifier(&column));
        Self { column, name, quoted, kind, cast, rules: Rules { readable: true, ..Rules::default() } }
    }

    /// SQL for its column of `t`, as filters and sorts compare it.
    pub fn comparable(&self) -> String {
        self.comparable_in("t")
    }

    pub fn comparable_in(&self, alias: &str) -> String {
        self.kind.for_comparison(&format!("{alias}.{}", self.quoted))
    }

    /// A value of its type, as a filter or a relation compares it. The operators of a `citext` outside `public` are not on
    /// the search path, where Postgres would quietly use those of `text`.
    pub fn for_equality(&self, value: &str) -> String {
        match self.is_citext() && self.cast != "public.citext" {
            true => format!("lower({value}::text)"),
            false => self.kind.for_comparison(value),
        }
    }

    pub fn is_citext(&self) -> bool {
        self.cast.ends_with(".citext")
    }

    pub fn is_writable(&self, purpose: Purpose) -> bool {
        match purpose {
            Purpose::Create => self.rules.insertable && !self.rules.set_by_server,
            Purpose::Update => self.rules.updatable && !self.rules.set_by_server && !self.rules.is_key,
            Purpose::Arguments => true,
        }
    }

    pub fn is_required(&self, purpose: Purpose) -> bool {
        purpose != Purpose::Update && self.is_writable(purpose) && !self.rules.has_default && !self.is_nullable(purpose)
    }

    pub fn is_nullable(&self, purpose: Purpose) -> bool {
        if purpose == Purpose::Arguments { self.rules.has_default } else { !self.rules.not_null }
    }
}
