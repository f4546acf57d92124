//! The statements of an import: which rows exist already, what each line changes, and the writes.

use std::sync::Arc;

use super::{many, write};
use crate::db::Query;
use crate::engine::catalog::{Field, Kind, Purpose, Resource};
use crate::engine::request::key::Key;
use crate::engine::request::{Column, Import, Line, Slot, Values};
use crate::error::{Problem, Result};

/// The records that a line matches.
pub struct Match {
    pub count: i64,
    /// For each column, 1 if the line has another value than the record, or else 0.
    pub differences: String,
    pub key: Key,
}

/// What to do with one line. An update has a key.
pub struct Change<'a> {
    pub key: Option<Key>,
    pub values: Values<'a>,
}

/// A query, and how many rows it gives if it writes them all.
pub type Statement = (Query, Option<usize>);

/// For each line that matches: its number from 1, and then a `Match`. None if the import matches nothing.
pub fn lookup(Import { resource, sheet, .. }: &Import, lines: &[Line]) -> Option<Query> {
    let matched: Vec<_> = sheet.columns.iter().enumerate().filter(|(_, column)| column.matches).collect();
    let (_, Column { field: first, .. }) = matched.first()?;
    let (mut query, slots): (_, Vec<Vec<_>>) =
        (Query::default(), lines.iter().map(|line| line.slots().collect()).collect());
    let columns = (0..sheet.columns.len()).map(|place| slots.iter().map(move |slots| slots[place].value()));
    let (given, arrays) = many::source(&mut query, columns);
    let stored = |field: &Field| field.for_equality(&format!("t.{}", field.quoted));
    let same = matched.iter().map(|(place, Column { field, .. })| {
        format!("{} = {}", stored(field), field.for_equality(&many::cell(*place, field)))
    });
    let (same, own) = (same.collect::<Vec<_>>().join(" and "), super::projection::readable(resource, "t"));
    let rows = if matched.iter().any(|(_, column)| is_indexed(resource, &column.field)) {
        format!("{given}, lateral (select {own} from {} as t where {same} limit 2) as t", resource.relation)
    } else {
        // With no index the table is read once. `is true` and a full join each leave Postgres no way but to hash.
        let wanted = first.for_equality(&format!("unnest({})::{}", arrays[matched[0].0], first.cast));
        let found = format!(
            "select {own} from {} as t where ({} in (select {wanted})) is true",
            resource.relation,
            stored(first)
        );
        format!("{given} full join ({found}) as t on {same}")
    };
    let differs =
        sheet.columns.iter().enumerate().map(|(place, Column { field, matches, .. })| match field.rules.readable {
            _ if *matches => "0".to_owned(),
            true => {
                let (stored, sent) = (format!("t.{}", field.quoted), many::cell(place, field));
                format!(
                    "({} is distinct from {})::int",
                    canonical(field, &stored, sheet.is_verbatim),
                    canonical(field, &sent, sheet.is_verbatim)
                )
            }
            false => format!("(given.c{place} is not null)::int"),
        });
    let key: Vec<_> = resource.key().iter().map(|part| format!("min(t.{}::text)", part.quoted)).collect();
    query.sql = format!(
        "select given.number, count(*), min(concat({})), {} from {rows} group by 1 having count(given.number) > 0 and {} is not null",
        differs.collect::<Vec<_>>().join(", "),
        key.join(", "),
        key[0]
    );
    Some(query)
}

/// Under row security, only a leakproof comparison can use an index.
fn is_indexed(resource: &Resource, field: &Field) -> bool {
    let is_leakproof = matches!(field.kind, Kind::Uuid | Kind::Integer { .. } | Kind::Date)
        || matches!(&*field.cast, "text" | "character varying");
    is_leakproof && resource.indexes.iter().any(|index| index.first() == Some(&field.column))
}

/// The value without what a spreadsheet loses of it, so that an export that is imported again changes nothing.
fn canonical(field: &Field, value: &str, is_verbatim: bool) -> String {
    match field.kind {
        Kind::Text { .. } if is_verbatim => format!("{value}::text"),
        Kind::Text { .. } => {
            format!(r#"nullif(btrim(regexp_replace({value}::text collate "C", E'\r\n?', E'\n', 'g'), E' \t\n'), '')"#)
        }
        _ => format!("to_jsonb({value})"),
    }
}

/// None if the record has the line's values already.
pub fn change<'a>(import: &'a Import, line: &Line, found: Option<Match>) -> Result<Option<Change<'a>>> {
    let cells = import.sheet.columns.iter().zip(line.slots());
    let required = |field: &Field| Problem::invalid("required", &field.name, "is required");
    let mut values = Values::new();
    let Some(Match { count, differences, key }) = found else {
        for (Column { field, matches, .. }, slot) in cells {
            match slot {
                Slot::Value(_) | Slot::Null if field.is_writable(Purpose::Create) => {
                    values.push((field, slot.value().map(Arc::from)))
                }
                Slot::Value(_) if *matches => {
                    return Err(Problem::invalid(
                        "not_found",
                        &field.name,
                        "names no record. Leave it blank for a new one",
                    ));
                }
                Slot::Value(_) => {
                    return Err(Problem::invalid("unwritable_field", &field.name, "cannot be given to a new record"));
                }
                // A null in place of no value keeps the lines alike, so that they share a statement.
                _ if field.is_writable(Purpose::Create) && !field.rules.has_default && !field.rules.not_null => {
                    values.push((field, None))
                }
                _ => {}
            }
        }
        let is_missing = |field: &&Field| {
            field.is_required(Purpose::Create) && values.iter().all(|(own, _)| own.column != field.column)
        };
        return match import.resource.columns.iter().find(is_missing) {
            Some(field) => Err(required(field)),
            None => Ok(Some(Change { key: None, values })),
        };
    };
    for ((Column { field, matches, .. }, slot), difference) in cells.zip(differences.bytes()) {
        let value = match slot {
            _ if *matches && count > 1 => {
                return Err(Problem::invalid("ambiguous_match", &field.name, "matches several records"));
            }
            _ if difference == b'0' || count > 1 => continue,
            Slot::Absent => continue,
            Slot::Blank
                if field.rules.not_null && field.rules.has_default && !matches!(field.kind, Kind::Text { .. }) =>
            {
                continue;
            }
            _ if !(field.is_writable(Purpose::Update) && import.resource.can_write(Purpose::Update)) => {
                return Err(Problem::invalid(
                    "unwritable_field",
                    &field.name,
                    "differs from the record's, and cannot be changed",
                ));
            }
            Slot::Blank if field.rules.not_null && field.rules.has_default => Some(""),
            Slot::Blank if field.rules.not_null => return Err(required(field)),
            _ => slot.value(),
        };
        values.push((field, value.map(Arc::from)));
    }
    Ok((!values.is_empty()).then_some(Change { key: Some(key), values }))
}

/// Changes to the same fields share a statement. One that is alone is written as its own request would be.
pub fn statements(resource: &Resource, changes: &[Change]) -> Vec<Statement> {
    let mut groups: Vec<Vec<&Change>> = Vec::new();
    for change in changes {
        let is_alike = |other: &Change| {
            other.key.is_some() == change.key.is_some() && many::fields(&other.values).eq(many::fields(&change.values))
        };
        let can_share = resource.takes_many
            && !change.values.is_empty()
            && !(change.key.is_some() && write::may_hide(&change.values));
        match can_share.then(|| groups.iter_mut().find(|group| is_alike(group[0]))).flatten() {
            Some(group) => group.push(change),
            None => groups.push(vec![change]),
        }
    }
    let of_group = |group: Vec<&Change>| -> Vec<Statement> {
        let rows: Vec<_> = group.iter().map(|change| &change.values).collect();
        let keys: Vec<_> = group.iter().filter_map(|change| change.key.as_ref()).collect();
        match (&rows[..], &keys[..]) {
            ([values], []) => vec![(write::insert(resource, values), None)],
            ([values], [key]) => {
                let queries = write::update(resource, key, values, resource.may_skip.update);
                let closing = write::closing(&queries);
                queries.into_iter().chain(closing).map(|query| (query, None)).collect()
            }
            (_, []) => vec![(many::insert(resource, &rows, "null"), Some(rows.len()))],
            _ => vec![(many::update(resource, &keys, &rows), Some(rows.len()))],
        }
    };
    groups.into_iter().flat_map(of_group).collect()
}

/// For each of a line's values that only Postgres can judge, its field and a query that fails if it is invalid.
pub fn probes<'a>(import: &'a Import, line: &'a Line) -> impl Iterator<Item = (&'a Field, Query)> {
    import.sheet.columns.iter().zip(line.slots()).filter_map(|(Column { field, .. }, slot)| {
        let is_unchecked = matches!(field.kind, Kind::Opaque | Kind::Other { .. } | Kind::Array(_) | Kind::Json);
        let target = field.rules.domain.as_ref().or(is_unchecked.then_some(&field.cast))?;
        Some((field, Query::new(format!("select ($1::{}::{target})::text", field.cast)).with(slot.value()?)))
    })
}
