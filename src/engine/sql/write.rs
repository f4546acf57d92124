//! The SQL that inserts, updates or deletes one row, and fails unless it did.
//!
//! A table's own trigger may skip the row. Where it has such a trigger, the `tolerant` statements
//! find out whether that amounts to what was asked.

use super::record::{key_condition, record_columns};
use crate::db::Query;
use crate::engine::catalog::{Field, Kind, Resource};
use crate::engine::request::Values;
use crate::engine::request::key::Key;

/// The trigger of `fence.protect` leaves the new key in `fence.outcome`.
pub fn insert(resource: &Resource, values: &Values) -> Query {
    let insert = bare_insert(resource, values);
    if !resource.may_skip.create {
        return insert;
    }
    insert.with_sql(format!(
        "with made as ({} returning 1) select fence.fail_skipped() where not exists (select from made)",
        insert.sql
    ))
}

/// As `insert`, and gives the record.
pub fn insert_returning(resource: &Resource, values: &Values) -> Query {
    let insert = bare_insert(resource, values);
    let returning = format!("{} returning {}", insert.sql, record_columns(resource));
    if !resource.may_skip.create {
        return insert.with_sql(returning);
    }
    insert.with_sql(format!(
        "with made as ({returning}) table made
         union all select {} from fence.fail_skipped() where not exists (select from made)",
        no_record(resource)
    ))
}

/// The usual update as one statement, which gives the record. It fails as `forbidden` unless it changed one row, and
/// `update` then finds out why.
pub fn update_returning(resource: &Resource, key: &Key, values: &Values) -> Query {
    let mut query = key.query("");
    let assignments = assignments(&bind(&mut query, values));
    query.sql = format!(
        "with touched as (update {} as t set {assignments} where {} returning {}) table touched
         union all select {} from fence.fail_untouched(true) where (select count(*) from touched) <> 1",
        resource.base,
        target(resource),
        record_columns(resource),
        no_record(resource)
    );
    query
}

fn no_record(resource: &Resource) -> String {
    vec!["null"; resource.key().len() + resource.readable().count()].join(", ")
}

/// Each field, and the parameter that holds its value.
fn bind<'a>(query: &mut Query, values: &'a Values) -> Vec<(&'a Field, String)> {
    values.iter().map(|(field, value)| (*field, query.bind_shared(value.clone(), &field.cast))).collect()
}

fn assignments(bound: &[(&Field, String)]) -> String {
    bound.iter().map(|(field, value)| format!("{} = {value}", field.quoted)).collect::<Vec<_>>().join(", ")
}

/// Whether the change could take the row out of its writer's sight.
pub fn may_hide(values: &Values) -> bool {
    values.iter().any(|(field, _)| field.rules.can_hide_row)
}

fn bare_insert(resource: &Resource, values: &Values) -> Query {
    let mut query = Query::default();
    let (columns, values): (Vec<_>, Vec<_>) =
        bind(&mut query, values).into_iter().map(|(field, value)| (field.quoted.as_str(), value)).unzip();
    query.sql = match columns.is_empty() {
        true => format!("insert into {} as t default values", resource.base),
        false => format!("insert into {} as t ({}) values ({})", resource.base, columns.join(", "), values.join(", ")),
    };
    query
}

/// With `is_tolerant`, an update that a trigger skips succeeds if the row has those values already.
/// No policy asks for the permission then, so the caller must have been admitted.
pub fn update(resource: &Resource, key: &Key, values: &Values, is_tolerant: bool) -> Vec<Query> {
    let (base, target) = (&resource.base, target(resource));
    let locking = format!("select from {base} as t where {target} for update");
    let lock = key.query(on_one_row(resource, &locking));
    if values.is_empty() {
        return vec![lock];
    }

    let mut query = key.query("");
    let bound = bind(&mut query, values);
    // A WHERE clause would hold the new row to the select policies too. CURRENT OF does not.
    let may_hide = may_hide(values);
    let row = if may_hide { "current of target" } else { &target };
    let update = format!("update {base} as t set {} where {row} returning 1", assignments(&bound));
    query.sql = if is_tolerant {
        let is_so: String = bound.iter().map(|(field, value)| format!(" and {}", has_value(field, value))).collect();
        format!(
            "with touched as ({update}) select fence.fail_skipped()
             where not exists (select from touched) and not exists (select from {base} as t where {target}{is_so})"
        )
    } else {
        on_one_row(resource, &update)
    };
    match (may_hide, is_tolerant) {
        (true, _) => {
            vec![lock, key.query(format!("declare target cursor for {locking}")), Query::new("move target"), query]
        }
        (false, true) => vec![lock, query],
        (false, false) => vec![query],
    }
}

/// Not every type has an equals sign, but each has a JSON form.
fn has_value(field: &Field, value: &str) -> String {
    match field.kind {
        _ if !field.rules.readable => "false".to_owned(),
        Kind::Text { .. } => format!("t.{}::text is not distinct from {value}::text", field.quoted),
        _ => format!("to_jsonb(t.{}) is not distinct from to_jsonb({value})", field.quoted),
    }
}

/// A delete that a trigger skips succeeds if the trigger changed the record or took it out of sight.
pub fn delete(resource: &Resource, key: &Key) -> Vec<Query> {
    let delete = format!("delete from {} as t where {} returning 1", resource.base, target(resource));
    if !resource.may_skip.delete {
        return vec![key.query(on_one_row(resource, &delete))];
    }
    let columns: Vec<_> = resource.readable().map(|field| format!("v.{}", field.quoted)).collect();
    let version = format!("(select min(md5(row({})::text)) {})", columns.join(", "), visible_row(resource));
    vec![
        key.query(format!(
            "with touched as ({delete}) select fence.note_skipped(count(*), {version}) from touched having count(*) <> 1"
        )),
        key.query(format!("select fence.fail_skipped() where {version} = current_setting('fence.skipped', true)")),
    ]
}

/// The condition for the row of `t` whose key is the first parameters. Behind a view, it must be in the view too.
fn target(resource: &Resource) -> String {
    let key = resource.key();
    key_condition("t", &key) + &in_view(resource, &key_condition("v", &key))
}

/// For a resource that is a view, a further condition: it has a row `v` that meets this one.
pub fn in_view(resource: &Resource, condition: &str) -> String {
    match resource.base == resource.relation {
        true => String::new(),
        false => format!(" and exists (select from {} as v where {condition})", resource.relation),
    }
}

/// What must follow these statements before the transaction can take another write.
pub fn closing(statements: &[Query]) -> Option<Query> {
    statements.iter().any(|query| query.sql.starts_with("declare target ")).then(|| Query::new("close target"))
}

fn visible_row(resource: &Resource) -> String {
    format!("from {} as v where {}", resource.relation, key_condition("v", &resource.key()))
}

/// Makes a statement fail unless it touches exactly one row.
fn on_one_row(resource: &Resource, statement: &str) -> String {
    format!(
        "with touched as ({statement}) select fence.require_one(count(*), exists (select {})) from touched having count(*) <> 1",
        visible_row(resource)
    )
}
