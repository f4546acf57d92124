//! Counts the rows that need a decision, by the rule that the migration will follow. It writes nothing.

use anyhow::Context;
use tokio_postgres::Client;

use super::links::{Links, Origin};
use super::plan::{Adopted, Class, Plan};
use crate::schema::existing::{Oid, Problem, Schema, Table};

/// How many rows of a table are sampled to test a guessed link.
const SAMPLE: usize = 1000;

/// Drops each link that was guessed from the end of a name, if most of its values name no row.
pub(super) async fn drop_false_guesses(client: &Client, schema: &Schema, links: &mut Links) -> anyhow::Result<()> {
    let readable =
        |oid: Oid| schema.table(oid).filter(|table| schema.relations[&oid].is_controlled && !table.hides_rows);
    for (&oid, links) in links {
        for link in std::mem::take(links) {
            if let (Origin::Suffix, Some(table), Some(parent)) = (link.origin, readable(oid), readable(link.parent)) {
                let column = table.list(&link.columns);
                let query = format!(
                    "select count(*) filter (where exists (select from {} p where {})) * 2 < count(*)
                     from (select {column} from {} where {column} is not null limit {SAMPLE}) t",
                    parent.sql,
                    link.condition((table, "t"), (parent, "p")),
                    table.sql
                );
                if client.query_one(&query, &[]).await.with_context(|| format!("cannot read {}", table.sql))?.get(0) {
                    continue;
                }
            }
            links.push(link);
        }
    }
    Ok(())
}

pub(super) async fn count(client: &Client, plan: &mut Plan<'_>) -> anyhow::Result<()> {
    for adopted in &mut plan.tables {
        let row = client.query_one(&format!("select count(*) from {}", adopted.table.sql), &[]).await;
        adopted.rows = Some(row.with_context(|| format!("cannot read {}", adopted.table.sql))?.get(0));
    }
    // A CTE has no index, so a nested loop over two would take quadratic time.
    client.batch_execute("set local enable_nestloop = off; set local work_mem = '64MB'").await?;
    let tenants: Vec<_> = plan.fenced().map(|adopted| tenants_of(plan, adopted)).collect();
    let counts: Vec<_> =
        plan.tables.iter().enumerate().map(|(index, adopted)| counts_of(plan, index, adopted)).collect();
    let query = format!("with recursive {} {}", tenants.join(",\n"), counts.join("\nunion all "));
    let mut rows = client.query(&query, &[]).await.context("cannot count the tables' rows")?;
    rows.sort_by_key(|row| row.get::<_, i32>(0));

    for (index, row) in rows.iter().enumerate() {
        let adopted = &mut plan.tables[index];
        for (link, crossings) in adopted.links.iter_mut().zip(row.get::<_, Vec<i64>>(5)) {
            link.crossings = crossings;
        }
        let problems = problems_of(plan, &plan.tables[index], [row.get(2), row.get(3), row.get(4)]);
        plan.problems.extend(problems);
    }
    Ok(())
}

fn problems_of(plan: &Plan, adopted: &Adopted, [without_tenant, from_fallback, crossing]: [i64; 3]) -> Vec<Problem> {
    let table = &adopted.table;
    let first = adopted.sources.first().map(|&index| adopted.links[index].columns.join(", ")).unwrap_or_default();
    let crossed = adopted.links.iter().filter(|link| link.crossings > 0);
    let crossed: Vec<_> = crossed.map(|link| format!("{} by {}", link.crossings, link.columns.join(", "))).collect();
    let tenant = &plan.tenant().table.name;
    let choice =
        if first.is_empty() { String::new() } else { format!(" Their org comes from {first}, unless --link chooses.") };
    let problems = [
        (without_tenant, "rows_without_tenant", format!("reach no {tenant}. They are kept, and no org sees them.")),
        (
            from_fallback,
            "rows_from_another_parent",
            format!("reach no {tenant} by {first}, and take the org of another parent."),
        ),
        (
            crossing,
            "rows_across_tenants",
            format!(
                "refer to a row that is not in their tenant ({}).{choice} These references stay, and a new one is refused.",
                crossed.join("; ")
            ),
        ),
    ];
    let found = problems.into_iter().filter(|(count, ..)| *count > 0);
    found
        .map(|(count, kind, rest)| Problem::about(table, kind, format!("{count} of its rows {rest}")).counting(count))
        .collect()
}

/// The name of the CTE that has a table's linking columns, and a number for each row's tenant.
fn name(table: &Table) -> String {
    format!("tenants_{}", table.oid)
}

/// The CTEs for one table. Each parent's comes before it, so that each table is read once.
fn tenants_of(plan: &Plan, adopted: &Adopted) -> String {
    let table = &adopted.table;
    let inbound = plan.fenced().flat_map(|child| &child.links).filter(|link| link.parent == table.oid);
    let used: Vec<_> = inbound
        .flat_map(|link| &link.parent_columns)
        .chain(adopted.links.iter().flat_map(|link| &link.columns))
        .collect();
    let used = || table.columns.iter().filter(|column| used.contains(&&column.name));
    let columns = |row: &str| used().map(|column| format!("{row}.{}, ", column.sql)).collect::<String>();
    let (name, own) = (name(table), columns("t"));
    if adopted.class == Class::Tenant {
        return format!(
            "{name} as materialized (select {own}row_number() over () as fence_tenant, false as fence_fallback from {} t)",
            table.sql
        );
    }

    let tenants: Vec<_> = adopted.sources.iter().map(|index| format!("p{index}.fence_tenant")).collect();
    // This limit drops no row, and only caps the planner's estimate. Postgres has no statistics for a CTE,
    // and would multiply its guess with each join.
    let limit = format!("limit {}", adopted.rows.unwrap_or_default());
    let direct = format!(
        "select {own}coalesce({}) as fence_tenant, {} is null as fence_fallback from {} t {} {limit}",
        tenants.join(", "),
        tenants[0],
        table.sql,
        joins(plan, adopted, adopted.sources.iter().copied())
    );
    let Some(link) = adopted.ancestor.map(|index| &adopted.links[index]) else {
        return format!("{name} as materialized ({direct})");
    };
    let is_child = link.condition((table, "t"), (table, "p"));
    format!(
        "{name}_direct as materialized ({direct}),
         {name}_found as (
           select * from {name}_direct where fence_tenant is not null
           union all
           select {own}p.fence_tenant, true from {name}_found p join {name}_direct t on {is_child} and t.fence_tenant is null),
         {name} as materialized (
           select {own}coalesce(t.fence_tenant, p.fence_tenant) as fence_tenant, t.fence_fallback
           from {name}_direct t left join (table {name}_found {limit}) p on {is_child} {limit})"
    )
}

fn joins(plan: &Plan, adopted: &Adopted, indexes: impl Iterator<Item = usize>) -> String {
    let join = |index: usize| {
        let (link, alias) = (&adopted.links[index], format!("p{index}"));
        let parent = &plan.parent_of(link).table;
        format!("left join {} {alias} on {} ", name(parent), link.condition((&adopted.table, "t"), (parent, &alias)))
    };
    indexes.map(join).collect()
}

fn counts_of(plan: &Plan, index: usize, adopted: &Adopted) -> String {
    if adopted.class == Class::Shared {
        return format!("select {index}, count(*), 0, 0, 0, '{{}}'::int8[] from {}", adopted.table.sql);
    }
    let indexes = || 0..adopted.links.len();
    let crosses = |index| {
        format!("p{index}.fence_fallback is not null and p{index}.fence_tenant is distinct from t.fence_tenant")
    };
    format!(
        "select {index}, count(*), count(*) filter (where t.fence_tenant is null),
           count(t.fence_tenant) filter (where t.fence_fallback), count(*) filter (where false{}), array[{}]::int8[]
         from {} t {}",
        indexes().map(|index| format!(" or {}", crosses(index))).collect::<String>(),
        indexes().map(|index| format!("count(*) filter (where {})", crosses(index))).collect::<Vec<_>>().join(", "),
        name(&adopted.table),
        joins(plan, adopted, indexes())
    )
}
