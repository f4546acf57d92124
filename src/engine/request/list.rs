//! A list's query string, checked against its resource.

use super::cursor::{self, Position};
use crate::engine::catalog::{Field, Kind, Order, Resource};
use crate::error::{Problem, Result};

pub const MAX_ROWS: usize = 1000;
/// A page of large records ends early.
pub const MAX_PAGE_BYTES: usize = 8 << 20;
const MAX_FILTERS: usize = 50;
const MAX_SEARCH_WORDS: usize = 20;
pub const RESERVED_PARAMETERS: [&str; 5] = ["limit", "sort", "q", "count", "cursor"];

pub struct List<'a> {
    pub resource: &'a Resource,
    pub filters: Vec<Filter<'a>>,
    /// Each must be somewhere in the searched fields, in any letter case.
    pub search_words: Vec<String>,
    pub order: Order<'a>,
    /// The position that the page starts after.
    pub after: Option<Position>,
    pub limit: usize,
    pub wants_count: bool,
    /// The query string as it was sent, for the link to the next page.
    pub parameters: Vec<(String, String)>,
}

pub struct Filter<'a> {
    pub field: &'a Field,
    pub test: Test,
}

/// Each value is in the text form that Postgres reads.
pub enum Test {
    IsNull(bool),
    Compare(Comparison, String),
    /// The value is an array.
    In(String),
}

#[derive(Clone, Copy)]
pub enum Comparison {
    Equal,
    NotEqual,
    Greater,
    GreaterOrEqual,
    Less,
    LessOrEqual,
    Contains,
}

impl<'a> List<'a> {
    pub fn parse(resource: &'a Resource, parameters: Vec<(String, String)>) -> Result<Self> {
        let option = |name: &str| match parameters.iter().filter(|(key, _)| key == name).collect::<Vec<_>>()[..] {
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

        let mut filters = Vec::new();
        for (name, value) in parameters.iter().filter(|(name, _)| !RESERVED_PARAMETERS.contains(&name.as_str())) {
            if filters.len() == MAX_FILTERS {
                let detail = format!("A list takes at most {MAX_FILTERS} filters.");
                return Err(Problem::bad_request("too_many_filters", detail));
            }
            filters.push(Filter::parse(resource, name, value)?);
        }
        let order = Order::parse(resource, option("sort")?.or_else(|| order_for_period(resource, &filters)))?;
        let after =
            option("cursor")?.map(|text| cursor::decode(text, &order.scope(resource), order.len())).transpose()?;
        let search_words = search_words(option("q")?.unwrap_or_default())?;
        Ok(Self { resource, filters, search_words, order, after, limit, wants_count, parameters })
    }
}

impl<'a> Filter<'a> {
    fn parse(resource: &'a Resource, parameter: &str, text: &str) -> Result<Self> {
        // A column's own name may end in brackets.
        let is_name = resource.readable().any(|field| field.name == parameter);
        let operation = parameter.strip_suffix(']').and_then(|rest| rest.rsplit_once('['));
        let (name, operator) = operation.filter(|_| !is_name).unwrap_or((parameter, "eq"));
        let Some(field) = resource.readable().find(|field| field.name == name) else {
            return Err(Problem::invalid("unknown_filter", name, "is not a field or a parameter of this list"));
        };
        let kind = field.kind.without_size();
        let compare = |comparison| kind.read_text(text).map(|value| Test::Compare(comparison, value));
        let unknown =
            |advice: &str| Err(Problem::invalid("unknown_filter", parameter, format!("is no filter: {advice}")));
        let test = match (operator, &kind) {
            ("null", _) => Kind::Boolean.read_text(text).map(|value| Test::IsNull(value == "true")),
            ("eq", _) => compare(Comparison::Equal),
            ("ne", _) => compare(Comparison::NotEqual),
            ("contains", Kind::Array(_)) => compare(Comparison::Contains),
            (_, Kind::Array(_) | Kind::Json) => {
                return unknown("this field takes [eq], [ne] and [null], and an array [contains]");
            }
            ("gt", _) => compare(Comparison::Greater),
            ("gte", _) => compare(Comparison::GreaterOrEqual),
            ("lt", _) => compare(Comparison::Less),
            ("lte", _) => compare(Comparison::LessOrEqual),
            ("in", _) => kind.read_list(text).map(Test::In),
            _ => return unknown("use eq, ne, gt, gte, lt, lte, in or null"),
        };
        Ok(Self { field, test: test.map_err(|fault| Problem::invalid("invalid_value", name, fault))? })
    }
}

/// "Newest first" usually goes by the key. Within a period it goes by the time, so that one index serves both.
fn order_for_period(resource: &Resource, filters: &[Filter]) -> Option<&'static str> {
    use Comparison::{Greater, GreaterOrEqual, Less, LessOrEqual};
    let is_bound = |Filter { field, test }: &Filter| {
        field.name == "createdAt"
            && resource.ordered_by.contains(&field.column)
            && matches!(test, Test::Compare(Greater | GreaterOrEqual | Less | LessOrEqual, _))
    };
    (resource.sort.is_none() && filters.iter().any(is_bound)).then_some("-createdAt")
}

fn search_words(text: &str) -> Result<Vec<String>> {
    if text.contains('\0') || text.split_whitespace().count() > MAX_SEARCH_WORDS {
        let fault = format!("must have at most {MAX_SEARCH_WORDS} words, and no NUL character");
        return Err(Problem::invalid("invalid_parameter", "q", fault));
    }
    Ok(text.split_whitespace().map(str::to_owned).collect())
}
