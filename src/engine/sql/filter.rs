//! The SQL of a list's filters.

use crate::db::{Query, array_literal};
use crate::engine::catalog::{Field, Hop, Kind};
use crate::engine::request::{Comparison, Condition, Test};

/// The SQL for a condition on `t`. Its values are bound in `query`.
pub fn condition(condition: &Condition, query: &mut Query) -> String {
    at_depth(condition, 0, query)
}

fn alias(depth: usize) -> String {
    if depth == 0 { "t".to_owned() } else { format!("r{depth}") }
}

fn all(conditions: &[Condition], depth: usize, query: &mut Query) -> String {
    let parts: Vec<_> = conditions.iter().map(|condition| at_depth(condition, depth, query)).collect();
    if parts.is_empty() { "true".to_owned() } else { parts.join(" and ") }
}

fn at_depth(condition: &Condition, depth: usize, query: &mut Query) -> String {
    let (own, related) = (alias(depth), alias(depth + 1));
    // A subquery and not a join, so that a row with several matches is still one row.
    let exists = |hop: &Hop, rule: &str| {
        format!(
            "exists (select from {} as {related} where {} and {rule})",
            hop.to.relation,
            hop.condition(&own, &related)
        )
    };
    match condition {
        Condition::Field(field, test) => on_field(field, &format!("{own}.{}", field.quoted), test, query),
        Condition::Label(label, test) => on_field(&label.field, &label.call(&own), test, query),
        Condition::Json(field, keys, test) => {
            let keys = query.bind(Some(array_literal(keys)), "text[]");
            on_json(&format!("({} #> {keys})", field.comparable_in(&own)), test, query)
        }
        Condition::Related(hop, within) if holds_for_null(condition) => {
            format!("not {}", exists(hop, &format!("({}) is not true", all(within, depth + 1, query))))
        }
        Condition::Related(hop, within) => exists(hop, &all(within, depth + 1, query)),
        Condition::Unrelated(hop) => format!("not {}", exists(hop, "true")),
        Condition::AnyOf(alternatives) => {
            let parts: Vec<_> = alternatives.iter().map(|conditions| all(conditions, depth, query)).collect();
            format!("({})", parts.join(" or "))
        }
    }
}

/// A parent that is missing or hidden has null in each field, and no relations.
fn holds_for_null(condition: &Condition) -> bool {
    match condition {
        Condition::Field(_, test) | Condition::Label(_, test) | Condition::Json(_, _, test) => {
            matches!(test, Test::IsNull(true) | Test::NotIn(_) | Test::Compare(Comparison::NotEqual, _))
        }
        Condition::Related(hop, within) => {
            !hop.link.is_to_many && !within.is_empty() && within.iter().all(holds_for_null)
        }
        Condition::Unrelated(_) => true,
        Condition::AnyOf(_) => false,
    }
}

fn on_field(field: &Field, value: &str, test: &Test, query: &mut Query) -> String {
    let column = field.for_equality(value);
    match test {
        Test::IsNull(true) => format!("{column} is null"),
        Test::IsNull(false) => format!("{column} is not null"),
        Test::Compare(comparison, value) => {
            let value = field.for_equality(&query.bind(Some(value.clone()), &field.cast));
            format!("{column} {} {value}", operator(*comparison))
        }
        Test::StartsWith(start) => match query.bind(Some(start.clone()), "text") {
            start if field.is_citext() => format!("lower({column}::text) ^@ lower({start})"),
            // A column's own collation may be one that cannot match part of a text.
            start => format!("{column}::text collate \"C\" ^@ {start}"),
        },
        Test::In(array) | Test::NotIn(array) => {
            let items = query.bind(Some(array.clone()), &format!("{}[]", field.cast));
            let items = match field.for_equality("item") {
                item if field.is_citext() && item != "item" => {
                    format!("array(select {item} from unnest({items}) as item)")
                }
                _ => Kind::Array(Box::new(field.kind.clone())).for_comparison(&items),
            };
            let is_in = format!("{column} = any ({items})");
            if matches!(test, Test::In(_)) { is_in } else { format!("({is_in}) is not true") }
        }
    }
}

/// A number is compared as a number, and anything else as its text. No stored value can make this fail.
fn on_json(value: &str, test: &Test, query: &mut Query) -> String {
    let text = format!("({value} #>> '{{}}')");
    let mut bind = |value: &String, cast| query.bind(Some(value.clone()), cast);
    match test {
        Test::IsNull(true) => format!("{text} is null"),
        Test::IsNull(false) => format!("{text} is not null"),
        Test::StartsWith(start) => format!("{text} ^@ {}", bind(start, "text")),
        Test::In(array) | Test::NotIn(array) => {
            let items = bind(array, "text[]");
            let numbers = format!(
                r"select to_jsonb(item::numeric) from unnest({items}) as item where item ~ '^-?[0-9]{{1,99}}(\.[0-9]{{1,99}})?$'"
            );
            let verdict = if matches!(test, Test::In(_)) { "is true" } else { "is not true" };
            format!("({text} = any ({items}) or {value} = any (array({numbers}))) {verdict}")
        }
        Test::Compare(comparison, given) => {
            let number = Kind::Decimal { digits: None, is_finite: true }.read_text(given).ok();
            let (given, number) = (bind(given, "text"), query.bind(number, "numeric"));
            format!(
                "case when jsonb_typeof({value}) = 'number' then {value}::numeric {0} {number} else {text} {0} {given} end",
                operator(*comparison)
            )
        }
    }
}

fn operator(comparison: Comparison) -> &'static str {
    match comparison {
        Comparison::Equal => "=",
        Comparison::NotEqual => "is distinct from",
        Comparison::Greater => ">",
        Comparison::GreaterOrEqual => ">=",
        Comparison::Less => "<",
        Comparison::LessOrEqual => "<=",
        Comparison::Contains => "@>",
    }
}
