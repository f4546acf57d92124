//! Hands tables over to `rowfence_owner`, and closes what PUBLIC could use to get around the fence.

use std::collections::{BTreeMap, BTreeSet};

use super::names::wrapped;
use super::{Oid, Problem, Relation, RelationKind, Schema, Table};

/// Row security covers none of these.
const UNFENCED_PRIVILEGES: [&str; 3] = ["truncate", "trigger", "references"];

/// The problems that prevent these tables from being protected.
pub fn obstacles(schema: &Schema, tables: &[&Table]) -> Vec<Problem> {
    let mut problems = Vec::new();
    if !schema.is_controlled {
        let (name, login) = (&schema.sql, &schema.login);
        let message = format!(
            "The migrating login must own the schema. Have its owner run: alter schema {name} owner to {login}"
        );
        problems.push(Problem::new("not_owner", message).blocking());
    }
    let mut foreign: BTreeMap<&str, Vec<&str>> = BTreeMap::new();
    for table in tables {
        let sequences = schema.relations[&table.oid].sequences.iter().filter_map(|oid| schema.relations.get(oid));
        for relation in schema.parts(table).chain(sequences).filter(|relation| !relation.is_controlled) {
            foreign.entry(&relation.owner).or_default().push(&relation.sql);
        }
        for home in table.type_schemas.iter().filter(|home| !home.is_grantable) {
            let grant = format!("grant usage on schema {} to {} with grant option", home.sql, schema.login);
            let message = format!("Callers must use the schema of its types. Have that schema's owner run: {grant}");
            problems.push(Problem::about(table, "missing_grant", message).blocking());
        }
        let mut names = table.columns.iter().map(|column| &column.name).chain([&table.name]);
        let reason = if table.is_fenced {
            "It is behind the fence already.".to_owned()
        } else if table.hides_rows && schema.relations[&table.oid].is_controlled {
            format!(
                "Its own row security hides its rows. First run: alter table {} no force row level security",
                table.sql
            )
        } else if table.uses_inheritance {
            "It uses INHERITS, so its key need not be unique. Move it to declarative partitions, or leave it closed."
                .to_owned()
        } else if schema.parts(table).any(|part| part.kind == RelationKind::ForeignTable) {
            "One of its partitions is a foreign table, which has no row security.".to_owned()
        } else if let Some(column) = table.row_type_users.first() {
            format!("The column {column} stores its rows, so Postgres cannot rewrite it.")
        } else if names.any(|name| name.contains(char::is_control)) {
            "A name in it has a control character, such as a line break. Rename that first.".to_owned()
        } else {
            continue;
        };
        problems.push(Problem::about(table, "unsupported_table", reason).blocking());
    }
    problems.extend(foreign.iter().map(|(owner, objects)| not_controlled(schema, owner, objects)));
    problems
}

/// A policy that trusts a setting or a role could widen what an audience may do, so `transfer` drops each.
pub fn own_policies(schema: &Schema, table: &Table) -> Option<Problem> {
    let policies: Vec<_> = schema.parts(table).flat_map(|part| part.policies.clone()).collect();
    let message = format!("The fence replaces its own policies: {}.", policies.join(", "));
    (!policies.is_empty() && !table.is_fenced).then(|| Problem::about(table, "own_policies", message))
}

pub(super) fn not_controlled(schema: &Schema, owner: &str, objects: &[&str]) -> Problem {
    let (login, objects) = (&schema.login, objects.join(", "));
    let message = format!(
        "{owner} owns {objects}, and the migrating login must be able to alter them. Make {login} their owner, or a member of {owner}."
    );
    Problem::new("not_owner", message).blocking()
}

/// What must be granted before anything can belong to `rowfence_owner`.
pub fn open_schema(schema: &Schema, tables: &[&Table]) -> Vec<String> {
    let others: BTreeSet<_> = tables
        .iter()
        .flat_map(|table| &table.type_schemas)
        .filter(|home| home.is_grantable)
        .map(|home| &home.sql)
        .collect();
    let parts = tables.iter().flat_map(|table| schema.parts(table));
    let homes: BTreeSet<_> = parts.map(|part| &part.schema_sql).chain([&schema.sql]).collect();
    let usable = wrapped(std::iter::once(&schema.sql).chain(others), 22);
    let mut statements = vec![
        format!("grant usage, create on schema {} to rowfence_owner", wrapped(homes, 30)),
        format!("grant usage on schema {usable} to rowfence_any"),
    ];
    statements.extend(schema.public_may_create.then(|| format!("revoke create on schema {} from public", schema.sql)));
    statements
}

/// Gives the table to `rowfence_owner`, and takes from other roles what row security does not cover.
pub fn transfer(schema: &Schema, table: &Table) -> Vec<String> {
    let mut statements = Vec::new();
    for &oid in &table.tree {
        let part = &schema.relations[&oid];
        let sequences = || schema.relations.values().filter(|sequence| sequence.belongs_to == Some(oid));
        let borrowed = part.sequences.iter().filter_map(|oid| schema.relations.get(oid));
        let borrowed = borrowed.filter(|sequence| oid == table.oid && sequence.belongs_to != Some(oid));
        statements.extend(
            borrowed.map(|sequence| {
                format!("grant usage on sequence {} to rowfence_owner with grant option", sequence.sql)
            }),
        );
        statements.extend(part.policies.iter().map(|policy| format!("drop policy {policy} on {}", part.sql)));
        for grant in
            part.grants.iter().filter(|grant| UNFENCED_PRIVILEGES.iter().any(|name| grant.privilege.starts_with(name)))
        {
            let holder = grant.role.as_ref();
            statements
                .extend(holder.map(|role| format!("revoke {} on {} from {role} cascade", grant.privilege, part.sql)));
        }
        statements.push(format!("alter table {} owner to rowfence_owner", part.sql));

        // The old owner's views and functions still need these grants. Row security decides which rows they reach.
        if part.owner != schema.login && !part.owner_is_superuser && part.owner != "rowfence_owner" {
            statements.push(format!("grant select, insert, update, delete on {} to {}", part.sql, part.owner));
            statements.extend(
                sequences().map(|sequence| format!("grant all on sequence {} to {}", sequence.sql, part.owner)),
            );
        }
    }
    statements
}

/// Gives the schema, and the closed tables that triggers use, to the migrating login. Their old owner could
/// otherwise drop a fenced table, or have code of its own run in members' sessions.
pub fn take_schema_and_closed(schema: &Schema, closed: impl Iterator<Item = Oid>) -> Vec<String> {
    let (login, mut statements) = (&schema.login, Vec::new());
    if schema.is_old_role(&schema.owner) {
        statements.push(format!("alter schema {} owner to {login}", schema.sql));
        statements.push(format!("grant usage on schema {} to {}", schema.sql, schema.owner));
    }
    for (oid, table) in closed.map(|oid| (oid, &schema.relations[&oid])) {
        if table.kind == RelationKind::Table && table.is_controlled && schema.is_old_role(&table.owner) {
            let (name, owner) = (&table.sql, &table.owner);
            statements.push(format!("alter table {name} owner to {login}"));
            statements.push(format!("grant select, insert, update, delete, truncate on {name} to {owner}"));
            let sequences = schema.relations.values().filter(|sequence| sequence.belongs_to == Some(oid));
            statements.extend(sequences.map(|sequence| format!("grant all on sequence {} to {owner}", sequence.sql)));
        }
    }
    statements
}

/// The views that read these tables, directly or through other views.
pub fn dependent_views<'a>(schema: &'a Schema, tables: &[&Table]) -> BTreeMap<Oid, &'a Relation> {
    let mut pending: Vec<Oid> = tables.iter().flat_map(|table| table.tree.clone()).collect();
    let mut views = BTreeMap::new();
    while let Some(source) = pending.pop() {
        for (&oid, view) in schema.relations.iter().filter(|(_, relation)| relation.sources.contains(&source)) {
            if matches!(view.kind, RelationKind::View | RelationKind::MaterializedView)
                && views.insert(oid, view).is_none()
            {
                pending.push(oid);
            }
        }
    }
    views
}

/// Every audience is part of PUBLIC, so PUBLIC's grants on these relations move to `old_logins`.
pub fn close_relations(
    schema: &Schema,
    relations: &BTreeSet<Oid>,
    old_logins: &[String],
) -> (Vec<String>, Vec<Problem>) {
    let (mut statements, mut problems) = (Vec::new(), Vec::new());
    for relation in relations.iter().filter_map(|oid| schema.relations.get(oid)) {
        let public = relation.grants.iter().filter(|grant| grant.role.is_none()).map(|grant| grant.privilege.as_str());
        let privileges: Vec<_> = public.collect();
        if privileges.is_empty() {
            continue;
        } else if !relation.is_controlled {
            problems.push(not_controlled(schema, &relation.owner, &[&relation.sql]));
        }
        statements.push(format!("revoke all on {} from public", relation.sql));
        let inherited: Vec<_> = privileges.into_iter().filter(|name| !UNFENCED_PRIVILEGES.contains(name)).collect();
        if !old_logins.is_empty() && !inherited.is_empty() {
            statements.push(format!("grant {} on {} to {}", inherited.join(", "), relation.sql, old_logins.join(", ")));
        }
    }
    (statements, problems)
}

/// As `close_relations`. Audiences keep the routines that run with their caller's rights, which checks may call.
pub fn close_routines(
    schema: &Schema,
    routines: &BTreeSet<Oid>,
    definers: &BTreeSet<Oid>,
    old_logins: &[String],
) -> (Vec<String>, Vec<Problem>) {
    let (mut statements, mut problems) = (Vec::new(), Vec::new());
    let (mut all, mut callable, mut harmless) = (Vec::new(), Vec::new(), Vec::new());
    for (oid, routine) in
        routines.iter().map(|oid| (oid, &schema.routines[oid])).filter(|(_, routine)| routine.is_public)
    {
        if routine.is_controlled {
            all.push(&routine.sql);
            // With EXECUTE, a login could put a definer trigger on a table of its own.
            callable.extend((!routine.is_trigger).then_some(&routine.sql));
            harmless.extend((!routine.is_definer && !definers.contains(oid)).then_some(&routine.sql));
        } else {
            // A SECURITY INVOKER routine gives no extra access, so it does not block, though `check` will report it.
            problems.push(Problem {
                blocks: routine.is_definer,
                ..not_controlled(schema, &routine.owner, &[&routine.sql])
            });
        }
    }
    all.sort();
    callable.sort();
    harmless.sort();
    let on = |routines: &[&String]| format!("execute on routine {}", wrapped(routines, 26));
    statements.extend((!all.is_empty()).then(|| format!("revoke {} from public", on(&all))));
    if !callable.is_empty() && !old_logins.is_empty() {
        statements.push(format!("grant {} to {}", on(&callable), old_logins.join(", ")));
    }
    statements.extend((!harmless.is_empty()).then(|| format!("grant {} to rowfence_any", on(&harmless))));
    (statements, problems)
}

/// The roles that own these relations or hold a grant on one, except superuser owners, the migrating login
/// and Rowfence's roles.
pub fn old_roles<'a>(schema: &Schema, relations: impl Iterator<Item = &'a Relation>) -> Vec<String> {
    let mut roles = BTreeSet::new();
    for relation in relations {
        roles.extend(relation.grants.iter().filter_map(|grant| grant.role.clone()));
        roles.extend((!relation.owner_is_superuser).then(|| relation.owner.clone()));
    }
    roles.into_iter().filter(|role| *role != schema.login && !role.starts_with("rowfence_")).collect()
}
