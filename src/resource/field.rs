//! A column or a function's argument, as the API names and checks it.

use serde::Deserialize;
use serde::de::IgnoredAny;

use super::kind::{Bigints, Kind, TypeDescription};
use crate::db::{camel_case, quote_identifier};
use crate::error::{Problem, Result};
use crate::wire::body::Fields;

#[derive(Debug, Clone, Deserialize)]
#[serde(from = "Description")]
pub struct Field {
    pub column: String,
    /// The name in JSON and in query strings.
    pub name: String,
    pub quoted: String,
    pub kind: Kind,
    pub cast: String,
    pub rules: Rules,
}

#[derive(Debug, Clone, Default, Deserialize)]
#[serde(default)]
pub struct Rules {
    pub comment: Option<String>,
    /// A view shows it as another type than the one that is written.
    pub is_retyped: bool,
    pub not_null: bool,
    pub has_default: bool,
    pub readable: bool,
    pub insertable: bool,
    pub updatable: bool,
    pub set_by_server: bool,
    pub is_key: bool,
    /// A select policy reads it, so a change to it may take the row from its writer's sight.
    pub can_hide_row: bool,
}

#[derive(Deserialize)]
struct Description {
    name: String,
    r#type: TypeDescription,
    choices: Option<Vec<String>>,
    /// Whether a column has a check. NaN passes one such as `price >= 0`, which was never meant to allow it.
    is_checked: Option<bool>,
    #[serde(flatten)]
    rules: Rules,
}

impl From<Description> for Field {
    fn from(Description { name, r#type, choices, is_checked, rules }: Description) -> Self {
        let kind = match (Kind::of(&r#type, is_checked.unwrap_or(true)), choices) {
            (Kind::Text { .. }, Some(choices)) => Kind::Choice(choices),
            (kind, _) => kind,
        };
        Self { name: camel_case(&name), quoted: quote_identifier(&name), column: name, kind, cast: r#type.cast, rules }
    }
}

/// What a body is for, which decides the fields that it may and must have.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Purpose {
    Create,
    Update,
    Arguments,
}

impl Field {
    pub fn is_writable(&self, purpose: Purpose) -> bool {
        match purpose {
            Purpose::Create => self.rules.insertable && !self.rules.set_by_server,
            Purpose::Update => self.rules.updatable && !self.rules.set_by_server && !self.rules.is_key,
            Purpose::Arguments => true,
        }
    }

    pub fn is_required(&self, purpose: Purpose) -> bool {
        purpose != Purpose::Update && self.is_writable(purpose) && !self.rules.has_default && !self.is_nullable(purpose)
    }

    pub fn is_nullable(&self, purpose: Purpose) -> bool {
        if purpose == Purpose::Arguments { self.rules.has_default } else { !self.rules.not_null }
    }
}

/// Values in the text form that Postgres reads, in the order of their fields.
pub type Values<'a> = Vec<(&'a Field, Option<String>)>;

/// Checks a JSON body against the fields. For an update, it gives any part of the key that was sent too.
pub fn read_body<'a>(fields: &'a [Field], purpose: Purpose, body: &Fields) -> Result<Values<'a>> {
    read(fields, purpose, body.iter().map(|(name, raw)| (name.as_str(), raw)), |kind, raw| {
        let has_null_item =
            || serde_json::from_str::<Vec<Option<IgnoredAny>>>(raw.get()).is_ok_and(|items| items.contains(&None));
        if purpose == Purpose::Arguments && matches!(kind, Kind::Array(_)) && has_null_item() {
            return Err("must have no null item".to_owned());
        }
        (raw.get() != "null").then(|| kind.read_json(raw)).transpose()
    })
}

/// Checks a query string, or the text parts of a form, against the fields.
pub fn read_pairs<'a>(fields: &'a [Field], purpose: Purpose, pairs: &[(String, String)]) -> Result<Values<'a>> {
    read(fields, purpose, pairs.iter().map(|(name, text)| (name.as_str(), text)), |kind, text| {
        kind.read_text(text).map(Some)
    })
}

fn read<'a, 'b, T>(
    fields: &'a [Field],
    purpose: Purpose,
    sent: impl Iterator<Item = (&'b str, T)>,
    convert: impl Fn(&Kind, T) -> Result<Option<String>, String>,
) -> Result<Values<'a>> {
    let mut values = vec![None; fields.len()];
    for (name, value) in sent {
        let Some(index) = fields.iter().position(|field| field.name == name) else {
            return Err(Problem::invalid("unknown_field", name, "is not a field of this request"));
        };
        let field = &fields[index];
        if field.rules.set_by_server {
            continue;
        } else if !(field.is_writable(purpose) || field.rules.is_key && purpose == Purpose::Update) {
            return Err(Problem::invalid("unwritable_field", name, "cannot be written here"));
        }
        let value = convert(&field.kind, value).map_err(|fault| Problem::invalid("invalid_value", name, fault))?;
        if value.is_none() && !field.is_nullable(purpose) {
            return Err(Problem::invalid("required", name, "must not be null"));
        }
        values[index] = Some(value);
    }
    if let Some((missing, _)) =
        fields.iter().zip(&values).find(|(field, value)| value.is_none() && field.is_required(purpose))
    {
        return Err(Problem::invalid("required", &missing.name, "is required"));
    }
    Ok(fields.iter().zip(values).filter_map(|(field, value)| Some((field, value?))).collect())
}

/// A subquery over `t` whose columns have their JSON names, for `row_to_json`.
pub fn json_row<'a>(fields: impl Iterator<Item = &'a Field>, bigints: Bigints) -> String {
    let columns: Vec<_> = fields
        .map(|field| {
            format!(
                "{} as {}",
                field.kind.for_json(&format!("t.{}", field.quoted), bigints),
                quote_identifier(&field.name)
            )
        })
        .collect();
    format!("lateral (select {}) as j", columns.join(", "))
}
