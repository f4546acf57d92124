//! What each record of an answer holds: `fields`, `expand` and `allowed`.

use std::borrow::Cow;

use super::parameters::Parameters;
use crate::engine::catalog::{Catalog, Field, Hop, Label, Order, Resource, Shape};
use crate::error::{Problem, Result};

pub const MAX_EXPANSIONS: usize = 20;
/// For each record and relation. Large children end earlier.
pub const MAX_CHILDREN: usize = 100;
pub const MAX_CHILDREN_BYTES: usize = 1 << 20;

pub struct Projection<'a> {
    pub resource: &'a Resource,
    /// None for all of them.
    chosen: Option<Vec<&'a Field>>,
    pub shape: Cow<'a, Shape>,
    pub labels: Vec<&'a Label>,
    pub expansions: Vec<Expansion<'a>>,
    pub shows_allowed: bool,
}

pub struct Expansion<'a> {
    /// As the client spelled it.
    pub name: String,
    pub hop: Hop<'a>,
    /// That of the children's own list.
    pub order: Order<'a>,
    pub projection: Projection<'a>,
}

impl<'a> Projection<'a> {
    fn whole(resource: &'a Resource, shows_allowed: bool) -> Self {
        let shape = Cow::Borrowed(&resource.shape);
        Self { resource, chosen: None, shape, labels: Vec::new(), expansions: Vec::new(), shows_allowed }
    }

    pub fn parse(catalog: &'a Catalog, resource: &'a Resource, parameters: &mut Parameters) -> Result<Self> {
        let mut projection = Self::whole(resource, parameters.flag("allowed")?);
        for (parameter, chooses) in [("expand", false), ("fields", true)] {
            for name in parameters.names(parameter) {
                let refuse =
                    |fault: String| Problem::invalid("invalid_parameter", &resource.free_name(parameter), fault);
                projection.add(catalog, name, chooses, 0).map_err(refuse)?;
                if projection.count() > MAX_EXPANSIONS {
                    return Err(refuse(format!("takes at most {MAX_EXPANSIONS} relations")));
                }
            }
        }
        projection.finish();
        Ok(projection)
    }

    /// Whether it is the record as a write would answer with it.
    pub fn is_whole(&self) -> bool {
        self.chosen.is_none() && self.is_flat()
    }

    /// Whether it has nothing but the record's own fields.
    pub fn is_flat(&self) -> bool {
        self.labels.is_empty() && self.expansions.is_empty() && !self.shows_allowed
    }

    /// An expansion that is spelled as a field takes its place.
    pub fn fields(&self) -> Vec<&'a Field> {
        let mut fields = self.chosen.clone().unwrap_or_else(|| self.resource.readable().collect());
        fields.retain(|field| self.expansions.iter().all(|expansion| expansion.name != field.name));
        fields
    }

    /// Adds a name from `fields` if `chooses`, or else from `expand`.
    fn add(&mut self, catalog: &'a Catalog, name: &str, chooses: bool, depth: usize) -> Result<(), String> {
        let resource = self.resource;
        let (first, rest) = name.split_once('.').map_or((name, None), |(first, rest)| (first, Some(rest)));
        if chooses {
            let chosen = self.chosen.get_or_insert_default();
            if let Some(field) = resource.field(name) {
                chosen.extend(chosen.iter().all(|known| known.name != name).then_some(field));
                return Ok(());
            }
        }
        if let Some(label) = resource.label(name) {
            self.labels.extend(self.labels.iter().all(|known| known.field.name != name).then_some(label));
            return Ok(());
        }
        let Some(hop) = catalog.hop(resource, first) else {
            let relations = catalog.hops(resource).map(|hop| &*hop.link.name);
            let known: Vec<_> = relations.chain(resource.labels.iter().map(|label| &*label.field.name)).collect();
            return Err(match (chooses && rest.is_none(), &known[..]) {
                _ if resource.field(first).is_some() && chooses => format!("takes `{first}` only as a whole"),
                (true, _) => format!("names `{first:.100}`, which is no field of {}", resource.path),
                (_, []) => format!("names `{first:.100}`, and {} has no relations", resource.path),
                _ => format!("names `{first:.100}`, and the relations of {} are {}", resource.path, known.join(", ")),
            });
        };
        if depth == Hop::MAX_DEPTH {
            return Err(format!("follows at most {} relations in one name", Hop::MAX_DEPTH));
        }
        let place = self.expansions.iter().position(|known| known.name == first).unwrap_or(self.expansions.len());
        if place == self.expansions.len() {
            let order = Order::parse(catalog, hop.to, None).expect("checked when the catalog was read");
            let projection = Self::whole(hop.to, self.shows_allowed);
            self.expansions.push(Expansion { name: first.to_owned(), hop, order, projection });
        }
        rest.map_or(Ok(()), |rest| self.expansions[place].projection.add(catalog, rest, chooses, depth + 1))
    }

    fn count(&self) -> usize {
        self.expansions.iter().map(|expansion| 1 + expansion.projection.count()).sum()
    }

    fn finish(&mut self) {
        self.expansions.iter_mut().for_each(|expansion| expansion.projection.finish());
        if self.chosen.is_some() || self.expansions.iter().any(|own| self.resource.field(&own.name).is_some()) {
            self.shape = Cow::Owned(Shape::of(self.fields().into_iter()));
        }
    }
}
