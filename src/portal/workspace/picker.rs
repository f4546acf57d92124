//! The input for a reference: a search, and the records that it finds.

use std::collections::HashSet;

use poem::http::StatusCode;
use serde_json::{Value, json};

use super::inputs::raw_text;
use super::words::{is_status, short_key, value_cell};
use super::{Workspace, words};
use crate::engine::catalog::screen::{Picker, template_parts};
use crate::engine::catalog::{Field, Kind, Operation, Resource};
use crate::error::{Problem, Result};
use crate::portal::form::{self, Choice};
use crate::portal::page::{Outcome, items};
use crate::portal::request::{PageRequest, any_of, escape, with_query};
use crate::web::{json_response, readable};

const MAX_CHOICES: usize = 50;
const MORE: &str = "Choose, or search for more";

impl Workspace {
    /// Makes `input` a picker of the records of `source`, which sends their field `value`.
    pub async fn pick_record(
        &self,
        request: &PageRequest<'_>,
        input: form::Field,
        target: (&Resource, &Field),
    ) -> Result<form::Field> {
        self.pick_among(request, input, target, &[]).await
    }

    /// As `pick_record`, with no search while all the choices fit.
    pub async fn pick_filter(
        &self,
        request: &PageRequest<'_>,
        input: form::Field,
        target: (&Resource, &Field),
    ) -> Result<form::Field> {
        let mut picker = plain_if_short(self.pick_record(request, input, target).await?);
        picker.choices[0].label = "Any".to_owned();
        Ok(picker)
    }

    /// A picker of an audience's companies. None if it has none.
    pub async fn pick_party(&self, request: &PageRequest<'_>, audience: &str) -> Result<Option<form::Field>> {
        let Some(parties) = self.target_of(None, "partyId") else { return Ok(None) };
        let input = form::Field::text("partyId", "Company");
        let picker = self.pick_among(request, input, parties, &[("audience", audience)]).await?;
        Ok((picker.choices.len() > 1 || !picker.search.is_empty()).then(|| plain_if_short(picker)))
    }

    async fn pick_among(
        &self,
        request: &PageRequest<'_>,
        input: form::Field,
        (source, value): (&Resource, &Field),
        filter: &[(&str, &str)],
    ) -> Result<form::Field> {
        let (search, chosen) = state_of(request, &input);
        let (mut choices, has_more) =
            self.choices(request, source, value, &[filter, &[("q", &search)]].concat()).await?;
        if !chosen.is_empty() && choices.iter().all(|choice| choice.value != chosen) {
            let found = self.choices(request, source, value, &[(&value.name, &chosen)]).await.ok();
            let own = found.and_then(|(choices, _)| choices.into_iter().next());
            choices.insert(0, own.unwrap_or_else(|| Choice::new(&chosen, "One that is not yours to see")));
        }
        let source = with_query(&self.address(&source.path), [filter, &[("_choices", &value.name)]].concat());
        let blank = if has_more { MORE } else { blank_of(&input, &choices) };
        let picker = form::Field { kind: "picker", choices, search, source: Some(source), ..input };
        Ok(picker.or_blank(blank).value(chosen))
    }

    /// The first choices, and whether there are more.
    async fn choices(
        &self,
        request: &PageRequest<'_>,
        source: &Resource,
        value: &Field,
        query: &[(&str, &str)],
    ) -> Result<(Vec<Choice>, bool)> {
        let (limit, sort) = (MAX_CHOICES.to_string(), self.catalog.screen(&source.path).sort.unwrap_or_default());
        // A record with no name of its own is known by its first parent that has one.
        let parent = source.readable().filter(|_| self.name_fields(source).is_empty()).find_map(|field| {
            let (hop, key) = self.parent_of(source, field)?;
            (self.reads(hop.to) && !self.name_fields(hop.to).is_empty()).then_some((field, hop.to, key))
        });
        let expand = self.expansion(source, &Vec::from_iter(parent.map(|(field, ..)| field)));
        let (words, filter): (Vec<_>, Vec<_>) = query.iter().copied().partition(|(name, _)| *name == "q");
        let words = words.first().map_or("", |(_, words)| words.trim());
        let search = match parent {
            _ if self.name_fields(source).is_empty()
                && matches!(value.kind, Kind::Integer { .. })
                && words.parse::<i64>().is_ok() =>
            {
                (value.name.clone(), words.to_owned())
            }
            Some((field, parents, key)) if !words.is_empty() => {
                let found = request.list(&with_query(&parents.path, [("q", words), ("limit", &limit)])).await?;
                if found.is_empty() {
                    return Ok((Vec::new(), false));
                }
                (format!("{}[in]", field.name), any_of(found.iter().map(|record| raw_text(&record[&key.name]))))
            }
            _ => ("q".to_owned(), words.to_owned()),
        };
        let own = [("limit", &*limit), ("sort", &sort), ("_expand", &expand), (&search.0, &search.1)];
        let answer = match request.peek(&with_query(&source.path, own.into_iter().chain(filter))).await {
            Err(problem) if problem.status == StatusCode::BAD_REQUEST => return Ok((Vec::new(), false)),
            answer => answer?,
        };
        let status = source.readable().find(|field| is_status(field)).filter(|_| source.module != super::CORE);
        let label = |record: &Value| match status.map(|field| value_cell(field, &record[&field.name]).text) {
            Some(status) if !status.is_empty() => {
                format!("{} ({})", self.name_of(source, record), status.to_lowercase())
            }
            _ => self.name_of(source, record),
        };
        let label = |record: &Value| match parent {
            Some((field, ..)) => format!("{} · {}", label(record), self.cell(source, field, record).text),
            None => label(record),
        };
        let labels: Vec<_> = items(&answer.json).iter().map(label).collect();
        let choices = items(&answer.json).iter().zip(&labels).map(|(record, label)| {
            let has_namesake = labels.iter().filter(|other| *other == label).count() > 1;
            let key = if has_namesake { format!(" · {}", short_key(source, record)) } else { String::new() };
            Choice::new(raw_text(&record[&value.name]), format!("{label}{key}"))
        });
        Ok((choices.collect(), answer.next.is_some()))
    }

    /// What the script asks for as someone types.
    pub(super) async fn choices_as_json(&self, request: &PageRequest<'_>, source: &Resource) -> Result<Outcome> {
        let value = source.field(request.parameter("_choices")).ok_or_else(Problem::unseen)?;
        let query: Vec<_> = super::filters::chosen(request).map(|(name, value)| (&**name, &**value)).collect();
        let (choices, _) = self.choices(request, source, value, &query).await?;
        Ok(json_response(StatusCode::OK, json!(choices).to_string()).into())
    }

    /// Makes `input` what `fence.declare_picker` says. It stays as it is for someone who may not read the source.
    pub(super) async fn pick_declared(
        &self,
        request: &PageRequest<'_>,
        input: form::Field,
        picker: &Picker,
        record: &Value,
    ) -> Result<form::Field> {
        let filled = |(text, column): (&str, Option<&str>)| {
            let value = column.map(|column| escape(&raw_text(&record[crate::db::camel_case(column)])));
            format!("{text}{}", value.unwrap_or_default())
        };
        let target: String = template_parts(&picker.source).map(filled).collect();
        let (path, query) = target.split_once('?').unwrap_or((&target, ""));
        let mut filters: Vec<_> = form_urlencoded::parse(query.as_bytes()).into_owned().collect();
        let (target, resource) = match self.catalog.find("GET", path) {
            Ok((Operation::List(resource), _)) if self.reads(resource) => {
                if let (Some(value), None, "") = (resource.field(&picker.value), &picker.label, query) {
                    // No step pairs a record with itself.
                    let (unlike, own) = (format!("{}[ne]", value.name), raw_text(&record[&value.name]));
                    let others = [(&*unlike, if value.kind == Kind::Uuid { &*own } else { "" })];
                    return self.pick_among(request, input, (resource, value), &others).await;
                }
                (with_query(&with_query(path, filters.drain(..)), [("limit", "1000")]), Some(resource))
            }
            // A function takes its own arguments, and the other parameters choose among its rows.
            Ok((Operation::Call(function), _)) => {
                let is_argument = |name: &str| function.split_arguments().1.iter().any(|own| own.name == name);
                (with_query(path, filters.extract_if(.., |(name, _)| is_argument(name))), None)
            }
            _ => return Ok(input),
        };
        let Ok(first) = request.peek(&target).await else { return Ok(input) };

        let (search, chosen) = state_of(request, &input);
        let mut rows = items(&first.json).to_vec();
        // What is sought or chosen may lie beyond a long list's first page.
        for (name, wanted) in [("q", &search), (&picker.value, &chosen)] {
            if first.next.is_some()
                && !wanted.is_empty()
                && let Ok(found) = request.peek(&with_query(&target, [(name, wanted)])).await
            {
                rows.extend_from_slice(items(&found.json));
            }
        }
        let mut choices = Vec::new();
        for row in rows.iter().filter(|row| filters.iter().all(|(name, it)| raw_text(&row[name]) == *it)) {
            match (&row[&picker.value], &picker.label, resource) {
                (Value::Array(values), ..) => {
                    choices.extend(values.iter().map(raw_text).map(|it| Choice::new(&it, readable::choice(&it))));
                }
                (value, Some(label), _) => choices.push(Choice::new(raw_text(value), raw_text(&row[label]))),
                (value, None, Some(resource)) => {
                    choices.push(Choice::new(raw_text(value), self.name_of(resource, row)))
                }
                (value, None, None) => {
                    choices.push(Choice::new(raw_text(value), words::shortened(&raw_text(value), 100)))
                }
            }
        }
        let mut seen = HashSet::new();
        choices.retain(|choice| !choice.value.is_empty() && seen.insert(choice.value.clone()));
        choices.retain(|choice| choice.value == chosen || choice.label.to_lowercase().contains(&search.to_lowercase()));
        if !chosen.is_empty() && choices.iter().all(|choice| choice.value != chosen) {
            choices.insert(0, Choice::new(&chosen, &chosen));
        }
        let kind = if picker.label.is_some() || choices.len() > 10 || !search.is_empty() { "picker" } else { "select" };
        let blank = if first.next.is_some() && search.is_empty() { MORE } else { blank_of(&input, &choices) };
        Ok(form::Field { kind, choices, search, ..input }.or_blank(blank).value(chosen))
    }
}

fn plain_if_short(picker: form::Field) -> form::Field {
    let is_short = picker.choices.len() <= MAX_CHOICES && picker.search.is_empty();
    form::Field { kind: if is_short { "select" } else { "picker" }, ..picker }
}

fn blank_of(input: &form::Field, choices: &[Choice]) -> &'static str {
    match (choices.is_empty(), input.is_optional) {
        (true, _) => "Nothing found",
        (_, true) => "",
        (_, false) => "Choose one",
    }
}

/// What was searched for, and what is chosen.
fn state_of(request: &PageRequest, input: &form::Field) -> (String, String) {
    let search = format!("_find.{}", input.name);
    match request.is_post() {
        true => (request.field(&search).trim().to_owned(), request.field(&input.name).to_owned()),
        false => (request.parameter(&search).trim().to_owned(), input.value.clone()),
    }
}
