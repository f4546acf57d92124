//! The start of the workspace: a card for each of the member's first lists.

use poem::http::Method;

use super::words::{is_quantity, is_status, value_cell};
use super::{Entry, Workspace};
use crate::engine::catalog::Resource;
use crate::portal::page::{Link, Section, items};
use crate::portal::request::{PageRequest, with_query};
use crate::portal::table::{Cell, Row, Table};

/// Each takes a query, and the menu has the rest.
const MAX_CARDS: usize = 9;
const ROWS: &str = "4";

impl Workspace {
    pub async fn cards(&self, request: &PageRequest<'_>) -> Vec<Section> {
        let mut cards = Vec::new();
        // A module that gives some lists a place in the menu has said which matter.
        let entries = self.entries();
        let has_place = |entry: &Entry| entry.position != i32::MAX;
        let matters = |own: &&Entry| {
            has_place(own) || !entries.iter().any(|other| other.module == own.module && has_place(other))
        };
        let mut resources: Vec<_> =
            entries.iter().filter(matters).filter_map(|entry| self.catalog.resource(entry.path)).collect();
        // What every org shares comes last.
        resources.sort_by_key(|resource| resource.audience.kind == "member");
        for resource in resources.into_iter().take(MAX_CARDS) {
            cards.push(self.card(request, resource).await);
        }
        if cards.is_empty() && self.permissions.is_some() {
            let text = "Your roles open no records yet. An administrator of this org can give you more.";
            cards.push(Section::new("Nothing to work on", None, Vec::new()).text(text));
        }
        cards
    }

    async fn card(&self, request: &PageRequest<'_>, resource: &Resource) -> Section {
        let (address, sort) =
            (self.address(&resource.path), self.catalog.screen(&resource.path).sort.unwrap_or_default());
        let answer = request.peek(&with_query(&resource.path, [("limit", ROWS), ("sort", &sort)])).await;
        let status = resource.readable().find(|field| is_status(field) && !field.rules.is_key);
        let status = status.or_else(|| resource.readable().find(|field| field.name == "count" && is_quantity(field)));
        let rows = answer.iter().flat_map(|answer| items(&answer.json)).map(|record| {
            let name = Cell::from(self.name_of(resource, record)).leading_to(self.address_of(resource, record));
            Row::new([name].into_iter().chain(status.map(|field| value_cell(field, &record[&field.name]))))
        });
        let table = Table { is_plain: true, ..Table::new(&["Name", "Status"][..1 + usize::from(status.is_some())]) };
        let table =
            table.or_else(if answer.is_ok() { "There is nothing here yet." } else { "It cannot be read just now." });
        let create = self.action(Some(resource), Method::POST, &resource.path);
        let create = create.map(|create| Link::new(&create.label, &with_query(&address, [("_do", "create")])));
        let card = Section::new(&self.title(&resource.path), table.with(rows), Vec::new());
        Section { title_target: Some(address), ..card.buttons(Vec::from_iter(create)) }
    }
}
