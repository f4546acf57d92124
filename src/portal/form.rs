//! A page's forms, and how one is shown again after a refusal.

use std::collections::HashSet;

use askama::Template;
use serde_json::Value;

use super::page::{Link, display_text, items};
use crate::error::Problem;
use crate::web::readable;

/// A form that posts to its own page, with the field `action` to say which form was sent.
#[derive(Default, Template)]
#[template(path = "portal_form.html")]
#[must_use]
pub struct Form {
    pub(super) action: String,
    pub(super) button: String,
    /// If set, the form is collapsed behind this label.
    pub(super) summary: Option<String>,
    pub(super) is_open: bool,
    pub(super) is_dangerous: bool,
    pub(super) is_primary: bool,
    pub(super) issues_secret: bool,
    pub(super) guards_edits: bool,
    /// Whether it changes nothing, and so is sent in the address.
    pub(super) is_query: bool,
    pub(super) fields: Vec<Field>,
    /// A query's further fields, which are collapsed.
    pub(super) more: Vec<Field>,
    pub(super) cancel: Option<Link>,
    /// The hidden fields that the portal adds to each form.
    pub(super) tokens: Vec<(&'static str, String)>,
}

/// One input of a [`Form`], or a group of them.
#[derive(Default, Template)]
#[template(path = "portal_field.html")]
#[must_use]
pub struct Field {
    pub(super) name: String,
    pub(super) label: String,
    /// An input's type, or `textarea`, `select`, `picker`, `checkboxes` or `group`.
    pub(super) kind: &'static str,
    pub(super) value: String,
    pub(super) hint: String,
    pub(super) attributes: Vec<(&'static str, String)>,
    pub(super) is_optional: bool,
    /// Whether a hidden field tells its form from others with the same action.
    pub(super) is_key: bool,
    /// Whether a hidden field takes its new value when its form is shown again.
    pub(super) is_renewed: bool,
    pub(super) error: Option<String>,
    pub(super) choices: Vec<Choice>,
    /// The values that the record had when its form was made, if it edits a list.
    pub(super) shown: Option<String>,
    /// For a picker: what was searched for, and where a script gets the choices for other words.
    pub(super) search: String,
    pub(super) source: Option<String>,
    pub(super) children: Vec<Field>,
    pub(super) is_collapsed: bool,
    /// Unique in its page.
    pub(super) number: usize,
}

#[derive(Default, serde::Serialize)]
pub(super) struct Choice {
    pub value: String,
    pub label: String,
    #[serde(skip)]
    pub note: String,
    /// The heading above it, if it is the first of its group.
    #[serde(skip)]
    pub group: Option<String>,
    #[serde(skip)]
    pub is_chosen: bool,
}

impl Form {
    /// `button` is the label of the button that sends it.
    pub fn new(action: &str, button: &str, fields: Vec<Field>) -> Self {
        Self { action: action.to_owned(), button: button.to_owned(), fields, ..Self::default() }
    }

    /// A button that acts on one record, whose `id` it sends.
    pub fn on(record: &Value, action: &str, button: &str) -> Self {
        Self::new(action, button, vec![Field::key("id", display_text(&record["id"]))])
    }

    /// A form that only chooses what its page shows. Its fields become the page's parameters.
    pub fn query(button: &str, fields: Vec<Field>) -> Self {
        Self { is_query: true, ..Self::new("", button, fields) }
    }

    /// Adds a field.
    pub fn and(mut self, field: Field) -> Self {
        self.fields.push(field);
        self
    }

    /// Hides it behind a button with this label.
    pub fn collapsed(self, summary: &str) -> Self {
        Self { summary: Some(summary.to_owned()), ..self }
    }

    /// Marks the button that most people came for.
    pub fn primary(self) -> Self {
        Self { is_primary: true, ..self }
    }

    /// For what cannot be undone, which then takes a second click.
    pub fn confirmed(self, summary: &str) -> Self {
        Self { is_dangerous: true, ..self.collapsed(summary) }
    }

    /// For a form whose answer is shown once. A script then keeps a second click from discarding that answer.
    pub fn issuing_secret(self) -> Self {
        Self { issues_secret: true, ..self }
    }

    /// For a form among other controls. A script then asks before one of those discards what was typed.
    pub fn guarding_edits(self) -> Self {
        Self { guards_edits: true, ..self }
    }

    fn is_button(&self) -> bool {
        self.summary.is_none() && self.cancel.is_none() && !self.has_inputs()
    }

    fn has_inputs(&self) -> bool {
        self.fields.iter().any(|field| field.kind != "hidden")
    }

    fn has(&self, kind: &str) -> bool {
        self.fields.iter().chain(&self.more).any(|field| field.kind == kind)
    }

    pub(super) fn needs_script(&self) -> bool {
        self.issues_secret || self.guards_edits || self.has("picker")
    }

    pub(super) fn each_field(&mut self, visit: &mut impl FnMut(&mut Field)) {
        for field in self.fields.iter_mut().chain(&mut self.more) {
            visit(field);
            field.children.iter_mut().for_each(&mut *visit);
        }
    }

    pub(super) fn was_sent(&self, sent: &[(String, String)]) -> bool {
        has(sent, "action", &self.action)
            && self.fields.iter().all(|field| !field.is_key || has(sent, &field.name, &field.value))
    }

    /// Puts back what was typed. A password is never sent back.
    pub(super) fn restore(&mut self, sent: &[(String, String)]) {
        self.is_open = true;
        let pairs: HashSet<_> = sent.iter().map(|(name, value)| (name.as_str(), value.as_str())).collect();
        let value_of = |name: &str| sent.iter().find(|pair| pair.0 == name).map(|pair| pair.1.clone());
        self.each_field(&mut |field| {
            field.is_collapsed = false;
            field
                .choices
                .iter_mut()
                .for_each(|choice| choice.is_chosen = pairs.contains(&(&field.name, &choice.value)));
            match (field.kind, value_of(&field.name)) {
                ("checkbox", value) => field.value = value.unwrap_or_default(),
                ("password", _) | (_, None) => {}
                (_, Some(_)) if field.is_renewed => {}
                (_, Some(value)) => field.value = value,
            }
        });
    }

    /// Puts the error at its field. If it is at none, gives it back in this form's words.
    pub(super) fn blame(&mut self, problem: &Problem) -> Option<String> {
        let mut labels = Vec::new();
        self.each_field(&mut |field| {
            // A label may go on to give a hint.
            let label = field.label.split(',').next().unwrap_or_default().to_owned();
            labels.extend((!label.is_empty()).then(|| (field.name.clone(), label)));
        });
        let mut error = Some(worded(problem, &labels));
        self.each_field(&mut |field| {
            if problem.field.as_deref() == Some(&field.name) && field.kind != "hidden" {
                field.error = error.take();
            }
        });
        error
    }
}

fn has(sent: &[(String, String)], name: &str, value: &str) -> bool {
    sent.iter().any(|pair| (&*pair.0, &*pair.1) == (name, value))
}

/// A refusal as a screen says it.
pub(super) fn worded(problem: &Problem, labels: &[(String, String)]) -> String {
    match &*problem.code {
        // These name a file's columns, which must be spelled as the file needs them.
        "invalid_rows" | "invalid_file" => problem.detail.clone(),
        "wrong_state" => in_plain_words(&problem.detail, labels).replace('_', " "),
        _ => in_plain_words(&problem.detail, labels),
    }
}

/// A message of the API, with labels in place of its names for fields. A name that is also a plain word is taken for a
/// field only where it starts the message.
pub(super) fn in_plain_words(message: &str, labels: &[(String, String)]) -> String {
    let reworded = message.split(' ').enumerate().map(|(place, token)| {
        let word = token.trim_end_matches(['.', ',', ':', ';']);
        let is_camel_case = word.starts_with(|letter: char| letter.is_ascii_lowercase())
            && word.contains(|letter: char| letter.is_ascii_uppercase())
            && word.chars().all(|letter| letter.is_ascii_alphanumeric());
        let plain = match labels.iter().find(|(name, _)| name == word && (place == 0 || is_camel_case)) {
            Some((_, label)) => format!("“{label}”"),
            None if is_camel_case && place == 0 => readable::words(word.trim_end_matches("Id")),
            None if is_camel_case => readable::words(word.trim_end_matches("Id")).to_lowercase(),
            None => word.to_owned(),
        };
        plain + &token[word.len()..]
    });
    reworded.collect::<Vec<_>>().join(" ")
}

impl Field {
    /// One line of text, which is required.
    pub fn text(name: &str, label: &str) -> Self {
        Self { name: name.to_owned(), label: label.to_owned(), kind: "text", ..Self::default() }
    }

    /// Text of several lines.
    pub fn textarea(name: &str, label: &str) -> Self {
        Self { kind: "textarea", ..Self::text(name, label) }
    }

    /// It sends `true` if it is ticked, and otherwise nothing.
    pub fn checkbox(name: &str, label: &str, is_ticked: bool) -> Self {
        Self { kind: "checkbox", ..Self::text(name, label) }.value(if is_ticked { "true" } else { "" })
    }

    /// One of these values, each with its label.
    pub fn select<V: Into<String>, L: Into<String>>(
        name: &str,
        label: &str,
        choices: impl IntoIterator<Item = (V, L)>,
    ) -> Self {
        let choices = choices.into_iter().map(|(value, label)| Choice::new(value, label)).collect();
        Self { kind: "select", choices, ..Self::text(name, label) }
    }

    /// Any number of these values, each with its label.
    pub fn checkboxes<V: Into<String>, L: Into<String>>(
        name: &str,
        label: &str,
        choices: impl IntoIterator<Item = (V, L)>,
        ticked: &[String],
    ) -> Self {
        let mut field = Self { kind: "checkboxes", ..Self::select(name, label, choices) };
        field.choices.iter_mut().for_each(|choice| choice.is_chosen = ticked.contains(&choice.value));
        field
    }

    /// Fields that belong together. It can hold no other group.
    pub fn group(label: &str, children: Vec<Self>) -> Self {
        Self { kind: "group", children, ..Self::text("", label) }
    }

    /// Hides a group behind its label, until its form is shown again.
    pub fn collapsed(self) -> Self {
        Self { is_collapsed: true, ..self }
    }

    /// A value that the form carries.
    pub fn hidden(name: &str, value: impl Into<String>) -> Self {
        Self { kind: "hidden", ..Self::text(name, "") }.value(value)
    }

    /// A hidden field that says which version of a record the form shows. After a refusal it has the new one.
    pub fn version(name: &str, value: impl Into<String>) -> Self {
        Self { is_renewed: true, ..Self::hidden(name, value) }
    }

    /// Fills it in, or chooses this value.
    pub fn value(mut self, value: impl Into<String>) -> Self {
        self.value = value.into();
        self.choices.iter_mut().for_each(|choice| choice.is_chosen = choice.value == self.value);
        self
    }

    /// Adds a line of help.
    pub fn hint(self, hint: impl Into<String>) -> Self {
        Self { hint: hint.into(), ..self }
    }

    /// Lets it be left empty.
    pub fn optional(self) -> Self {
        Self { is_optional: true, ..self }
    }

    pub(super) fn key(name: &str, value: impl Into<String>) -> Self {
        Self { is_key: true, ..Self::hidden(name, value) }
    }

    pub(super) fn of_kind(kind: &'static str, name: &str, label: &str) -> Self {
        Self { kind, ..Self::text(name, label) }
    }

    pub(super) fn with(mut self, attribute: &'static str, value: impl ToString) -> Self {
        self.attributes.push((attribute, value.to_string()));
        self
    }

    pub(super) fn email(name: &str, label: &str) -> Self {
        Self::of_kind("email", name, label).with("autocomplete", "email")
    }

    pub(super) fn password(name: &str, label: &str, is_new: bool) -> Self {
        Self::of_kind("password", name, label)
            .with("autocomplete", if is_new { "new-password" } else { "current-password" })
    }

    pub(super) fn code() -> Self {
        Self::text("code", "Code").with("autocomplete", "one-time-code")
    }

    /// A choice among records: `key` is sent, `shown` is seen, and `chosen` is an array of keys.
    pub(super) fn with_choices<'a>(
        self,
        kind: &'static str,
        records: impl IntoIterator<Item = &'a Value>,
        [key, shown]: [&str; 2],
        chosen: &Value,
    ) -> Self {
        let keys: HashSet<_> = items(chosen).iter().collect();
        let choice = |record: &Value| Choice {
            is_chosen: keys.contains(&record[key]),
            ..Choice::new(display_text(&record[key]), display_text(&record[shown]))
        };
        let choices: Vec<_> = records.into_iter().map(choice).collect();
        let ticked: Value = choices.iter().filter(|choice| choice.is_chosen).map(|choice| &*choice.value).collect();
        Self { kind, shown: chosen.is_array().then(|| ticked.to_string()), choices, ..self }
    }

    /// Starts its choices with an empty one.
    pub(super) fn or_blank(mut self, label: &str) -> Self {
        self.choices.insert(0, Choice::new("", label));
        self
    }

    fn is_wide(&self) -> bool {
        matches!(self.kind, "textarea" | "file")
    }
}

impl Choice {
    pub fn new(value: impl Into<String>, label: impl Into<String>) -> Self {
        Self { value: value.into(), label: label.into(), ..Self::default() }
    }
}
