//! Functions that act on no one record, such as a module's settings, and those that only read.

use poem::http::Method;
use serde_json::Value;

use super::action::{Inputs, inputs_of, result_of};
use super::words::{is_quantity, value_cell};
use super::{CORE, Workspace};
use crate::engine::catalog::{Field, Function, Kind, Resource};
use crate::error::Result;
use crate::portal::page::{Link, Outcome, Page, Section, items};
use crate::portal::request::PageRequest;
use crate::portal::table::{Heading, Row, Table};
use crate::web::readable;

const MAX_ROWS: usize = 1000;

impl Workspace {
    /// Whether a screen can call it. One that reads must need no argument.
    fn is_usable(&self, function: &Function) -> bool {
        let needs_nothing = || function.split_arguments().1.iter().all(|argument| argument.rules.has_default);
        function.module != CORE
            && !function.issues_credential
            && self.admits(&function.audience, &function.permissions)
            && (function.method != "GET" || needs_nothing())
    }

    pub(super) fn tools(&self) -> impl Iterator<Item = &Function> {
        let is_alone =
            |function: &&Function| !function.path.contains("{id}") && self.catalog.resource(&function.path).is_none();
        self.catalog.functions.iter().filter(is_alone).filter(|function| self.is_usable(function))
    }

    /// The resource whose list has a button for it.
    pub(super) fn owner_of(&self, function: &Function) -> Option<&Resource> {
        self.catalog.resource(function.path.rsplit_once('/')?.0)
    }

    pub(super) async fn tool_page(&self, request: &mut PageRequest<'_>, path: &str) -> Result<Outcome> {
        let (readers, writers): (Vec<_>, Vec<_>) =
            self.tools().filter(|function| function.path == path).partition(|function| function.method == "GET");
        let owner = writers.iter().chain(&readers).find_map(|function| self.owner_of(function));
        let back = owner.map(|resource| Link::new(&self.title(&resource.path), &self.address(&resource.path)));
        let page =
            |lead: String, sections| Page { back: back.clone(), ..Page::new(self.title(path), lead, sections) }.into();
        let current = if readers.is_empty() { None } else { Some(request.read(path).await?) };
        let Some(action) = writers.first().and_then(|function| self.action(None, function.method.parse().ok()?, path))
        else {
            let (function, answer) = readers.first().zip(current).ok_or_else(crate::portal::not_found)?;
            let section = self
                .reading(function, &answer.json)
                .unwrap_or_else(|| Section::default().text("There is nothing to show."));
            return Ok(page(self.description(path, function.comment.as_deref()), vec![section]));
        };

        let current = current.filter(|_| action.method == Method::PUT);
        let present = current.map_or_else(Inputs::new, |answer| inputs_of(&action, &answer.bytes));
        if action.is_asked(request) {
            if !present.is_empty() && action.edited(request).is_empty() {
                return Ok(request.done(request.path.clone(), "You changed nothing, so nothing was saved."));
            }
            action.catch_up(request, &present);
            let answer = match action.check_conflicts(request, &present) {
                Ok(()) => action.run(request, "", "").await,
                Err(conflict) => Err(conflict),
            };
            match request.keep(answer) {
                Some(answer) if action.gives_result && readers.is_empty() => {
                    return Ok(page(String::new(), vec![result_of(&answer.json)]));
                }
                Some(answer) => {
                    let target = self.made_by(&answer).unwrap_or_else(|| request.path.clone());
                    let notice = if present.is_empty() {
                        format!("{}: done.", action.label)
                    } else {
                        "Your change is saved.".to_owned()
                    };
                    return Ok(request.done(target, &notice));
                }
                None => {}
            }
        }
        let form = self.form_of(request, &action, &Value::Null, &present, "").await?;
        Ok(page(action.description.clone(), vec![Section::new("", None, vec![form])]))
    }

    /// What each function that reads about this record gives.
    pub(super) async fn readings(&self, request: &PageRequest<'_>, resource: &Resource, id: &str) -> Vec<Section> {
        let start = format!("{}/{{id}}/", resource.path);
        let is_own = |function: &&Function| function.method == "GET" && function.path.starts_with(&start);
        let mut sections = Vec::new();
        for function in self.catalog.functions.iter().filter(is_own).filter(|function| self.is_usable(function)) {
            let answer = request.peek(&function.path.replace("{id}", id)).await;
            let section = answer.ok().and_then(|answer| self.reading(function, &answer.json));
            sections.extend(section.map(|section| Section { title: self.title(&function.path), ..section }));
        }
        sections
    }

    /// None if it has nothing to say.
    fn reading(&self, function: &Function, answer: &Value) -> Option<Section> {
        let rows = if function.returns_set { items(answer) } else { std::slice::from_ref(answer) };
        if function.outputs.is_empty() {
            let text = readable::cell("", answer);
            return (!text.is_empty()).then(|| Section::default().text(text));
        }
        let is_shown = |field: &&Field| field.kind != Kind::Uuid && rows.iter().any(|row| !row[&field.name].is_null());
        let fields: Vec<_> = function.outputs.iter().filter(is_shown).collect();
        fields.first()?;
        let label = |field: &Field| self.label(&function.path, field);
        if !function.returns_set {
            return Some(
                Section::default().facts(fields.iter().map(|it| (label(it), value_cell(it, &answer[&it.name])))),
            );
        }
        let headings =
            fields.iter().map(|it| Heading { label: label(it), is_number: is_quantity(it), ..Heading::default() });
        let table = Table { headings: headings.collect(), ..Table::default() };
        let cells = |row: &Value| Row::new(fields.iter().map(|field| value_cell(field, &row[&field.name])));
        let note = if rows.len() > MAX_ROWS { "These are the first 1,000 rows." } else { "" };
        Some(Section::new("", table.with(rows.iter().take(MAX_ROWS).map(cells)), Vec::new()).text(note))
    }
}
