//! One write of the API as a form: a create, an update, a delete or a function.

use std::collections::BTreeMap;

use poem::Request;
use poem::http::{Method, StatusCode};
use serde_json::value::RawValue;
use serde_json::{Value, json};

use super::inputs::{api_text, input, input_text, json_of};
use super::words::{noun, shortened};
use super::{CORE, Workspace};
use crate::api::Answer;
use crate::engine::ReaderOption;
use crate::engine::catalog::{Field, Function, Kind, Operation, Purpose, Resource, reader};
use crate::error::{Problem, Rejection, Result};
use crate::portal::form::{self, Form};
use crate::portal::page::{Link, Section};
use crate::portal::request::{PageRequest, with_query};
use crate::web::{BASE_PATH, readable};

/// Each field of a record as its input holds it.
pub type Inputs = BTreeMap<String, String>;

pub struct Action<'a> {
    /// `create`, `update`, `delete`, or the last segment of a function's path.
    pub name: String,
    pub label: String,
    pub description: String,
    pub method: Method,
    /// With `{id}` where the key goes.
    path: String,
    /// The path that its fields are described at.
    described_at: &'a str,
    subject: Option<&'a Resource>,
    fields: Vec<&'a Field>,
    purpose: Purpose,
    /// Its reader's options, if it takes a file.
    file: Option<&'static [ReaderOption]>,
    /// Each simple check's name, and what it asks.
    bounds: Vec<(&'a str, String)>,
    /// Whether its answer is worth showing, as it is no record.
    pub gives_result: bool,
}

impl Workspace {
    /// None unless the route exists, and would admit the member.
    pub(super) fn action<'a>(
        &'a self,
        subject: Option<&'a Resource>,
        method: Method,
        path: &str,
    ) -> Option<Action<'a>> {
        let (operation, _) = self.catalog.find(method.as_str(), path).ok()?;
        self.admits(operation.audience(), operation.permissions()).then_some(())?;
        let (described_at, purpose, function) = match operation {
            Operation::Create(resource) => (&resource.path, Purpose::Create, None),
            Operation::Update(resource) => (&resource.path, Purpose::Update, None),
            Operation::Delete(resource) => (&resource.path, Purpose::Arguments, None),
            Operation::Call(function) if !function.issues_credential => {
                (&function.path, Purpose::Arguments, Some(function))
            }
            _ => return None,
        };
        let fields: Vec<&Field> = match (operation, function) {
            (_, Some(function)) => self.arguments(function),
            (Operation::Create(resource) | Operation::Update(resource), _) => {
                let is_of_file = |field: &Field| purpose == Purpose::Create && takes_from_file(resource, field);
                resource.columns.iter().filter(|field| field.is_writable(purpose) && !is_of_file(field)).collect()
            }
            _ => Vec::new(),
        };
        let thing = subject.map(noun).unwrap_or_default();
        let keeps_files = matches!(operation, Operation::Create(resource) if resource.chunks.is_some());
        let (name, label) = match (&method, subject.and_then(|subject| path.strip_prefix(&subject.path))) {
            (&Method::POST, Some("")) if keeps_files => ("create", format!("Upload {thing}")),
            (&Method::POST, Some("")) => ("create", format!("New {thing}")),
            (&Method::DELETE, Some("/{id}")) => ("delete", "Delete".to_owned()),
            (&Method::PATCH | &Method::PUT, Some("/{id}")) => ("update", "Edit".to_owned()),
            _ => (path.rsplit('/').next()?, self.title(path)),
        };
        let description = match function {
            Some(function) => self.description(path, function.comment.as_deref()),
            None if name == "delete" => format!("This deletes the {thing} for everyone."),
            None => String::new(),
        };
        let table = subject.filter(|_| function.is_none());
        let bounds = table.iter().flat_map(|it| fields.iter().flat_map(|field| self.bounds(it, field))).collect();
        Some(Action {
            bounds,
            name: name.to_owned(),
            label,
            description,
            method,
            path: path.to_owned(),
            described_at,
            subject,
            fields,
            purpose,
            file: function.and_then(|it| it.reader).map(|reader| reader.options).or(keeps_files.then_some(&[])),
            gives_result: function.is_some_and(|it| it.answers_with.is_none() && !it.returns_nothing()),
        })
    }

    fn arguments<'a>(&self, function: &'a Function) -> Vec<&'a Field> {
        let asked = self.catalog.screen(&function.path).columns;
        let arguments = function.split_arguments().1.iter();
        let arguments = arguments.filter(|field| function.reader.is_none() || field.name != reader::ARGUMENT);
        arguments.filter(|field| asked.as_ref().is_none_or(|asked| asked.contains(&field.column))).collect()
    }

    /// `record` is what it acts on, if anything, and `present` fills the form.
    pub(super) async fn form_of(
        &self,
        request: &PageRequest<'_>,
        action: &Action<'_>,
        record: &Value,
        present: &Inputs,
        cancel: &str,
    ) -> Result<Form> {
        let mut fields = Vec::new();
        for field in &action.fields {
            let default = field.rules.constant_default.as_deref().filter(|_| action.purpose == Purpose::Create);
            let default = default.filter(|_| is_scalar(field)).unwrap_or_default();
            let value = present.get(&field.name).map_or(default, String::as_str);
            let mut plain = input(field, &self.label(action.described_at, field), action.purpose, value);
            if self.described(action.described_at, field, "x-input") == Some("color") && value.len() == 7 {
                (plain.kind, plain.is_optional) = ("color", false);
            }
            for (_, words) in action
                .subject
                .iter()
                .filter(|_| action.purpose != Purpose::Arguments)
                .flat_map(|it| self.bounds(it, field))
            {
                plain.hint = format!("{} It must be {words}.", plain.hint).trim().to_owned();
            }
            if action.is_update() || action.method == Method::PUT {
                fields.push(form::Field::hidden(&format!("_was.{}", field.name), value));
            }
            let target = self.target_of(action.subject, &field.name).filter(|(_, key)| is_like(field, key, action));
            fields.push(match (self.catalog.picker(action.described_at, &field.column), target) {
                (Some(picker), _) => self.pick_declared(request, plain, &picker, record).await?,
                (None, Some(target)) => self.pick_record(request, plain, target).await?,
                // Nobody can type the id of a record that they cannot read.
                (None, None) if field.kind == Kind::Uuid && field.name.ends_with("Id") && plain.is_optional => {
                    form::Field::hidden(&field.name, value)
                }
                (None, None) => plain,
            });
        }
        fields.extend(action.file.into_iter().flatten().map(option_input));
        fields.extend(action.file.map(|_| form::Field::of_kind("file", "file", "File")));
        let button = match (&*action.name, action.subject.map(noun)) {
            ("create", _) if action.file.is_some() => "Upload".to_owned(),
            ("create", Some(thing)) => format!("Create {thing}"),
            ("delete", Some(thing)) => format!("Delete this {thing}"),
            _ if action.name == "update" || action.method == Method::PUT => "Save".to_owned(),
            _ => action.label.clone(),
        };
        Ok(Form {
            is_dangerous: action.method == Method::DELETE,
            cancel: (!cancel.is_empty()).then(|| Link::new("Go back", cancel)),
            ..Form::new(&action.name, &button, fields)
        })
    }

    /// The screen of the record that a write made, if its answer names one.
    pub(super) fn made_by(&self, answer: &Answer) -> Option<String> {
        let (path, id) = answer.header("location").strip_prefix(BASE_PATH)?.rsplit_once('/')?;
        let resource =
            self.catalog.resource(path).filter(|resource| self.reads(resource) && resource.module != CORE)?;
        Some(self.address_by_id(resource, id))
    }
}

fn takes_from_file(resource: &Resource, field: &Field) -> bool {
    resource.chunks.is_some() && field.column == "file_name"
}

fn is_scalar(field: &Field) -> bool {
    field.kind.is_number() || matches!(field.kind, Kind::Text { .. } | Kind::Choice(_) | Kind::Boolean | Kind::Date)
}

/// Whether a field can hold this key. A name such as `externalId` may only look like a reference.
fn is_like(field: &Field, key: &Field, action: &Action) -> bool {
    let is_own_key =
        field.rules.is_key && action.subject.is_some_and(|it| it.key().iter().any(|own| std::ptr::eq(*own, key)));
    !is_own_key && std::mem::discriminant(&field.kind) == std::mem::discriminant(&key.kind)
}

pub fn option_input(option: &ReaderOption) -> form::Field {
    let choices = option.choices.iter().map(|choice| match *choice {
        "mdy" => (*choice, "Month first".to_owned()),
        "dmy" => (*choice, "Day first".to_owned()),
        other => (other, readable::words(other)),
    });
    let select = form::Field::select(option.name, &readable::words(option.name), choices);
    select.or_blank("As the file shows").hint(option.description).optional()
}

/// A record's JSON, as the inputs of these fields hold it.
pub fn inputs_of(action: &Action, json: &[u8]) -> Inputs {
    let record: BTreeMap<String, &RawValue> = serde_json::from_slice(json).unwrap_or_default();
    let text = |field: &&Field| Some((field.name.clone(), input_text(field, record.get(&field.name)?)));
    action.fields.iter().filter_map(text).collect()
}

/// A function's answer, as a section.
pub fn result_of(answer: &Value) -> Section {
    let fact = |(name, value): (&String, &Value)| (super::label_of(name), readable::cell(name, value));
    match answer {
        Value::Object(fields) => Section::new("Result", None, Vec::new()).facts(fields.iter().map(fact)),
        other => Section::new("Result", None, Vec::new()).text(readable::cell("", other)),
    }
}

impl Action<'_> {
    /// Whether its form was sent to be carried out, and not for a picker to search.
    pub fn is_asked(&self, request: &PageRequest) -> bool {
        request.field("action") == self.name && request.field("_find").is_empty()
    }

    pub fn is_update(&self) -> bool {
        self.purpose == Purpose::Update
    }

    /// What was typed. An unticked box sends nothing.
    fn typed<'r>(request: &'r PageRequest, field: &Field) -> &'r str {
        let is_unticked = field.kind == Kind::Boolean && field.rules.not_null && request.values(&field.name).is_empty();
        if is_unticked { "false" } else { request.field(&field.name) }
    }

    /// The fields that the user changed, in a form that was filled with their values.
    pub fn edited(&self, request: &PageRequest) -> Vec<&Field> {
        let is_edited = |field: &&Field| Self::typed(request, field) != request.field(&format!("_was.{}", field.name));
        self.fields.iter().copied().filter(is_edited).collect()
    }

    /// The fields to send. An edit sends no other than the user's, and so keeps what others have changed.
    fn changed(&self, request: &PageRequest) -> Vec<&Field> {
        let is_given = |field: &&Field| {
            let clears_default = field.rules.constant_default.is_some() && is_scalar(field) && !field.rules.not_null;
            !Self::typed(request, field).is_empty() || clears_default
        };
        if self.is_update() { self.edited(request) } else { self.fields.iter().copied().filter(is_given).collect() }
    }

    /// For a function that replaces every value: those that the user left alone become what they are now.
    pub fn catch_up(&self, request: &mut PageRequest, present: &Inputs) {
        let edited = self.edited(request);
        for (name, now) in present.iter().filter(|(name, _)| edited.iter().all(|field| field.name != **name)) {
            let names = [name.clone(), format!("_was.{name}")];
            request.form.retain(|(own, _)| !names.contains(own));
            request.form.extend(names.map(|name| (name, now.clone())));
        }
    }

    /// Refuses to overwrite a field that someone else has changed since the form was opened. The form then starts from
    /// their value, so sending it again overwrites that.
    pub fn check_conflicts(&self, request: &mut PageRequest, present: &Inputs) -> Result<()> {
        let conflict = self.edited(request).into_iter().find_map(|field| {
            let (was, now) = (format!("_was.{}", field.name), present.get(&field.name)?);
            (request.field(&was) != now && Self::typed(request, field) != now).then_some((field, was, now))
        });
        let Some((field, was, now)) = conflict else { return Ok(()) };
        request.form.retain(|(name, _)| *name != was);
        request.form.push((was, now.clone()));
        let theirs =
            if field.kind == Kind::Uuid { String::new() } else { format!(" to “{}”", shortened(now, 200)) };
        let detail =
            format!("{} was changed{theirs} after you opened this form. Save again to replace that.", field.name);
        Err(Problem::new(StatusCode::CONFLICT, "stale_version", detail).at(&*field.name))
    }

    /// `tag` makes it conditional on the record's ETag.
    pub async fn run(&self, request: &mut PageRequest<'_>, id: &str, tag: &str) -> Result<Answer> {
        let (route, changed) = (self.path.replace("{id}", id), self.changed(request));
        let mut http = Request::builder().method(self.method.clone());
        if !tag.is_empty() {
            http = http.header("if-match", tag);
        }
        let mut pairs: Vec<_> =
            changed.iter().map(|field| (&*field.name, api_text(field, Self::typed(request, field)))).collect();
        let outcome = if let Some(options) = self.file {
            pairs.extend(options.iter().map(|option| (option.name, request.field(option.name).to_owned())));
            send_file(request, http, &with_query(&route, pairs), self.purpose == Purpose::Create).await
        } else if self.method == Method::DELETE {
            request.write(http, &with_query(&route, pairs), ().into()).await
        } else {
            let member =
                |field: &&Field| Ok(format!("{}:{}", json!(field.name), json_of(field, Self::typed(request, field))?));
            let body = format!("{{{}}}", changed.iter().map(member).collect::<Result<Vec<_>>>()?.join(","));
            request.write(http, &route, body.into()).await
        };
        outcome.map_err(|rejection| match rejection.problem {
            problem if &*problem.code == "stale_version" => {
                let detail = "This record changed after you opened it, so nothing was done. Look at it again below, \
                              and repeat the step if it still applies.";
                Problem::new(problem.status, &problem.code, detail)
            }
            mut problem => {
                for (check, words) in &self.bounds {
                    problem.detail =
                        problem.detail.replace(&format!("breaks the rule {check}."), &format!("must be {words}."));
                }
                problem
            }
        })
    }
}

/// A form with a file is too large for the portal to remember, so the API's own key keeps it from taking effect twice.
pub async fn send_file(
    request: &mut PageRequest<'_>,
    http: poem::RequestBuilder,
    target: &str,
    has_name: bool,
) -> Result<Answer, Rejection> {
    let missing = || Problem::invalid("required", "file", "is required. Choose it again");
    let upload = request.upload.take().ok_or_else(missing)?;
    let mut http = http.content_type(&upload.content_type);
    if let once @ [_, ..] = request.field("_once").as_bytes() {
        http = http.header(
            "idempotency-key",
            crate::secret::digest(&[once, target.as_bytes(), upload.name.as_bytes()].concat()),
        );
    }
    let target = with_query(target, has_name.then_some(("fileName", &upload.name)));
    let mut outcome = request.write(http, &target, upload.bytes).await;
    if let Err(Rejection { problem, .. }) = &mut outcome
        && problem.field.as_deref() == Some("Idempotency-Key")
    {
        problem.detail =
            "This form was sent before, with another file of that name. To add this one too, send it again.".to_owned();
    }
    outcome
}
