//! The order of a list.

use std::borrow::Cow;

use super::{Catalog, Field, Hop, Label, Resource};
use crate::error::{Problem, Result};

const MAX_SORT_FIELDS: usize = 5;

/// A field of a resource, or of one of its parents.
pub struct Term<'a> {
    /// For a parent's field or a label, it stands for a column that the query adds.
    pub field: Cow<'a, Field>,
    /// The way to that parent, and what is taken of it.
    pub through: Option<(Vec<Hop<'a>>, Source<'a>)>,
}

pub enum Source<'a> {
    Field(&'a Field),
    Label(&'a Label),
}

impl<'a> Term<'a> {
    /// Reads `price` or `order.customer.name`. `number` tells its column from those of other terms.
    pub fn find(catalog: &'a Catalog, resource: &'a Resource, name: &str, number: usize) -> Option<Self> {
        let (mut hops, mut at, mut rest) = (Vec::new(), resource, name);
        let (own, source) = loop {
            if let Some(field) = at.field(rest) {
                break (field, Source::Field(field));
            } else if let Some(label) = at.label(rest) {
                break (&label.field, Source::Label(label));
            }
            let (first, after) = rest.split_once('.').filter(|_| hops.len() < Hop::MAX_DEPTH)?;
            let hop = catalog.hop(at, first).filter(|hop| !hop.link.is_to_many)?;
            hops.push(hop);
            (at, rest) = (hop.to, after);
        };
        if hops.is_empty() && matches!(source, Source::Field(_)) {
            return Some(Self { field: Cow::Borrowed(own), through: None });
        }
        let mut field = Field::derived(name, format!("related {number}"), own.kind.clone(), &own.cast);
        field.rules.is_retyped = own.rules.is_retyped;
        Some(Self { field: Cow::Owned(field), through: Some((hops, source)) })
    }
}

/// Terms, each with whether it descends. The key comes last, so no two rows tie.
pub struct Order<'a>(pub Vec<(Term<'a>, bool)>);

impl<'a> Order<'a> {
    /// Reads a `sort` parameter, or else the resource's default order.
    pub fn parse(catalog: &'a Catalog, resource: &'a Resource, asked: Option<&str>) -> Result<Self> {
        let mut terms: Vec<(Term, bool)> = Vec::new();
        for text in asked.or(resource.sort.as_deref()).into_iter().flat_map(|text| text.split(',')) {
            let name = text.trim().trim_start_matches(['-', '+']);
            let term = Term::find(catalog, resource, name, terms.len());
            let is_usable =
                |term: &Term| term.field.kind.is_comparable() && (asked.is_some() || term.through.is_none());
            let Some(term) = term.filter(|term| is_usable(term) && terms.len() < MAX_SORT_FIELDS) else {
                let name: String = name.chars().take(100).collect();
                let fault = format!("takes up to {MAX_SORT_FIELDS} fields of this list, and cannot go by `{name}`");
                return Err(Problem::invalid("invalid_parameter", "sort", fault));
            };
            terms.push((term, text.trim().starts_with('-')));
        }
        for part in resource.key() {
            if terms.iter().all(|(term, _)| term.field.name != part.name) {
                let descends = terms.last().is_none_or(|(_, descends)| *descends);
                terms.push((Term { field: Cow::Borrowed(part), through: None }, descends));
            }
        }
        Ok(Self(terms))
    }

    pub fn len(&self) -> usize {
        self.0.len()
    }

    pub fn fields(&self) -> impl DoubleEndedIterator<Item = (&Field, bool)> + ExactSizeIterator {
        self.0.iter().map(|(term, descends)| (&*term.field, *descends))
    }

    pub fn first(&self) -> &Field {
        &self.0[0].0.field
    }

    /// Identifies the list and its order, so that a cursor is accepted only for the same ones.
    pub fn scope(&self, resource: &Resource) -> String {
        let related = self.0.iter().filter(|(term, _)| term.through.is_some());
        related.fold(format!("{} {}", resource.path, self.sql()), |scope, (term, _)| scope + " " + &term.field.name)
    }

    /// The opposite order, as the `sort` parameter spells it. Any terms beyond its limit are parts of the key.
    pub fn reversed(&self) -> String {
        let terms = self.fields().take(MAX_SORT_FIELDS);
        let terms = terms.map(|(field, descends)| format!("{}{}", if descends { "" } else { "-" }, field.name));
        terms.collect::<Vec<_>>().join(",")
    }

    pub fn sql(&self) -> String {
        let terms: Vec<_> =
            self.fields().map(|(field, descends)| field.comparable() + if descends { " desc" } else { "" }).collect();
        terms.join(", ")
    }
}
