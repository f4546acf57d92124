//! A spreadsheet's way into a list.

use poem::Request;
use poem::http::Method;
use serde_json::Value;

use super::Workspace;
use super::action::{option_input, send_file};
use crate::engine::IMPORT_OPTIONS;
use crate::engine::catalog::{Field, Kind, Purpose, Resource};
use crate::error::Result;
use crate::portal::form::{self, Form};
use crate::portal::page::{Link, Outcome, Page, Section, display_text, items};
use crate::portal::request::{PageRequest, with_query};
use crate::portal::table::{Row, Table};

/// No field has this name.
const ADD_ALL: &str = ",";

impl Workspace {
    pub(super) async fn import_page(&self, request: &mut PageRequest<'_>, resource: &Resource) -> Result<Outcome> {
        let (list, mut sections) = (self.way_back(request, resource), Vec::new());
        // An export that comes back must not double its records. Only a UUID is sure to be this list's own.
        let key = resource.key();
        let own_id = key.first().copied().filter(|id| key.len() == 1 && id.kind == Kind::Uuid && self.reads(resource));
        if request.is_post() {
            let names = IMPORT_OPTIONS.iter().map(|option| option.name).chain(["dryRun"]);
            let matching = match (request.field("match"), own_id) {
                (ADD_ALL, _) | ("", None) => Vec::new(),
                ("", Some(id)) => vec![("match", &*id.name), ("matchIfPresent", "true")],
                (chosen, _) => vec![("match", chosen)],
            };
            let target = with_query(
                &format!("{}:import", resource.path),
                names.map(|name| (name, request.field(name))).chain(matching),
            );
            match send_file(request, Request::builder().method(Method::POST), &target, false).await {
                Ok(answer) if answer.json["dryRun"] == true => {
                    request.has_written = false;
                    let text = format!("Nothing is saved yet. Importing it would give {}", summary(&answer.json));
                    sections.push(Section::new("The file is in order", None, Vec::new()).text(text));
                }
                Ok(answer) => {
                    return Ok(request.done(list.target, &format!("The file is imported: {}", summary(&answer.json))));
                }
                Err(mut rejection) => {
                    rejection.problem.detail = for_this_form(&rejection.problem.detail);
                    sections.extend(rejection.place.map(|place| faults(&place.1)));
                    request.keep::<()>(Err(rejection.problem));
                }
            }
        }

        let label = |field: &Field| self.label(&resource.path, field);
        let writable = || resource.columns.iter().filter(|field| field.is_writable(Purpose::Create));
        let heading = |field: &Field| {
            format!("{}{}", field.name, if field.is_required(Purpose::Create) { " (required)" } else { "" })
        };
        let lead = format!(
            "Send a CSV, Excel or JSON file whose first row names its columns: {}. An export of this list has the \
             right form. One faulty row stops the whole file.",
            writable().map(heading).collect::<Vec<_>>().join(", ")
        );
        let mut choices = vec![(ADD_ALL.to_owned(), "Add every row as a new record".to_owned())];
        let whole_key = key.iter().map(|part| &*part.name).collect::<Vec<_>>().join(",");
        let by =
            |name: &str, label: &str| (name.to_owned(), format!("Update the record with the same {label}, or add one"));
        if self.reads(resource) && own_id.is_none() {
            choices.push(by(&whole_key, &key.iter().map(|part| label(part)).collect::<Vec<_>>().join(" and ")));
        }
        if self.action(Some(resource), Method::PATCH, &format!("{}/{{id}}", resource.path)).is_some() {
            let is_usable =
                |field: &&Field| field.kind.is_comparable() && field.rules.readable && field.name != whole_key;
            choices.extend(writable().filter(is_usable).map(|field| by(&field.name, &label(field))));
        }
        let select = form::Field::select("match", "What to do with each row", choices);
        let mut fields = vec![match own_id {
            Some(_) => select.or_blank("Update the record whose id it has, or add one").optional(),
            None => select.or_blank("Choose one"),
        }];
        fields.extend(IMPORT_OPTIONS.iter().map(option_input));
        fields.push(form::Field::checkbox("dryRun", "Only check the file, and save nothing", false));
        fields.push(form::Field::of_kind("file", "file", "File"));
        let form = Form { cancel: Some(Link::new("Go back", &list.target)), ..Form::new("import", "Import", fields) };
        sections.push(Section::new("", None, vec![form]));
        Ok(Page::new(format!("Import {}", list.label.to_lowercase()), lead, sections).under(list).into())
    }
}

/// The API names its parameters, which are choices here.
fn for_this_form(message: &str) -> String {
    let plain = message.replace("Send dates=mdy or dates=dmy", "Choose which, under “Dates”");
    plain.replace("Send decimal=comma or decimal=point", "Choose which, under “Decimal”")
}

fn summary(report: &Value) -> String {
    let skipped = match super::words::shortened(&display_text(&report["ignoredColumns"]), 300) {
        columns if columns.is_empty() => columns,
        columns => format!(" These columns cannot be written, and are skipped: {columns}."),
    };
    format!("{} new, {} updated and {} unchanged.{skipped}", report["created"], report["updated"], report["unchanged"])
}

fn faults(errors: &Value) -> Section {
    let row = |error: &Value| {
        Row::of(error, &["row", "column"], Vec::new()).and(for_this_form(&display_text(&error["detail"])))
    };
    Section::new(
        "What to mend",
        Table::new(&["Row", "Column", "Fault"]).with(items(errors).iter().map(row)),
        Vec::new(),
    )
}
