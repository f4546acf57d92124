//! A list's query string, checked against its resource.

use super::cursor::{self, Position};
use super::filter::{Comparison, Condition, Selection, Test};
use super::parameters::{self, Parameters};
use super::projection::Projection;
use crate::engine::catalog::{Catalog, Order, Resource};
use crate::error::Result;

pub const MAX_ROWS: usize = 1000;
/// A page of large records ends early.
pub const MAX_PAGE_BYTES: usize = 8 << 20;
pub const RESERVED_PARAMETERS: [&str; 5] = ["limit", "sort", "q", "count", "cursor"];

pub struct List<'a> {
    pub resource: &'a Resource,
    pub selection: Selection<'a>,
    pub projection: Projection<'a>,
    pub order: Order<'a>,
    /// The position that the page starts after.
    pub after: Option<Position>,
    pub limit: usize,
    pub wants_count: bool,
    /// The query string as it was sent, for the link to the next page.
    pub parameters: Vec<(String, String)>,
}

impl<'a> List<'a> {
    pub fn parse(catalog: &'a Catalog, resource: &'a Resource, pairs: Vec<(String, String)>) -> Result<Self> {
        let mut given = Parameters::new(resource, &pairs);
        let limit = parameters::limit(given.reserved("limit")?, MAX_ROWS)?.unwrap_or(resource.page_size);
        let wants_count = parameters::flag("count", given.reserved("count")?)?;
        let (sort, cursor) = (given.reserved("sort")?, given.reserved("cursor")?);
        let projection = Projection::parse(catalog, resource, &mut given)?;
        let selection = Selection::parse(catalog, resource, given)?;
        let order = Order::parse(catalog, resource, sort.or_else(|| order_for_period(&selection)))?;
        let after = cursor.map(|text| cursor::decode(text, &order.scope(resource), order.len())).transpose()?;
        Ok(Self { resource, selection, projection, order, after, limit, wants_count, parameters: pairs })
    }
}

/// "Newest first" usually goes by the key. Within a period it goes by the time, so that one index serves both.
fn order_for_period(Selection { resource, conditions, .. }: &Selection) -> Option<&'static str> {
    use Comparison::{Greater, GreaterOrEqual, Less, LessOrEqual};
    let is_bound = |condition: &Condition| {
        matches!(condition, Condition::Field(field, Test::Compare(Greater | GreaterOrEqual | Less | LessOrEqual, _))
            if field.name == "createdAt" && resource.ordered_by.contains(&field.column))
    };
    (resource.sort.is_none() && conditions.iter().any(is_bound)).then_some("-createdAt")
}
