//! The relations between resources, worked out from foreign keys.

use serde::Deserialize;

use super::{Audience, Catalog, Field, Kind, Resource};
use crate::db::camel_case;

/// A foreign key, or a declared reference.
#[derive(Debug, Deserialize)]
pub struct Reference {
    table: String,
    columns: Vec<String>,
    parent: String,
    parent_columns: Vec<String>,
    restricts: bool,
    /// Whether it is a foreign key, whose parent columns are unique.
    is_enforced: bool,
    org_column: Option<String>,
    parent_entity: Option<String>,
}

/// What `fence.expose_label` declares.
#[derive(Debug, Deserialize)]
pub struct LabelFunction {
    relation: String,
    audience: String,
    function: String,
    key_column: String,
}

/// The way from a resource to its parent, or to its children.
#[derive(Debug)]
pub struct Link {
    /// No field has it.
    pub name: String,
    /// Other spellings of it. A field may have one of these.
    aliases: Vec<String>,
    pub is_to_many: bool,
    /// Whether these children keep their parent from being deleted.
    pub restricts: bool,
    /// Whether Postgres is sure to find no more than one parent. A view may repeat its key.
    pub is_unique: bool,
    /// The other resource's place in the catalog.
    target: usize,
    /// Each field here, and the one there that equals it.
    pub columns: Vec<(Field, Field)>,
}

/// A parent's label, for a caller who may not read that record.
#[derive(Debug)]
pub struct Label {
    /// Text, with the name that clients use.
    pub field: Field,
    function: String,
    /// The child's column that it takes, quoted.
    column: String,
}

impl Label {
    /// SQL for the label of the parent of the row `alias`.
    pub fn call(&self, alias: &str) -> String {
        format!("{}({alias}.{})", self.function, self.column)
    }
}

/// A link, with the resource that it leads to.
#[derive(Clone, Copy)]
pub struct Hop<'a> {
    pub link: &'a Link,
    pub to: &'a Resource,
}

impl Hop<'_> {
    /// How many links a name may follow.
    pub const MAX_DEPTH: usize = 3;

    /// SQL for whether the row of the alias `to` is related to that of `from`, and would be served at its own route.
    pub fn condition(&self, from: &str, to: &str) -> String {
        self.condition_with_range(from, to, None)
    }

    /// A column there that leads one of its indexes, quoted.
    pub fn indexed_column(&self) -> Option<&str> {
        let leads = |field: &&Field| self.to.indexes.iter().any(|index| index.first() == Some(&field.column));
        self.link.columns.iter().rev().map(|(_, other)| other).find(leads).map(|field| field.quoted.as_str())
    }

    /// As `condition`, with one column's equality as a range. Postgres drops an order by a column that has one value.
    pub fn condition_with_range(&self, from: &str, to: &str, ranged: Option<&str>) -> String {
        let same = |(own, other): &(Field, Field)| {
            let typed = if own.is_citext() { own } else { other };
            let side = |alias: &str, field: &Field| match format!("{alias}.{}", field.quoted) {
                column if typed.is_citext() => typed.for_equality(&column),
                column => column,
            };
            let (here, there) = (side(from, own), side(to, other));
            if ranged == Some(&other.quoted) {
                format!("{there} between {here} and {here}")
            } else {
                format!("{there} = {here}")
            }
        };
        let mut parts: Vec<_> = self.link.columns.iter().map(same).collect();
        if !self.to.is_gated && !self.to.permissions.read.is_empty() {
            parts.push(self.to.audience.admits(&self.to.permissions.read));
        }
        parts.join(" and ")
    }
}

impl Catalog {
    pub fn hops<'a>(&'a self, from: &'a Resource) -> impl Iterator<Item = Hop<'a>> {
        from.links.iter().map(|link| Hop { link, to: &self.resources[link.target] })
    }

    pub fn hop<'a>(&'a self, from: &'a Resource, name: &str) -> Option<Hop<'a>> {
        let by_alias = || self.hops(from).find(|hop| hop.link.aliases.iter().any(|alias| alias == name));
        self.hops(from).find(|hop| hop.link.name == name).or_else(by_alias)
    }

    pub(super) fn link(&mut self, references: &[Reference], labels: &[LabelFunction]) {
        // Each reference, with the resources that show its columns and those that show its parent's.
        let ends: Vec<_> = references
            .iter()
            .map(|reference| {
                let places = |test: &dyn Fn(&Resource) -> bool| -> Vec<usize> {
                    (0..self.resources.len()).filter(|place| test(&self.resources[*place])).collect()
                };
                let children = places(&|resource| reference.own_fields(resource).is_some());
                (reference, children, places(&|resource| resource.has_rows_of(&reference.parent)))
            })
            .collect();
        for place in 0..self.resources.len() {
            let (mut parents, mut children, mut own_labels) = (Vec::new(), Vec::new(), Vec::<Label>::new());
            for (reference, of_child, of_parent) in &ends {
                if of_child.contains(&place) {
                    parents.extend(self.parent_link(place, reference, of_parent));
                    own_labels.extend(reference.label(&self.resources[place], labels));
                }
                if of_parent.contains(&place) {
                    children.extend(of_child.iter().filter_map(|child| self.child_link(place, reference, *child)));
                }
            }
            let resource = &mut self.resources[place];
            resource.links = with_free_names(resource, parents, children);
            for label in own_labels {
                if !resource.has_name(&label.field.name) {
                    resource.labels.push(label);
                }
            }
        }
    }

    /// Of several routes over the parent's table, the table's own comes first, and then one that takes writes.
    fn parent_link(&self, place: usize, reference: &Reference, candidates: &[usize]) -> Option<Link> {
        let child = &self.resources[place];
        let usable = candidates.iter().filter_map(|target| {
            let parent = &self.resources[*target];
            let columns = reference.pairs(child, parent).filter(|_| is_open_to(parent, &child.audience))?;
            let rank = (parent.relation != reference.parent, parent.base != reference.parent, !parent.offers("update"));
            Some(((rank, parent.path.len()), *target, columns))
        });
        let (_, target, columns) = usable.min_by_key(|(rank, ..)| *rank)?;
        let name = reference.name(child)?;
        let is_unique = reference.is_enforced && self.resources[target].relation == reference.parent;
        Some(Link { name, aliases: Vec::new(), is_to_many: false, restricts: false, is_unique, target, columns })
    }

    /// With the name that the children have for this parent.
    fn child_link(&self, place: usize, reference: &Reference, target: usize) -> Option<(Link, String)> {
        let (parent, child) = (&self.resources[place], &self.resources[target]);
        let pairs = reference.pairs(child, parent).filter(|_| is_open_to(child, &parent.audience))?;
        let segment = child.path.rsplit('/').next()?;
        let link = Link {
            name: camel_case(&segment.replace('-', "_")),
            aliases: vec![segment.to_owned()],
            is_to_many: true,
            is_unique: false,
            restricts: reference.restricts && child.base == reference.table,
            target,
            columns: pairs.into_iter().map(|(own, other)| (other, own)).collect(),
        };
        Some((link, reference.name(child)?))
    }
}

/// Staff and parties have the routes of `member` too.
fn is_open_to(resource: &Resource, audience: &Audience) -> bool {
    resource.can_read()
        && (resource.audience.name == audience.name
            || resource.audience.kind == "member" && matches!(&*audience.kind, "staff" | "party"))
}

/// Children that refer to a record in two ways are `tasksByOwner` and `tasksByReviewer`. A name that is taken gets
/// `Record` or `Records` after it.
fn with_free_names(resource: &Resource, parents: Vec<Link>, children: Vec<(Link, String)>) -> Vec<Link> {
    let ways: Vec<_> = children.iter().map(|(link, by)| (link.name.clone(), by.clone())).collect();
    let children = children.into_iter().map(|(mut link, by)| {
        if ways.iter().any(|(name, other)| *name == link.name && *other != by) {
            (link.name, link.aliases) = (camel_case(&format!("{}_by_{by}", link.name)), Vec::new());
        }
        link
    });
    let mut links: Vec<Link> = Vec::new();
    for mut link in parents.into_iter().chain(children) {
        let is_repeat = |other: &Link| {
            (other.is_to_many == link.is_to_many) && (other.name == link.name || other.aliases.contains(&link.name))
        };
        if links.iter().any(is_repeat) {
            continue;
        }
        let is_taken = |name: &str| resource.has_name(name) || links.iter().any(|other| other.name == name);
        if is_taken(&link.name) {
            let longer = format!("{}Record{}", link.name, if link.is_to_many { "s" } else { "" });
            link.aliases.push(std::mem::replace(&mut link.name, longer));
        }
        if !is_taken(&link.name) {
            links.push(link);
        }
    }
    links
}

impl Reference {
    /// Each pair of columns, and whether it is the org's.
    fn parts(&self) -> impl Iterator<Item = (&String, &String, bool)> {
        let is_org = |column: &String| self.columns.len() > 1 && self.org_column.as_ref() == Some(column);
        self.columns.iter().zip(&self.parent_columns).map(move |(own, other)| (own, other, is_org(own)))
    }

    /// The child's fields that hold it, less the org, each with the parent's column.
    fn own_fields<'a>(&self, child: &'a Resource) -> Option<Vec<(&'a Field, &String)>> {
        let parts = self.parts().filter(|(.., is_org)| !is_org);
        parts.map(|(own, other, _)| Some((child.showing(&self.table, own)?, other))).collect()
    }

    /// A member sees one org, so a view that leaves the org out can still be joined.
    fn pairs(&self, child: &Resource, parent: &Resource) -> Option<Vec<(Field, Field)>> {
        let has_one_org = matches!(&*child.audience.kind, "staff" | "party" | "member" | "sync");
        let pairs = self.parts().filter_map(|(own, other, is_org)| {
            let pair = child.showing(&self.table, own).zip(parent.showing(&self.parent, other));
            let pair = pair.map(|(own, other)| (own.clone(), other.clone()));
            (pair.is_some() || !(is_org && has_one_org)).then_some(pair)
        });
        pairs.collect()
    }

    /// The parent's name: its column without `Id`, or what it is if that column is the child's own `id`.
    fn name(&self, child: &Resource) -> Option<String> {
        let fields = self.own_fields(child)?;
        let (field, _) = fields.iter().find(|(_, other)| *other == "id").or(fields.last())?;
        Some(match field.name.strip_suffix("Id").or(field.name.strip_suffix("ID")) {
            Some(name) if !name.is_empty() => name.to_owned(),
            _ if field.name == "id" || fields.len() > 1 => camel_case(self.parent_entity.as_ref()?),
            _ => field.name.clone(),
        })
    }

    fn label(&self, child: &Resource, functions: &[LabelFunction]) -> Option<Label> {
        let known = functions
            .iter()
            .find(|known| (&known.relation, &known.audience) == (&self.parent, &child.audience.name))?;
        let (field, _) = self.own_fields(child)?.into_iter().find(|(_, other)| **other == known.key_column)?;
        let shown =
            Field::derived(&(self.name(child)? + "Label"), String::new(), Kind::Text { max_length: None }, "text");
        Some(Label { field: shown, function: known.function.clone(), column: field.quoted.clone() })
    }
}

impl Resource {
    pub fn label(&self, name: &str) -> Option<&Label> {
        self.labels.iter().find(|label| label.field.name == name)
    }

    /// The label of the parent that this field refers to.
    pub fn label_of(&self, field: &Field) -> Option<&Label> {
        self.labels.iter().find(|label| label.column == field.quoted)
    }

    /// The field that shows this column of a table.
    fn showing(&self, table: &str, column: &str) -> Option<&Field> {
        let shows = |field: &&Field| {
            self.origins.get(&field.column).is_some_and(|origin| (&*origin.0, &*origin.1) == (table, column))
        };
        self.readable().filter(shows).min_by_key(|field| field.column != column)
    }

    /// Whether each of its records is one row of this table.
    fn has_rows_of(&self, table: &str) -> bool {
        self.key_columns.iter().all(|column| self.origins.get(column).is_some_and(|origin| origin.0 == table))
    }

    /// Whether a record has, or can be given, something of this name.
    fn has_name(&self, name: &str) -> bool {
        self.field(name).is_some() || self.links.iter().any(|link| link.name == name) || self.label(name).is_some()
    }
}
