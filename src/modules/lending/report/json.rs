//! JSON: an array of objects whose keys are headings, an object around one, or one object a line.

use std::collections::BTreeMap;

use serde_json::value::RawValue;

use super::refusal;
use super::table::{Cell, MAX_COLUMNS, Table, too_large};
use rowfence::{Problem, Result};

type Object<'a> = BTreeMap<String, &'a RawValue>;

/// A CSV's title may start with a bracket too, but not go on as JSON does.
pub fn is_json(bytes: &[u8]) -> bool {
    let mut bytes = bytes.iter().filter(|byte| !byte.is_ascii_whitespace());
    matches!((bytes.next(), bytes.next()), (Some(b'['), Some(b'{' | b']' | b'"' | b'[') | None) | (Some(b'{'), _))
}

pub fn read(text: &str, by_lead: bool) -> Result<Table> {
    let items = items(text.trim_end_matches('\u{1a}'))?;
    let object = |row: usize, item| {
        serde_json::from_str::<Object>(RawValue::get(item))
            .map_err(|_| refusal(format!("Row {row} must be a JSON object.")))
    };
    let mut keys: BTreeMap<String, usize> = BTreeMap::new();
    for (item, row) in items.iter().zip(1..) {
        for key in object(row, item)?.into_keys() {
            let place = keys.len();
            keys.entry(key).or_insert(place);
        }
        if keys.len() > MAX_COLUMNS {
            return Err(too_large(format!("The rows have more than {MAX_COLUMNS} different keys.")));
        }
    }
    if items.is_empty() {
        return Ok(Table::default());
    }

    let mut cells = vec![None; keys.len()];
    for (key, place) in &keys {
        cells[*place] = Cell::of_text(key);
    }
    let mut table =
        Table::with_header(1, &cells, by_lead)?.ok_or_else(|| refusal("Row 1 has no loanNumber or leadNumber."))?;
    for (item, row) in items.iter().zip(1..) {
        cells.fill(None);
        for (key, value) in object(row, item)? {
            cells[keys[&key]] = convert(value);
        }
        table.add_record(row, &mut cells)?;
    }
    Ok(table)
}

fn items(text: &str) -> Result<Vec<&RawValue>> {
    let values: Vec<&RawValue> =
        serde_json::Deserializer::from_str(text).into_iter().collect::<Result<_, _>>().map_err(broken)?;
    let [only] = values[..] else { return Ok(values) };
    let is_array = |value: &&RawValue| value.get().starts_with('[');
    if is_array(&only) {
        return serde_json::from_str(only.get()).map_err(broken);
    }
    let object: Object = serde_json::from_str(only.get()).map_err(broken)?;
    let holds_rows = |(key, _): &(&String, &&RawValue)| {
        ["rows", "data", "items", "records", "results", "loans", "leads"].contains(&&*key.to_lowercase())
    };
    let headings: Vec<_> = object.keys().map(|key| Cell::of_text(key)).collect();
    match object.iter().filter(holds_rows).map(|(_, value)| *value).filter(is_array).collect::<Vec<_>>()[..] {
        [rows] => serde_json::from_str(rows.get()).map_err(broken),
        [] if Table::with_header(1, &headings, false)?.is_some() => Ok(values),
        _ => Err(refusal(
            "The file must be an array of rows, or an object with that array in rows, data, loans or leads.",
        )),
    }
}

fn convert(value: &RawValue) -> Option<Cell> {
    let raw = value.get();
    match raw.as_bytes().first()? {
        b'n' => None,
        b'"' => {
            serde_json::from_str::<String>(raw).map_or(Some(Cell::Unreadable(raw.into())), |text| Cell::of_text(&text))
        }
        // As text, a whole number keeps every digit.
        _ if raw.bytes().all(|byte| byte.is_ascii_digit()) => Cell::of_text(raw),
        _ => Some(raw.parse().map_or(Cell::Unreadable(raw.into()), |value| Cell::Number {
            value,
            padded_to: 0,
            is_percent: false,
        })),
    }
}

fn broken(error: serde_json::Error) -> Problem {
    refusal(format!("The file is not valid JSON: {error}."))
}
