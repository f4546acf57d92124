//! A list's query string, checked against the resource and turned into SQL. No I/O happens here.

use super::catalog::Resource;
use super::cursor::{self, Position};
use super::field::Field;
use super::kind::{Kind, array_literal};
use crate::db::Query;
use crate::error::{Problem, Result};

pub const MOST_ROWS: usize = 1000;
const MOST_FILTERS: usize = 50;
const MOST_SORT_FIELDS: usize = 5;
const MOST_SEARCH_WORDS: usize = 20;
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
        let limit = limit.filter(|limit| (1..=MOST_ROWS).contains(limit)).ok_or_else(|| {
            Problem::invalid("invalid_parameter", "limit", format!("must be a whole number from 1 to {MOST_ROWS}"))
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
            if selection.conditions.len() == MOST_FILTERS {
                return Err(Problem::bad_request(
                    "too_many_filters",
                    format!("A list takes at most {MOST_FILTERS} filters."),
                ));
            }
            selection.filter(name, value)?;
        }
        selection.search(option("q")?.unwrap_or_default())?;
        Ok(selection)
    }

    fn filter(&mut self, parameter: &str, text: &str) -> Result<()> {
        let (name, operator) =
            parameter.strip_suffix(']').and_then(|rest| rest.split_once('[')).unwrap_or((parameter, "eq"));
        let Some(field) = self.resource.readable().find(|field| field.name == name) else {
            return Err(Problem::invalid("unknown_filter", name, "is not a field or a parameter of this list"));
        };
        let invalid = |fault| Problem::invalid("invalid_value", name, fault);
        let kind = field.kind.without_size();
        let column = format!("t.{}", field.quoted);
        let mut compare = |sign: &str| -> Result<String> {
            let value = kind.read_text(text).map_err(invalid)?;
            Ok(format!("{column} {sign} {}", self.bound.bind(Some(value), &field.cast)))
        };
        let condition = match (operator, &kind) {
            ("null", _) => match Kind::Boolean.read_text(text).map_err(invalid)?.as_str() {
                "true" => format!("{column} is null"),
                _ => format!("{column} is not null"),
            },
            ("contains", Kind::Array(element)) if element.is_comparable() => compare("@>")?,
            (_, Kind::Array(_) | Kind::Json) => {
                return Err(Problem::invalid(
                    "unknown_filter",
                    parameter,
                    "is no filter: this field takes [null], and an array [contains]",
                ));
            }
            ("eq", _) => compare("=")?,
            ("ne", _) => compare("is distinct from")?,
            ("gt", _) => compare(">")?,
            ("gte", _) => compare(">=")?,
            ("lt", _) => compare("<")?,
            ("lte", _) => compare("<=")?,
            ("in", _) => {
                let items =
                    text.split(',').map(|item| kind.read_text(item)).collect::<Result<_, _>>().map_err(invalid)?;
                format!(
                    "{column} = any ({})",
                    self.bound.bind(Some(array_literal(items)), &format!("{}[]", field.cast))
                )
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
        if text.contains('\0') || text.split_whitespace().count() > MOST_SEARCH_WORDS {
            let fault = format!("must have at most {MOST_SEARCH_WORDS} words, and no NUL character");
            return Err(Problem::invalid("invalid_parameter", "q", fault));
        }
        let columns: String = self.resource.searched().map(|field| format!(", t.{}", field.quoted)).collect();
        for word in text.split_whitespace() {
            let word = self.bound.bind(Some(word.to_owned()), "text");
            self.conditions.push(format!("strpos(lower(concat_ws(' ', ''{columns})), lower({word})) > 0"));
        }
        Ok(())
    }

    /// Each row's JSON, then its sort values as text. One row more than the limit shows that there is a next page.
    pub fn page(&self) -> Query {
        let mut query = self.bound.clone();
        let sort_values: String = self.order.0.iter().map(|(field, _)| format!(", t.{}::text", field.quoted)).collect();
        let rows = self.page_rows(&mut query);
        query.sql = format!(
            "select row_to_json(j.*)::text{sort_values} from ({rows}) as t, {} order by {}",
            self.resource.json_row,
            self.order.sql()
        );
        if self.wants_count {
            // In the same statement, so that the count and the page share a snapshot.
            let nulls = ", null".repeat(self.order.0.len());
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
        let columns: Vec<_> = self
            .resource
            .readable()
            .map(|field| match field.kind {
                Kind::Instant | Kind::LocalDateTime | Kind::Array(_) => {
                    format!("to_json(t.{}) #>> '{{}}'", field.quoted)
                }
                _ => format!("t.{}::text", field.quoted),
            })
            .collect();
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

    /// The rows that pass the filters and `extra`. With grants there are two ways to find them, of which one runs.
    fn rows(&self, extra: Option<String>, ending: &str) -> String {
        let conditions: String =
            self.conditions.iter().chain(&extra).map(|condition| format!(" and {condition}")).collect();
        let branch = |first: &str| {
            format!("select {} from {} as t where {first}{conditions} {ending}", self.columns(), self.resource.relation)
        };
        let Some((grants, column, field)) = self.resource.grants() else { return branch("true") };
        let is_few = format!("(select cardinality(keys) <= {FEW_GRANTS} from held)");
        format!(
            "with held as materialized (select array(select {column} from {grants} limit {}) as keys) ({}) union all ({})",
            FEW_GRANTS + 1,
            branch(&format!("{is_few} and t.{} = any ((select keys from held)::{}[])", field.quoted, field.cast)),
            branch(&format!("not {is_few}")),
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
            let Some(field) = field.filter(|_| fields.len() < MOST_SORT_FIELDS) else {
                let name: String = name.chars().take(100).collect();
                let fault = format!("takes up to {MOST_SORT_FIELDS} fields of this list, and cannot go by `{name}`");
                return Err(Problem::invalid("invalid_parameter", "sort", fault));
            };
            fields.push((field, term.trim().starts_with('-')));
        }
        if fields.iter().all(|(field, _)| field.name != resource.key().name) {
            fields.push((resource.key(), fields.last().is_none_or(|(_, descends)| *descends)));
        }
        Ok(Self(fields))
    }

    /// What a cursor is valid for.
    pub fn scope(&self, resource: &Resource) -> String {
        format!("{} {}", resource.path, self.sql())
    }

    fn sql(&self) -> String {
        let terms: Vec<_> = self
            .0
            .iter()
            .map(|(field, descends)| format!("t.{}{}", field.quoted, if *descends { " desc" } else { "" }))
            .collect();
        terms.join(", ")
    }

    /// The condition for rows after `position`. Nulls sort as larger than any value.
    fn after(&self, position: &Position, query: &mut Query) -> String {
        let columns: Vec<_> = self.0.iter().map(|(field, _)| format!("t.{}", field.quoted)).collect();
        let values: Vec<_> =
            self.0.iter().zip(position).map(|((field, _), value)| query.bind(value.clone(), &field.cast)).collect();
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
