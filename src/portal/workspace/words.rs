//! Resources, records and values as people read them.

use serde_json::Value;

use super::inputs::raw_text;
use super::{CORE, Workspace};
use crate::engine::catalog::screen::template_parts;
use crate::engine::catalog::{Field, Hop, Kind, Resource};
use crate::portal::form::in_plain_words;
use crate::portal::page::items;
use crate::portal::table::Cell;
use crate::web::readable;

const DEFAULT_COLUMNS: usize = 5;
const MAX_NAME_LENGTH: usize = 100;
const HIDDEN: &str = "Not yours to see";
/// Columns that likely name a record, the likeliest first.
const NAMES: [&str; 8] = ["name", "title", "label", "subject", "number", "email", "code", "reference"];

/// `customerId` gives "Customer", `pickedUpAt` "Picked up", and `weightLbs` "Weight (lbs)".
pub fn label_of(name: &str) -> String {
    let words = readable::words(name);
    match words.rsplit_once(' ') {
        Some((start, "id" | "at" | "bytes")) => start.to_owned(),
        Some((start, "ids")) => format!("{start}s"),
        Some((start, unit @ ("lbs" | "kg" | "km" | "days" | "hours" | "minutes"))) => format!("{start} ({unit})"),
        _ if words.starts_with("Is ") => readable::words(&words[3..]),
        _ if ["Id", "Url"].contains(&&*words) => words.to_uppercase(),
        _ => words,
    }
}

pub fn is_status(field: &Field) -> bool {
    matches!(field.kind, Kind::Choice(_) | Kind::Text { .. }) && matches!(&*field.name, "status" | "state")
}

pub fn is_money(field: &Field) -> bool {
    matches!(field.kind, Kind::Decimal { digits: Some((_, 2)), .. })
}

/// Whether its numbers count something. A year, a code or a key does not.
pub fn is_quantity(field: &Field) -> bool {
    let words = readable::words(&field.name).to_lowercase();
    let is_code = |word: &str| {
        ["id", "number", "no", "code", "zip", "year", "phone", "barcode", "ean", "isbn", "sku", "serial"]
            .contains(&word)
    };
    field.kind.is_number() && !field.rules.is_key && !words.split(' ').any(is_code)
}

/// One value, by its field's type.
pub fn value_cell(field: &Field, value: &Value) -> Cell {
    let text = raw_text(value);
    match (&field.kind, value) {
        (_, Value::Null) => Cell::default(),
        _ if is_status(field) => Cell::status(&text),
        (Kind::Text { .. }, _) if field.name.ends_with("Status") => readable::cell("status", value).into(),
        (Kind::Choice(_), _) => readable::choice(&text).into(),
        (Kind::Date | Kind::Instant, _) => Cell::whole(readable::time(&text).unwrap_or(text)),
        (Kind::LocalDateTime, _) => {
            Cell::whole(readable::time(&format!("{text}Z")).map_or(text, |time| time.replace(" UTC", "")))
        }
        (Kind::Integer { .. }, _) if field.name.ends_with("Bytes") => {
            Cell::whole(value.as_u64().map_or(text, readable::size))
        }
        _ if is_quantity(field) => Cell::whole(readable::grouped(&text)),
        (Kind::Bytes, _) => readable::size(text.trim_end_matches('=').len() as u64 * 3 / 4).into(),
        (Kind::Array(element), _) if matches!(**element, Kind::Choice(_)) => {
            items(value).iter().map(|item| readable::choice(&raw_text(item))).collect::<Vec<_>>().join(", ").into()
        }
        (Kind::Boolean | Kind::Json | Kind::Array(_), _) => readable::cell(&field.name, value).into(),
        _ => text.into(),
    }
}

pub fn shortened(text: &str, most: usize) -> String {
    match text.char_indices().nth(most) {
        Some((end, _)) => format!("{}…", text[..end].trim_end()),
        None => text.to_owned(),
    }
}

/// What one of its records is, in lower case. An adopted table's entity starts with its module.
pub fn noun(resource: &Resource) -> String {
    let own = resource.entity.strip_prefix(&resource.module).and_then(|rest| rest.strip_prefix('_'));
    readable::words(own.unwrap_or(&resource.entity)).to_lowercase()
}

impl Workspace {
    pub fn title(&self, path: &str) -> String {
        self.catalog
            .screen(path)
            .title
            .unwrap_or_else(|| readable::words(&path.rsplit('/').next().unwrap_or_default().replace('-', " ")))
    }

    pub(super) fn description(&self, path: &str, comment: Option<&str>) -> String {
        self.catalog.screen(path).description.unwrap_or_else(|| in_plain_words(comment.unwrap_or_default(), &[]))
    }

    /// What `fence.describe_field` says of a field under this keyword.
    pub(super) fn described(&self, path: &str, field: &Field, keyword: &str) -> Option<&str> {
        self.catalog.annotation("field", path, &field.name)?[keyword].as_str()
    }

    pub(super) fn label(&self, path: &str, field: &Field) -> String {
        let label = self.described(path, field, "title").map_or_else(|| label_of(&field.name), str::to_owned);
        let is_own_id =
            field.rules.is_key && self.catalog.resource(path).is_some_and(|it| noun(it) == label.to_lowercase());
        if is_own_id && field.name.ends_with("Id") { "ID".to_owned() } else { label }
    }

    /// What a record is called, with its columns in braces. It is empty if nothing names one.
    fn name_template(&self, resource: &Resource) -> String {
        self.catalog.screen(&resource.path).record_title.unwrap_or_else(|| {
            let texts = || resource.readable().filter(|field| matches!(field.kind, Kind::Text { .. }));
            let named = |column: &str| texts().find(|field| field.column == column);
            if named("first_name").and(named("last_name")).is_some() {
                return "{first_name} {last_name}".to_owned();
            }
            let ending = |name: &str| texts().find(|field| field.column.ends_with(&format!("_{name}")));
            let field = (resource.label_column.as_deref().and_then(named))
                .or_else(|| NAMES.into_iter().find_map(named))
                .or_else(|| named(&noun(resource).replace(' ', "_")))
                .or_else(|| NAMES.into_iter().filter(|name| *name != "code").find_map(ending))
                .or_else(|| texts().find(|field| field.rules.not_null && !is_status(field)));
            field.map(|field| format!("{{{}}}", field.column)).unwrap_or_default()
        })
    }

    pub(super) fn name_fields<'a>(&self, resource: &'a Resource) -> Vec<&'a Field> {
        template_parts(&self.name_template(resource)).filter_map(|(_, column)| column_of(resource, column?)).collect()
    }

    pub fn name_of(&self, resource: &Resource, record: &Value) -> String {
        let (template, mut name, mut has_value) = (self.name_template(resource), String::new(), false);
        for (place, (text, column)) in template_parts(&template).enumerate() {
            let field = column.and_then(|column| column_of(resource, column));
            let value = field.map(|field| value_cell(field, &record[&field.name]).text);
            // What stands between two values goes with either one that is missing.
            if value.as_ref().is_none_or(|value| !value.is_empty()) {
                name += if place == 0 || has_value { text } else { "" };
                has_value |= value.is_some();
                name += &value.unwrap_or_default();
            }
        }
        if has_value && !name.trim().is_empty() {
            return shortened(&name, MAX_NAME_LENGTH);
        }
        format!("{} {}", readable::words(&noun(resource)), short_key(resource, record))
    }

    /// Whether a field tells this member anything. An id whose record they cannot read does not.
    pub(super) fn is_telling(&self, resource: &Resource, field: &Field) -> bool {
        let parent = self.parent_of(resource, field);
        let is_id = parent.is_some() || field.rules.is_key || field.name.ends_with("Id") || field.name.ends_with("By");
        let is_named = parent.is_some_and(|(hop, _)| self.reads(hop.to)) || resource.label_of(field).is_some();
        let is_internal = field.column == resource.org_column || resource.chunks.is_some() && field.column == "sha256";
        let is_listed = |hop: Hop| hop.link.name.strip_suffix("Records") == Some(&field.name) && self.reads(hop.to);
        let is_repeat = field.kind == Kind::Json && self.catalog.hops(resource).any(is_listed);
        !is_internal && !is_repeat && field.cast != "tsvector" && (is_named || !is_id || field.kind != Kind::Uuid)
    }

    /// A list's columns, after the record's name.
    pub(super) fn columns<'a>(&self, resource: &'a Resource) -> Vec<&'a Field> {
        let in_name = self.name_fields(resource);
        let is_shown =
            |field: &&Field| self.is_telling(resource, field) && in_name.iter().all(|own| own.column != field.column);
        if let Some(declared) = self.catalog.screen(&resource.path).columns {
            return declared.iter().filter_map(|column| column_of(resource, column)).filter(is_shown).collect();
        }
        let is_brief = |field: &&Field| {
            !matches!(field.kind, Kind::Json | Kind::Bytes)
                && !["updatedAt", "lastUpdate"].contains(&&*field.name)
                && (!field.rules.is_key
                    || field.kind.is_time()
                    || matches!(field.kind, Kind::Text { .. })
                    || self.parent_of(resource, field).is_some())
        };
        let mut columns: Vec<_> = resource.readable().filter(is_shown).filter(is_brief).collect();
        columns.sort_by_key(|field| !is_status(field));
        columns.truncate(DEFAULT_COLUMNS);
        columns
    }

    /// The value of `expand` that has these fields' parents named.
    pub(super) fn expansion(&self, resource: &Resource, fields: &[&Field]) -> String {
        let names = fields.iter().filter_map(|field| {
            let parent = self.parent_of(resource, field).filter(|(hop, _)| self.reads(hop.to));
            parent.map(|(hop, _)| &*hop.link.name).or(resource.label_of(field).map(|label| &*label.field.name))
        });
        names.take(crate::engine::MAX_EXPANSIONS).collect::<Vec<_>>().join(",")
    }

    /// A field of a record that was read with its `expansion`.
    pub(super) fn cell(&self, resource: &Resource, field: &Field, record: &Value) -> Cell {
        let (value, parent) = (&record[&field.name], self.parent_of(resource, field));
        if let Some((hop, _)) = parent
            && let parent @ Value::Object(_) = &record[&hop.link.name]
        {
            let target = (hop.to.module != CORE).then(|| self.address_of(hop.to, parent));
            return Cell { target, ..self.name_of(hop.to, parent).into() };
        }
        match resource.label_of(field).and_then(|label| record[&label.field.name].as_str()) {
            Some(label) => label.into(),
            None if parent.is_some() && field.kind == Kind::Uuid && !value.is_null() => Cell::default().note(HIDDEN),
            None if !value.is_null() && parent.is_some_and(|(hop, _)| record.get(&hop.link.name).is_some()) => {
                Cell::whole(raw_text(value)).note(HIDDEN)
            }
            None => value_cell(field, value),
        }
    }
}

fn column_of<'a>(resource: &'a Resource, column: &str) -> Option<&'a Field> {
    resource.readable().find(|field| field.column == column)
}

/// The end of a UUID tells records apart, since its start may be the time.
pub fn short_key(resource: &Resource, record: &Value) -> String {
    let part = |field: &&Field| match raw_text(&record[&field.name]) {
        id if field.kind == Kind::Uuid => id.get(id.len().saturating_sub(6)..).unwrap_or_default().to_owned(),
        other => other,
    };
    // A partitioned table's key has a time too.
    let key = resource.key();
    let has_other = key.iter().any(|part| !part.kind.is_time());
    key.iter().filter(|part| !has_other || !part.kind.is_time()).map(part).collect::<Vec<_>>().join("-")
}
