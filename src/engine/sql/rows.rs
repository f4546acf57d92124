//! The SQL that finds the rows that a list or an aggregate is about.

use super::{filter, projection};
use crate::db::{Query, array_literal, quote_identifier, quote_literal};
use crate::engine::catalog::{Field, Narrowing, Resource, Source, Term};
use crate::engine::request::Selection;

/// Up to this many grants, a list starts from them. Beyond it, it uses the table's own indexes.
const FEW_GRANTS: usize = 2000;

pub struct Rows<'a> {
    resource: &'a Resource,
    /// The relation, with a column for each parent's field that is needed.
    source: String,
    /// All of those columns, over `t`.
    pub columns: String,
    /// The values that the conditions have bound.
    pub bound: Query,
    pub conditions: Vec<String>,
    /// A call that gives the keys of the rows that may match the search, or null.
    pub candidates: Option<String>,
}

impl<'a> Rows<'a> {
    pub fn new<'t>(selection: &Selection<'a>, terms: impl Iterator<Item = &'t Term<'t>>) -> Self {
        let (resource, words, mut bound) = (selection.resource, &selection.search_words, Query::default());
        let mut conditions: Vec<_> =
            selection.conditions.iter().map(|condition| filter::condition(condition, &mut bound)).collect();
        for word in words {
            let columns: String = resource.searched().map(|field| format!(", t.{}", field.quoted)).collect();
            let word = bound.bind(Some(word.clone()), "text");
            conditions.push(format!("strpos(lower(concat_ws(' ', ''{columns})), (select lower({word}))) > 0"));
        }
        let candidates = (resource.search_index.is_some() && !words.is_empty()).then(|| {
            let words = bound.bind(Some(array_literal(words)), "text[]");
            format!("fence.search_candidates({}, {words})", quote_literal(&resource.path))
        });
        let (source, columns) = with_parents(resource, terms);
        Self { resource, source, columns, bound, conditions, candidates }
    }

    /// Every row, in no order.
    pub fn all(&self) -> String {
        self.find(None, "", false)
    }

    /// The rows that pass the filters and `extra`. With a hint there are two ways to find them, of which one runs.
    pub fn find(&self, extra: Option<String>, ending: &str, is_in_order: bool) -> String {
        let (resource, columns) = (self.resource, &self.columns);
        let conditions: String =
            self.conditions.iter().chain(&extra).map(|condition| format!(" and {condition}")).collect();
        let matching = |first: &str, ending: &str| {
            format!("select {columns} from {} as t where {first}{conditions} {ending}", self.source)
        };
        // Looks each of the hint's keys up in turn. Otherwise Postgres may scan all of the org's rows in order.
        let by_keys = |field: &Field| {
            format!(
                "select t.* from (select distinct unnest(keys) as key from hint where is_few) as g, lateral ({}) as t {ending}",
                matching(&format!("t.{} = g.key", field.quoted), &format!("{ending} offset 0"))
            )
        };
        let (hint, few) = if let Some(candidates) = &self.candidates {
            let key = resource.key()[0];
            let hint = format!("select keys::{}[], keys is not null as is_few from {candidates} as keys", key.cast);
            (hint, by_keys(key))
        } else if let Some((grants, column, field)) = resource.grants() {
            let keys = format!("array(select {column} from {grants} limit {})", FEW_GRANTS + 1);
            let is_held = format!("t.{} = any ((select keys from hint)::{}[])", field.quoted, field.cast);
            let few = if is_in_order {
                // With sorts off, Postgres would look for these few rows among all of the org's, in order.
                let found = matching(&format!("(select is_few from hint) and {is_held}"), "offset 0");
                format!("select * from ({found}) as t {ending}")
            } else if resource.is_whole_key(&field.column) {
                matching(&format!("(select is_few from hint) and {is_held}"), ending)
            } else {
                by_keys(field)
            };
            (
                format!(
                    "select keys, cardinality(keys) <= {FEW_GRANTS} as is_few from (select {keys} offset 0) as held (keys)"
                ),
                few,
            )
        } else if let Some(Narrowing { column, own, unless }) = &resource.narrowing {
            let is_own =
                |value: String| format!("(select is_few from hint) and t.{} = {value}", quote_identifier(column));
            let few = if resource.is_whole_key(column) {
                format!(
                    "select * from ({}) as t {ending}",
                    matching(&is_own(format!("any (array({own}))")), "offset 0")
                )
            } else {
                matching(&is_own(format!("({own})")), ending)
            };
            (format!("select ({unless}) is not true as is_few"), few)
        } else {
            return matching("true", ending);
        };
        format!(
            "with hint as materialized ({hint}) ({few}) union all ({})",
            matching("(select not is_few from hint)", ending)
        )
    }
}

/// No join adds a row.
fn with_parents<'t>(resource: &Resource, terms: impl Iterator<Item = &'t Term<'t>>) -> (String, String) {
    let own = projection::readable(resource, "t");
    let (mut columns, mut added, mut joins) = (own.clone(), String::new(), String::new());
    for (number, term) in terms.enumerate() {
        let Some((hops, source)) = &term.through else { continue };
        let mut from = "t".to_owned();
        for (depth, hop) in hops.iter().enumerate() {
            let alias = format!("p{number}_{depth}");
            let (parent, same) = (&hop.to.relation, hop.condition(&from, &alias));
            joins += &if hop.link.is_unique {
                format!(" left join {parent} as {alias} on {same}")
            } else {
                let columns = projection::readable(hop.to, &alias);
                format!(
                    " left join lateral (select {columns} from {parent} as {alias} where {same} limit 1) as {alias} on true"
                )
            };
            from = alias;
        }
        added += &match source {
            Source::Field(field) => format!(", {from}.{} as {}", field.quoted, term.field.quoted),
            Source::Label(label) => format!(", {} as {}", label.call(&from), term.field.quoted),
        };
        columns += &format!(", t.{}", term.field.quoted);
    }
    match added.is_empty() {
        true => (resource.relation.clone(), columns),
        false => (format!("(select {own}{added} from {} as t{joins})", resource.relation), columns),
    }
}
