//! The plan as its user reads it, with what adoption means for all that is around the tables.

use std::path::{Path, PathBuf};

use serde::Serialize;

use super::plan::{Adopted, Class, Plan};
use crate::schema::existing::{Column, Family, Problem, RelationKind, Table, handover, names};

#[derive(Debug, Serialize)]
pub struct Report {
    pub module: String,
    pub tables: Vec<TableReport>,
    pub problems: Vec<Problem>,
    pub locks: String,
    /// Those that were written.
    pub files: Vec<PathBuf>,
    #[serde(skip)]
    pub folder: PathBuf,
}

#[derive(Debug, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct TableReport {
    pub table: String,
    pub class: Class,
    /// What follows `/api/v1`.
    pub path: Option<String>,
    pub rows: Option<i64>,
    pub key: Vec<String>,
    pub org_column: Option<&'static str>,
    /// The parents that a row's org comes from, in the order that they are tried.
    pub org_from: Vec<String>,
    pub partitions: Vec<String>,
    pub secret_columns: Vec<String>,
    /// Those that the database fills in.
    pub filled_columns: Vec<String>,
}

impl Report {
    pub(super) fn new(plan: &Plan, folder: &Path) -> Self {
        let schema = plan.schema;
        let closed = schema.tables.iter().filter(|table| table.schema == schema.name && plan.find(table.oid).is_none());
        let adopted = plan.tables.iter().map(|adopted| TableReport::adopted(plan, adopted));
        let mut problems: Vec<_> = plan.tables.iter().flat_map(|adopted| table_problems(plan, adopted)).collect();
        problems.extend(plan.problems.iter().cloned().chain(side_effects(plan)));
        problems.sort_by_key(|problem| (!problem.blocks, problem.count.is_none(), problem.kind));

        let megabytes = plan.fenced().map(|adopted| adopted.table.bytes).sum::<u64>().div_ceil(1_000_000);
        let locks = format!(
            "`migrate` holds ACCESS EXCLUSIVE locks on the {} tenant, owned and shared tables until it ends, so nothing \
             reads or writes them. It rewrites those with an org, which needs about {megabytes} MB of free disk.",
            plan.tables.len()
        );
        Self {
            module: plan.module.to_owned(),
            tables: adopted.chain(closed.map(|table| TableReport::closed(plan, table))).collect(),
            problems,
            locks,
            files: Vec::new(),
            folder: folder.to_owned(),
        }
    }

    pub fn is_blocked(&self) -> bool {
        self.problems.iter().any(|problem| problem.blocks)
    }
}

impl TableReport {
    fn closed(plan: &Plan, table: &Table) -> Self {
        let partitions = plan.schema.parts(table).filter(|part| part.sql != table.sql);
        let mut partitions: Vec<_> = partitions.map(|part| part.name.clone()).collect();
        partitions.sort();
        Self {
            table: table.name.clone(),
            class: Class::Closed,
            path: None,
            rows: None,
            key: table.key_columns().to_vec(),
            org_column: None,
            org_from: Vec::new(),
            partitions,
            secret_columns: Vec::new(),
            filled_columns: Vec::new(),
        }
    }

    fn adopted(plan: &Plan, adopted: &Adopted) -> Self {
        let source = |index: usize| {
            let link = &adopted.links[index];
            format!("{} → {}", link.columns.join(", "), plan.parent_of(link).table.name)
        };
        let columns = &adopted.columns;
        let stamps = [&columns.created, &columns.updated].into_iter().flatten().cloned();
        let filled =
            columns.generated.iter().cloned().chain(adopted.columns_of(adopted.tenant_link.into_iter())).chain(stamps);
        let has_org = adopted.class != Class::Shared;
        Self {
            class: adopted.class,
            path: plan.path(adopted),
            rows: adopted.rows,
            org_column: has_org.then_some(adopted.org_column),
            org_from: adopted.org_links().map(source).collect(),
            secret_columns: adopted.secrets.clone(),
            filled_columns: filled.filter(|_| has_org).collect(),
            ..Self::closed(plan, &adopted.table)
        }
    }
}

fn table_problems(plan: &Plan, adopted: &Adopted) -> Vec<Problem> {
    let table = &adopted.table;
    let about = |kind: &'static str, message: String| Problem::about(table, kind, message);
    let mut problems = Vec::new();
    for column in &adopted.secrets {
        let effect = if table.key_columns().contains(column) {
            "It is in the key, so the table has no route and no audit entries."
        } else if adopted.columns.unfillable.contains(column) {
            "It is left out of the routes and the audit log. It is required, so no caller can add a row."
        } else if adopted.columns.generated.contains(column) {
            "It is left out of the routes and the audit log, and a new row gets a random value."
        } else {
            "It is left out of the routes and the audit log."
        };
        problems.push(about("secret_column", format!("Taken for a secret. {effect}")).in_column(column));
    }
    let is_unique = |name: &String| table.keys.iter().any(|key| key.columns == [name.clone()]);
    let is_named_key = |name: &&String| names::words(name).last().is_some_and(|last| last == "key");
    let served = table.columns.iter().map(|column| &column.name).filter(|name| !adopted.secrets.contains(name));
    for column in served.filter(is_named_key).filter(|name| is_unique(name)) {
        problems.push(
            about("possible_secret", "It will be served. If it opens anything, name it with --secret.".to_owned())
                .in_column(column),
        );
    }
    if adopted.class == Class::Shared {
        if let Some(link) = adopted.links.first() {
            let parent = &plan.parent_of(link).table.name;
            problems.push(about(
                "shared_with_tenant",
                format!("It refers to {parent}, and yet every org will read all of it."),
            ));
        }
    } else {
        for link in adopted.links.iter().filter(|link| link.is_inferred()) {
            let message = format!("Inferred from its name to refer to {}.", plan.parent_of(link).table.name);
            problems.push(about("inferred_link", message).in_column(&link.columns[0]));
        }
        for verb in &table.ruled_verbs {
            problems.push(about(
                "has_rule",
                format!("A rule rewrites each {verb}, so no caller can {verb} a row. Make it a trigger."),
            ));
        }
        let counted = |name: &&String| {
            table.column(name).is_some_and(|column| column.family == Family::Integer && !column.is_fresh)
        };
        for column in adopted.columns.generated.iter().filter(counted).filter(|_| !plan.choices.kept_logins.is_empty())
        {
            let message =
                "It gets a sequence. The old application should take its ids from that too, or they may collide.";
            problems.push(about("new_sequence", message.to_owned()).in_column(column));
        }
    }
    problems
}

/// What changes for the views, functions, logins and other schemas that use the tables.
fn side_effects(plan: &Plan) -> Vec<Problem> {
    let schema = plan.schema;
    let fenced: Vec<_> = plan.fenced().map(|adopted| &adopted.table).collect();
    let has_kept = !plan.choices.kept_logins.is_empty();
    let mut problems = Vec::new();
    if fenced.len() == 1 {
        let message = "No other table reaches it. If some should, name their columns with --link.";
        problems.push(Problem::about(fenced[0], "no_owned_tables", message));
    }
    for view in handover::dependent_views(schema, &fenced).into_values() {
        let name = &view.sql;
        let message = match (view.kind, view.owner_is_superuser) {
            (RelationKind::MaterializedView, true) => {
                format!("The materialized view {name} holds every org's rows, so no audience may have it.")
            }
            (RelationKind::MaterializedView, false) => format!(
                "The materialized view {name} holds every org's rows, so no audience may have it. Only a kept login can \
                 refresh it: for any other, the fence leaves it empty."
            ),
            _ => format!(
                "The view {name} {}is not served. For members it needs security_invoker and a grant, and each table \
                 in it must be owned or shared.",
                if has_kept { "works for a kept login, and " } else { "" }
            ),
        };
        problems.push(Problem::new("view", message));
    }
    for routine in schema.routines.values() {
        if let Some(table) = fenced.iter().find(|table| routine.returns_rows_of == Some(table.oid)) {
            let message = format!(
                "{} returns its rows. If that lists their columns, it needs the org's at the end.",
                routine.sql
            );
            problems.push(Problem::about(table, "routine_needs_review", message));
        }
    }
    for outside in schema.tables.iter().filter(|table| table.schema != schema.name) {
        if let Some(parent) = fenced.iter().find(|table| outside.foreign_keys.iter().any(|key| key.parent == table.oid))
        {
            let message = format!("{} refers to it from another schema, and is left as it is.", outside.sql);
            problems.push(Problem::about(parent, "other_schema", message));
        }
    }

    for closed in schema.tables.iter().filter(|table| plan.find(table.oid).is_none()) {
        let cascades = closed.foreign_keys.iter().filter(|key| matches!(key.on_delete, 'c' | 'n' | 'd'));
        for parent in cascades.filter_map(|key| fenced.iter().find(|table| table.oid == key.parent)) {
            let message = format!("A member's delete cascades into {}, which is closed.", closed.sql);
            problems.push(Problem::about(parent, "cascade_into_closed", message));
        }
        let tenants = &plan.tenant().table;
        let names_tenant = |column: &&Column| {
            let name = names::words(&column.name).concat();
            name.strip_suffix("id")
                .is_some_and(|noun| names::is_named_after(&names::words(&tenants.name).concat(), noun))
        };
        let key = tenants.key_columns().first().and_then(|name| tenants.column(name));
        for column in closed.columns.iter().filter(names_tenant) {
            if let Some(key) = key.filter(|key| key.family != column.family) {
                let message = format!(
                    "It is {}, and the key of {} is {}, so its table stays closed. Give both one type to adopt it.",
                    column.type_name, tenants.name, key.type_name
                );
                problems.push(Problem::about(closed, "link_of_another_type", message).in_column(&column.name));
            }
        }
    }

    let old_roles = handover::old_roles(schema, fenced.iter().flat_map(|table| schema.parts(table)));
    for role in old_roles.iter().filter(|role| !plan.choices.kept_logins.iter().any(|login| login.roles.contains(role)))
    {
        problems.push(Problem::new(
            "login_not_kept",
            format!("The role {role} uses these tables, and will see no rows without --keep-login."),
        ));
    }
    for login in &plan.choices.kept_logins {
        let message = format!(
            "{} reaches every org's rows, and `check` names it until sql/zz_kept_logins.sql is gone. Under row security \
             it cannot COPY FROM, and changes to the tables move into this module's migrations.",
            login.name
        );
        problems.push(Problem::new("kept_login", message));
    }
    problems
}
