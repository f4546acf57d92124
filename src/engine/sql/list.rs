//! The SQL of a list: one page, or every row.

use super::projection;
use super::rows::Rows;
use crate::db::{Access, Query};
use crate::engine::catalog::{Field, Kind, Order, Resource};
use crate::engine::request::cursor::Position;
use crate::engine::request::{Comparison, Condition, List, Test};

pub struct Select<'a> {
    list: &'a List<'a>,
    resource: &'a Resource,
    rows: Rows<'a>,
}

impl<'a> Select<'a> {
    pub fn new(list: &'a List<'a>) -> Self {
        let (resource, sorted) = (list.resource, list.order.first());
        let mut rows = Rows::new(&list.selection, list.order.0.iter().map(|(term, _)| term));
        if sorted.kind == Kind::Instant && sorted.rules.not_null && resource.ordered_by.contains(&sorted.column) {
            // It holds for every row, and is the condition of an index by time.
            rows.conditions.push(format!("t.{} >= '-infinity'", sorted.quoted));
        }
        Self { list, resource, rows }
    }

    pub fn access(&self) -> Access {
        if self.is_in_order() { Access::ReadInOrder } else { Access::Read }
    }

    /// Whether to read in an index's order. A hint or another index may find the rows sooner.
    fn is_in_order(&self) -> bool {
        let (resource, sorted) = (self.resource, &self.list.order.first().column);
        let keeps_order = |condition: &Condition| {
            let (Condition::Field(field, test) | Condition::Json(field, _, test)) = condition else { return false };
            let leads = |index: &Vec<String>| index.iter().take(2).eq([&field.column, sorted]);
            let is_equal = matches!(test, Test::Compare(Comparison::Equal, _));
            // With one value there is no order left for that column's index to give.
            field.column == *sorted && !is_equal
                || resource.indexes.iter().all(|index| !index.contains(&field.column))
                || is_equal && resource.indexes.iter().any(leads)
        };
        // In the order of the key, the grants' own index serves.
        let has_hint = self.rows.candidates.is_some() || resource.grants().is_some() && resource.is_whole_key(sorted);
        resource.ordered_by.contains(sorted)
            && !has_hint
            && self.list.selection.conditions.iter().all(keeps_order)
            && self.list.order.0.iter().all(|(term, _)| term.through.is_none())
    }

    /// Each row's sort values as text, then its fields. One row more than the limit shows that there is a next page.
    pub fn page(&self) -> Query {
        let (mut query, List { order, projection, .. }) = (self.rows.bound.clone(), self.list);
        let sort_values: String = order.fields().map(|(field, _)| format!("t.{}::text, ", field.quoted)).collect();
        let rows = self.page_rows(&mut query);
        query.sql = format!(
            "select {sort_values}{} from ({rows}) as t order by {}",
            projection::columns(projection, self.access()),
            order.sql()
        );
        if self.list.wants_count {
            // In the same statement, so that the count and the page share a snapshot.
            let nulls = ", null".repeat(order.len() - 1 + projection::width(projection));
            query.sql =
                format!("select (select count(*) from ({}) as t)::text{nulls} union all ({})", self.all(), query.sql);
        }
        query
    }

    /// Every row, with each field as the text that JSON would show.
    pub fn everything(&self) -> Query {
        let fields = self.list.projection.fields();
        let columns: Vec<_> = fields.iter().map(|field| field.kind.for_text(&format!("t.{}", field.quoted))).collect();
        let sql =
            format!("select {} from ({}) as t order by {}", columns.join(", "), self.all(), self.list.order.sql());
        self.rows.bound.with_sql(sql)
    }

    fn all(&self) -> String {
        self.rows.find(None, "", self.is_in_order())
    }

    fn page_rows(&self, query: &mut Query) -> String {
        // A literal limit lets a generic plan know how few rows are wanted.
        let (relation, limit) = (&self.resource.relation, self.list.limit + 1);
        let ending = format!("order by {} limit {limit}", self.list.order.sql());
        match (self.resource.grants(), &self.list.order.0[..]) {
            // The grants' index has this order too, so the page costs the same however many there are.
            (Some((grants, column, field)), [(key, descends)])
                if field.name == key.field.name && self.rows.conditions.is_empty() =>
            {
                let (sign, direction) = if *descends { ("<", "desc") } else { (">", "asc") };
                let start = self.list.after.as_ref().map_or("is not null".to_owned(), |position| {
                    format!("{sign} {}", query.bind(position[0].clone(), &field.cast))
                });
                format!(
                    "select distinct on (g.{column}) t.* from {grants} as g, \
                     lateral (select {} from {relation} as t where t.{} = g.{column} offset 0) as t \
                     where g.{column} {start} order by g.{column} {direction} limit {limit}",
                    self.rows.columns, field.quoted
                )
            }
            _ => self.rows.find(
                self.list.after.as_ref().map(|position| rows_after(&self.list.order, position, query)),
                &ending,
                self.is_in_order(),
            ),
        }
    }
}

/// The condition for rows after `position`. Nulls sort as larger than any value.
fn rows_after(order: &Order, position: &Position, query: &mut Query) -> String {
    let columns: Vec<_> = order.fields().map(|(field, _)| field.comparable()).collect();
    let mut bind =
        |field: &Field, value: &Option<String>| field.kind.for_comparison(&query.bind(value.clone(), &field.cast));
    let values: Vec<_> = order.fields().zip(position).map(|((field, _), value)| bind(field, value)).collect();
    let sign = |descends: bool| if descends { "<" } else { ">" };

    // Only a row comparison lets an index start at the position.
    let first_descends = order.0[0].1;
    if order.fields().all(|(field, descends)| field.rules.not_null && descends == first_descends) {
        return format!("({}) {} ({})", columns.join(", "), sign(first_descends), values.join(", "));
    }
    order.fields().zip(columns.iter().zip(&values)).rev().fold(
        "false".to_owned(),
        |rest, ((_, descends), (column, value))| {
            let sign = sign(descends);
            format!(
                "({column} {sign} {value} or ({column} is null) {sign} ({value} is null) \
                 or {column} is not distinct from {value} and {rest})"
            )
        },
    )
}
