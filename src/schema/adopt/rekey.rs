//! Chooses the keys that gain the org: those whose conflicts could tell one org of another's rows.
//! The `key_without_org` lint has the same rule.

use super::plan::{Adopted, Class, Plan};
use crate::schema::existing::keys::{self, OrgColumn};
use crate::schema::existing::{Key, Oid, Problem, Table, routines};

pub(super) struct Rekeying {
    pub statements: Vec<String>,
    /// The tables whose primary key gains the org.
    pub primary: Vec<Oid>,
    /// The tables at either end of a foreign key that is made again, and their partitions.
    pub checked: Vec<String>,
    pub problems: Vec<Problem>,
}

pub(super) fn choose(plan: &Plan) -> Rekeying {
    let has_org = |table: &Table| plan.fenced().any(|adopted| adopted.table.oid == table.oid);
    let owned = || plan.tables.iter().filter(|adopted| adopted.class == Class::Owned);
    let all = || owned().flat_map(|adopted| adopted.table.keys.iter().map(move |key| (adopted, key)));
    // A key that gains the org stops being unique by itself, so that those that relied on it gain it too.
    let mut chosen: Vec<(&Adopted, &Key)> = Vec::new();
    loop {
        let is_new = |&(adopted, key): &(&Adopted, &Key)| {
            !is_among(key, &chosen)
                && !is_safe(plan, adopted, key, &chosen)
                && keys::obstacle(plan.schema, key, has_org).is_none()
        };
        let more: Vec<_> = all().filter(is_new).collect();
        if more.is_empty() {
            break;
        }
        chosen.extend(more);
    }

    let mut problems = Vec::new();
    for (adopted, key) in all().filter(|(adopted, key)| !is_safe(plan, adopted, key, &chosen)) {
        let name = if key.columns.is_empty() {
            key.name.clone()
        } else {
            format!("{} ({})", key.name, key.columns.join(", "))
        };
        let oracle = "a conflict can tell one org of another's row";
        let (kind, message) = match keys::obstacle(plan.schema, key, has_org) {
            Some(reason) => (
                "key_stays_global",
                format!(
                    "The key {name} stays unique across orgs, since {reason}. So {oracle}, and `check` fails until that is changed."
                ),
            ),
            None if plan.choices.kept_logins.is_empty() => {
                ("key_gains_org", format!("The key {name} gains the org, so that two orgs can use one value."))
            }
            None => (
                "key_gains_org",
                format!(
                    "The key {name} gains the org in after-keep-login.sql. Until then ON CONFLICT works as before, and {oracle}."
                ),
            ),
        };
        problems.push(Problem::about(&adopted.table, kind, message));
    }

    for (adopted, key) in &chosen {
        problems.extend(routines::broken_upserts(plan.schema, &plan.routines, &adopted.table, key, adopted.org_column));
    }

    let keys: Vec<_> = chosen.iter().map(|(adopted, key)| (&adopted.table, *key)).collect();
    let org_of =
        |oid: Oid| OrgColumn { name: plan.find(oid).map_or("org_id", |adopted| adopted.org_column), replaces: None };
    let statements = keys::widen(plan.schema, &keys, org_of, |child, foreign_key| {
        let mut links = plan.find(child.oid).into_iter().flat_map(|adopted| &adopted.links);
        links.any(|link| link.columns == foreign_key.columns && link.crossings > 0)
    });
    let ends =
        keys.iter().flat_map(|(table, key)| plan.schema.references_to(key).flat_map(move |(child, _)| [*table, child]));
    let mut checked: Vec<_> = ends.flat_map(|table| plan.schema.parts(table)).map(|part| part.sql.clone()).collect();
    checked.sort();
    checked.dedup();
    let primary =
        keys.iter().filter(|(table, key)| table.primary_key().is_some_and(|primary| std::ptr::eq(primary, *key)));
    Rekeying { statements, primary: primary.map(|(table, _)| table.oid).collect(), checked, problems }
}

fn is_among(key: &Key, keys: &[(&Adopted, &Key)]) -> bool {
    keys.iter().any(|(_, other)| std::ptr::eq(*other, key))
}

/// No caller can provoke a conflict on a value that the database gives, or on a reference to a row of their own.
fn is_safe(plan: &Plan, adopted: &Adopted, key: &Key, widened: &[(&Adopted, &Key)]) -> bool {
    let has = |name: &String| key.equal_columns.contains(name);
    adopted.columns.generated.iter().any(has)
        || adopted.links.iter().filter(|link| link.columns.iter().all(has)).any(|link| {
            let mut parent_keys = plan.parent_of(link).table.keys.iter();
            parent_keys.any(|key| {
                key.is_plain
                    && !is_among(key, widened)
                    && key.columns.iter().all(|name| link.parent_columns.contains(name))
            })
        })
}
