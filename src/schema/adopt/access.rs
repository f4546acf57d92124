//! The module's sql folder: one file for each table, with its permissions, policies, grants and route.

use askama::Template;

use super::links::Link;
use super::personal;
use super::plan::{Adopted, Class, Plan};
use crate::db::quote_literal;
use crate::schema::existing::names::{array, dollar_quoted, wrapped};
use crate::schema::existing::{columns, routines};

#[derive(Template)]
#[template(path = "adopt/table.sql", escape = "none")]
struct TableFile<'a> {
    table: &'a str,
    literal: String,
    org: &'a str,
    summary: String,
    /// The start of each permission's key.
    permission: String,
    noun: String,
    verbs: Vec<&'static str>,
    protect_arguments: String,
    personal_arguments: Option<String>,
    readable: Option<String>,
    /// Each privilege of writers, with its columns.
    privileges: Vec<String>,
    sequences: Vec<String>,
    /// The events that need the permission checked before any trigger runs.
    guarded_events: Vec<&'static str>,
    tenant_defaults: Vec<String>,
    tenant_functions: Vec<TenantFunction>,
    references: Vec<String>,
    path: Option<String>,
}

/// Gives one column of the caller's own row in the tenant's table.
struct TenantFunction {
    name: String,
    literal: String,
    type_name: String,
    body: String,
}

pub(super) fn files(plan: &Plan) -> anyhow::Result<Vec<(String, String)>> {
    let width = plan.tables.len().to_string().len().max(3);
    let mut files = Vec::new();
    for (index, adopted) in plan.tables.iter().enumerate() {
        let text = if adopted.class == Class::Shared { shared(plan, adopted) } else { fenced(plan, index).render()? };
        files.push((format!("sql/{:0width$}_{}.sql", index + 1, adopted.slug), text));
    }
    files.push(("sql/roles.sql".to_owned(), roles(plan)));
    Ok(files)
}

/// The verbs of its permissions.
pub(super) fn verbs(plan: &Plan, adopted: &Adopted) -> Vec<&'static str> {
    let possible = [
        ("view", true),
        ("create", adopted.columns.unfillable.is_empty()),
        ("update", !adopted.columns.updatable.is_empty()),
        ("delete", adopted.class == Class::Owned),
    ];
    let is_open =
        |verb: &str| plan.path(adopted).is_some() && !adopted.table.ruled_verbs.iter().any(|ruled| ruled == verb);
    possible.into_iter().filter(|(verb, is_possible)| *is_possible && is_open(verb)).map(|(verb, _)| verb).collect()
}

fn fenced<'a>(plan: &'a Plan, index: usize) -> TableFile<'a> {
    let adopted = &plan.tables[index];
    let Adopted { table, columns, secrets, .. } = adopted;
    let (verbs, path, org) = (verbs(plan, adopted), plan.path(adopted), adopted.org_column);
    let list = |names: &[String], indent: usize| wrapped(names.iter().map(|name| table.quoted(name)), indent);

    let mut arguments = vec![quote_literal(&table.sql), format!("entity => '{}_{}'", plan.module, adopted.slug)];
    arguments.extend((org != "org_id").then(|| format!("org_column => '{org}'")));
    arguments.extend((!secrets.is_empty()).then(|| format!("secret_columns => {}", array(secrets))));
    arguments.extend(path.is_none().then(|| "audited => false".to_owned()));
    arguments.extend(columns.protect_arguments(table, secrets));

    let shown = table.columns.iter().map(|column| column.name.clone()).filter(|name| !secrets.contains(name));
    let shown: Vec<_> = shown.chain([org.to_owned()]).collect();
    let privileges = verbs.iter().filter_map(|verb| match *verb {
        // An insert of defaults alone needs the privilege on some column.
        "create" if columns.insertable.is_empty() => Some(format!("insert ({org})")),
        "create" => Some(format!("insert ({})", list(&columns.insertable, 14))),
        "update" => Some(format!("update ({})", list(&columns.updatable, 14))),
        "delete" => Some("delete".to_owned()),
        _ => None,
    });
    let mut sequences = columns::sequences(plan.schema, table, columns);
    sequences.extend(routines::sequences_of_defaults(plan.schema, table));
    let events = [("create", "insert"), ("update", "update")].into_iter().filter(|(verb, _)| verbs.contains(verb));

    TableFile {
        table: &table.sql,
        literal: quote_literal(&table.sql),
        summary: summary(plan, adopted),
        permission: format!("{}.{}", plan.module, adopted.slug),
        noun: adopted.slug.replace('_', " "),
        protect_arguments: wrapped(arguments, 19),
        personal_arguments: personal::declaration(table),
        readable: (!secrets.is_empty()).then(|| list(&shown, 14)),
        privileges: privileges.collect(),
        sequences: if verbs.contains(&"create") { sequences } else { Vec::new() },
        guarded_events: events
            .map(|(_, event)| event)
            .filter(|_| plan.routines.may_act_unchecked(plan.schema, table))
            .collect(),
        tenant_defaults: tenant_defaults(plan, adopted),
        tenant_functions: if adopted.class == Class::Tenant { tenant_functions(plan) } else { Vec::new() },
        references: references(plan, index),
        org,
        verbs,
        path,
    }
}

fn summary(plan: &Plan, adopted: &Adopted) -> String {
    let source = |index: usize| {
        let link = &adopted.links[index];
        format!("{} ({})", plan.parent_of(link).table.name, link.columns.join(", "))
    };
    match adopted.class {
        Class::Tenant => "It has one row for each org.".to_owned(),
        _ => format!(
            "Each row is in the org of its {}.",
            adopted.org_links().map(source).collect::<Vec<_>>().join(",\n-- or else of its ")
        ),
    }
}

fn tenant_function_name(plan: &Plan, column: &str) -> String {
    let index = plan.tenant().table.columns.iter().position(|own| own.name == column).unwrap_or_default();
    let suffix = if plan.tenant().table.key_columns() == [column] { String::new() } else { format!("_{}", index + 1) };
    format!("fence_{}.own_{}{suffix}", plan.module, plan.tenant().slug)
}

/// The link that holds the tenant's own column, unless that is a secret.
fn tenant_link(adopted: &Adopted) -> Option<&Link> {
    let link = adopted.tenant_link.map(|index| &adopted.links[index]);
    link.filter(|link| link.columns.iter().all(|name| adopted.columns.insertable.contains(name)))
}

fn tenant_functions(plan: &Plan) -> Vec<TenantFunction> {
    let Adopted { table, org_column, .. } = plan.tenant();
    let named: Vec<_> = plan.fenced().filter_map(tenant_link).flat_map(|link| &link.parent_columns).collect();
    let hint = plan.path(plan.tenant()).map(|path| format!(" Add it at {path}.")).unwrap_or_default();
    let message = quote_literal(&format!("This org has no row in {} yet.{hint}", table.name));
    let columns = table.columns.iter().filter(|column| named.contains(&&column.name));
    columns
        .map(|column| TenantFunction {
            name: tenant_function_name(plan, &column.name),
            literal: quote_literal(&tenant_function_name(plan, &column.name)),
            type_name: column.type_name.clone(),
            body: dollar_quoted(&format!(
                "
declare
  own record;
begin
  select t.{} as value into own from {} t where t.{org_column} = (select fence.org_id());
  if not found and $1 and fence.org_id() is not null then
    perform fence.fail(409, 'no_tenant', {message});
  end if;
  return own.value;
end
",
                column.sql, table.sql
            )),
        })
        .collect()
}

fn tenant_defaults(plan: &Plan, adopted: &Adopted) -> Vec<String> {
    let pairs = tenant_link(adopted).into_iter().flat_map(|link| link.columns.iter().zip(&link.parent_columns));
    let pairs = pairs.filter_map(|(own, other)| Some((adopted.table.column(own)?, other)));
    pairs
        .map(|(column, other)| {
            let own = format!("{}(is_required => {})", tenant_function_name(plan, other), column.not_null);
            // With no caller, the old default holds.
            let value = column.default.as_ref().map_or(own.clone(), |old| format!("coalesce({own}, {old})"));
            format!("alter table {} alter {} set default {value}", adopted.table.sql, column.sql)
        })
        .collect()
}

/// A reference is declared with whichever of its two tables comes last, since both must be protected.
fn references(plan: &Plan, index: usize) -> Vec<String> {
    let (earlier, own) = (&plan.tables[..=index], plan.tables[index].table.oid);
    let mut references = Vec::new();
    for child in earlier {
        for link in child.links.iter().filter(|link| child.table.oid == own || link.parent == own) {
            let Some(parent) = earlier.iter().find(|parent| parent.table.oid == link.parent) else { continue };
            let mut arguments = vec![
                quote_literal(&child.table.sql),
                array(&link.columns),
                quote_literal(&parent.table.sql),
                array(&link.parent_columns),
            ];
            arguments.extend(
                tenant_link(child).filter(|own| std::ptr::eq(*own, link)).map(|_| "is_tenant => true".to_owned()),
            );
            references.push(wrapped(arguments, 29));
        }
    }
    references
}

fn shared(plan: &Plan, adopted: &Adopted) -> String {
    let (name, literal) = (&adopted.table.sql, quote_literal(&adopted.table.sql));
    let secrets = if adopted.secrets.is_empty() {
        String::new()
    } else {
        format!(", secret_columns => {}", array(&adopted.secrets))
    };
    let route = plan.path(adopted).map(|path| {
        format!(
            "call fence.expose({literal}, 'member', '{path}', verbs => '{{read}}', key_columns => {});",
            array(adopted.table.key_columns())
        )
    });
    format!(
        "-- {name}. Every member of every org reads it, and no audience writes it.\ncall fence.share({literal}{secrets});\n{}",
        route.unwrap_or_default()
    )
}

/// Owners and admins hold every permission already.
fn roles(plan: &Plan) -> String {
    let module = plan.module;
    let role = |name: &str, description: &str, is_held: fn(&str) -> bool| {
        let keys = plan.fenced().flat_map(|adopted| {
            verbs(plan, adopted)
                .into_iter()
                .filter(|verb| is_held(verb))
                .map(|verb| format!("'{module}.{}.{verb}'", adopted.slug))
        });
        let title = format!("{}{} {name}", module[..1].to_uppercase(), module[1..].replace('_', " "));
        format!(
            "call fence.declare_role('{module}_{name}', '{title}', '{description}', array[\n  {}]::text[]);\n",
            wrapped(keys, 2)
        )
    };
    format!(
        "-- Each org gets these two roles. Its owners and admins hold every permission already.\n{}\n{}",
        role("viewer", "Sees every record.", |verb| verb == "view"),
        role("editor", "Sees, adds, changes and deletes every record.", |_| true)
    )
}
