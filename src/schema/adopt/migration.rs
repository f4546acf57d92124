//! The module's one migration: orgs, keys, defaults and ownership.

use std::collections::BTreeSet;

use askama::Template;

use super::choices::KeptLogin;
use super::plan::{Adopted, Class, Plan};
use super::rekey;
use crate::db::quote_literal;
use crate::schema::existing::names::{self, array, dollar_quoted};
use crate::schema::existing::{Family, Oid, Table, handover};

const NAME_COLUMNS: [&str; 6] = ["name", "displayname", "title", "companyname", "legalname", "label"];
const SLUG_COLUMNS: [&str; 3] = ["slug", "subdomain", "handle"];

#[derive(Template)]
#[template(path = "adopt/migration.sql", escape = "none")]
struct Migration<'a> {
    plan: &'a Plan<'a>,
    locked: String,
    /// Each has its comment, and its statements.
    steps: Vec<(&'static str, Vec<String>)>,
    org: OrgNaming<'a>,
}

#[derive(Template)]
#[template(path = "adopt/after_keep_login.sql", escape = "none")]
struct AfterKeepLogin<'a> {
    plan: &'a Plan<'a>,
    rekeying: &'a rekey::Rekeying,
    revocations: Vec<String>,
}

/// The columns of the tenant's table that its orgs are named from.
pub(super) struct OrgNaming<'a> {
    pub noun: &'a str,
    pub key: Option<&'a str>,
    pub name: Option<&'a str>,
    pub slug: Option<&'a str>,
    table: &'a Table,
}

impl<'a> OrgNaming<'a> {
    pub fn new(tenant: &'a Adopted) -> Self {
        let shown = || tenant.table.columns.iter().filter(|column| !tenant.secrets.contains(&column.name));
        let find = |wanted: &[&str]| {
            let texts = || shown().filter(|column| column.family == Family::Text);
            wanted.iter().find_map(|wanted| texts().find(|column| names::words(&column.name).concat() == *wanted))
        };
        let own_name = format!("{}name", names::words(&tenant.table.name).concat().trim_end_matches('s'));
        let name = find(&NAME_COLUMNS).or_else(|| find(&[&own_name]));
        let key =
            shown().find(|column| tenant.table.key_columns().first() == Some(&column.name) && tenant.new_key.is_none());
        let [key, name, slug] =
            [key, name, find(&SLUG_COLUMNS).or(name)].map(|column| column.map(|column| column.name.as_str()));
        Self { noun: &tenant.table.name, key, name, slug, table: &tenant.table }
    }

    /// SQL for a text such as `store 1`.
    fn fallback(&self) -> String {
        let key = self.key.map(|name| format!(" || ' ' || t.{}::text", self.table.quoted(name)));
        quote_literal(self.noun) + &key.unwrap_or_default()
    }

    fn slug_sql(&self) -> String {
        let own = self.slug.map(|name| format!("coalesce(t.{}::text, {})", self.table.quoted(name), self.fallback()));
        format!("fence.slug_of({})", own.unwrap_or_else(|| self.fallback()))
    }

    fn name_sql(&self) -> String {
        let fallback = format!("left({}, 200)", self.fallback());
        match self.name.map(|name| self.table.quoted(name)) {
            Some(name) => format!("coalesce(substring(t.{name}::text from '\\S.{{0,199}}'), {fallback})"),
            None => fallback,
        }
    }
}

pub(super) fn files(plan: &mut Plan) -> anyhow::Result<Vec<(String, String)>> {
    let mut rekeying = rekey::choose(plan);
    plan.problems.append(&mut rekeying.problems);
    let closing = close_to_public(plan);
    let plan = &*plan;
    let schema = plan.schema;
    let tables: Vec<_> = plan.tables.iter().map(|adopted| &adopted.table).collect();
    let rekeys_now = plan.choices.kept_logins.is_empty();

    let index = |adopted: &Adopted| {
        let (table, org) = (&adopted.table, adopted.org_column);
        match adopted.class {
            Class::Tenant if table.tree.len() == 1 => Some(format!("create unique index on {} ({org})", table.sql)),
            _ if rekeys_now && rekeying.primary.contains(&table.oid) => None,
            _ => Some(format!("create index on {} ({org}, {})", table.sql, table.list(table.key_columns()))),
        }
    };
    let comment = |adopted: &Adopted| {
        format!("comment on column {}.{} is 'The org that it belongs to.'", adopted.table.sql, adopted.org_column)
    };
    let temporary = plan.choices.kept_logins.iter().map(|login| on_temporary_tables("grant", "to", login));
    let creators = creators(plan).map(|owner| format!("grant create on schema {} to {owner}", schema.sql));
    let is_adopted = |oid: &Oid| tables.iter().any(|table| table.tree.contains(oid));
    let transfers =
        handover::take_schema_and_closed(schema, plan.routines.used.iter().copied().filter(|oid| !is_adopted(oid)));
    let steps = vec![
        (
            "rowfence_owner will own the tables, and each audience needs the use of their schema.",
            handover::open_schema(schema, &tables),
        ),
        (
            "Each row gets the org of its first parent that has one, or else is nobody's. No trigger fires.",
            plan.fenced().map(|adopted| add_org_column(plan, adopted)).chain(plan.fenced().map(comment)).collect(),
        ),
        (
            "Each row needs a key. It comes after the org, so that a history table still takes `new.*`.",
            plan.tables.iter().filter_map(|adopted| adopted.new_key.clone()).collect(),
        ),
        (
            "Constraints ignore row security, so a key that a client can write includes the org.",
            if rekeys_now { rekeying.statements.clone() } else { Vec::new() },
        ),
        ("An org's rows, in the order that lists read them.", plan.fenced().filter_map(index).collect()),
        (
            "The old application may write a child before its parent, which must then find it.",
            plan.fenced().filter_map(|adopted| index_for_early_children(plan, adopted)).collect(),
        ),
        (
            "The database gives the ids that the application gave.",
            plan.fenced().flat_map(|adopted| adopted.columns.statements.clone()).collect(),
        ),
        (
            "Callers hold no grant on what the triggers use, so those run as rowfence_trigger.",
            plan.routines.statements.clone(),
        ),
        (
            "Every audience is part of PUBLIC, so its grants go to the old logins by name.",
            closing.into_iter().chain(temporary).collect(),
        ),
        ("The tables change owner.", tables.iter().flat_map(|table| handover::transfer(schema, table)).collect()),
        (
            "An owner of the schema, or of a table that a trigger uses, could get around the fence.",
            transfers.into_iter().chain(creators).collect(),
        ),
    ];
    let locked = names::wrapped(tables.iter().map(|table| &table.sql), 11);
    let migration = Migration { plan, locked, steps, org: OrgNaming::new(plan.tenant()) };

    let mut files = vec![("migrations/V001__adopt.sql".to_owned(), migration.render()?)];
    if !rekeys_now {
        let ending = AfterKeepLogin { plan, rekeying: &rekeying, revocations: revocations(plan) };
        files.push(("after-keep-login.sql".to_owned(), ending.render()?));
    }
    Ok(files)
}

/// The schema's old owner, if a kept login has its rights and so must go on creating tables there.
fn creators<'a>(plan: &'a Plan) -> impl Iterator<Item = &'a String> {
    let owner = &plan.schema.owner;
    let is_kept = plan.choices.kept_logins.iter().any(|login| login.roles.contains(owner));
    (is_kept && plan.schema.is_old_role(owner)).then_some(owner).into_iter()
}

fn on_temporary_tables(verb: &str, preposition: &str, login: &KeptLogin) -> String {
    let statement = format!("'{verb} temporary on database %I {preposition} %I'");
    let body = format!(" begin execute format({statement}, current_database(), {}); end ", quote_literal(&login.name));
    format!("do {}", dollar_quoted(&body))
}

/// Takes back what the migration grants for the sake of the kept logins.
fn revocations(plan: &Plan) -> Vec<String> {
    let logins = plan.choices.kept_logins.iter().filter(|login| login.sql != plan.schema.login);
    let creators = creators(plan).map(|owner| format!("revoke create on schema {} from {owner}", plan.schema.sql));
    logins.map(|login| on_temporary_tables("revoke", "from", login)).chain(creators).collect()
}

/// The index by which a new row finds the children that a kept login wrote before it.
fn index_for_early_children(plan: &Plan, adopted: &Adopted) -> Option<String> {
    let link = &adopted.links[*adopted.sources.first()?];
    let is_indexed = adopted.table.column(&link.columns[0]).is_some_and(|column| column.is_indexed);
    (link.may_precede_parent && !is_indexed && !plan.choices.kept_logins.is_empty())
        .then(|| format!("create index on {} ({})", adopted.table.sql, adopted.table.list(&link.columns)))
}

fn uuid_key(tenants: &Adopted) -> Option<&String> {
    let ([key], None) = (tenants.table.key_columns(), &tenants.new_key) else { return None };
    tenants.table.column(key).filter(|column| column.family == Family::Uuid).map(|column| &column.name)
}

/// SQL for the org of a tenant's `row`. The two ids that mean "the platform" and "nobody" can be no org's.
pub(super) fn new_org_id(tenants: &Adopted, row: &str) -> String {
    let Some(key) = uuid_key(tenants) else { return "fence.new_id()".to_owned() };
    let (key, platform) = (tenants.table.quoted(key), uuid::Uuid::nil());
    format!("coalesce(nullif(nullif({row}.{key}, '{platform}'), fence.nobody()), fence.new_id())")
}

fn add_org_column(plan: &Plan, adopted: &Adopted) -> String {
    let table = &adopted.table;
    let (columns, expression) = match adopted.class {
        Class::Tenant => (uuid_key(adopted).into_iter().cloned().collect(), new_org_id(adopted, "t")),
        _ => {
            let lookups: Vec<_> =
                adopted.sources.iter().map(|&position| plan.org_through(adopted, position, "t")).collect();
            let first = if lookups.len() == 1 {
                lookups.concat()
            } else {
                format!("coalesce(\n    {})", lookups.join(",\n    "))
            };
            (adopted.columns_of(adopted.sources.iter().copied()), first)
        }
    };
    let ancestor = adopted.ancestor.map(|position| &adopted.links[position]);
    let ancestor = ancestor.map(|link| {
        format!(",\n  own_columns => {}, parent_columns => {}", array(&link.columns), array(&link.parent_columns))
    });
    format!(
        "call fence_install.add_org_column({}, '{}', {}, {}{})",
        quote_literal(&table.sql),
        adopted.org_column,
        array(&columns),
        dollar_quoted(&format!("\n  {expression}")),
        ancestor.unwrap_or_default()
    )
}

/// Covers the whole schema and each that is opened with it, since all in them comes within an audience's reach.
fn close_to_public(plan: &mut Plan) -> Vec<String> {
    let schema = plan.schema;
    let opened = plan.tables.iter().flat_map(|adopted| &adopted.table.type_schemas);
    let opened: Vec<_> = opened.filter(|home| home.is_grantable).map(|home| &home.sql).collect();
    let is_reached = |home: &String| *home == schema.sql || opened.contains(&home);
    let own = || schema.relations.iter().filter(|(_, relation)| is_reached(&relation.schema_sql));
    let tables: Vec<_> = schema.tables.iter().filter(|table| table.schema == schema.name).collect();
    let mut relations: BTreeSet<Oid> = own().map(|(oid, _)| *oid).collect();
    relations.extend(handover::dependent_views(schema, &tables).keys());
    relations.extend(plan.tables.iter().flat_map(|adopted| &adopted.table.tree));
    let routines = schema.routines.iter().filter(|(_, routine)| is_reached(&routine.schema_sql)).map(|(oid, _)| oid);
    let routines = routines.chain(&plan.routines.reached).copied().collect();

    let kept: Vec<_> = plan.choices.kept_logins.iter().map(|login| login.sql.clone()).collect();
    let old: BTreeSet<_> =
        handover::old_roles(schema, own().map(|(_, relation)| relation)).into_iter().chain(kept.clone()).collect();
    let (mut statements, mut problems) = handover::close_relations(schema, &relations, &kept);
    let closed = handover::close_routines(schema, &routines, &plan.routines.definers, &Vec::from_iter(old));
    statements.extend(closed.0);
    problems.extend(closed.1);
    plan.problems.extend(problems);
    statements
}
