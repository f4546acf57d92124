//! The statements of requests that share a transaction.

use std::ops::Range;

use super::record::{key_condition, record_columns};
use super::{Plan, Read, admit_to, many, plan};
use crate::db::{Access, Query};
use crate::engine::catalog::Resource;
use crate::engine::request::{Action, ApiRequest, Values};

/// The statements of one request, or of several creates.
pub struct Part {
    /// Which requests.
    pub places: Range<usize>,
    pub queries: Vec<Query>,
    /// Which of the queries gives the answer. For several requests it has one row each.
    pub answer: usize,
    /// Whether it may fail otherwise than the requests would alone.
    pub is_shortcut: bool,
}

pub fn parts(requests: &[ApiRequest], takes_shortcuts: bool) -> Vec<Part> {
    let is_alike = |a: &ApiRequest, b: &ApiRequest| {
        plain_create(a).zip(plain_create(b)).is_some_and(|((a, own), (b, other))| {
            takes_shortcuts && a.path == b.path && many::fields(own).eq(many::fields(other))
        })
    };
    let mut start = 0;
    let part = |alike: &[ApiRequest]| {
        let places = start..start + alike.len();
        start = places.end;
        let creates: Vec<_> = alike.iter().filter_map(plain_create).collect();
        let [(resource, _), _, ..] = creates[..] else { return alone(&alike[0], places, takes_shortcuts) };
        let rows: Vec<_> = creates.iter().map(|(_, values)| *values).collect();
        Part {
            places,
            queries: vec![many::insert(resource, &rows, &record_columns(resource))],
            answer: 0,
            is_shortcut: true,
        }
    };
    requests.chunk_by(is_alike).map(part).collect()
}

/// A create that gives the same record when it is one row of a larger insert.
fn plain_create<'r>(request: &'r ApiRequest) -> Option<(&'r Resource, &'r Values<'r>)> {
    let Action::Create(resource, values, None) = &request.action else { return None };
    let is_plain = resource.is_gated && resource.is_final_when_inserted && resource.takes_many && !values.is_empty();
    is_plain.then_some((resource, values))
}

fn alone(request: &ApiRequest, places: Range<usize>, takes_shortcuts: bool) -> Part {
    let (mut queries, mut is_shortcut) = (vec![admit_to(request.target.operation)], false);
    let after = match plan(request) {
        Plan::Read(Read { check, query, access, .. }) => {
            let sorts = |is_on: &str| Query::new(format!("select set_config('enable_sort', '{is_on}', true)"));
            let is_in_order = matches!(access, Access::ReadInOrder);
            queries.extend(check.into_iter().chain(is_in_order.then(|| sorts("off"))).chain([query]));
            is_in_order.then(|| sorts("on"))
        }
        Plan::Write(write) => {
            is_shortcut = takes_shortcuts && write.shortcut.is_some();
            match write.shortcut.filter(|_| takes_shortcuts) {
                Some(shortcut) => queries = shortcut,
                None => {
                    queries.extend(deletion_check(request).into_iter().chain(write.statements).chain([write.answer]))
                }
            }
            super::write::closing(&queries)
        }
        _ => unreachable!("a batch refuses a request that gives or takes a file"),
    };
    let answer = queries.len() - 1;
    queries.extend(after);
    Part { places, queries, answer, is_shortcut }
}

/// Alone, a delete tells a policy's refusal from a trigger's by whether the transaction has written. After another
/// write it cannot, so the policies are asked first.
fn deletion_check(request: &ApiRequest) -> Option<Query> {
    let Action::Delete(resource) = request.action else { return None };
    let rule = resource.deletion_rule().filter(|_| resource.may_skip.delete)?;
    Some(request.target.key_of(resource).query(format!(
        "select set_config('fence.skipped', '', true), (select fence.fail_untouched(true) from {} as t where {} and not {rule})",
        resource.relation,
        key_condition("t", &resource.key())
    )))
}
