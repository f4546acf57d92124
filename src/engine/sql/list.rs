//! The SQL of a list: one page, or every row.

use crate::db::{Access, Query, array_literal, quote_identifier, quote_literal};
use crate::engine::catalog::{Field, Kind, Narrowing, Order, Resource};
use crate::engine::request::cursor::Position;
use crate::engine::request::{Comparison, Filter, List, Test};

/// Up to this many grants, a list starts from them. Beyond it, it uses the table's own indexes.
const FEW_GRANTS: usize = 2000;

pub struct Select<'a> {
    list: &'a List<'a>,
    resource: &'a Resource,
    /// The values that the conditions have bound.
    bound: Query,
    conditions: Vec<String>,
    /// A call that gives the keys of the rows that may match the search, or null.
    candidates: Option<String>,
}

impl<'a> Select<'a> {
    pub fn new(list: &'a List<'a>) -> Self {
        let (resource, mut bound) = (list.resource, Query::default());
        let mut conditions: Vec<_> = list.filters.iter().map(|filter| condition(filter, &mut bound)).collect();
        for word in &list.search_words {
            let columns: String = resource.searched().map(|field| format!(", t.{}", field.quoted)).collect();
            let word = bound.bind(Some(word.clone()), "text");
            conditions.push(format!("strpos(lower(concat_ws(' ', ''{columns})), (select lower({word}))) > 0"));
        }
        let sorted = list.order.0[0].0;
        if sorted.kind == Kind::Instant && sorted.rules.not_null && resource.ordered_by.contains(&sorted.column) {
            // It holds for every row, and is the condition of an index by time.
            conditions.push(format!("t.{} >= '-infinity'", sorted.quoted));
        }
        let candidates = (resource.search_index.is_some() && !list.search_words.is_empty()).then(|| {
            let words = bound.bind(Some(array_literal(&list.search_words)), "text[]");
            format!("fence.search_candidates({}, {words})", quote_literal(&resource.path))
        });
        Self { list, resource, bound, conditions, candidates }
    }

    pub fn access(&self) -> Access {
        if self.is_in_order() { Access::ReadInOrder } else { Access::Read }
    }

    /// Whether to read in an index's order. A hint or another index may find the rows sooner.
    fn is_in_order(&self) -> bool {
        let (resource, sorted) = (self.resource, &self.list.order.0[0].0.column);
        let keeps_order = |Filter { field, test }: &Filter| {
            let leads = |index: &Vec<String>| index.iter().take(2).eq([&field.column, sorted]);
            let is_equal = matches!(test, Test::Compare(Comparison::Equal, _));
            // With one value there is no order left for that column's index to give.
            field.column == *sorted && !is_equal
                || resource.indexes.iter().all(|index| !index.contains(&field.column))
                || is_equal && resource.indexes.iter().any(leads)
        };
        // In the order of the key, the grants' own index serves.
        let has_hint = self.candidates.is_some() || resource.grants().is_some() && resource.is_whole_key(sorted);
        resource.ordered_by.contains(sorted) && !has_hint && self.list.filters.iter().all(keeps_order)
    }

    /// Each row's sort values as text, then its fields. One row more than the limit shows that there is a next page.
    pub fn page(&self) -> Query {
        let mut query = self.bound.clone();
        let sort_values: String =
            self.list.order.0.iter().map(|(field, _)| format!("t.{}::text, ", field.quoted)).collect();
        let rows = self.page_rows(&mut query);
        query.sql = format!(
            "select {sort_values}{} from ({rows}) as t order by {}",
            self.resource.shape.columns,
            self.list.order.sql()
        );
        if self.list.wants_count {
            // In the same statement, so that the count and the page share a snapshot.
            let nulls = ", null".repeat(self.list.order.len() - 1 + self.resource.readable().count());
            query.sql = format!(
                "select (select count(*) from ({}) as t)::text{nulls} union all ({})",
                self.rows(None, ""),
                query.sql
            );
        }
        query
    }

    /// Every row, with each readable column as the text that JSON would show.
    pub fn everything(&self) -> Query {
        let columns: Vec<_> =
            self.resource.readable().map(|field| field.kind.for_text(&format!("t.{}", field.quoted))).collect();
        let mut query = self.bound.clone();
        query.sql = format!(
            "select {} from ({}) as t order by {}",
            columns.join(", "),
            self.rows(None, ""),
            self.list.order.sql()
        );
        query
    }

    fn page_rows(&self, query: &mut Query) -> String {
        // A literal limit lets a generic plan know how few rows are wanted.
        let (relation, limit) = (&self.resource.relation, self.list.limit + 1);
        let ending = format!("order by {} limit {limit}", self.list.order.sql());
        match (self.resource.grants(), &self.list.order.0[..]) {
            // The grants' index has this order too, so the page costs the same however many there are.
            (Some((grants, column, field)), [(key, descends)])
                if field.name == key.name && self.conditions.is_empty() =>
            {
                let (sign, direction) = if *descends { ("<", "desc") } else { (">", "asc") };
                let start = self.list.after.as_ref().map_or("is not null".to_owned(), |position| {
                    format!("{sign} {}", query.bind(position[0].clone(), &key.cast))
                });
                format!(
                    "select distinct on (g.{column}) t.* from {grants} as g, \
                     lateral (select {} from {relation} as t where t.{} = g.{column} offset 0) as t \
                     where g.{column} {start} order by g.{column} {direction} limit {limit}",
                    self.columns(),
                    key.quoted
                )
            }
            _ => self
                .rows(self.list.after.as_ref().map(|position| rows_after(&self.list.order, position, query)), &ending),
        }
    }

    /// The rows that pass the filters and `extra`. With a hint there are two ways to find them, of which one runs.
    fn rows(&self, extra: Option<String>, ending: &str) -> String {
        let (resource, columns) = (self.resource, self.columns());
        let conditions: String =
            self.conditions.iter().chain(&extra).map(|condition| format!(" and {condition}")).collect();
        let matching = |first: &str, ending: &str| {
            format!("select {columns} from {} as t where {first}{conditions} {ending}", resource.relation)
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
            let few = if self.is_in_order() {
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

    fn columns(&self) -> String {
        self.resource.readable().map(|field| format!("t.{}", field.quoted)).collect::<Vec<_>>().join(", ")
    }
}

fn condition(Filter { field, test }: &Filter, query: &mut Query) -> String {
    let column = field.comparable();
    match test {
        Test::IsNull(true) => format!("{column} is null"),
        Test::IsNull(false) => format!("{column} is not null"),
        Test::Compare(comparison, value) => {
            let operator = match comparison {
                Comparison::Equal => "=",
                Comparison::NotEqual => "is distinct from",
                Comparison::Greater => ">",
                Comparison::GreaterOrEqual => ">=",
                Comparison::Less => "<",
                Comparison::LessOrEqual => "<=",
                Comparison::Contains => "@>",
            };
            format!("{column} {operator} {}", field.kind.for_comparison(&query.bind(Some(value.clone()), &field.cast)))
        }
        Test::In(array) => {
            let items = query.bind(Some(array.clone()), &format!("{}[]", field.cast));
            format!("{column} = any ({})", Kind::Array(Box::new(field.kind.clone())).for_comparison(&items))
        }
    }
}

/// The condition for rows after `position`. Nulls sort as larger than any value.
fn rows_after(order: &Order, position: &Position, query: &mut Query) -> String {
    let columns: Vec<_> = order.0.iter().map(|(field, _)| field.comparable()).collect();
    let mut bind =
        |field: &Field, value: &Option<String>| field.kind.for_comparison(&query.bind(value.clone(), &field.cast));
    let values: Vec<_> = order.0.iter().zip(position).map(|((field, _), value)| bind(field, value)).collect();
    let sign = |descends: bool| if descends { "<" } else { ">" };

    // Only a row comparison lets an index start at the position.
    let first_descends = order.0[0].1;
    if order.0.iter().all(|(field, descends)| field.rules.not_null && *descends == first_descends) {
        return format!("({}) {} ({})", columns.join(", "), sign(first_descends), values.join(", "));
    }
    order.0.iter().zip(columns.iter().zip(&values)).rev().fold(
        "false".to_owned(),
        |rest, ((_, descends), (column, value))| {
            let sign = sign(*descends);
            format!(
                "({column} {sign} {value} or ({column} is null) {sign} ({value} is null) \
                 or {column} is not distinct from {value} and {rest})"
            )
        },
    )
}
