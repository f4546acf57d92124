//! Checks a body or a query string against a resource's columns or a function's arguments.

use std::sync::Arc;

use serde::de::IgnoredAny;

use crate::engine::catalog::{Field, Kind, Purpose};
use crate::error::{Problem, Result};
use crate::web::body::Fields;

/// Values in the text form that Postgres reads, in the order of their fields.
pub type Values<'a> = Vec<(&'a Field, Option<Arc<str>>)>;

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
        values[index] = Some(value.map(Arc::from));
    }
    if let Some((missing, _)) =
        fields.iter().zip(&values).find(|(field, value)| value.is_none() && field.is_required(purpose))
    {
        return Err(Problem::invalid("required", &missing.name, "is required"));
    }
    Ok(fields.iter().zip(values).filter_map(|(field, value)| Some((field, value?))).collect())
}
