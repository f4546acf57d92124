//! JSON: an array of objects whose keys are headings, an object around one, or one object a line.

use std::collections::BTreeMap;
use std::io::{self, BufRead, BufReader, Read};

use serde::Deserialize;
use serde::de::{self, DeserializeSeed, IgnoredAny, MapAccess, SeqAccess, Visitor};
use serde_json::Deserializer;
use serde_json::value::RawValue;

use super::limits::{
    MAX_CELL_BYTES, MAX_COLUMNS, MAX_ROW_BYTES, MAX_ROWS, Metered, cell_too_long, row_too_long, too_large,
    too_many_rows,
};
use super::refusal;
use super::{Cell, Layout, Table};
use crate::error::{Problem, Result};

/// For each value beside the rows, in an object around them. It is skipped, and takes memory only by its depth.
const MAX_SKIPPED_BYTES: usize = 16 << 20;
/// The parser reads this far ahead of what it has parsed.
const BUFFER_BYTES: usize = 8 << 10;

type Object<'a> = BTreeMap<String, &'a RawValue>;

#[derive(Clone, Copy)]
enum Shape {
    Array,
    /// An object that has the array.
    Wrapped,
    Lines,
}

/// A CSV's title may start with a bracket too, but not go on as JSON does.
pub fn is_json(text: impl BufRead) -> bool {
    let mut bytes = significant(text);
    matches!((bytes.next(), bytes.next()), (Some(b'['), Some(b'{' | b']' | b'"' | b'[') | None) | (Some(b'{'), _))
}

fn significant(text: impl BufRead) -> impl Iterator<Item = u8> {
    text.bytes().map_while(Result::ok).filter(|byte| !byte.is_ascii_whitespace())
}

/// `open` gives the text from its start. It is read once for the keys, and again for the values.
pub fn read<R: BufRead, L: Layout>(open: impl Fn() -> R, layout: &L) -> Result<L::Table> {
    let names = [&["rows", "data"], &layout.array_names()[..], &["items", "records", "results"]].concat();
    let shape =
        if significant(open()).next() == Some(b'[') { Shape::Array } else { shape_of_object(open(), layout, &names)? };
    let (mut keys, mut key_bytes) = (BTreeMap::<String, usize>::new(), 0);
    let rows = each_row(open(), shape, &names, &mut |_, object| {
        for key in object.into_keys() {
            let place = keys.len();
            key_bytes += if keys.contains_key(&key) { 0 } else { key.len() };
            keys.entry(key).or_insert(place);
        }
        if keys.len() > MAX_COLUMNS || key_bytes > MAX_ROW_BYTES {
            let most = MAX_ROW_BYTES >> 20;
            return Err(too_large(format!(
                "The rows have more than {MAX_COLUMNS} different keys, or {most} MiB of them."
            )));
        }
        Ok(())
    })?;
    if rows == 0 {
        return Ok(layout.empty());
    }

    let mut cells = vec![None; keys.len()];
    for (key, place) in &keys {
        cells[*place] = Cell::of_text(key);
    }
    let mut table = layout.with_header(1, &cells)?.ok_or_else(|| layout.no_header(true))?;
    each_row(open(), shape, &names, &mut |row, object| {
        cells.fill(None);
        for (key, value) in object {
            let cell = if L::IS_VERBATIM { Some(Cell::Json(value.get().into())) } else { convert(value) };
            if matches!(&cell, Some(Cell::Text(text)) if text.len() > MAX_CELL_BYTES) {
                return Err(cell_too_long(format_args!("Row {row}, column {key:.60}")));
            }
            cells[keys[&key]] = cell;
        }
        table.add_record(row, &mut cells)
    })?;
    Ok(table)
}

/// For text that starts with an object, which is a row or else has the rows.
fn shape_of_object(text: impl Read, layout: &impl Layout, names: &[&str]) -> Result<Shape> {
    let left = (MAX_ROW_BYTES + 2 * BUFFER_BYTES).into();
    let mut parser = Deserializer::from_reader(metered(text, &left));
    let Ok(first) = Box::<RawValue>::deserialize(&mut parser) else { return Ok(Shape::Wrapped) };
    let object: Object = serde_json::from_str(first.get()).map_err(broken)?;
    let has_rows = object.iter().any(|(key, value)| is_among(key, names) && value.get().starts_with('['));
    let headings: Vec<_> = object.keys().map(|key| Cell::of_text(key)).collect();
    let is_row = parser.end().is_err() || !has_rows && layout.with_header(1, &headings)?.is_some();
    Ok(if is_row { Shape::Lines } else { Shape::Wrapped })
}

fn is_among(key: &str, names: &[&str]) -> bool {
    names.iter().any(|name| key.eq_ignore_ascii_case(name))
}

fn metered(text: impl Read, left: &std::cell::Cell<usize>) -> impl Read {
    BufReader::with_capacity(BUFFER_BYTES, Metered { inner: WithoutEndMark(text), left })
}

/// Reads the mark that ends a DOS text file as a space.
struct WithoutEndMark<R>(R);

impl<R: Read> Read for WithoutEndMark<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let length = self.0.read(buffer)?;
        buffer[..length].iter_mut().rev().take_while(|byte| **byte == 0x1a).for_each(|byte| *byte = b' ');
        Ok(length)
    }
}

/// Gives how many there were. `names` are the keys that an object may have them under.
fn each_row(
    text: impl Read,
    shape: Shape,
    names: &[&str],
    take: &mut dyn FnMut(usize, Object) -> Result<()>,
) -> Result<usize> {
    let left = 0.into();
    let mut rows = Rows { take, left: &left, count: 0, arrays: 0, is_skipping: false, refusal: None };
    let mut parser = Deserializer::from_reader(metered(text, &left));
    rows.allow_a_row();
    let outcome = match shape {
        Shape::Array => (&mut rows).deserialize(&mut parser).and_then(|()| parser.end()),
        Shape::Wrapped => {
            de::Deserializer::deserialize_map(&mut parser, Wrapper(&mut rows, names)).and_then(|()| parser.end())
        }
        Shape::Lines => parser.into_iter::<Box<RawValue>>().try_for_each(|row| rows.add(&row?)),
    };
    match (outcome, rows.refusal, shape) {
        (_, Some(refusal), _) => Err(refusal),
        (Err(error), ..) if error.io_error_kind() != Some(io::ErrorKind::QuotaExceeded) => Err(broken(error)),
        (Err(_), ..) if rows.is_skipping => {
            Err(too_large(format!("A value beside the rows is over the limit of {} MiB.", MAX_SKIPPED_BYTES >> 20)))
        }
        (Err(_), ..) => Err(row_too_long(rows.count + 1)),
        (Ok(()), _, Shape::Wrapped) if rows.arrays != 1 => Err(refusal(format!(
            "The file must be an array of rows, or an object with that array in one of {}.",
            names.join(", ")
        ))),
        (Ok(()), ..) => Ok(rows.count),
    }
}

/// Takes the items of an array as rows, and skips any other value.
struct Rows<'a> {
    take: &'a mut dyn FnMut(usize, Object) -> Result<()>,
    left: &'a std::cell::Cell<usize>,
    count: usize,
    arrays: usize,
    is_skipping: bool,
    /// serde's own error can carry no more than a message.
    refusal: Option<Problem>,
}

impl Rows<'_> {
    fn allow_a_row(&mut self) {
        self.is_skipping = false;
        self.left.set(MAX_ROW_BYTES + 2 * BUFFER_BYTES);
    }

    fn add<E: de::Error>(&mut self, item: &RawValue) -> Result<(), E> {
        self.count += 1;
        self.allow_a_row();
        let outcome = match serde_json::from_str(item.get()) {
            _ if self.count > MAX_ROWS => Err(too_many_rows()),
            _ if item.get().len() > MAX_ROW_BYTES => Err(row_too_long(self.count)),
            Ok(object) => (self.take)(self.count, object),
            Err(_) => Err(refusal(format!("Row {} must be a JSON object.", self.count))),
        };
        self.refusal = outcome.err();
        self.refusal.as_ref().map_or(Ok(()), |refusal| Err(E::custom(refusal)))
    }
}

impl<'de> DeserializeSeed<'de> for &mut Rows<'_> {
    type Value = ();

    fn deserialize<D: de::Deserializer<'de>>(self, deserializer: D) -> Result<(), D::Error> {
        deserializer.deserialize_any(self)
    }
}

macro_rules! skip {
    ($($visit:ident($($value:ty)?)),*) => {
        $(fn $visit<E>(self $(, _: $value)?) -> Result<(), E> { Ok(()) })*
    };
}

impl<'de> Visitor<'de> for &mut Rows<'_> {
    type Value = ();

    fn expecting(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.write_str("rows")
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<(), A::Error> {
        self.arrays += 1;
        self.allow_a_row();
        while let Some(item) = items.next_element::<Box<RawValue>>()? {
            self.add(&item)?;
        }
        Ok(())
    }

    fn visit_map<A: MapAccess<'de>>(self, entries: A) -> Result<(), A::Error> {
        IgnoredAny.visit_map(entries).map(drop)
    }

    skip!(visit_unit(), visit_bool(bool), visit_i64(i64), visit_u64(u64), visit_f64(f64), visit_str(&str));
}

struct Wrapper<'a, 'b>(&'a mut Rows<'b>, &'a [&'a str]);

impl<'de> Visitor<'de> for Wrapper<'_, '_> {
    type Value = ();

    fn expecting(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.write_str("an object")
    }

    fn visit_map<A: MapAccess<'de>>(self, mut entries: A) -> Result<(), A::Error> {
        while let Some(key) = entries.next_key::<String>()? {
            self.0.is_skipping = true;
            self.0.left.set(MAX_SKIPPED_BYTES);
            if is_among(&key, self.1) {
                entries.next_value_seed(&mut *self.0)?;
            } else {
                entries.next_value::<IgnoredAny>()?;
            }
            self.0.allow_a_row();
        }
        Ok(())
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
    if error.is_io() {
        return io::Error::from(error).into();
    }
    refusal(format!("The file is not valid JSON: {error}."))
}
