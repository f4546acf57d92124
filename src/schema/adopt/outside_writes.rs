//! The SQL for writes that have no caller: those of a kept login, or of a superuser.

use std::collections::BTreeSet;

use askama::Template;

use super::migration::OrgNaming;
use super::plan::{Adopted, Class, Plan};
use crate::db::quote_literal;
use crate::schema::existing::names::{array, dollar_quoted, wrapped};
use crate::schema::existing::{Relation, handover};

#[derive(Template)]
#[template(path = "adopt/outside_writes.sql", escape = "none")]
struct OutsideWrites<'a> {
    module: &'a str,
    open_org_arguments: String,
    tables: Vec<Triggers<'a>>,
}

struct Triggers<'a> {
    table: &'a str,
    slug: &'a str,
    org: &'a str,
    /// The body of the function that gives a row its org.
    place: String,
    /// The columns that the org comes from, and the condition that one of them has changed.
    moves: Option<(String, String)>,
    /// The body of the function that gives a row's children its org.
    follow: Option<String>,
    /// Whether a child may be there before the row.
    follows_inserts: bool,
}

pub(super) fn files(plan: &Plan) -> anyhow::Result<Vec<(String, String)>> {
    let naming = OrgNaming::new(plan.tenant());
    let arguments = [Some(plan.tenant().org_column), Some(naming.noun), naming.key, naming.name, naming.slug];
    let writes = OutsideWrites {
        module: plan.module,
        open_org_arguments: arguments.map(|argument| quote_literal(argument.unwrap_or_default())).join(", "),
        tables: plan.fenced().map(|adopted| triggers(plan, adopted)).collect(),
    };
    let mut files = vec![("sql/writes_with_no_caller.sql".to_owned(), writes.render()?)];
    files.extend(
        (!plan.choices.kept_logins.is_empty()).then(|| ("sql/zz_kept_logins.sql".to_owned(), kept_logins(plan))),
    );
    Ok(files)
}

/// SQL for the org of `row`, or else `otherwise`.
fn org_of(plan: &Plan, adopted: &Adopted, row: &str, otherwise: &str) -> String {
    let lookups: String =
        adopted.org_links().map(|index| format!("\n    {},", plan.org_through(adopted, index, row))).collect();
    format!("coalesce({lookups}\n    {otherwise})")
}

fn triggers<'a>(plan: &'a Plan, adopted: &'a Adopted) -> Triggers<'a> {
    let (table, org) = (&adopted.table, adopted.org_column);
    let linking = adopted.columns_of(adopted.org_links());
    let linking: Vec<_> =
        linking.iter().filter_map(|name| table.column(name)).filter(|column| !column.is_computed).collect();
    let names: Vec<_> = linking.iter().map(|column| column.sql.as_str()).collect();
    // A row whose parents were deleted stays in its org. A row whose tenant column is cleared does not.
    let otherwise = if adopted.is_total || adopted.tenant_link.is_some() || names.is_empty() {
        "fence.nobody()".to_owned()
    } else {
        format!("case when num_nonnulls(new.{}) = 0 then new.{org} end, fence.nobody()", names.join(", new."))
    };
    let value = if adopted.class == Class::Tenant {
        super::migration::new_org_id(adopted, "new")
    } else {
        org_of(plan, adopted, "new", &otherwise)
    };
    let changes = linking.iter().map(|column| {
        let cast = if column.equals == "=" { "" } else { "::text" };
        format!("new.{0}{cast} is distinct from old.{0}{cast}", column.sql)
    });
    // An ORM that copies a record also copies its org, so an org that the writer sets is derived again.
    let changes = changes.chain([format!("new.{org} is distinct from old.{org} and pg_trigger_depth() = 0")]);

    let (mut updates, mut follows_inserts) = (String::new(), false);
    for child in plan.fenced() {
        for index in child.org_links().filter(|&index| child.links[index].parent == table.oid) {
            let link = &child.links[index];
            // With no index, each insert would scan the children that have no org. `--keep-login` adds such an index.
            let is_indexed = child.table.column(&link.columns[0]).is_some_and(|column| column.is_indexed);
            let is_indexed = is_indexed || !plan.choices.kept_logins.is_empty();
            let may_wait = link.may_precede_parent && is_indexed && child.sources.first() == Some(&index);
            follows_inserts |= may_wait;
            let (child_org, is_child) = (child.org_column, link.condition((&child.table, "t"), (table, "new")));
            let had_old_org = if may_wait {
                format!("t.{child_org} = coalesce(old.{org}, fence.nobody())")
            } else {
                format!("t.{child_org} = old.{org} and tg_op = 'UPDATE'")
            };
            let value = org_of(plan, child, "t", "fence.nobody()");
            updates += &format!(
                "  update {} t set {child_org} = {value}\n  where {is_child} and {had_old_org};\n",
                child.table.sql
            );
        }
    }
    let body =
        |statements: &str, result: &str| dollar_quoted(&format!("\nbegin\n{statements}  return {result};\nend\n"));
    Triggers {
        table: &table.sql,
        slug: &adopted.slug,
        org,
        place: body(&format!("  new.{org} := {value};\n"), "new"),
        moves: (!names.is_empty())
            .then(|| (format!("{}, {org}", names.join(", ")), changes.collect::<Vec<_>>().join("\n    or "))),
        follow: (!updates.is_empty()).then(|| body(&updates, "null")),
        follows_inserts,
    }
}

fn kept_logins(plan: &Plan) -> String {
    let schema = plan.schema;
    let tables: Vec<_> = plan.tables.iter().map(|adopted| &adopted.table).collect();
    let views = handover::dependent_views(schema, &tables).into_values().map(|view| &view.owner);
    let definers =
        schema.routines.iter().filter(|(oid, routine)| routine.is_definer && !plan.routines.definers.contains(oid));
    let definers = definers.filter(|(_, routine)| routine.schema == schema.name).map(|(_, routine)| &routine.owner);
    let owners: BTreeSet<_> = views.chain(definers).filter(|owner| !owner.starts_with("rowfence_")).collect();

    let mut text =
        "-- The old application reaches every row, with the grants that it has. Delete this file once that is off.\n"
            .to_owned();
    for login in &plan.choices.kept_logins {
        let unquoted = |owner: &str| {
            owner.strip_prefix('"').map_or(owner.to_owned(), |rest| rest[..rest.len() - 1].replace("\"\"", "\""))
        };
        let through: Vec<_> =
            owners.iter().filter(|owner| ***owner != login.sql).map(|owner| unquoted(owner)).collect();
        let through = if through.is_empty() { String::new() } else { format!(", through => {}", array(&through)) };
        text += &format!("call fence.keep_login({}{through});\n", quote_literal(&login.name));

        // Row security does not cover TRUNCATE, so that right must go with this file.
        let may_truncate = |part: &&Relation| {
            let holders = part.grants.iter().filter(|grant| grant.privilege == "truncate");
            holders
                .map(|grant| grant.role.as_ref())
                .chain([Some(&part.owner)])
                .flatten()
                .any(|role| login.roles.contains(role))
        };
        let parts = tables.iter().flat_map(|table| schema.parts(table));
        let truncated: Vec<_> = parts.filter(may_truncate).map(|part| &part.sql).collect();
        if !truncated.is_empty() {
            text += &format!("grant truncate on {} to {};\n", wrapped(truncated, 18), login.sql);
        }
    }
    text
}
