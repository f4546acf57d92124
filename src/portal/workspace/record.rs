//! One record: its fields, its related records and files, its history, and what can be done with it now.

use std::collections::HashMap;

use poem::http::{Method, StatusCode};
use serde_json::Value;
use serde_json::value::RawValue;

use super::action::{Action, Inputs, inputs_of, result_of};
use super::inputs::raw_text;
use super::words::{is_status, noun, value_cell};
use super::{CORE, Workspace};
use crate::api::Answer;
use crate::engine::catalog::{Field, Hop, Kind, Purpose, Resource};
use crate::error::{Problem, Result};
use crate::portal::form;
use crate::portal::history;
use crate::portal::page::{Link, Outcome, Page, Section, allows, items};
use crate::portal::request::{PageRequest, with_query};
use crate::portal::table::{Row, Table};

const RELATED_ROWS: &str = "10";
/// Each takes a query. Any further relation is a link.
const MAX_RELATED_LISTS: usize = 12;
const HISTORY_ROWS: &str = "10";

/// A record as it was read for its screen.
struct Shown<'a> {
    resource: &'a Resource,
    /// As the API's path has it.
    id: &'a str,
    answer: Answer,
    /// Its screen, with no form open.
    address: String,
}

impl Workspace {
    pub(super) async fn record_page(
        &self,
        request: &mut PageRequest<'_>,
        resource: &Resource,
        id: &str,
    ) -> Result<Outcome> {
        let (route, asked) = (format!("{}/{id}", resource.path), request.parameter("_do").to_owned());
        if asked == "download" {
            return self.pass_on(request, &format!("{route}/download"), "*/*").await;
        }
        let fields: Vec<_> = resource.readable().filter(|field| self.is_telling(resource, field)).collect();
        let query = [("_allowed", "true"), ("_expand", &self.expansion(resource, &fields))];
        let answer = match request.read(&with_query(&route, query)).await {
            Err(problem) if request.is_post() => {
                let mut page = Page::problem(&problem, self.way_back(request, resource));
                page.sections.extend(typed_in_vain(request));
                return Ok(page.into());
            }
            answer => answer?,
        };
        let shown = Shown { resource, id, answer, address: request.here(&[("_do", "")]) };
        let record = &shown.answer.json;
        let actions = self.actions_on(resource, record);

        let mut sections = Vec::new();
        let open = actions.iter().find(|action| action.name == asked);
        if let Some(action) = open {
            match self.act(request, &shown, action).await? {
                Ok(outcome) => return Ok(outcome),
                Err(section) => sections.push(section),
            }
        } else if !asked.is_empty() {
            let detail = format!("That cannot be done to this {} now. It is shown below as it stands.", noun(resource));
            request.keep::<()>(Err(Problem::new(StatusCode::CONFLICT, "wrong_state", detail)));
            sections.extend(typed_in_vain(request));
        }

        let mut buttons = Vec::new();
        if open.is_none_or(|action| !action.is_update()) {
            let cells = fields
                .iter()
                .filter(|field| !is_status(field))
                .map(|field| (field, self.cell(resource, field, record)));
            let cells = cells.filter(|(_, cell)| !cell.text.is_empty() || !cell.note.is_empty());
            let raw: HashMap<String, &RawValue> = serde_json::from_slice(&shown.answer.bytes).unwrap_or_default();
            let facts = cells.map(|(field, cell)| {
                let exact = raw
                    .get(&field.name)
                    .map(|raw| raw.get())
                    .filter(|json| field.kind == Kind::Json && would_be_rounded(json));
                (self.label(&resource.path, field), exact.map_or(cell, Into::into))
            });
            sections.push(Section::new("Details", None, Vec::new()).facts(facts));
        }
        if open.is_none() {
            let to = |action: &str| with_query(&shown.address, [("_do", action)]);
            buttons.extend(resource.chunks.as_ref().map(|_| Link::new("Download", &to("download")).primary(true)));
            buttons.extend(actions.iter().map(|action| Link::new(&action.label, &to(&action.name))));
            sections.extend(self.related(request, &shown).await?);
            sections.extend(self.readings(request, resource, id).await);
            sections.extend(self.history(request, &shown).await?);
        }
        let status = fields.iter().find(|field| is_status(field)).and_then(|field| record[&field.name].as_str());
        let page = Page::new(self.name_of(resource, record), "", sections).buttons(buttons);
        Ok(status.into_iter().fold(page, Page::status).under(self.way_back(request, resource)).into())
    }

    /// The module's own steps come first, and the deletion last.
    fn actions_on<'a>(&'a self, resource: &'a Resource, record: &Value) -> Vec<Action<'a>> {
        let one = format!("{}/{{id}}", resource.path);
        let offers = resource.offers.iter().filter(|offer| allows(record, &offer.name));
        let action = |name: &str| {
            let (methods, path) = match name {
                "update" => (vec![Method::PATCH, Method::PUT], one.clone()),
                "delete" => (vec![Method::DELETE], one.clone()),
                _ => (vec![Method::POST, Method::PUT, Method::PATCH, Method::DELETE], format!("{one}/{name}")),
            };
            methods.into_iter().find_map(|method| self.action(Some(resource), method, &path))
        };
        let mut actions: Vec<_> = offers.filter_map(|offer| action(&offer.name)).collect();
        actions.sort_by_key(|action| (action.name == "delete", action.name == "update"));
        actions
    }

    /// Carries an action out if its form was sent. Otherwise, or if it is refused, gives the section to show.
    async fn act(
        &self,
        request: &mut PageRequest<'_>,
        shown: &Shown<'_>,
        action: &Action<'_>,
    ) -> Result<Result<Outcome, Section>> {
        let (record, tag) = (&shown.answer.json, shown.answer.header("etag"));
        let replaces = matches!(action.method, Method::PATCH | Method::PUT);
        let present = if replaces { inputs_of(action, &shown.answer.bytes) } else { Inputs::new() };
        if action.is_asked(request) {
            if action.is_update() && action.edited(request).is_empty() {
                return Ok(Ok(request.done(&shown.address, "You changed nothing, so nothing was saved.")));
            }
            // An edit is checked field by field. Any other step is for the record as its screen showed it.
            let (checked, seen) = match action.is_update() {
                true => (action.check_conflicts(request, &present), tag.to_owned()),
                false if request.field("_version").is_empty() => (Ok(()), "\"none\"".to_owned()),
                false => (Ok(()), request.field("_version").to_owned()),
            };
            let answer = match checked {
                Ok(()) => action.run(request, shown.id, &seen).await,
                Err(conflict) => Err(conflict),
            };
            match request.keep(answer) {
                Some(answer) if action.gives_result => {
                    let buttons = vec![Link::new("Go on", &shown.address).primary(true)];
                    return Ok(Ok(Page::new(&action.label, "", vec![result_of(&answer.json)]).buttons(buttons).into()));
                }
                Some(answer) => return Ok(Ok(self.after(request, shown, action, &answer).await)),
                None => {}
            }
        }
        let mut form = self.form_of(request, action, record, &present, &shown.address).await?;
        form.fields.insert(0, form::Field::version("_version", tag));
        Ok(Err(Section::new(&action.label, None, vec![form]).text(&action.description)))
    }

    /// Says what happened, on the screen of the record if the member can still see it.
    async fn after(
        &self,
        request: &mut PageRequest<'_>,
        shown: &Shown<'_>,
        action: &Action<'_>,
        answer: &Answer,
    ) -> Outcome {
        let Shown { resource, id, .. } = shown;
        let (thing, now) = (noun(resource), request.peek(&format!("{}/{id}", resource.path)).await);
        let status = resource.readable().find(|field| is_status(field));
        let new_status = status.zip(now.as_ref().ok()).and_then(|(field, now)| {
            let status = &now.json[&field.name];
            (*status != shown.answer.json[&field.name]).then(|| value_cell(field, status).text.to_lowercase())
        });
        let is_gone = now.is_err_and(|problem| matches!(problem.status, StatusCode::FORBIDDEN | StatusCode::NOT_FOUND));
        let notice = match (&*action.name, new_status) {
            ("delete", _) if is_gone => format!("The {thing} is deleted."),
            _ if is_gone => format!("{}: done. The {thing} is no longer in this list.", action.label),
            (_, Some(status)) => format!("The {thing} is now {status}."),
            ("update", None) => format!("The {thing} is saved."),
            (_, None) => format!("{}: done.", action.label),
        };
        let own = if is_gone { self.way_back(request, resource).target } else { shown.address.clone() };
        request
            .done(self.made_by(answer).unwrap_or(own), format!("{notice} {}", answer.header("rowfence-warning")).trim())
    }

    async fn related(&self, request: &PageRequest<'_>, shown: &Shown<'_>) -> Result<Vec<Section>> {
        // What a module with screens of its own keeps out of the menu, it shows better there.
        let is_elsewhere = |resource: &Resource| {
            let has_screens = request.portal.additions.screens.iter().any(|own| own.module == resource.module);
            resource.module == CORE || has_screens && self.catalog.screen(&resource.path).is_hidden
        };
        let is_shown = |hop: &Hop| hop.link.is_to_many && !is_elsewhere(hop.to) && self.reads(hop.to);
        let mut hops: Vec<_> = self.catalog.hops(shown.resource).filter(is_shown).collect();
        hops.sort_by_key(|hop| self.catalog.screen(&hop.to.path).menu_position.unwrap_or(i32::MAX));
        let (mut sections, mut additions, mut links) = (Vec::new(), Vec::new(), Vec::new());
        for (place, hop) in hops.iter().enumerate() {
            let pairs = hop.link.columns.iter().filter(|(_, other)| other.column != hop.to.org_column);
            let filter: Vec<_> =
                pairs.map(|(own, other)| (&*other.name, raw_text(&shown.answer.json[&own.name]))).collect();
            if filter.is_empty() || filter.iter().any(|(_, value)| value.is_empty()) {
                continue;
            }
            let is_twin = hops.iter().filter(|other| other.to.path == hop.to.path).count() > 1;
            let title = if is_twin { crate::web::readable::words(&hop.link.name) } else { self.title(&hop.to.path) };
            let list = with_query(&self.address(&hop.to.path), filter.clone());
            if place >= MAX_RELATED_LISTS {
                links.push(Link::new(&title, &list));
                continue;
            }
            let is_settable = |name: &str| hop.to.field(name).is_some_and(|field| field.is_writable(Purpose::Create));
            let create = self.action(Some(hop.to), Method::POST, &hop.to.path);
            let create = create.filter(|_| filter.iter().any(|(name, _)| is_settable(name)));
            let create = create.map(|create| Link::new(&create.label, &with_query(&list, [("_do", "create")])));

            let mut columns = self.columns(hop.to);
            columns.retain(|field| filter.iter().all(|(name, _)| *name != field.name));
            let sort = self.catalog.screen(&hop.to.path).sort.unwrap_or_default();
            let query = [("limit", RELATED_ROWS), ("sort", &sort), ("_expand", &self.expansion(hop.to, &columns))];
            let Ok(answer) = request.peek(&with_query(&with_query(&hop.to.path, filter), query)).await else {
                links.push(Link::new(&title, &list));
                continue;
            };
            if items(&answer.json).is_empty() {
                additions.extend(create);
                continue;
            }
            let table = self.table_of(hop.to, &columns, items(&answer.json), &[]);
            let buttons = answer.next.map(|_| Link::new("See all", &list)).into_iter().chain(create).collect();
            sections.push(Section::new(&title, Some(table), Vec::new()).buttons(buttons));
        }
        if !additions.is_empty() || !links.is_empty() {
            let title = if links.is_empty() { "Add to it" } else { "Related" };
            sections.push(Section { links, ..Section::new(title, None, Vec::new()).buttons(additions) });
        }
        Ok(sections)
    }

    /// The audit log's entries for those who may read it, and otherwise the record's own times.
    async fn history(&self, request: &PageRequest<'_>, shown: &Shown<'_>) -> Result<Option<Section>> {
        let Shown { resource, id, answer, .. } = shown;
        let own_id = match resource.key()[..] {
            [only] => raw_text(&answer.json[&only.name]),
            _ => (*id).to_owned(),
        };
        let filter = [("entityType", &*resource.entity), ("entityId", &own_id)];
        if request.holds("audit.view")
            && let Ok(log) = request.peek(&with_query(&with_query("/audit", filter), [("limit", HISTORY_ROWS)])).await
            && !items(&log.json).is_empty()
        {
            let table = Table::new(&history::HEADINGS).with(history::rows(request, items(&log.json)).await?);
            let all = log
                .next
                .map(|_| Link::new("See all", &with_query(&format!("{}/admin/audit", request.org_path()), filter)));
            return Ok(Some(Section::new("History", table, Vec::new()).buttons(Vec::from_iter(all))));
        }
        let now = jiff::Timestamp::now();
        let time = |field: &Field| answer.json[&field.name].as_str()?.parse::<jiff::Timestamp>().ok();
        let events = resource.readable().filter(|field| field.kind == Kind::Instant && field.name.ends_with("edAt"));
        let mut events: Vec<_> =
            events.filter_map(|field| Some((time(field).filter(|time| *time <= now)?, field))).collect();
        events.sort_by_key(|(time, field)| (*time, field.name == "updatedAt"));
        events.dedup_by(|later, earlier| later.0 == earlier.0 && later.1.name == "updatedAt");
        let rows = events.iter().rev().map(|(_, field)| {
            Row::new([value_cell(field, &answer.json[&field.name]), self.label(&resource.path, field).into()])
        });
        let table = Table::new(&history::HEADINGS).with(rows);
        Ok((!events.is_empty()).then(|| Section::new("History", table, Vec::new())))
    }
}

/// Whether JSON has a number with more digits than parsing it keeps.
fn would_be_rounded(json: &str) -> bool {
    json.split(|letter: char| !letter.is_ascii_digit() && letter != '.').any(|number| number.len() > 15)
}

/// What was typed into a form that can no longer be sent, to copy.
fn typed_in_vain(request: &PageRequest) -> Option<Section> {
    let sent: HashMap<_, _> = request.form.iter().map(|(name, value)| (name.as_str(), value.as_str())).collect();
    let is_typed = |(name, value): &&(String, String)| {
        let was = sent.get(&*format!("_was.{name}")).copied().unwrap_or_default();
        !name.starts_with('_') && !["action", "csrf"].contains(&&**name) && was != value
    };
    let facts: Vec<_> =
        request.form.iter().filter(is_typed).map(|(name, value)| (super::label_of(name), &**value)).collect();
    (!facts.is_empty()).then(|| Section::new("What you typed", None, Vec::new()).facts(facts))
}
