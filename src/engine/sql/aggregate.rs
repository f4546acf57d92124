//! The SQL of an aggregate.

use super::rows::Rows;
use crate::db::Query;
use crate::engine::catalog::{Kind, Shape};
use crate::engine::request::{Aggregate, Group, MAX_GROUPS, MAX_PAGE_BYTES, Measure};

/// One row for each group. One more than the most shows that there are too many.
pub fn groups(aggregate: &Aggregate) -> Query {
    let rows = Rows::new(&aggregate.selection, aggregate.groups.iter().map(|group| &group.term));
    let mut query = rows.bound.clone();
    let is_zoned = |group: &Group| group.period.is_some() && group.term.field.kind == Kind::Instant;
    let zone = match &aggregate.time_zone {
        Some(zone) if aggregate.groups.iter().any(is_zoned) => query.bind(Some(zone.clone()), "text"),
        _ => "'UTC'".to_owned(),
    };
    let keys = aggregate.groups.iter().map(|Group { term, period }| {
        let column = term.field.comparable();
        match (period, &term.field.kind) {
            (None, _) => column,
            (Some(period), Kind::Instant) => format!("date_trunc('{period}', {column}, {zone})"),
            (Some(period), _) => format!("date_trunc('{period}', {column}::timestamp)::{}", term.field.cast),
        }
    });
    let measures = aggregate.measures.iter().map(|(measure, field)| match (measure, &field.kind, field.comparable()) {
        // Postgres pads an average with zeros, and adds `real` in single precision.
        (Measure::Average, Kind::Integer { .. }, column) => format!("trim_scale(avg({column}))"),
        (Measure::Average, Kind::Decimal { digits, .. }, column) => {
            format!(
                "round(avg({column}), greatest(min_scale(avg({column})), {}))",
                digits.map_or(0, |(_, scale)| scale)
            )
        }
        (Measure::Sum, Kind::Float, column) => format!("sum({column}::float8)"),
        (_, _, column) => format!("{}({column})", measure.name()),
    });
    let outputs = aggregate.outputs();
    let values = keys.chain(["count(*)".to_owned()]).chain(measures).zip(&outputs);
    let values: Vec<_> = values.map(|(value, output)| format!("{value} as {}", output.quoted)).collect();

    let places: Vec<_> = (1..=aggregate.groups.len()).map(|place| place.to_string()).collect();
    let asked = aggregate
        .order
        .iter()
        .map(|(place, descends)| format!("{}{}", place + 1, if *descends { " desc nulls last" } else { "" }));
    let order: Vec<_> = asked.chain(places.iter().cloned()).collect();
    let grouped = format!(
        "select {} from ({}) as t group by {} order by {} limit {}",
        values.join(", "),
        rows.all(),
        if places.is_empty() { "()".to_owned() } else { places.join(", ") },
        if order.is_empty() { "1".to_owned() } else { order.join(", ") },
        aggregate.limit.unwrap_or(MAX_GROUPS + 1)
    );
    let shown = outputs.iter().enumerate().map(|(place, output)| match aggregate.groups.get(place) {
        Some(group) if is_zoned(group) => format!("fence.local_text(t.{}, {zone})", output.quoted),
        _ => Shape::of([output].into_iter()).columns,
    });
    query.sql = format!("select {} from ({grouped}) as t", shown.collect::<Vec<_>>().join(", "));
    query.keep_bytes(MAX_PAGE_BYTES)
}
