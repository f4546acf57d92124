//! The verbs and actions that `allowed=true` may offer on a record. They are hints, and Postgres still decides.

use std::collections::HashMap;

use serde::Deserialize;

use super::{Audience, Catalog, Function, Purpose, Resource};
use crate::db::{array_literal, quote_literal};

/// What `fence.describe_hints` gives.
#[derive(Debug, Default, Deserialize)]
pub struct Hints {
    declared: HashMap<String, String>,
    /// SQL over the base table.
    update_policies: Option<String>,
    delete_policies: Option<String>,
    state_triggers: Vec<StateTrigger>,
}

#[derive(Debug, Deserialize)]
struct StateTrigger {
    on_delete: bool,
    on_update: bool,
    states: Vec<String>,
    /// Empty if it guards every column.
    columns: Vec<String>,
}

/// What a function asks of its record with `fence.require_state`.
#[derive(Debug, Deserialize)]
pub struct RequiredStates {
    column: String,
    states: Vec<String>,
}

#[derive(Debug)]
pub struct Offer {
    pub name: String,
    /// SQL over the record `t`.
    pub condition: String,
}

impl Audience {
    /// SQL for whether a route of this audience would admit the caller. It is evaluated once for a statement.
    pub fn admits(&self, permissions: &[String]) -> String {
        format!("(select fence.admits({}, {}))", quote_literal(&self.name), quote_literal(&array_literal(permissions)))
    }
}

impl Catalog {
    pub(super) fn offers(&self, resource: &Resource) -> Vec<Offer> {
        let (hints, one) = (&resource.hints, format!("{}/{{id}}", resource.path));
        let calls: Vec<_> =
            self.functions.iter().filter_map(|function| Some((name_of(function, &one)?, function))).collect();

        // Each has what always holds, and the states that a declared condition takes the place of.
        let mut found = Vec::new();
        if resource.can_write(Purpose::Update) {
            let writable = || resource.columns.iter().filter(|field| field.is_writable(Purpose::Update));
            let guards = hints.state_triggers.iter().filter(|trigger| {
                trigger.on_update
                    && (trigger.columns.is_empty() || writable().all(|field| trigger.columns.contains(&field.column)))
            });
            let mut always = vec![resource.audience.admits(&resource.permissions.update)];
            always.extend(hints.update_policies.as_deref().map(|rule| resource.in_base(rule)));
            found.push((
                "update",
                always,
                guards.filter_map(|guard| resource.is_in("status", &guard.states)).collect(),
            ));
        }
        if resource.can_delete() && calls.iter().all(|(name, _)| *name != "delete") {
            let guards = hints.state_triggers.iter().filter(|trigger| trigger.on_delete);
            let mut always = vec![resource.audience.admits(&resource.permissions.delete)];
            always.extend(resource.deletion_rule());
            let keeping = self.hops(resource).filter(|hop| hop.link.restricts);
            always.extend(keeping.map(|hop| {
                format!("not exists (select from {} as r where {} offset 0)", hop.to.relation, hop.condition("t", "r"))
            }));
            found.push((
                "delete",
                always,
                guards.filter_map(|guard| resource.is_in("status", &guard.states)).collect(),
            ));
        }
        for (name, function) in calls.iter().filter(|(_, function)| serves(&function.audience, &resource.audience)) {
            let states = function.required_states.iter().filter_map(|own| resource.is_in(&own.column, &own.states));
            found.push((name, vec![function.audience.admits(&function.permissions)], states.collect::<Vec<_>>()));
        }

        let mut offers: Vec<Offer> = Vec::new();
        for (name, mut conditions, states) in found {
            conditions.extend(hints.declared.get(name).map_or(states, |declared| vec![format!("({declared})")]));
            let condition = conditions.join(" and ");
            match offers.iter_mut().find(|offer| offer.name == name) {
                Some(offer) => offer.condition += &format!(" or {condition}"),
                None => offers.push(Offer { name: name.to_owned(), condition }),
            }
        }
        offers
    }
}

/// None unless it is a write to one record at this path.
fn name_of<'a>(function: &'a Function, one: &str) -> Option<&'a str> {
    match (function.method.as_str(), function.path.strip_prefix(one)?) {
        ("GET", _) | ("POST", "") => None,
        ("DELETE", "") => Some("delete"),
        (_, "") => Some("update"),
        (_, action) => action.strip_prefix('/'),
    }
}

/// Whether someone who reads a route of the second audience could be of the first.
fn serves(function: &Audience, reader: &Audience) -> bool {
    function.name == reader.name || function.kind != "sync" && (function.kind == "member" || reader.kind == "member")
}

impl Resource {
    /// SQL over `t` for whether the policies let the caller delete it.
    pub fn deletion_rule(&self) -> Option<String> {
        self.hints.delete_policies.as_deref().map(|rule| self.in_base(rule))
    }

    fn is_in(&self, column: &str, states: &[String]) -> Option<String> {
        let field = self.readable().find(|field| field.column == column)?;
        Some(format!("t.{}::text = any ({})", field.quoted, quote_literal(&array_literal(states))))
    }

    /// A policy's expression names its table, so it is evaluated on that table's own row.
    fn in_base(&self, rule: &str) -> String {
        let same: String =
            self.key().iter().map(|part| format!("{0}.{1} = t.{1} and ", self.base, part.quoted)).collect();
        format!("exists (select from {} where {same}{rule} offset 0)", self.base)
    }
}
