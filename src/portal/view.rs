//! What a page is made of. The templates escape every string here but a QR code.

use askama::Template;
use poem::http::StatusCode;
use serde_json::Value;

use crate::error::Problem;

#[derive(Template)]
#[template(path = "portal.html")]
pub struct Layout<'a> {
    pub page: &'a Page,
    pub path: &'a str,
    pub navigation: Vec<Link>,
    pub user: Option<String>,
    pub notice: Option<&'static str>,
    pub is_refusal: bool,
    pub csrf: String,
    pub once: Option<String>,
}

#[derive(Default)]
pub struct Page {
    pub title: String,
    pub lead: String,
    pub is_narrow: bool,
    pub tabs: Vec<Link>,
    pub sections: Vec<Section>,
    /// A credential that was just issued, and what it is.
    pub secret: Option<(&'static str, String)>,
    pub error: Option<String>,
    /// Whether the error is shown at its field.
    pub is_at_field: bool,
    /// The fields of a form to send again.
    pub kept: Box<[(String, String)]>,
    pub status: StatusCode,
    pub header: Option<(&'static str, String)>,
}

#[derive(Default)]
pub struct Section {
    pub title: String,
    pub text: String,
    /// An SVG of our own making, which is not escaped.
    pub qr_code: Option<String>,
    pub codes: Vec<String>,
    pub facts: Vec<(&'static str, String)>,
    pub table: Option<Table>,
    pub forms: Vec<Form>,
    pub links: Vec<Link>,
}

#[derive(Default)]
pub struct Table {
    pub headings: &'static [&'static str],
    pub rows: Vec<Row>,
    pub search: Option<String>,
    pub next: Option<String>,
}

pub struct Row {
    pub cells: Vec<String>,
    pub links: Vec<Link>,
    pub forms: Vec<Form>,
}

pub struct Link {
    pub label: String,
    pub target: String,
}

/// A form that posts to its own page, with `action` to say which form was sent.
#[derive(Default)]
pub struct Form {
    pub action: &'static str,
    pub button: &'static str,
    /// If set, the form is collapsed behind this label.
    pub summary: Option<&'static str>,
    pub is_open: bool,
    pub is_dangerous: bool,
    pub fields: Vec<Field>,
}

#[derive(Default)]
pub struct Field {
    pub name: &'static str,
    pub label: &'static str,
    /// An input's type, or `select` or `checkboxes`.
    pub kind: &'static str,
    pub value: String,
    pub autocomplete: &'static str,
    pub is_optional: bool,
    pub is_invalid: bool,
    pub choices: Vec<Choice>,
    /// The values that the record had when its form was made, if it edits a list.
    pub shown: Option<String>,
}

pub struct Choice {
    pub value: String,
    pub label: String,
    pub is_chosen: bool,
}

impl Page {
    pub fn new(title: impl Into<String>, lead: impl Into<String>, sections: Vec<Section>) -> Self {
        Self { title: title.into(), lead: lead.into(), sections, ..Self::default() }
    }

    /// One form, and links below it.
    pub fn card(title: impl Into<String>, lead: impl Into<String>, form: Option<Form>, links: Vec<Link>) -> Self {
        Self {
            is_narrow: true,
            ..Self::new(title, lead, vec![Section { forms: Vec::from_iter(form), links, ..Section::default() }])
        }
    }

    pub fn problem(problem: &Problem) -> Self {
        let mut page = Self::card(
            problem.status.canonical_reason().unwrap_or("Error"),
            "",
            None,
            vec![Link::new("Go to the start", "/")],
        );
        page.refuse(problem, &[]);
        page
    }

    /// For someone who belongs here and is kept out for now.
    pub fn blocked(problem: &Problem) -> Self {
        let links = match &*problem.code {
            "account_suspended" => vec![Link::new("Sign in as someone else", "/sign-in")],
            "second_factor_required" => vec![
                Link::new("Set up a second factor", "/dashboard/second-factor"),
                Link::new("Sign in again, with your code", "/sign-in"),
            ],
            _ => vec![Link::new("Go to your dashboard", "/dashboard")],
        };
        let mut page = Self::card("No access for now", "", None, links);
        page.refuse(problem, &[]);
        page
    }

    /// Shows the reason, and puts what was typed back in its form. A password is never sent back.
    pub fn refuse(&mut self, problem: &Problem, sent: &[(String, String)]) {
        (self.status, self.error, self.header) = (problem.status, Some(problem.detail.clone()), problem.header.clone());
        let has = |name: &str, value: &str| sent.iter().any(|pair| (&*pair.0, &*pair.1) == (name, value));
        let forms = self.sections.iter_mut().flat_map(|section| {
            section
                .table
                .iter_mut()
                .flat_map(|table| &mut table.rows)
                .flat_map(|row| &mut row.forms)
                .chain(&mut section.forms)
        });
        for form in forms.filter(|form| has("action", form.action)) {
            form.is_open = form.fields.iter().all(|field| field.kind != "hidden" || has(field.name, &field.value));
            for field in form.fields.iter_mut().filter(|_| form.is_open) {
                field.is_invalid = problem.field.as_deref() == Some(field.name);
                if field.is_invalid && !matches!(field.kind, "hidden" | "select" | "checkboxes") {
                    // A label may go on to give a hint.
                    let label = field.label.split(',').next().unwrap_or_default();
                    let rest = problem.detail.strip_prefix(field.name).filter(|rest| rest.starts_with(' '));
                    self.error = Some(rest.map_or_else(|| problem.detail.clone(), |rest| format!("“{label}”{rest}")));
                    self.is_at_field = true;
                }
                field.choices.iter_mut().for_each(|choice| choice.is_chosen = has(field.name, &choice.value));
                if let Some((_, value)) = sent.iter().find(|(name, _)| name == field.name && field.kind != "password") {
                    field.value.clone_from(value);
                }
            }
        }
    }
}

impl Section {
    pub fn new(title: &str, table: Option<Table>, forms: Vec<Form>) -> Self {
        Self { title: title.to_owned(), table, forms, ..Self::default() }
    }
}

impl Table {
    pub fn new(headings: &'static [&'static str]) -> Self {
        Self { headings, ..Self::default() }
    }

    pub fn with(self, rows: impl IntoIterator<Item = Row>) -> Option<Self> {
        Some(Self { rows: rows.into_iter().collect(), ..self })
    }
}

impl Row {
    /// These fields of a record, and buttons.
    pub fn of(record: &Value, fields: &[&str], forms: Vec<Form>) -> Self {
        let cell = |field: &&str| match display_text(&record[*field]) {
            time if field.ends_with("At") && time.len() > 16 => format!("{} UTC", time[..16].replace('T', " ")),
            text => text,
        };
        Self { cells: fields.iter().map(cell).collect(), links: Vec::new(), forms }
    }

    pub fn and(mut self, cell: String) -> Self {
        self.cells.push(cell);
        self
    }
}

impl Link {
    pub fn new(label: &str, target: &str) -> Self {
        Self { label: label.to_owned(), target: target.to_owned() }
    }
}

impl Form {
    pub fn new(action: &'static str, button: &'static str, fields: Vec<Field>) -> Self {
        Self { action, button, fields, ..Self::default() }
    }

    /// A button that acts on one record.
    pub fn on(record: &Value, action: &'static str, button: &'static str) -> Self {
        Self::new(action, button, vec![Field::hidden("id", display_text(&record["id"]))])
    }

    pub fn and(mut self, field: Field) -> Self {
        self.fields.push(field);
        self
    }

    pub fn collapsed(self, summary: &'static str) -> Self {
        Self { summary: Some(summary), ..self }
    }

    /// For what cannot be undone, which then takes a second click.
    pub fn confirmed(self, summary: &'static str) -> Self {
        Self { is_dangerous: true, ..self.collapsed(summary) }
    }

    pub fn is_button(&self) -> bool {
        self.summary.is_none() && self.fields.iter().all(|field| field.kind == "hidden")
    }
}

impl Field {
    pub fn text(name: &'static str, label: &'static str) -> Self {
        Self { name, label, kind: "text", autocomplete: "off", ..Self::default() }
    }

    pub fn email() -> Self {
        Self { kind: "email", autocomplete: "email", ..Self::text("email", "Email") }
    }

    pub fn password(name: &'static str, label: &'static str, is_new: bool) -> Self {
        Self {
            kind: "password",
            autocomplete: if is_new { "new-password" } else { "current-password" },
            ..Self::text(name, label)
        }
    }

    pub fn code() -> Self {
        Self { autocomplete: "one-time-code", ..Self::text("code", "Code") }
    }

    pub fn hidden(name: &'static str, value: impl Into<String>) -> Self {
        Self { kind: "hidden", value: value.into(), ..Self::text(name, "") }
    }

    /// A choice among records: `key` is sent, `shown` is seen, and `chosen` is an array of keys.
    pub fn with_choices<'a>(
        self,
        kind: &'static str,
        records: impl IntoIterator<Item = &'a Value>,
        [key, shown]: [&str; 2],
        chosen: &Value,
    ) -> Self {
        let choice = |record: &Value| Choice {
            value: display_text(&record[key]),
            label: display_text(&record[shown]),
            is_chosen: chosen.as_array().is_some_and(|keys| keys.contains(&record[key])),
        };
        let shown = chosen.is_array().then(|| chosen.to_string());
        Self { kind, shown, choices: records.into_iter().map(choice).collect(), ..self }
    }

    /// For a choice that must be made, and has no likely answer.
    pub fn unanswered(mut self) -> Self {
        self.choices.insert(0, Choice { value: String::new(), label: "Choose one".to_owned(), is_chosen: false });
        self
    }

    pub fn optional(self) -> Self {
        Self { is_optional: true, ..self }
    }
}

/// A JSON value as a person reads it.
pub fn display_text(value: &Value) -> String {
    match value {
        Value::Null | Value::Bool(false) => String::new(),
        Value::Bool(true) => "Yes".to_owned(),
        Value::String(text) => text.clone(),
        Value::Array(items) => items.iter().map(display_text).collect::<Vec<_>>().join(", "),
        other => other.to_string(),
    }
}

/// The `shown` field of each record whose id is among `ids`.
pub fn named(records: &[Value], ids: &Value, shown: &str) -> String {
    let is_among = |record: &&Value| ids.as_array().is_some_and(|ids| ids.contains(&record["id"]));
    records.iter().filter(is_among).map(|record| display_text(&record[shown])).collect::<Vec<_>>().join(", ")
}
