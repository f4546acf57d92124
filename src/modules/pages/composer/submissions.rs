//! What viewers sent through a page's forms, with a column for each answer.

use futures_util::{StreamExt, stream};
use poem::http::Method;
use poem::{Body, Response};
use rowfence::screen::{
    Cell, Field, Form, Link, Outcome, PageRequest, Row, Section, allows, display_text, escape, items, write_csv_line,
};
use rowfence::web::readable;
use rowfence::{Caller, Context, Result};
use serde_json::Value;

use super::Draft;

/// In an export, any further answers share one last column.
const MAX_COLUMNS: usize = 60;
/// As much of a question as a submission keeps.
const MAX_LABEL_LENGTH: usize = 200;
const EXPORT_BATCH: usize = 200;

/// An answer's name, and its question.
type Column = (String, String);

pub async fn page(request: &mut PageRequest<'_>, draft: &Draft, context: &Context) -> Result<Outcome> {
    let route = format!("/portal/submissions/{}", request.id());
    if request.is_post() && request.send(Method::DELETE, &route, Value::Null).await.is_some() {
        return Ok(request.done(request.here(&[]), "The submission is deleted."));
    }
    let of_page = format!("pageId={}", display_text(&draft.record["id"]));
    let forms = forms_in(&draft.record);
    let recent = request.list(&format!("/portal/submissions?{of_page}&fields=form&limit=1000")).await?;
    let mut names: Vec<_> = forms.iter().map(|form| name_of(form).to_owned()).collect();
    names.extend(recent.iter().map(|submission| display_text(&submission["form"])));
    names.extend(Some(request.parameter("form").to_owned()).filter(|name| !name.is_empty()));
    names.sort();
    names.dedup();
    let name =
        names.iter().find(|name| *name == request.parameter("form")).or(names.first()).cloned().unwrap_or_default();

    let target = format!("/portal/submissions?{of_page}&form={}", escape(&name));
    let (submissions, table) = request.page_of(&format!("{target}&allowed=true"), &[]).await?;
    let columns = columns(forms.into_iter().filter(|form| name_of(form) == name), &submissions);
    if request.parameter("_do") == "export" {
        let target = format!("{target}&q={}", escape(request.parameter("q")));
        return Ok(export(context.clone(), request.caller().clone(), target, columns).into());
    }

    let headings: Vec<_> =
        ["Sent", "From"].into_iter().chain(columns.iter().map(|(_, label)| label.as_str())).collect();
    let table = table.headed(&headings);
    let rows = submissions.iter().map(|submission| {
        let delete = allows(submission, "delete")
            .then(|| Form::on(submission, "delete", "Delete submission").confirmed("Delete"));
        let answers = columns.iter().map(|column| answer(answer_to(column, &columns, submission)).into());
        let sender = submission["email"].as_str().unwrap_or("A signed-in user");
        Row::new([Cell::of(submission, "createdAt"), sender.into()].into_iter().chain(answers)).offering(delete)
    });
    let empty =
        if names.is_empty() { "This page has no form." } else { "Nothing has been sent through this form yet." };
    let mut section = Section::new("", table.or_else(empty).with(rows), Vec::new());
    if names.len() > 1 {
        let choice = Field::select("form", "Form", names.iter().map(|name| (name, readable::words(name)))).value(&name);
        section = section.controls(Form::query("Show", vec![choice]));
    }
    let export = (!submissions.is_empty()).then(|| Link::new("Export CSV", &request.here(&[("_do", "export")])));
    Ok(draft.page(request, "/submissions", vec![section]).buttons(Vec::from_iter(export)).into())
}

/// The props of each form in the draft and its variants.
fn forms_in(page: &Value) -> Vec<&Value> {
    let mut levels: Vec<_> =
        items(&page["variants"]).iter().map(|variant| &variant["blocks"]).chain([&page["blocks"]]).collect();
    let mut forms = Vec::new();
    while let Some(level) = levels.pop() {
        forms.extend(items(level).iter().filter(|block| block["type"] == "form").map(|block| &block["props"]));
        levels.extend(items(level).iter().map(|block| &block["children"]));
    }
    forms
}

fn name_of(form: &Value) -> &str {
    form["name"].as_str().unwrap_or("form")
}

/// The form's questions, and then any others that these were asked. A question that is reworded gets a new column.
fn columns<'a>(forms: impl Iterator<Item = &'a Value>, submissions: &[Value]) -> Vec<Column> {
    let mut columns: Vec<Column> = Vec::new();
    let mut add = |name: &str, label: Option<&str>| {
        let is_known = columns.iter().any(|column| column.0 == name && label.is_none_or(|label| column.1 == label));
        if !is_known && columns.len() < MAX_COLUMNS {
            columns.push((name.to_owned(), label.unwrap_or(name).to_owned()));
        }
    };
    for field in forms.flat_map(|form| items(&form["fields"])) {
        let label: String =
            display_text(field.get("label").unwrap_or(&field["name"])).chars().take(MAX_LABEL_LENGTH).collect();
        add(&display_text(&field["name"]), Some(&label));
    }
    for submission in submissions {
        for name in submission["data"].as_object().into_iter().flat_map(|answers| answers.keys()) {
            add(name, submission["questions"][name].as_str());
        }
    }
    columns
}

/// An answer whose question was not kept is in the first column of its name.
fn answer_to<'a>(column: &Column, columns: &[Column], submission: &'a Value) -> &'a Value {
    let first = columns.iter().find(|other| other.0 == column.0).map(|first| first.1.as_str());
    let asked = submission["questions"][&column.0].as_str().or(first);
    if asked == Some(&column.1) { &submission["data"][&column.0] } else { &Value::Null }
}

/// A viewer's text stays as they typed it.
fn answer(value: &Value) -> String {
    if value == false { "No".to_owned() } else { display_text(value) }
}

/// Streams every submission, newest first.
fn export(context: Context, caller: Caller, target: String, columns: Vec<Column>) -> Response {
    let mut heading = "\u{feff}".as_bytes().to_vec();
    let labels = ["Sent", "From"].into_iter().chain(columns.iter().map(|(_, label)| &**label)).chain(["Other answers"]);
    write_csv_line(&mut heading, labels.map(|label| (label, false)));
    let batches = stream::try_unfold((String::new(), columns), move |(after, columns)| {
        let (context, caller, target) =
            (context.clone(), caller.clone(), format!("{target}&limit={EXPORT_BATCH}{after}"));
        async move {
            let batch = context.get(&caller, &target).await.map_err(std::io::Error::other)?;
            let Some(last) = items(&batch).last() else { return Ok(None) };
            let mut lines = Vec::new();
            items(&batch).iter().for_each(|submission| write_submission(&mut lines, submission, &columns));
            Ok::<_, std::io::Error>(Some((lines, (format!("&id[lt]={}", display_text(&last["id"])), columns))))
        }
    });
    Response::builder()
        .content_type("text/csv; charset=utf-8")
        .header("content-disposition", "attachment; filename=\"submissions.csv\"")
        .body(Body::from_bytes_stream(stream::iter([Ok(heading)]).chain(batches)))
}

fn write_submission(out: &mut Vec<u8>, submission: &Value, columns: &[Column]) {
    let data = &submission["data"];
    let is_placed =
        |name: &String| columns.iter().any(|it| it.0 == *name && !answer_to(it, columns, submission).is_null());
    let others = data.as_object().into_iter().flatten().filter(|(name, value)| !value.is_null() && !is_placed(name));
    let others = others
        .map(|(name, value)| format!("{}: {}", submission["questions"][name].as_str().unwrap_or(name), answer(value)));
    let answers = columns.iter().map(|column| answer_to(column, columns, submission));
    let values = [&submission["createdAt"], &submission["email"]].into_iter().chain(answers);
    let cells: Vec<_> = values
        .map(|value| (answer(value), value.is_number()))
        .chain([(others.collect::<Vec<_>>().join("; "), false)])
        .collect();
    write_csv_line(out, cells.iter().map(|(text, is_number)| (text.as_str(), *is_number)));
}
