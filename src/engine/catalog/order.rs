//! The order of a list.

use super::{Field, Resource};
use crate::error::{Problem, Result};

const MAX_SORT_FIELDS: usize = 5;

/// Fields, each with whether it descends. The key comes last, so no two rows tie.
pub struct Order<'a>(pub Vec<(&'a Field, bool)>);

impl<'a> Order<'a> {
    /// Reads a `sort` parameter, or else the resource's default order.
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

    /// Identifies the list and its order, so that a cursor is accepted only for the same ones.
    pub fn scope(&self, resource: &Resource) -> String {
        format!("{} {}", resource.path, self.sql())
    }

    pub fn sql(&self) -> String {
        let terms: Vec<_> =
            self.0.iter().map(|(field, descends)| field.comparable() + if *descends { " desc" } else { "" }).collect();
        terms.join(", ")
    }
}
