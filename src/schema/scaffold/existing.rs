//! Brings one table that is in the database behind the fence, with its rows.

use std::collections::BTreeSet;

use anyhow::{Context, bail, ensure};
use tokio_postgres::Client;

use super::plan::{Name, Plan};
use super::{Project, Request};
use crate::db::quote_literal;
use crate::schema::existing::columns::{self, Columns, KnownColumns};
use crate::schema::existing::keys::{self, OrgColumn};
use crate::schema::existing::names::{array, dollar_quoted};
use crate::schema::existing::routines::{self, Routines};
use crate::schema::existing::{Column, Family, ForeignKey, Key, Problem, Schema, Table, handover};

/// The extra values that the templates need for an existing table.
#[derive(Default)]
pub(super) struct Adoption {
    pub opening: Vec<String>,
    pub source: OrgSource,
    /// Tables behind the fence that the migration must read, and their partitions.
    pub read_tables: BTreeSet<String>,
    pub backfills: Vec<String>,
    pub rekeying: Vec<String>,
    /// Whether no key starts with the org and the rest of the primary key.
    pub needs_index: bool,
    pub has_owner_column: bool,
    pub closing: Vec<String>,
    pub protect_arguments: Vec<String>,
    pub sequences: Vec<String>,
    /// The arguments of `fence.declare_reference` after the table, for each parent behind the fence.
    pub references: Vec<String>,
    /// For each parent that is not there yet: a column, and the arguments of `fence.require_seen`.
    pub early_references: Vec<(String, String)>,
    pub guards_writes: bool,
}

#[derive(Default, PartialEq)]
pub(super) enum OrgSource {
    /// The table is shared.
    #[default]
    None,
    /// The tenant column is a uuid, and becomes the org column.
    Column,
    /// Each value of this column gets an org.
    Values(String),
    /// Each value of this column is an org's slug.
    Slugs(String),
    Parent,
}

impl OrgSource {
    /// The old tenant column, if a new org column takes its place.
    pub fn replaced_column(&self) -> Option<&str> {
        if let Self::Values(column) | Self::Slugs(column) = self { Some(column) } else { None }
    }
}

pub(super) async fn bring_in(
    plan: &mut Plan,
    request: &Request,
    project: &Project,
    original: &Table,
) -> anyhow::Result<Vec<Problem>> {
    let (schema, client) = project.schema.as_ref().zip(project.client.as_ref()).context("there is no database")?;
    let mut table = original.clone();
    let mut problems = handover::obstacles(schema, &[original]);
    let mut adoption = Adoption { opening: handover::open_schema(schema, &[original]), ..Adoption::default() };
    match keys::ensure_primary_key(&mut table) {
        Ok(Some((statement, problem))) => {
            adoption.opening.push(statement);
            problems.push(problem);
        }
        Ok(None) => {}
        Err(problem) => problems.push(problem),
    }
    refuse_if_blocked(&problems)?;
    problems.extend(handover::own_policies(schema, original));

    let mut routines = Routines::default();
    if !plan.is_shared() {
        let tenant = table.column(&request.tenant_column);
        adoption.source = org_source(plan, request, client, &table, tenant).await?;
        let fence = Fence { schema, project, table: &table, tenant, org: plan.org.clone() };
        let columns = fence.decide_columns(plan, &mut adoption)?;
        fence.rekey(client, plan, &columns, &mut adoption, &mut problems).await?;
        fence.declare_references(plan, &mut adoption);
        routines = Routines::adapt(schema, &[original]);
        adoption.guards_writes = routines.may_act_unchecked(schema, &table);
    }

    let old_logins = handover::old_roles(schema, schema.parts(&table));
    let relations = table.tree.iter().chain(&schema.relations[&table.oid].sequences).copied().collect();
    for (statements, found) in [
        (routines.statements, routines.problems),
        handover::close_relations(schema, &relations, &[]),
        handover::close_routines(schema, &routines.reached, &routines.definers, &old_logins),
    ] {
        adoption.closing.extend(statements);
        problems.extend(found);
    }
    adoption.closing.extend(handover::transfer(schema, &table));
    refuse_if_blocked(&problems)?;
    for column in table.columns.iter().filter(|column| columns::looks_secret(&table, column)) {
        let message = "It looks like a secret, and will be served. `rowfence adopt` shows how to leave one out.";
        problems.push(Problem::about(&table, "secret_column", message).in_column(&column.name));
    }
    plan.existing = Some(adoption);
    Ok(problems)
}

fn refuse_if_blocked(problems: &[Problem]) -> anyhow::Result<()> {
    problems.iter().find(|problem| problem.blocks).map_or(Ok(()), |problem| bail!("{problem}"))
}

async fn org_source(
    plan: &mut Plan,
    request: &Request,
    client: &Client,
    table: &Table,
    tenant: Option<&Column>,
) -> anyhow::Result<OrgSource> {
    let name = &table.sql;
    let Some(tenant) = tenant else {
        ensure!(plan.parent.is_some(), "{name} has no column {}. Name it with --tenant-column", request.tenant_column);
        plan.org = Name::plain("org_id");
        return Ok(OrgSource::Parent);
    };
    let column = tenant.sql.clone();
    let has_nulls = format!("select exists (select from {name} where {column} is null)");
    ensure!(
        tenant.not_null || !client.query_one(&has_nulls, &[]).await?.get::<_, bool>(0),
        "some rows of {name} have no {column}. Fill it in, or use `rowfence adopt`, which keeps such rows as nobody's"
    );
    if tenant.family == Family::Uuid {
        return Ok(OrgSource::Column);
    }
    ensure!(tenant.name != "org_id", "org_id is no uuid. Rename it first, so that a new org_id can take its place");
    ensure!(
        !tenant.is_partition_key,
        "{name} is partitioned by {column}, so new rows need it. Use `rowfence adopt`, which fills it in"
    );
    plan.org = Name::plain("org_id");
    Ok(if request.match_slugs { OrgSource::Slugs(column) } else { OrgSource::Values(column) })
}

struct Fence<'a> {
    schema: &'a Schema,
    project: &'a Project,
    table: &'a Table,
    tenant: Option<&'a Column>,
    org: Name,
}

impl Fence<'_> {
    fn is_reserved(&self, column: &str) -> bool {
        column == self.org.text || self.tenant.is_some_and(|tenant| tenant.name == column)
    }

    /// Whether another table has the same tenant column.
    fn shares_tenant(&self, other: &Table) -> bool {
        let is_alike = |tenant: &Column| {
            other
                .column(&tenant.name)
                .is_some_and(|own| (own.family == Family::Uuid) == (tenant.family == Family::Uuid))
        };
        other.oid == self.table.oid || self.tenant.is_some_and(is_alike)
    }

    fn decide_columns(&self, plan: &mut Plan, adoption: &mut Adoption) -> anyhow::Result<Columns> {
        let table = self.table;
        let owner = table.column(&plan.owner.text).filter(|_| plan.has_owner());
        ensure!(
            owner.is_none_or(|owner| owner.family == Family::Uuid),
            "{} is no uuid. Name a new column with --owner-column",
            plan.owner.sql
        );
        let names = table.columns.iter().map(|column| column.name.clone());
        let reserved: Vec<_> =
            names.filter(|name| self.is_reserved(name) || owner.is_some_and(|owner| owner.name == *name)).collect();
        let references: Vec<_> = table.foreign_keys.iter().flat_map(|key| key.columns.clone()).collect();
        let columns = Columns::decide(
            self.schema,
            table,
            &KnownColumns { reserved: &reserved, references: &references, secrets: &[] },
        );

        let quoted = |names: &[String]| names.iter().map(|name| table.quoted(name).to_owned()).collect();
        (plan.insertable, plan.updatable) = (quoted(&columns.insertable), quoted(&columns.updatable));
        let key: Vec<_> = table
            .key_columns()
            .iter()
            .filter(|name| !self.is_reserved(name))
            .filter_map(|name| table.column(name))
            .collect();
        ensure!(
            !key.is_empty(),
            "{} has one row for each tenant. Use `rowfence adopt` with it as --tenant-table",
            table.sql
        );
        ensure!(
            key.len() == 1 || !(plan.is_grants() || plan.is_team()),
            "the grants shape, like the team shape, needs a primary key of one column besides the tenant"
        );
        plan.key = key.iter().map(|column| column.sql.clone()).collect();
        plan.key_type.clone_from(&key[0].type_name);

        adoption.has_owner_column = owner.is_some();
        adoption.closing.clone_from(&columns.statements);
        adoption.protect_arguments = columns.protect_arguments(table, &[]);
        adoption.protect_arguments.extend((plan.slug != table.name).then(|| format!("entity => '{}'", plan.slug)));
        adoption.sequences = columns::sequences(self.schema, table, &columns);
        adoption.sequences.extend(routines::sequences_of_defaults(self.schema, table));
        Ok(columns)
    }

    /// Puts the org into each key, and gives it to each table that refers to one.
    async fn rekey(
        &self,
        client: &Client,
        plan: &Plan,
        columns: &Columns,
        adoption: &mut Adoption,
        problems: &mut Vec<Problem>,
    ) -> anyhow::Result<()> {
        let Self { schema, table, .. } = *self;
        let mut widened = Vec::new();
        for key in table.keys.iter().filter(|key| !key.equal_columns.contains(&self.org.text)) {
            match keys::obstacle(schema, key, |other| self.shares_tenant(other)) {
                None => widened.push((table, key)),
                Some(reason) => problems.push(self.keep_global(key, columns, &reason)?),
            }
        }
        adoption.needs_index = !table.primary_key().is_some_and(|primary| {
            primary.columns[0] == self.org.text || widened.iter().any(|(_, key)| std::ptr::eq(*key, primary))
        });

        let inbound: Vec<_> = widened.iter().flat_map(|(_, key)| schema.references_to(key)).collect();
        let mut crossed = Vec::new();
        for &(child, foreign_key) in &inbound {
            if child.is_fenced || self.project.declares(&child.sql) {
                adoption.read_tables.extend(schema.parts(child).map(|part| part.sql.clone()));
            }
            if !child.hides_rows && self.has_crossings(client, child, foreign_key).await? {
                let message = format!(
                    "Some rows refer to another tenant's by {}. They stay, and that key holds for new values only.",
                    foreign_key.name
                );
                problems.push(Problem::about(child, "rows_across_tenants", message));
                crossed.push((foreign_key.on, &foreign_key.name));
            }
        }
        let holders =
            inbound.iter().map(|(child, _)| *child).filter(|child| child.oid != table.oid && !child.is_fenced);
        self.backfill(plan, holders, adoption);

        let replaces = self.tenant.map(|tenant| tenant.name.as_str()).filter(|name| *name != self.org.text);
        let org = OrgColumn { name: &self.org.text, replaces };
        adoption.rekeying = keys::widen(schema, &widened, |_| org, |_, key| crossed.contains(&(key.on, &key.name)));

        // Postgres skips a foreign key that has a null in it, so a row with no org could refer to nothing.
        for &(child, key) in inbound.iter().filter(|(child, _)| child.oid != table.oid && !child.is_fenced) {
            let has_org = child.column(org.name).is_some_and(|column| column.not_null);
            let columns: Vec<_> = key.columns.iter().filter(|name| Some(name.as_str()) != replaces).cloned().collect();
            if !has_org {
                let (org, columns) = (child.quoted(org.name), child.list(&columns));
                let rule = format!("check ({org} is not null or num_nulls({columns}) > 0) not valid");
                adoption.rekeying.push(format!("alter table {} add {rule}", child.sql));
                let message =
                    format!("A new row that refers to {} needs its {org}. Scaffold this table next.", table.sql);
                problems.push(Problem::about(child, "needs_org", message));
            }
        }
        let triggers = Routines::adapt(schema, &[table]);
        for (_, key) in &widened {
            problems.extend(routines::broken_upserts(schema, &triggers, table, key, org.name));
        }
        Ok(())
    }

    /// A key that the database generates reveals nothing about other orgs, so it may stay unique across them.
    fn keep_global(&self, key: &Key, columns: &Columns, reason: &str) -> anyhow::Result<Problem> {
        let Self { schema, table, .. } = *self;
        let is_generated = columns.generated.iter().any(|name| key.equal_columns.contains(name));
        let holds_tenant = key.columns.iter().any(|name| self.is_reserved(name));
        let can_follow = schema.references_to(key).all(|(child, _)| child.primary_key().is_some());
        ensure!(
            is_generated && can_follow && !holds_tenant,
            "the key {} of {} cannot gain the org: {reason}. Change that first, or use `rowfence adopt`",
            key.name,
            table.sql
        );
        let message = format!(
            "The key {} stays as it is, since {reason}. A table with no tenant column takes --shape child.",
            key.name
        );
        Ok(Problem::about(table, "key_stays_global", message))
    }

    async fn has_crossings(&self, client: &Client, child: &Table, key: &ForeignKey) -> anyhow::Result<bool> {
        let Some(tenant) = self.tenant.map(|tenant| &tenant.sql) else { return Ok(false) };
        let pairs = key.columns.iter().zip(&key.parent_columns);
        let pairs: String = pairs
            .map(|(own, other)| format!(" and c.{} = p.{}", child.quoted(own), self.table.quoted(other)))
            .collect();
        let query = format!(
            "select exists (select from {} c, {} p where c.{tenant}::text is distinct from p.{tenant}::text{pairs})",
            child.sql, self.table.sql
        );
        Ok(client.query_one(&query, &[]).await.with_context(|| format!("cannot read {}", child.sql))?.get(0))
    }

    /// A table that only refers to this one gets the org too, and may leave it null until it is scaffolded.
    fn backfill<'t>(&self, plan: &Plan, holders: impl Iterator<Item = &'t Table>, adoption: &mut Adoption) {
        let call = |table: &Table, columns: &[String], expression: &str, rest: &str| {
            let arguments = format!("{}, 'org_id', {}", quote_literal(&table.sql), array(columns));
            format!("call fence_install.add_org_column({arguments},\n  {}{rest})", dollar_quoted(expression))
        };
        match (&adoption.source, self.tenant, &plan.parent) {
            (OrgSource::Values(column) | OrgSource::Slugs(column), Some(tenant), _) => {
                let (columns, expression) = ([tenant.name.clone()], format!("pg_temp.org_of(t.{column}::text)"));
                let holders: BTreeSet<_> =
                    holders.map(|holder| call(holder, &columns, &expression, ", is_required => false")).collect();
                adoption.backfills =
                    std::iter::once(call(self.table, &columns, &expression, "")).chain(holders).collect();
            }
            (OrgSource::Parent, _, Some(parent)) => {
                let columns: Vec<_> = parent.own_columns.iter().map(|name| name.text.clone()).collect();
                let expression =
                    format!("(select p.{} from {} p where {})", parent.org, parent.table, parent.condition("t"));
                adoption.backfills = vec![call(self.table, &columns, &expression, "")];
                let parent = self.schema.tables.iter().filter(|table| table.sql == parent.table);
                adoption
                    .read_tables
                    .extend(parent.flat_map(|table| self.schema.parts(table)).map(|part| part.sql.clone()));
            }
            _ => {}
        }
    }

    /// A reference to a table of no tenant, such as countries, needs no check.
    fn declare_references(&self, plan: &Plan, adoption: &mut Adoption) {
        for key in &self.table.foreign_keys {
            let Some(parent) = self.schema.table(key.parent).filter(|parent| parent.schema != "core") else { continue };
            let pairs = key.columns.iter().cloned().zip(key.parent_columns.iter().cloned());
            let (own, other): (Vec<_>, Vec<_>) = pairs.filter(|(own, _)| !self.is_reserved(own)).unzip();
            let reference = format!("{}, {}, {}", array(&own), quote_literal(&parent.sql), array(&other));
            let is_protected = parent.oid == self.table.oid
                || parent.is_fenced
                    && self.schema.relations[&parent.oid].policies.iter().any(|name| name == "fence_owner")
                || self.project.sql.contains(&format!("fence.protect({}", quote_literal(&parent.sql)));
            let is_known = adoption.references.contains(&reference)
                || plan.parent.as_ref().is_some_and(|parent| parent.reference() == reference);
            if own.is_empty() || is_known {
                continue;
            } else if is_protected {
                adoption.references.push(reference);
            } else if self.shares_tenant(parent)
                && adoption.early_references.iter().all(|(column, _)| *column != own[0])
            {
                let mut arguments: Vec<_> = own.iter().zip(&other).flat_map(|(own, other)| [own, other]).collect();
                arguments.insert(1, &parent.sql);
                let arguments: Vec<_> = arguments.into_iter().map(|argument| quote_literal(argument)).collect();
                adoption.early_references.push((own[0].clone(), arguments.join(", ")));
            }
        }
    }
}
