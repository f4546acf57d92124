//! The input for a reference: a search, and the records that it finds.

use poem::http::StatusCode;
use serde_json::{Value, json};

use super::inputs::raw_text;
use super::words::{is_status, short_key, value_cell};
use super::{Workspace, words};
use crate::engine::catalog::screen::{Picker, template_parts};
use crate::engine::catalog::{Field, Operation, Resource};
use crate::error::{Problem, Result};
use crate::portal::form::{self, Choice};
use crate::portal::page::{Outcome, items};
use crate::portal::request::{PageRequest, escape, with_query};
use crate::web::{json_response, readable};

const MAX_CHOICES: usize = 50;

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

    /// A picker of an audience's companies. None if it has none.
    pub async fn pick_party(&self, request: &PageRequest<'_>, audience: &str) -> Result<Option<form::Field>> {
        let Some(parties) = self.target_of(None, "partyId") else { return Ok(None) };
        let input = form::Field::text("partyId", "Company");
        let picker = self.pick_among(request, input, parties, &[("audience", audience)]).await?;
        Ok((picker.choices.len() > 1 || !picker.search.is_empty()).then_some(picker))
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
        let blank = if has_more { "Choose, or search for more" } else { blank_of(&input, &choices) };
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
        let target = with_query(&source.path, [("limit", &*limit), ("sort", &sort)].iter().chain(query).copied());
        let answer = match request.peek(&target).await {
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
            Ok((Operation::List(resource), _)) => {
                if let (Some(value), None, "") = (resource.field(&picker.value), &picker.label, query) {
                    return self.pick_record(request, input, (resource, value)).await;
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
        let Ok(answer) = request.peek(&target).await else { return Ok(input) };

        let (search, chosen) = state_of(request, &input);
        let mut choices = Vec::new();
        for row in items(&answer.json).iter().filter(|row| filters.iter().all(|(name, it)| raw_text(&row[name]) == *it))
        {
            match (&row[&picker.value], &picker.label, resource) {
                (Value::Array(values), ..) => {
                    choices.extend(values.iter().map(raw_text).map(|it| Choice::new(&it, readable::words(&it))));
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
        choices.retain(|choice| choice.value == chosen || choice.label.to_lowercase().contains(&search.to_lowercase()));
        if !chosen.is_empty() && choices.iter().all(|choice| choice.value != chosen) {
            choices.insert(0, Choice::new(&chosen, &chosen));
        }
        let kind = if picker.label.is_some() || choices.len() > 10 || !search.is_empty() { "picker" } else { "select" };
        let blank = blank_of(&input, &choices);
        Ok(form::Field { kind, choices, search, ..input }.or_blank(blank).value(chosen))
    }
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
