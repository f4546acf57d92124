//! Constraints ignore row security, so a key that a client can write must include the org.

use super::{Column, Family, ForeignKey, Key, KeyKind, Oid, Problem, Schema, Table};
use crate::db::quote_literal;

/// How a table names its org.
#[derive(Clone, Copy)]
pub struct OrgColumn<'a> {
    pub name: &'a str,
    /// An old tenant column that new rows leave null, and that so must leave each key.
    pub replaces: Option<&'a str>,
}

/// Gives a table that has none a primary key, here and in the statement that it returns.
pub fn ensure_primary_key(table: &mut Table) -> Result<Option<(String, Problem)>, Problem> {
    if table.primary_key().is_some() {
        return Ok(None);
    }
    let is_required = |name: &String| table.column(name).is_some_and(|column| column.not_null);
    let unique = table.keys.iter().find(|key| key.is_plain && key.columns.iter().all(is_required));
    let mut addition = String::new();
    let columns = if let Some(unique) = unique {
        unique.columns.clone()
    } else {
        let partition_key = table.columns.iter().filter(|column| column.is_partition_key);
        let mut columns: Vec<_> = partition_key.map(|column| column.name.clone()).collect();
        if table.is_partitioned_by_expression
            || !columns.iter().all(is_required)
            || table.keys.iter().any(|key| key.kind == KeyKind::Primary)
        {
            let message = "It has no primary key, and its partitions allow none. Add one, or leave the table closed.";
            return Err(Problem::about(table, "no_primary_key", message).blocking());
        }
        let name = if table.column("row_id").is_none() { "row_id" } else { "fence_row_id" };
        addition = format!("add {name} uuid not null default fence.new_id(), ");
        columns.insert(0, name.to_owned());
        table.columns.push(Column {
            name: name.to_owned(),
            sql: name.to_owned(),
            family: Family::Uuid,
            not_null: true,
            default: Some("fence.new_id()".to_owned()),
            is_fresh: true,
            ..Column::default()
        });
        columns
    };
    let hash = crate::secret::digest(table.sql.as_bytes());
    let name = format!("{}_{}_pkey", super::names::slug(&table.name), &hash[..6]);
    let definition = format!("PRIMARY KEY ({})", table.list(&columns));
    let statement = format!("alter table {} {addition}add constraint {name} {definition}", table.sql);
    let source = if addition.is_empty() { "which is unique already" } else { "with a new column" };
    let message = format!("It has no primary key, and gets ({}), {source}.", columns.join(", "));
    let equal_columns = columns.clone();
    table
        .keys
        .insert(0, Key { name, on: table.oid, definition, columns, equal_columns, is_plain: true, ..Key::default() });
    Ok(Some((statement, Problem::about(table, "no_primary_key", message))))
}

/// Why this key cannot gain the org, if it cannot. `has_org` says which tables will have the column.
pub fn obstacle(schema: &Schema, key: &Key, has_org: impl Fn(&Table) -> bool) -> Option<String> {
    if let Some(view) = key.views.first() {
        return Some(format!("the view {view} groups by it"));
    }
    schema.references_to(key).find_map(|(child, foreign_key)| {
        let reason = if !has_org(child) {
            "has no org"
        } else if matches!(foreign_key.on_update, 'n' | 'd') {
            "would clear the org too on an update"
        } else if foreign_key.is_match_full && foreign_key.columns.len() > 1 {
            "is MATCH FULL"
        } else {
            return None;
        };
        Some(format!("{} on {} refers to it, and {reason}", foreign_key.name, child.sql))
    })
}

/// The statements that put the org into these keys, and into each foreign key to one. A foreign key that
/// `has_crossings` has old rows that refer across orgs, so it holds for new values only.
pub fn widen<'a>(
    schema: &Schema,
    keys: &[(&Table, &Key)],
    org_of: impl Fn(Oid) -> OrgColumn<'a>,
    has_crossings: impl Fn(&Table, &ForeignKey) -> bool,
) -> Vec<String> {
    let (mut first, mut second, mut third) = (Vec::new(), Vec::new(), Vec::new());
    if keys.iter().any(|(_, key)| key.kind == KeyKind::Exclusion && !key.definition.contains("USING btree")) {
        first.push(format!("create extension if not exists btree_gist schema {}", schema.sql));
    }
    for (table, key) in keys {
        second.extend(widen_key(schema, table, key, org_of(table.oid)));
        for (child, foreign_key) in schema.references_to(key) {
            let on = &schema.relations[&foreign_key.on].sql;
            let mut definition =
                widen_reference(schema, (child, org_of(child.oid)), foreign_key, (table, org_of(table.oid)));
            if !foreign_key.is_valid || has_crossings(child, foreign_key) {
                definition.push_str(" not valid");
            }
            first.push(format!("alter table {on} drop constraint {}", foreign_key.name));
            third.push(format!("alter table {on} add constraint {}\n  {definition}", foreign_key.name));
            if has_crossings(child, foreign_key) {
                let ends = ((child, org_of(child.oid)), (*table, org_of(table.oid)));
                third.extend(pin_crossed_parents(schema, ends.0, foreign_key, ends.1));
            }
            third.extend(foreign_key.comment.iter().map(|comment| {
                format!("comment on constraint {} on {on} is {}", foreign_key.name, quote_literal(comment))
            }));
        }
    }
    [first, second, third].concat()
}

/// A foreign key with the org no longer sees an old reference across orgs. So the rows that those name go into
/// a closed table, whose own foreign key keeps them from being deleted or renamed.
fn pin_crossed_parents(
    schema: &Schema,
    (child, child_org): (&Table, OrgColumn),
    key: &ForeignKey,
    (parent, parent_org): (&Table, OrgColumn),
) -> [String; 3] {
    let hash = crate::secret::digest(format!("{} {} {}", child.sql, key.on, key.name).as_bytes());
    let (on, target) = (&schema.relations[&key.on].sql, &schema.relations[&key.target]);
    let pins = format!("{}.fence_crossed_{}", target.schema_sql, &hash[..8]);
    let pairs = key.columns.iter().zip(&key.parent_columns);
    let pairs: String =
        pairs.map(|(own, other)| format!(" and c.{} = p.{}", child.quoted(own), parent.quoted(other))).collect();
    let columns = parent.list(&with_org(&key.parent_columns, parent_org));
    let (child_org, parent_org) = (child.quoted(child_org.name), parent.quoted(parent_org.name));
    let comment =
        format!("Rows of {} that another org's rows in {on} refer to. Delete one here to free it.", target.sql);
    [
        format!(
            "create table {pins} as select {columns} from {} p\n  \
             where exists (select from {on} c where c.{child_org} is distinct from p.{parent_org}{pairs})",
            target.sql
        ),
        format!("alter table {pins} add foreign key ({columns}) references {} ({columns})", target.sql),
        format!("comment on table {pins} is {}", quote_literal(&comment)),
    ]
}

fn widen_key(schema: &Schema, table: &Table, key: &Key, org: OrgColumn) -> Vec<String> {
    let (relation, name) = (&schema.relations[&key.on], &key.name);
    let on = &relation.sql;
    let org_sql = table.quoted(org.name);
    let old_list = format!("({})", table.list(&key.columns));
    let definition = if key.kind == KeyKind::Exclusion {
        // Hash and SP-GiST indexes take only one column, so they become B-tree and GiST.
        let definition =
            key.definition.replacen("USING hash", "USING btree", 1).replacen("USING spgist", "USING gist", 1);
        definition.replacen('(', &format!("({org_sql} WITH =, "), 1)
    } else if key.definition.contains(&old_list) {
        key.definition.replacen(&old_list, &format!("({})", table.list(&with_org(&key.columns, org))), 1)
    } else {
        key.definition.replacen('(', &format!("({org_sql}, "), 1)
    };

    let (mut statements, object) = if key.kind == KeyKind::Index {
        let index = format!("{}.{name}", relation.schema_sql);
        (
            vec![format!("drop index {index}"), format!("create unique index {name} on {on} {definition}")],
            format!("index {index}"),
        )
    } else {
        let statement = format!("alter table {on} drop constraint {name},\n  add constraint {name} {definition}");
        (vec![statement], format!("constraint {name} on {on}"))
    };
    statements.extend(key.comment.iter().map(|comment| format!("comment on {object} is {}", quote_literal(comment))));
    statements.extend(key.is_replica_identity.then(|| format!("alter table {on} replica identity using index {name}")));
    statements.extend(key.is_clustered.then(|| format!("alter table {on} cluster on {name}")));
    statements
}

fn with_org(columns: &[String], org: OrgColumn) -> Vec<String> {
    let others = columns.iter().filter(|name| Some(name.as_str()) != org.replaces).cloned();
    std::iter::once(org.name.to_owned()).chain(others).collect()
}

fn widen_reference(
    schema: &Schema,
    child: (&Table, OrgColumn),
    key: &ForeignKey,
    parent: (&Table, OrgColumn),
) -> String {
    let pairs =
        key.columns.iter().zip(&key.parent_columns).filter(|(_, other)| Some(other.as_str()) != parent.1.replaces);
    let (own, other): (Vec<_>, Vec<_>) = pairs.map(|(own, other)| (own.clone(), other.clone())).unzip();
    let list =
        |(table, org): (&Table, OrgColumn), columns: &[String]| table.list(&[&[org.name.to_owned()], columns].concat());
    let target = &schema.relations[&key.target].sql;
    let mut definition = format!("foreign key ({}) references {target} ({})", list(child, &own), list(parent, &other));

    // Without its list of columns, SET NULL would clear the org too.
    let cleared: Vec<_> = own.iter().filter(|name| key.cleared_columns.contains(name)).cloned().collect();
    for (event, action) in [("update", key.on_update), ("delete", key.on_delete)] {
        definition += &match action {
            'r' => format!(" on {event} restrict"),
            'c' => format!(" on {event} cascade"),
            'n' if !cleared.is_empty() => format!(" on {event} set null ({})", child.0.list(&cleared)),
            'd' if !cleared.is_empty() => format!(" on {event} set default ({})", child.0.list(&cleared)),
            _ => String::new(),
        };
    }
    definition += match (key.is_deferrable, key.is_deferred) {
        (true, true) => " deferrable initially deferred",
        (true, false) => " deferrable",
        _ => "",
    };
    definition
}
