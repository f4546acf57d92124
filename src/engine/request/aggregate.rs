//! An aggregate's query string, checked against its resource.

use super::filter::Selection;
use super::parameters::{self, Parameters};
use crate::engine::catalog::{Catalog, Field, Kind, Resource, Term};
use crate::error::{Problem, Result};

pub const MAX_GROUPS: usize = 10_000;
const MAX_GROUP_FIELDS: usize = 5;
pub const PERIODS: [&str; 6] = ["year", "quarter", "month", "week", "day", "hour"];

pub struct Aggregate<'a> {
    pub selection: Selection<'a>,
    pub groups: Vec<Group<'a>>,
    /// In the order of `Measure::ALL`.
    pub measures: Vec<(Measure, &'a Field)>,
    pub time_zone: Option<String>,
    /// Places among the groups, the count and the measures, each with whether it descends.
    pub order: Vec<(usize, bool)>,
    /// How many of the first groups are wanted. Without it, too many are an error.
    pub limit: Option<usize>,
}

pub struct Group<'a> {
    pub term: Term<'a>,
    pub period: Option<&'static str>,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Measure {
    Sum,
    Average,
    Least,
    Greatest,
}

impl Measure {
    pub const ALL: [Self; 4] = [Self::Sum, Self::Average, Self::Least, Self::Greatest];

    /// Its parameter, its key in the answer, and its function in SQL.
    pub fn name(self) -> &'static str {
        match self {
            Self::Sum => "sum",
            Self::Average => "avg",
            Self::Least => "min",
            Self::Greatest => "max",
        }
    }

    /// The kind of its result. None if it cannot be taken of this kind.
    pub fn of(self, kind: &Kind) -> Option<Kind> {
        match (self, kind) {
            (Self::Sum, Kind::Integer { .. }) => Some(Kind::Integer { bits: 64 }),
            (Self::Average, Kind::Integer { .. }) => Some(Kind::Decimal { digits: None, is_finite: true }),
            _ if kind.is_number() => Some(kind.without_size()),
            (Self::Least | Self::Greatest, Kind::Text { .. } | Kind::Time) => Some(kind.without_size()),
            (Self::Least | Self::Greatest, _) if kind.is_time() => Some(kind.clone()),
            _ => None,
        }
    }
}

impl<'a> Aggregate<'a> {
    pub fn parse(catalog: &'a Catalog, resource: &'a Resource, pairs: &[(String, String)]) -> Result<Self> {
        let refuse =
            |name: &str, fault: String| Problem::invalid("invalid_parameter", &resource.free_name(name), fault);
        let mut given = Parameters::new(resource, pairs);
        let mut groups = Vec::new();
        for text in given.names("groupBy") {
            groups.push(Group::parse(catalog, resource, text, &groups).map_err(|fault| refuse("groupBy", fault))?);
        }
        let mut measures: Vec<(Measure, &Field)> = Vec::new();
        for measure in Measure::ALL {
            for name in given.names(measure.name()) {
                let Some(field) = resource.field(name).filter(|field| measure.of(&field.kind).is_some()) else {
                    let takes = if measure.of(&Kind::Date).is_some() { "numbers, times and text" } else { "numbers" };
                    return Err(refuse(
                        measure.name(),
                        format!("takes this list's {takes}, and `{name:.100}` is none"),
                    ));
                };
                if !measures.iter().any(|(known, of)| *known == measure && of.name == name) {
                    measures.push((measure, field));
                }
            }
        }
        let time_zone = given.time_zone()?;
        let (limit, sort) = (parameters::limit(given.reserved("limit")?, MAX_GROUPS)?, given.reserved("sort")?);
        let selection = Selection::parse(catalog, resource, given)?;
        let mut aggregate = Self { selection, groups, measures, time_zone, order: Vec::new(), limit };
        for text in sort.into_iter().flat_map(|text| text.split(',')).map(str::trim) {
            let name = text.trim_start_matches(['-', '+']);
            let place = aggregate.names().position(|known| known == name).ok_or_else(|| {
                let known: Vec<_> = aggregate.names().collect();
                Problem::invalid(
                    "invalid_parameter",
                    "sort",
                    format!("takes what the answer has: {}", known.join(", ")),
                )
            })?;
            if aggregate.order.iter().all(|(known, _)| *known != place) {
                aggregate.order.push((place, text.starts_with('-')));
            }
        }
        Ok(aggregate)
    }

    fn names(&self) -> impl Iterator<Item = String> {
        let resource = self.selection.resource;
        let groups = self.groups.iter().map(|group| group.term.field.name.clone());
        let measures =
            self.measures.iter().map(|(measure, of)| format!("{}.{}", resource.free_name(measure.name()), of.name));
        groups.chain([resource.free_name("count")]).chain(measures)
    }

    /// What a row of the result holds: the groups, the count, and the measures. Their columns are numbered.
    pub fn outputs(&self) -> Vec<Field> {
        let groups = self.groups.iter().map(|Group { term, period }| match (&term.field, period) {
            (field, Some(_)) if field.kind == Kind::Instant => {
                (&*field.name, Kind::Text { max_length: None }, "text", false)
            }
            (field, _) => (&*field.name, field.kind.clone(), &*field.cast, field.rules.is_retyped),
        });
        let count = self.selection.resource.free_name("count");
        // A sum of `bigint` may be more than one holds.
        let measures =
            self.measures.iter().filter_map(|(measure, of)| Some((&*of.name, measure.of(&of.kind)?, "", true)));
        let outputs = groups.chain([(&*count, Kind::Integer { bits: 32 }, "", false)]).chain(measures).enumerate();
        let field = |(place, (name, kind, cast, is_retyped)): (usize, (&str, Kind, &str, bool))| {
            let mut field = Field::derived(name, place.to_string(), kind, cast);
            field.rules.is_retyped = is_retyped;
            field
        };
        outputs.map(field).collect()
    }
}

impl<'a> Group<'a> {
    fn parse(catalog: &'a Catalog, resource: &'a Resource, text: &str, earlier: &[Self]) -> Result<Self, String> {
        let split = text.rsplit_once(':').filter(|_| resource.field(text).is_none());
        let (name, period) = split.map_or((text, None), |(name, period)| (name, Some(period)));
        let term = Term::find(catalog, resource, name, earlier.len()).filter(|term| term.field.kind.is_comparable());
        let Some(term) = term.filter(|_| earlier.len() < MAX_GROUP_FIELDS) else {
            return Err(format!("takes up to {MAX_GROUP_FIELDS} fields of this list, and cannot go by `{name:.100}`"));
        };
        if earlier.iter().any(|group| group.term.field.name == name) {
            return Err(format!("has `{name}` twice"));
        }
        let periods = &PERIODS[..PERIODS.len() - usize::from(term.field.kind == Kind::Date)];
        let period = period.map(|period| match periods.iter().find(|known| **known == period) {
            _ if !term.field.kind.is_time() => Err(format!("has a period for `{name}`, which is no date or time")),
            Some(period) => Ok(*period),
            None => Err(format!("takes `{name}` by {}", periods.join(", "))),
        });
        Ok(Self { period: period.transpose()?, term })
    }
}
