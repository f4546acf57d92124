//! What refers to what: by a foreign key, by `--link`, or by a column's name.

use std::collections::BTreeMap;

use super::choices::Choices;
use crate::schema::existing::names::{is_named_after, words};
use crate::schema::existing::{Column, Family, Oid, Schema, Table};

/// `current_team_id` says where a user last was, and not whose row it is. `stripe_customer_id` is no id of ours.
const MISLEADING_PREFIXES: [&str; 12] = [
    "current",
    "last",
    "default",
    "active",
    "previous",
    "selected",
    "preferred",
    "external",
    "remote",
    "legacy",
    "old",
    "stripe",
];

/// Each table's links, in the order of its columns.
pub(super) type Links = BTreeMap<Oid, Vec<Link>>;

#[derive(Debug, Clone)]
pub(super) struct Link {
    pub columns: Vec<String>,
    pub parent: Oid,
    pub parent_columns: Vec<String>,
    pub origin: Origin,
    /// Whether `--link` names it.
    pub is_chosen: bool,
    /// Whether Postgres guarantees that each row has this parent.
    pub is_guaranteed: bool,
    /// Whether a row may be written before its parent.
    pub may_precede_parent: bool,
    /// How many rows name a parent in another tenant, or in none.
    pub crossings: i64,
}

/// How a link was found, from the most reliable to the least.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Origin {
    ForeignKey,
    Stated,
    /// The column is named after the table, or after its key: `team_id`.
    Name,
    /// The column's name ends with such a name: `home_team_id`.
    Suffix,
}

pub(super) fn find(schema: &Schema, choices: &Choices) -> Links {
    let own: Vec<_> = schema.tables.iter().filter(|table| table.schema == schema.name).collect();
    let candidates: Vec<_> = own.iter().filter_map(|table| Candidate::new(table)).collect();
    let mut links = own.iter().map(|table| (table.oid, links_of(schema, table, choices, &candidates))).collect();
    while let Some((table, link)) = inherited_tenant_link(&links, choices.tenant) {
        links.entry(table).or_default().push(link);
    }
    links
}

/// A foreign key of several columns may hold its parent's tenant column, under any name.
fn inherited_tenant_link(links: &Links, tenant: Oid) -> Option<(Oid, Link)> {
    let unlinked = links.iter().filter(|(oid, own)| **oid != tenant && own.iter().all(|link| link.parent != tenant));
    unlinked.flat_map(|(oid, own)| own.iter().map(move |link| (*oid, link))).find_map(|(oid, link)| {
        let of_parent =
            links.get(&link.parent)?.iter().find(|link| link.parent == tenant && link.columns.len() == 1)?;
        let index = link.parent_columns.iter().position(|name| *name == of_parent.columns[0])?;
        let inherited = Link {
            columns: vec![link.columns[index].clone()],
            is_chosen: false,
            is_guaranteed: link.is_guaranteed && of_parent.is_guaranteed,
            ..of_parent.clone()
        };
        (link.columns.len() > 1).then_some((oid, inherited))
    })
}

fn links_of(schema: &Schema, table: &Table, choices: &Choices, candidates: &[Candidate]) -> Vec<Link> {
    let mut links: Vec<Link> = Vec::new();
    for key in &table.foreign_keys {
        let is_known = |link: &Link| link.parent == key.parent && link.columns == key.columns;
        let names_one_row = schema.table(key.parent).is_some_and(|parent| parent.is_unique(&key.parent_columns));
        if names_one_row && !links.iter().any(is_known) {
            let is_whole = key.is_valid && key.on == table.oid;
            links.push(Link {
                is_guaranteed: is_whole && is_required(table, &key.columns),
                may_precede_parent: key.is_deferrable,
                ..Link::new(key.columns.clone(), key.parent, key.parent_columns.clone(), Origin::ForeignKey)
            });
        }
    }
    for column in &table.columns {
        let stated = choices.links.iter().find(|link| link.table == table.oid && link.column == column.name);
        let own = vec![column.name.clone()];
        if let Some(stated) = stated {
            let Some(parent) = stated.parent.and_then(|oid| schema.table(oid)) else { continue };
            match links.iter_mut().find(|link| link.parent == parent.oid && link.columns.contains(&column.name)) {
                Some(link) => link.is_chosen = true,
                None => links.push(Link {
                    is_chosen: true,
                    ..Link::new(own, parent.oid, parent.key_columns().to_vec(), Origin::Stated)
                }),
            }
        } else if let Some((parent, origin)) = infer(table, column, candidates) {
            // A foreign key of several columns may hold the tenant's column, which is then a link by itself too.
            let is_covered = |link: &Link| {
                link.columns == own || link.columns.contains(&column.name) && parent.oid != choices.tenant
            };
            if !links.iter().any(is_covered) {
                links.push(Link::new(own, parent.oid, parent.key_columns().to_vec(), origin));
            }
        }
    }
    links.sort_by_key(|link| table.columns.iter().position(|column| column.name == link.columns[0]));
    links
}

pub(super) fn is_required(table: &Table, columns: &[String]) -> bool {
    columns.iter().all(|name| table.column(name).is_some_and(|column| column.not_null))
}

impl Link {
    fn new(columns: Vec<String>, parent: Oid, parent_columns: Vec<String>, origin: Origin) -> Self {
        Self {
            columns,
            parent,
            parent_columns,
            origin,
            is_chosen: false,
            is_guaranteed: false,
            may_precede_parent: true,
            crossings: 0,
        }
    }

    pub fn is_inferred(&self) -> bool {
        matches!(self.origin, Origin::Name | Origin::Suffix)
    }

    /// The condition that the row `parent_row` of `parent` is the one that the row `row` of `table` names.
    pub fn condition(&self, (table, row): (&Table, &str), (parent, parent_row): (&Table, &str)) -> String {
        let pairs = self.columns.iter().zip(&self.parent_columns).map(|(own, other)| {
            let equals = parent.column(other).map_or("=", |column| &column.equals);
            format!("{parent_row}.{} {equals} {row}.{}", parent.quoted(other), table.quoted(own))
        });
        pairs.collect::<Vec<_>>().join(" and ")
    }
}

/// A table that a column's name could refer to: one whose key is one column.
struct Candidate<'a> {
    table: &'a Table,
    key: &'a Column,
    words: Vec<String>,
    key_words: Vec<String>,
}

impl<'a> Candidate<'a> {
    fn new(table: &'a Table) -> Option<Self> {
        let [key] = table.key_columns() else { return None };
        Some(Self { table, key: table.column(key)?, words: words(&table.name), key_words: words(key) })
    }
}

fn infer<'a>(table: &Table, column: &Column, candidates: &[Candidate<'a>]) -> Option<(&'a Table, Origin)> {
    let own = words(&column.name);
    let joined = own.concat();
    let noun = joined.strip_suffix("uuid").or_else(|| joined.strip_suffix("id")).filter(|noun| !noun.is_empty())?;
    // A `…_type` beside it says which table it refers to, row by row.
    let is_polymorphic = table
        .columns
        .iter()
        .any(|other| other.family == Family::Text && words(&other.name).concat() == format!("{noun}type"));
    let only = |matches: &dyn Fn(&Candidate) -> bool| {
        let mut found =
            candidates.iter().filter(|candidate| candidate.key.family == column.family && matches(candidate));
        found.next().filter(|_| found.next().is_none()).map(|candidate| candidate.table)
    };
    let is_own_key = table.key_columns() == [column.name.clone()];

    let named = only(&|candidate| is_named_after(&candidate.words.concat(), noun));
    // Django puts its app's name before each table's.
    let prefixed =
        || only(&|candidate| candidate.words.len() > 1 && is_named_after(&candidate.words[1..].concat(), noun));
    let by_key = || only(&|candidate| candidate.key_words == own);
    if let Some(parent) = named.or_else(|| by_key().filter(|_| !is_polymorphic)) {
        return (parent.oid != table.oid || !is_own_key).then_some((parent, Origin::Name));
    } else if is_own_key || is_polymorphic || own.len() < 2 || MISLEADING_PREFIXES.contains(&own[0].as_str()) {
        return None;
    } else if noun == "parent" {
        return only(&|candidate| candidate.table.oid == table.oid).map(|parent| (parent, Origin::Suffix));
    }
    let stem = &own[..own.len() - 1];
    let by_suffix = (1..stem.len())
        .find_map(|start| only(&|candidate| is_named_after(&candidate.words.concat(), &stem[start..].concat())));
    by_suffix.or_else(prefixed).map(|parent| (parent, Origin::Suffix))
}
