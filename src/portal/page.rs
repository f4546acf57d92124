//! What a page is made of. The templates escape every string here, unless it is named as HTML.

use poem::Response;
use poem::http::StatusCode;
use serde_json::Value;

use super::form::Form;
use super::table::{Cell, Table};
use crate::error::Problem;

/// What a request for a screen leads to.
pub struct Outcome(pub(super) Kind);

pub(super) enum Kind {
    Page(Box<Page>),
    Redirect(String),
    Response(Box<Response>),
}

impl Outcome {
    /// Sends the browser to a path.
    pub fn redirect(target: impl Into<String>) -> Self {
        Self(Kind::Redirect(target.into()))
    }
}

impl From<Page> for Outcome {
    fn from(page: Page) -> Self {
        Self(Kind::Page(Box::new(page)))
    }
}

/// For a download, or a document with a layout of its own.
impl From<Response> for Outcome {
    fn from(response: Response) -> Self {
        Self(Kind::Response(Box::new(response)))
    }
}

/// One screen, which the portal puts in its layout.
#[derive(Default)]
#[must_use]
pub struct Page {
    pub(super) title: String,
    pub(super) lead: String,
    pub(super) badge: Option<Cell>,
    pub(super) back: Option<Link>,
    pub(super) buttons: Vec<Link>,
    pub(super) is_narrow: bool,
    /// Whether its sections stand side by side, as cards.
    pub(super) is_grid: bool,
    pub(super) tabs: Vec<Link>,
    pub(super) sections: Vec<Section>,
    pub(super) aside: Vec<Section>,
    /// A credential that was just issued, and what it is.
    pub(super) secret: Option<(&'static str, String)>,
    /// An error that is at no field.
    pub(super) error: Option<String>,
    /// The fields of a form to send again.
    pub(super) kept: Vec<(String, String)>,
    pub(super) status: StatusCode,
    pub(super) header: Option<(&'static str, String)>,
}

/// A panel of a page.
#[derive(Default)]
#[must_use]
pub struct Section {
    pub(super) title: String,
    pub(super) title_target: Option<String>,
    pub(super) text: String,
    pub(super) buttons: Vec<Link>,
    pub(super) controls: Option<Form>,
    pub(super) html: String,
    pub(super) codes: Vec<String>,
    pub(super) facts: Vec<(String, Cell)>,
    pub(super) bars: Vec<Bar>,
    pub(super) table: Option<Table>,
    pub(super) forms: Vec<Form>,
    pub(super) links: Vec<Link>,
}

/// One total of a small chart.
pub(super) struct Bar {
    pub label: Cell,
    pub count: String,
    pub sum: String,
    pub percent: u64,
}

/// A link, a tab or a button that leads somewhere.
#[derive(Clone, Default)]
#[must_use]
pub struct Link {
    pub(super) label: String,
    pub(super) target: String,
    pub(super) is_primary: bool,
}

impl Page {
    /// `lead` is a line below the title, and may be empty.
    pub fn new(title: impl Into<String>, lead: impl Into<String>, sections: Vec<Section>) -> Self {
        Self { title: title.into(), lead: lead.into(), sections, ..Self::default() }
    }

    /// Shows a state beside the title.
    pub fn status(self, state: &str) -> Self {
        Self { badge: Some(Cell::status(state)), ..self }
    }

    /// Adds a link above the title, to the screen that this one is part of.
    pub fn under(self, parent: Link) -> Self {
        Self { back: Some(parent), ..self }
    }

    /// Adds buttons beside the title.
    pub fn buttons(self, buttons: Vec<Link>) -> Self {
        Self { buttons, ..self }
    }

    /// Adds tabs below the title.
    pub fn tabs(self, tabs: Vec<Link>) -> Self {
        Self { tabs, ..self }
    }

    /// Adds a second column, which a narrow screen shows below the first.
    pub fn beside(self, aside: Vec<Section>) -> Self {
        Self { aside, ..self }
    }

    /// Shows a credential that was just issued, with a word on what it is.
    pub fn secret(self, what: &'static str, secret: String) -> Self {
        Self { secret: Some((what, secret)), ..self }
    }

    /// One form, and links below it.
    pub(super) fn card(
        title: impl Into<String>,
        lead: impl Into<String>,
        form: Option<Form>,
        links: Vec<Link>,
    ) -> Self {
        Self {
            is_narrow: true,
            ..Self::new(title, lead, vec![Section { forms: Vec::from_iter(form), links, ..Section::default() }])
        }
    }

    pub(super) fn problem(problem: &Problem, way_on: Link) -> Self {
        let title = match problem.status {
            StatusCode::FORBIDDEN => "No access",
            StatusCode::NOT_FOUND => "Not found",
            other => other.canonical_reason().unwrap_or("Error"),
        };
        let mut page = Self::card(title, "", None, vec![way_on]);
        page.refuse(problem, &[]);
        page
    }

    /// For someone who belongs here and is kept out for now.
    pub(super) fn blocked(problem: &Problem) -> Self {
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

    pub(super) fn columns(&self) -> [&[Section]; 2] {
        [&self.sections, &self.aside]
    }

    pub(super) fn forms(&mut self) -> impl Iterator<Item = &mut Form> {
        self.sections.iter_mut().chain(&mut self.aside).flat_map(|section| {
            section.table.iter_mut().flat_map(Table::forms).chain(&mut section.forms).chain(&mut section.controls)
        })
    }

    /// Shows the reason, at its field if it has one, and puts what was typed back in its form.
    pub(super) fn refuse(&mut self, problem: &Problem, sent: &[(String, String)]) {
        let mut error = Some(super::form::worded(problem, &[]));
        if let Some(form) = self.forms().find(|form| form.was_sent(sent)) {
            form.restore(sent);
            error = form.blame(problem);
        }
        (self.status, self.error, self.header) = (problem.status, error, problem.header.clone());
    }
}

impl Section {
    /// The title may be empty.
    pub fn new(title: &str, table: Option<Table>, forms: Vec<Form>) -> Self {
        Self { title: title.to_owned(), table, forms, ..Self::default() }
    }

    /// Adds a paragraph below the title.
    pub fn text(self, text: impl Into<String>) -> Self {
        Self { text: text.into(), ..self }
    }

    /// Adds a form above its contents, which chooses what they show.
    pub fn controls(self, form: Form) -> Self {
        Self { controls: Some(form), ..self }
    }

    /// Adds markup, which is not escaped. The page's policy runs no script or style of its own.
    pub fn html(self, html: String) -> Self {
        Self { html, ..self }
    }

    /// Adds buttons beside the title.
    pub fn buttons(self, buttons: Vec<Link>) -> Self {
        Self { buttons, ..self }
    }

    /// Adds values, each with its label.
    pub fn facts<L: Into<String>, C: Into<Cell>>(self, facts: impl IntoIterator<Item = (L, C)>) -> Self {
        Self { facts: facts.into_iter().map(|(label, value)| (label.into(), value.into())).collect(), ..self }
    }
}

impl Link {
    /// `target` is a path or an address.
    pub fn new(label: &str, target: &str) -> Self {
        Self { label: label.to_owned(), target: target.to_owned(), is_primary: false }
    }

    /// Marks the button that most people came for, or the tab that is open.
    pub fn primary(self, is_primary: bool) -> Self {
        Self { is_primary, ..self }
    }
}

/// A JSON value as text. Null and false have none.
pub fn display_text(value: &Value) -> String {
    match value {
        Value::Null | Value::Bool(false) => String::new(),
        Value::Bool(true) => "Yes".to_owned(),
        Value::String(text) => text.clone(),
        Value::Array(items) => items.iter().map(display_text).collect::<Vec<_>>().join(", "),
        other => other.to_string(),
    }
}

/// An array's items. Anything else has none.
pub fn items(value: &Value) -> &[Value] {
    value.as_array().map_or(&[], Vec::as_slice)
}

/// Whether a record that was read with `allowed=true` offers this verb or action.
pub fn allows(record: &Value, action: &str) -> bool {
    items(record.get("_allowed").unwrap_or(&record["allowed"])).iter().any(|offered| offered == action)
}

/// The `shown` field of each record whose id is among `ids`.
pub(super) fn named(records: &[Value], ids: &Value, shown: &str) -> String {
    let among = records.iter().filter(|record| items(ids).contains(&record["id"]));
    among.map(|record| display_text(&record[shown])).collect::<Vec<_>>().join(", ")
}
