//! A list's query string, checked against the resource and turned into SQL. No I/O happens here.

use super::catalog::{Narrowing, Resource};
use super::cursor::{self, Position};
use super::field::Field;
use super::kind::Kind;
use crate::db::{Access, Query, quote_identifier};
use crate::error::{Problem, Result};

pub const MAX_ROWS: usize = 1000;
const MAX_FILTERS: usize = 50;
const MAX_SORT_FIELDS: usize = 5;
const MAX_SEARCH_WORDS: usize = 20;
/// Up to this many grants, a list goes by them. Beyond it, it goes by the table's own indexes.
const FEW_GRANTS: usize = 2000;
pub const RESERVED: [&str; 5] = ["limit", "sort", "q", "count", "cursor"];

pub struct Selection<'a> {
    pub resource: &'a Resource,
    pub order: Order<'a>,
    pub limit: usize,
    pub wants_count: bool,
    after: Option<Position>,
    /// The bound values so far, with the conditions that use them.
    bound: Query,
    conditions: Vec<String>,
}

/// Fields, each with whether it descends. The key comes last, so no two rows tie.
pub struct Order<'a>(Vec<(&'a Field, bool)>);

impl<'a> Selection<'a> {
    pub fn parse(resource: &'a Resource, pairs: &[(String, String)]) -> Result<Self> {
        let option = |name: &str| match pairs.iter().filter(|(key, _)| key == name).collect::<Vec<_>>()[..] {
            [] => Ok(None),
            [(_, value)] => Ok(Some(value.as_str())),
            _ => Err(Problem::invalid("invalid_parameter", name, "is given more than once")),
        };
        let limit = option("limit")?.map_or(Some(resource.page_size), |text| text.parse().ok());
        let limit = limit.filter(|limit| (1..=MAX_ROWS).contains(limit)).ok_or_else(|| {
            Problem::invalid("invalid_parameter", "limit", format!("must be a whole number from 1 to {MAX_ROWS}"))
        })?;
        let count = option("count")?.map(|text| Kind::Boolean.read_text(text)).transpose();
        let wants_count =
            count.map_err(|fault| Problem::invalid("invalid_parameter", "count", fault))?.as_deref() == Some("true");
        let order = Order::parse(resource, option("sort")?)?;
        let after =
            option("cursor")?.map(|text| cursor::decode(text, &order.scope(resource), order.0.len())).transpose()?;

        let mut selection =
            Self { resource, order, limit, wants_count, after, bound: Query::default(), conditions: Vec::new() };
        for (name, value) in pairs.iter().filter(|(name, _)| !RESERVED.contains(&name.as_str())) {
            if selection.conditions.len() == MAX_FILTERS {
                return Err(Problem::bad_request(
                    "too_many_filters",
                    format!("A list takes at most {MAX_FILTERS} filters."),
                ));
            }
            selection.filter(name, value)?;
        }
        selection.search(option("q")?.unwrap_or_default())?;
        Ok(selection)
    }

    fn filter(&mut self, parameter: &str, text: &str) -> Result<()> {
        // A column's own name may end in brackets.
        let is_name = self.resource.readable().any(|field| field.name == parameter);
        let operation = parameter.strip_suffix(']').and_then(|rest| rest.rsplit_once('['));
        let (name, operator) = operation.filter(|_| !is_name).unwrap_or((parameter, "eq"));
        let Some(field) = self.resource.readable().find(|field| field.name == name) else {
            return Err(Problem::invalid("unknown_filter", name, "is not a field or a parameter of this list"));
        };
        let invalid = |fault| Problem::invalid("invalid_value", name, fault);
        let kind = field.kind.without_size();
        let column = compared(field);
        let mut compare = |sign: &str| -> Result<String> {
            let value = kind.read_text(text).map_err(invalid)?;
            Ok(format!("{column} {sign} {}", kind.for_comparison(&self.bound.bind(Some(value), &field.cast))))
        };
        let condition = match (operator, &kind) {
            ("null", _) => match Kind::Boolean.read_text(text).map_err(invalid)?.as_str() {
                "true" => format!("{column} is null"),
                _ => format!("{column} is not null"),
            },
            ("eq", _) => compare("=")?,
            ("ne", _) => compare("is distinct from")?,
            ("contains", Kind::Array(_)) => compare("@>")?,
            (_, Kind::Array(_) | Kind::Json) => {
                return Err(Problem::invalid(
                    "unknown_filter",
                    parameter,
                    "is no filter: this field takes [eq], [ne] and [null], and an array [contains]",
                ));
            }
            ("gt", _) => compare(">")?,
            ("gte", _) => compare(">=")?,
            ("lt", _) => compare("<")?,
            ("lte", _) => compare("<=")?,
            ("in", _) => {
                let items = self.bound.bind(Some(kind.read_list(text).map_err(invalid)?), &format!("{}[]", field.cast));
                format!("{column} = any ({})", Kind::Array(Box::new(kind)).for_comparison(&items))
            }
            _ => {
                return Err(Problem::invalid(
                    "unknown_filter",
                    parameter,
                    "is no filter: use eq, ne, gt, gte, lt, lte, in or null",
                ));
            }
        };
        self.conditions.push(condition);
        Ok(())
    }

    /// Every word must be somewhere in the searched fields, in any letter case.
    fn search(&mut self, text: &str) -> Result<()> {
        if text.contains('\0') || text.split_whitespace().count() > MAX_SEARCH_WORDS {
            let fault = format!("must have at most {MAX_SEARCH_WORDS} words, and no NUL character");
            return Err(Problem::invalid("invalid_parameter", "q", fault));
        }
        let columns: String = self.resource.searched().map(|field| format!(", t.{}", field.quoted)).collect();
        for word in text.split_whitespace() {
            let word = self.bound.bind(Some(word.to_owned()), "text");
            self.conditions.push(format!("strpos(lower(concat_ws(' ', ''{columns})), (select lower({word}))) > 0"));
        }
        Ok(())
    }

    pub fn access(&self) -> Access {
        let is_default_order =
            || Order::parse(self.resource, None).is_ok_and(|default| default.sql() == self.order.sql());
        let is_in_order = self.resource.has_ordered_index && self.conditions.is_empty() && is_default_order();
        if is_in_order { Access::ReadInOrder } else { Access::Read }
    }

    /// Each row's sort values as text, then its fields. One row more than the limit shows that there is a next page.
    pub fn page(&self) -> Query {
        let mut query = self.bound.clone();
        let sort_values: String = self.order.0.iter().map(|(field, _)| format!("t.{}::text, ", field.quoted)).collect();
        let rows = self.page_rows(&mut query);
        query.sql = format!(
            "select {sort_values}{} from ({rows}) as t order by {}",
            self.resource.shape.columns,
            self.order.sql()
        );
        if self.wants_count {
            // In the same statement, so that the count and the page share a snapshot.
            let nulls = ", null".repeat(self.order.len() - 1 + self.resource.readable().count());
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
        query.sql =
            format!("select {} from ({}) as t order by {}", columns.join(", "), self.rows(None, ""), self.order.sql());
        query
    }

    fn page_rows(&self, query: &mut Query) -> String {
        // A literal limit lets a generic plan know how few rows are wanted.
        let (relation, limit) = (&self.resource.relation, self.limit + 1);
        let ending = format!("order by {} limit {limit}", self.order.sql());
        match (self.resource.grants(), &self.order.0[..]) {
            // The grants' index has this order too, so the page costs the same however many there are.
            (Some((grants, column, field)), [(key, descends)])
                if field.name == key.name && self.conditions.is_empty() =>
            {
                let (sign, direction) = if *descends { ("<", "desc") } else { (">", "asc") };
                let start = self.after.as_ref().map_or("is not null".to_owned(), |position| {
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
            _ => self.rows(self.after.as_ref().map(|position| self.order.after(position, query)), &ending),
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
        let (hint, few) = if let Some((grants, column, field)) = resource.grants() {
            let keys = format!("array(select {column} from {grants} limit {})", FEW_GRANTS + 1);
            let few = if resource.is_whole_key(&field.column) {
                let is_held = format!("t.{} = any ((select keys from hint)::{}[])", field.quoted, field.cast);
                matching(&format!("(select is_few from hint) and {is_held}"), ending)
            } else {
                // A record's parts, record by record. Otherwise Postgres may walk all of the org's in order.
                format!(
                    "select t.* from (select distinct unnest(keys) as key from hint where is_few) as g, lateral ({}) as t {ending}",
                    matching(&format!("t.{} = g.key", field.quoted), &format!("{ending} offset 0"))
                )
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

impl<'a> Order<'a> {
    pub fn parse(resource: &'a Resource, asked: Option<&str>) -> Result<Self> {
        let mut fields: Vec<(&Field, bool)> = Vec::new();
        for term in asked.or(resource.sort.as_deref()).into_iter().flat_map(|text| text.split(',')) {
            let name = term.trim().trim_start_matches(['-', '+']);
            let field = resource.readable().find(|field| field.name == name && field.kind.is_comparable());
            let Some(field) = field.filter(|_| fields.len() < MAX_SORT_FIELDS) else {
                let name: String = name.chars().take(100).collect();
                let fault = format!("takes up to {MAX_SORT_FIELDS} fields of this list, and cannot go by `{name}`");
                return Err(Problem::invalid("invalid_parameter", "sort", fault));
            };
            fields.push((field, term.trim().starts_with('-')));
        }
        for part in resource.key() {
            if fields.iter().all(|(field, _)| field.name != part.name) {
                fields.push((part, fields.last().is_none_or(|(_, descends)| *descends)));
            }
        }
        Ok(Self(fields))
    }

    pub fn len(&self) -> usize {
        self.0.len()
    }

    /// What a cursor is valid for.
    pub fn scope(&self, resource: &Resource) -> String {
        format!("{} {}", resource.path, self.sql())
    }

    fn sql(&self) -> String {
        let terms: Vec<_> =
            self.0.iter().map(|(field, descends)| compared(field) + if *descends { " desc" } else { "" }).collect();
        terms.join(", ")
    }

    /// The condition for rows after `position`. Nulls sort as larger than any value.
    fn after(&self, position: &Position, query: &mut Query) -> String {
        let columns: Vec<_> = self.0.iter().map(|(field, _)| compared(field)).collect();
        let mut bind =
            |field: &Field, value: &Option<String>| field.kind.for_comparison(&query.bind(value.clone(), &field.cast));
        let values: Vec<_> = self.0.iter().zip(position).map(|((field, _), value)| bind(field, value)).collect();
        let sign = |descends: bool| if descends { "<" } else { ">" };

        // Only a row comparison lets an index start at the position.
        let first_descends = self.0[0].1;
        if self.0.iter().all(|(field, descends)| field.rules.not_null && *descends == first_descends) {
            return format!("({}) {} ({})", columns.join(", "), sign(first_descends), values.join(", "));
        }
        self.0.iter().zip(columns.iter().zip(&values)).rev().fold(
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
}

/// The field's column of `t`, as filters and sorts compare it.
fn compared(field: &Field) -> String {
    field.kind.for_comparison(&format!("t.{}", field.quoted))
}
