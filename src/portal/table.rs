//! A page's tables.

use serde_json::Value;

use super::form::Form;
use super::page::{Link, display_text};
use crate::web::readable;

const GOOD_STATES: &str = "accepted active approved closed complete completed converted delivered done funded paid \
                           published resolved succeeded";
const BAD_STATES: &str = "cancelled canceled declined denied expired failed lost overdue paused rejected removed \
                          revoked suspended void withdrawn";

/// Rows under headings. A phone shows each row as a card.
#[derive(Default)]
#[must_use]
pub struct Table {
    pub(super) headings: Vec<Heading>,
    pub(super) rows: Vec<Row>,
    pub(super) filters: Option<Form>,
    /// Filters that may be what a search was after.
    pub(super) suggestions: Vec<Link>,
    pub(super) first: Option<String>,
    pub(super) previous: Option<String>,
    pub(super) next: Option<String>,
    /// What it says in place of no rows.
    pub(super) when_empty: Option<String>,
    /// Whether it stays a grid on a phone, and scrolls.
    pub(super) is_matrix: bool,
    /// Whether its headings are for screen readers alone.
    pub(super) is_plain: bool,
}

#[derive(Default)]
pub(super) struct Heading {
    pub label: String,
    /// The link that sorts by it.
    pub target: Option<String>,
    /// `ascending` or `descending`, if the rows are in its order.
    pub order: Option<&'static str>,
    pub is_number: bool,
}

/// A cell for each heading, and what can be done with the row.
#[derive(Default)]
#[must_use]
pub struct Row {
    pub(super) cells: Vec<Cell>,
    pub(super) links: Vec<Link>,
    pub(super) forms: Vec<Form>,
    /// Each field's label, and its value before and after.
    pub(super) changes: Vec<[String; 3]>,
    pub(super) shows_changes: bool,
    /// Whether it only names the rows below it.
    pub(super) is_group: bool,
}

/// A value as a person reads it.
#[derive(Default)]
#[must_use]
pub struct Cell {
    pub(super) text: String,
    pub(super) target: Option<String>,
    /// For a state: the colour of its badge.
    pub(super) tone: Option<&'static str>,
    /// A second, quieter line.
    pub(super) note: String,
    /// Whether it stays on one line, as a date does.
    pub(super) is_whole: bool,
}

impl Table {
    /// A table with no rows yet.
    pub fn new(headings: &[&str]) -> Self {
        let headings = headings.iter().map(|label| Heading { label: (*label).to_owned(), ..Heading::default() });
        Self { headings: headings.collect(), ..Self::default() }
    }

    /// Replaces its headings.
    pub fn headed(self, headings: &[&str]) -> Self {
        Self { headings: Self::new(headings).headings, ..self }
    }

    /// Gives it its rows, ready for a [`Section`](super::Section).
    pub fn with(self, rows: impl IntoIterator<Item = Row>) -> Option<Self> {
        Some(Self { rows: rows.into_iter().collect(), ..self })
    }

    /// What to say if it has no rows. A search that finds none has its own words.
    pub fn or_else(self, text: &str) -> Self {
        Self { when_empty: self.when_empty.or_else(|| Some(text.to_owned())), ..self }
    }

    pub(super) fn forms(&mut self) -> impl Iterator<Item = &mut Form> {
        self.rows.iter_mut().flat_map(|row| &mut row.forms).chain(&mut self.filters)
    }

    pub(super) fn has_actions(&self) -> bool {
        self.rows.iter().any(|row| !row.links.is_empty() || !row.forms.is_empty())
    }
}

impl Row {
    /// A row with no buttons.
    pub fn new(cells: impl IntoIterator<Item = Cell>) -> Self {
        Self { cells: cells.into_iter().collect(), ..Self::default() }
    }

    /// These fields of a record, and buttons.
    pub fn of(record: &Value, fields: &[&str], forms: Vec<Form>) -> Self {
        Self { forms, ..Self::new(fields.iter().map(|field| Cell::of(record, field))) }
    }

    /// Adds a cell.
    pub fn and(mut self, cell: impl Into<Cell>) -> Self {
        self.cells.push(cell.into());
        self
    }

    /// Adds buttons, or collapsed forms.
    pub fn offering(mut self, forms: impl IntoIterator<Item = Form>) -> Self {
        self.forms.extend(forms);
        self
    }

    /// Makes its first cell a link.
    pub fn leading_to(mut self, target: String) -> Self {
        self.cells.iter_mut().take(1).for_each(|cell| cell.target = Some(target.clone()));
        self
    }

    pub(super) fn group(name: &str) -> Self {
        Self { is_group: true, ..Self::new([name.into()]) }
    }
}

impl Cell {
    /// A field of a record. One named `status` is a badge, and one that ends in `At` is a time.
    pub fn of(record: &Value, field: &str) -> Self {
        let text = display_text(&record[field]);
        match readable::time(&text).filter(|_| field.ends_with("At")) {
            Some(time) => Self::whole(time),
            None if field == "status" => Self::status(&text),
            None => text.into(),
        }
    }

    /// A badge for a state such as `in_transit`.
    pub fn status(state: &str) -> Self {
        let is_among = |states: &str| states.split(' ').any(|known| known.eq_ignore_ascii_case(state));
        let tone = match state {
            "" => return Self::default(),
            "draft" => "quiet",
            _ if is_among(GOOD_STATES) => "good",
            _ if is_among(BAD_STATES) => "bad",
            _ => "open",
        };
        Self { tone: Some(tone), ..readable::choice(state).into() }
    }

    /// Makes it a link.
    pub fn leading_to(self, target: String) -> Self {
        Self { target: Some(target), ..self }
    }

    /// Adds a second, quieter line.
    pub fn note(self, note: impl Into<String>) -> Self {
        Self { note: note.into(), ..self }
    }

    pub(super) fn whole(text: String) -> Self {
        Self { is_whole: true, ..text.into() }
    }
}

impl From<String> for Cell {
    fn from(text: String) -> Self {
        Self { text, ..Self::default() }
    }
}

impl From<&str> for Cell {
    fn from(text: &str) -> Self {
        text.to_owned().into()
    }
}
