//! A list's filters. They are in its address as the API spells them.

use super::Workspace;
use super::inputs::{api_text, raw_text};
use super::words::{is_quantity, is_status};
use crate::engine::RESERVED_PARAMETERS;
use crate::engine::catalog::{Field, Kind, Resource};
use crate::error::Result;
use crate::portal::form::{self, Form};
use crate::portal::page::Link;
use crate::portal::request::{PageRequest, with_query};
use crate::web::readable;

const MAX_SUGGESTIONS: &str = "4";

/// The parameters that choose records.
pub fn chosen<'a>(request: &'a PageRequest) -> impl Iterator<Item = &'a (String, String)> {
    let is_own =
        |name: &str| name.starts_with('_') || name == "notice" || name != "q" && RESERVED_PARAMETERS.contains(&name);
    request.query.iter().filter(move |(name, value)| !is_own(name) && !value.is_empty())
}

/// The same for the API.
pub fn for_api(request: &PageRequest, resource: &Resource) -> Vec<(String, String)> {
    let value = |name: &str, typed: &str| match resource.field(name.split('[').next().unwrap_or_default()) {
        // "Until" a day means until its end.
        Some(field) if matches!(field.kind, Kind::Instant | Kind::LocalDateTime) && typed.len() == 10 => {
            if name.ends_with("[lte]") { format!("{typed}T23:59:59.999999Z") } else { typed.to_owned() }
        }
        Some(field) if !name.ends_with("in]") => api_text(field, typed),
        _ => typed.to_owned(),
    };
    chosen(request).map(|(name, typed)| (name.clone(), value(name, typed))).collect()
}

impl Workspace {
    /// It has the list's columns, and any other field that the address filters by.
    pub(super) async fn filter_form(&self, request: &PageRequest<'_>, resource: &Resource) -> Result<Form> {
        let mut form = request.search_form();
        form.fields.retain(|_| resource.searched().next().is_some());
        let columns = [self.name_fields(resource), self.columns(resource)].concat();
        let is_wanted = |field: &&Field| {
            let is_chosen = chosen(request).any(|(name, _)| name.split('[').next() == Some(&field.name));
            (is_chosen || field.name == "createdAt" || columns.iter().any(|column| column.name == field.name))
                && !RESERVED_PARAMETERS.contains(&&*field.name)
        };
        for field in resource.readable().filter(is_wanted) {
            let inputs = self.filter_inputs(request, resource, field).await?;
            if is_status(field) { &mut form.fields } else { &mut form.more }.extend(inputs);
        }

        let orders =
            columns.iter().filter(|field| field.kind.is_comparable() && self.parent_of(resource, field).is_none());
        let orders = orders.flat_map(|field| {
            let label = self.label(&resource.path, field);
            [
                (field.name.clone(), format!("{label}, ascending")),
                (format!("-{}", field.name), format!("{label}, descending")),
            ]
        });
        let mut orders: Vec<_> = orders.collect();
        let sort = request.parameter("sort");
        if !sort.is_empty() && orders.iter().all(|(value, _)| value != sort) {
            orders.push((sort.to_owned(), "As it is now".to_owned()));
        }
        form.more
            .push(form::Field::select("sort", "Sort by", orders).or_blank("The usual order").value(sort).optional());

        form.is_open = chosen(request).any(|(name, _)| form.more.iter().any(|input| input.name == *name));
        let lacking =
            chosen(request).filter(|(name, _)| form.fields.iter().chain(&form.more).all(|it| it.name != *name));
        let lacking: Vec<_> = lacking.map(|(name, value)| form::Field::hidden(name, value)).collect();
        form.fields.extend(lacking);
        form.cancel = chosen(request).next().map(|_| Link::new("Clear", &request.path));
        Ok(form)
    }

    /// A search looks only at a record's own words. These links filter by the parents whose names it would find.
    pub(super) async fn suggestions(
        &self,
        request: &PageRequest<'_>,
        resource: &Resource,
        columns: &[&Field],
    ) -> Vec<Link> {
        let mut links = Vec::new();
        for field in columns {
            let Some(parents) = self.parent_of(resource, field).map(|(hop, key)| (hop.to, key)) else { continue };
            for (value, name) in self.found_by_search(request, parents).await {
                let target = request.first_page(&[("q", ""), (&field.name, &value)]);
                links.push(Link::new(&format!("{}: {name}", self.label(&resource.path, field)), &target));
            }
        }
        links
    }

    /// The field `value` and the name of a few records that this page's search would find in another list.
    pub async fn found_by_search(
        &self,
        request: &PageRequest<'_>,
        (source, value): (&Resource, &Field),
    ) -> Vec<(String, String)> {
        if request.parameter("q").trim().is_empty() || !self.reads(source) {
            return Vec::new();
        }
        let found =
            request.list(&with_query(&source.path, [("q", request.parameter("q")), ("limit", MAX_SUGGESTIONS)])).await;
        found
            .unwrap_or_default()
            .iter()
            .map(|record| (raw_text(&record[&value.name]), self.name_of(source, record)))
            .collect()
    }

    async fn filter_inputs(
        &self,
        request: &PageRequest<'_>,
        resource: &Resource,
        field: &Field,
    ) -> Result<Vec<form::Field>> {
        let (name, label) = (&field.name, self.label(&resource.path, field));
        let filled = |input: form::Field| {
            let value = request.parameter(&input.name).to_owned();
            input.value(value).optional()
        };
        let range = |kind, words: [&str; 2]| {
            let bound =
                |operator, word| form::Field::of_kind(kind, &format!("{name}[{operator}]"), &format!("{label} {word}"));
            vec![filled(bound("gte", words[0])), filled(bound("lte", words[1]))]
        };
        if let Some((hop, value)) = self.parent_of(resource, field).filter(|(hop, _)| self.reads(hop.to)) {
            return Ok(vec![
                self.pick_filter(request, filled(form::Field::text(name, &label)), (hop.to, value)).await?,
            ]);
        }
        Ok(match &field.kind {
            Kind::Choice(choices) => {
                let choices = choices.iter().map(|choice| (choice, readable::choice(choice)));
                vec![filled(form::Field::select(name, &label, choices).or_blank("Any"))]
            }
            Kind::Boolean => {
                vec![filled(form::Field::select(name, &label, [("true", "Yes"), ("false", "No")]).or_blank("Any"))]
            }
            kind if kind.is_time() => range("date", ["from", "until"]),
            _ if is_quantity(field) => range("text", ["at least", "at most"]),
            _ => Vec::new(),
        })
    }
}
