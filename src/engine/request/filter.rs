//! Which rows a list or an aggregate is about: its filters and its search.

use std::collections::BTreeMap;

use super::parameters::Parameters;
use crate::engine::catalog::{Catalog, Field, Hop, Kind, Label, Resource};
use crate::error::{Problem, Result};

const MAX_FILTERS: usize = 50;
/// Each is a join or a subquery.
const MAX_RELATIONS: usize = 10;
const MAX_JSON_KEYS: usize = 10;
const MAX_SEARCH_WORDS: usize = 20;

pub struct Selection<'a> {
    pub resource: &'a Resource,
    /// Each must hold.
    pub conditions: Vec<Condition<'a>>,
    /// Each must be somewhere in the searched fields, in any letter case.
    pub search_words: Vec<String>,
}

pub enum Condition<'a> {
    Field(&'a Field, Test),
    Label(&'a Label, Test),
    /// On the value at these keys within a JSON field. The test's value is text, or an array of text.
    Json(&'a Field, Vec<String>, Test),
    /// One related record meets all of these.
    Related(Hop<'a>, Vec<Condition<'a>>),
    /// No related record is in sight.
    Unrelated(Hop<'a>),
    /// All the conditions of one alternative hold.
    AnyOf(Vec<Vec<Condition<'a>>>),
}

/// Each value is in the text form that Postgres reads.
pub enum Test {
    IsNull(bool),
    Compare(Comparison, String),
    StartsWith(String),
    /// The value is an array.
    In(String),
    NotIn(String),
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

impl<'a> Selection<'a> {
    /// Takes `q`, and reads all that is left as filters.
    pub fn parse(catalog: &'a Catalog, resource: &'a Resource, mut parameters: Parameters) -> Result<Self> {
        let search_words = search_words(parameters.reserved("q")?.unwrap_or_default())?;
        let too_many = |detail: String| Err(Problem::bad_request("too_many_filters", detail));
        if parameters.rest.len() > MAX_FILTERS {
            return too_many(format!("A list takes at most {MAX_FILTERS} filters."));
        }
        let (mut conditions, mut alternatives) = (Vec::new(), BTreeMap::<u32, Vec<Condition>>::new());
        let object = resource.free_name("filters");
        // Some clients write OpenAPI's object of filters as `filters[name]`, and an empty one as JSON.
        for (parameter, text) in parameters.rest.into_iter().filter(|(name, text)| !(*name == object && text == "{}")) {
            let within = parameter.strip_prefix(&object).and_then(|rest| rest.strip_prefix('[')?.strip_suffix(']'));
            let parameter = within.unwrap_or(parameter);
            let filter = |name| Filter { catalog, name, text };
            match alternative(parameter).filter(|_| resource.field(parameter).is_none()) {
                Some((number, name)) => {
                    filter(&name).add(resource, &name, 0, alternatives.entry(number).or_default())?
                }
                None => filter(parameter).add(resource, parameter, 0, &mut conditions)?,
            }
        }
        if !alternatives.is_empty() {
            conditions.push(Condition::AnyOf(alternatives.into_values().collect()));
        }
        if relations_in(&conditions) > MAX_RELATIONS {
            return too_many(format!("A list's filters reach at most {MAX_RELATIONS} relations."));
        }
        Ok(Self { resource, conditions, search_words })
    }
}

/// `or[1][price][gt]` gives 1 and `price[gt]`.
fn alternative(parameter: &str) -> Option<(u32, String)> {
    let (number, rest) = parameter.strip_prefix("or[")?.split_once("][")?;
    let (name, operator) = rest.split_once(']')?;
    Some((number.parse().ok()?, format!("{name}{operator}")))
}

fn relations_in(conditions: &[Condition]) -> usize {
    let count = |condition: &Condition| match condition {
        Condition::Field(..) | Condition::Json(..) => 0,
        Condition::Label(..) | Condition::Unrelated(_) => 1,
        Condition::Related(_, within) => 1 + relations_in(within),
        Condition::AnyOf(alternatives) => alternatives.iter().map(|all| relations_in(all)).sum(),
    };
    conditions.iter().map(count).sum()
}

/// One pair of a query string.
struct Filter<'a, 'p> {
    catalog: &'a Catalog,
    name: &'p str,
    text: &'p str,
}

impl<'a> Filter<'a, '_> {
    /// `rest` is what is left of the name after `depth` relations.
    fn add(&self, resource: &'a Resource, rest: &str, depth: usize, conditions: &mut Vec<Condition<'a>>) -> Result<()> {
        // A column's own name may end in brackets, or have a dot.
        let operation = rest.strip_suffix(']').and_then(|rest| rest.rsplit_once('['));
        let (path, operator) = operation.filter(|_| resource.field(rest).is_none()).unwrap_or((rest, "eq"));
        let without_operator = &self.name[..self.name.len() - (rest.len() - path.len())];
        let test = |kind: &Kind| self.test(kind, operator, without_operator);
        if let Some(field) = resource.field(path) {
            conditions.push(Condition::Field(field, test(&field.kind.without_size())?));
            return Ok(());
        } else if let Some(label) = resource.label(path) {
            conditions.push(Condition::Label(label, test(&label.field.kind)?));
            return Ok(());
        }
        let (first, after) = path.split_once('.').map_or((path, None), |(first, after)| (first, Some(after)));
        // A JSON field with the name of children is an array of them, and so has no keys.
        let has_keys = |field: &&Field| {
            field.kind == Kind::Json && self.catalog.hop(resource, first).is_none_or(|hop| !hop.link.is_to_many)
        };
        if let Some((field, keys)) = resource.field(first).filter(has_keys).zip(after) {
            let keys: Vec<_> = keys.split('.').map(str::to_owned).collect();
            if keys.len() > MAX_JSON_KEYS || path.contains('\0') {
                return Err(self.unknown(&format!("use at most {MAX_JSON_KEYS} keys, with no NUL character")));
            }
            conditions.push(Condition::Json(field, keys, test(&Kind::Text { max_length: None })?));
            return Ok(());
        }
        let Some(hop) = self.catalog.hop(resource, first) else {
            return Err(Problem::invalid(
                "unknown_filter",
                without_operator,
                "is not a field or a parameter of this list",
            ));
        };
        if depth == Hop::MAX_DEPTH {
            return Err(self.unknown(&format!("a filter follows at most {} relations", Hop::MAX_DEPTH)));
        } else if after.is_none() {
            let advice = || self.unknown(&format!("name one of its fields, as in {first}.id, or use [null]"));
            let is_null =
                matches!((operator == "null").then(|| test(&Kind::Boolean)).ok_or_else(advice)??, Test::IsNull(true));
            conditions.push(if is_null { Condition::Unrelated(hop) } else { Condition::Related(hop, Vec::new()) });
            return Ok(());
        }
        let rest = &rest[first.len() + 1..];
        for condition in conditions.iter_mut() {
            if let Condition::Related(known, within) = condition
                && std::ptr::eq(known.link, hop.link)
                && !within.is_empty()
            {
                return self.add(hop.to, rest, depth + 1, within);
            }
        }
        let mut within = Vec::new();
        self.add(hop.to, rest, depth + 1, &mut within)?;
        conditions.push(Condition::Related(hop, within));
        Ok(())
    }

    fn test(&self, kind: &Kind, operator: &str, field: &str) -> Result<Test> {
        let text = self.text;
        let compare = |comparison| kind.read_text(text).map(|value| Test::Compare(comparison, value));
        let test = match (operator, kind) {
            ("null", _) => Kind::Boolean.read_text(text).map(|value| Test::IsNull(value == "true")),
            ("eq", _) => compare(Comparison::Equal),
            ("ne", _) => compare(Comparison::NotEqual),
            ("contains", Kind::Array(_)) => compare(Comparison::Contains),
            (_, Kind::Array(_) | Kind::Json) => {
                return Err(self.unknown("this field takes [eq], [ne] and [null], and an array [contains]"));
            }
            ("gt", _) => compare(Comparison::Greater),
            ("gte", _) => compare(Comparison::GreaterOrEqual),
            ("lt", _) => compare(Comparison::Less),
            ("lte", _) => compare(Comparison::LessOrEqual),
            ("in", _) => kind.read_list(text).map(Test::In),
            ("notIn", _) => kind.read_list(text).map(Test::NotIn),
            ("startsWith", Kind::Text { .. } | Kind::Choice(_)) => Kind::Opaque.read_text(text).map(Test::StartsWith),
            _ => return Err(self.unknown("use eq, ne, gt, gte, lt, lte, in, notIn or null, or for text startsWith")),
        };
        test.map_err(|fault| Problem::invalid("invalid_value", field, fault))
    }

    fn unknown(&self, advice: &str) -> Problem {
        Problem::invalid("unknown_filter", self.name, format!("is no filter: {advice}"))
    }
}

fn search_words(text: &str) -> Result<Vec<String>> {
    if text.contains('\0') || text.split_whitespace().count() > MAX_SEARCH_WORDS {
        let fault = format!("must have at most {MAX_SEARCH_WORDS} words, and no NUL character");
        return Err(Problem::invalid("invalid_parameter", "q", fault));
    }
    Ok(text.split_whitespace().map(str::to_owned).collect())
}
