//! Orgs, members and rows that exist only inside the sandbox, so that an empty database can be attacked too.
//!
//! There are three sides: the attackers, their neighbours in the same org, and strangers in another. Each has a member
//! of each audience, and rows of its own in every table.

mod rows;
pub mod values;

use std::cell::Cell;
use std::collections::{BTreeMap, BTreeSet, HashMap};

use anyhow::Context;
use serde::Deserialize;
use tokio_postgres::types::Json;
use uuid::Uuid;

use self::values::{Field, Mint};
use super::sandbox::{Actor, Sandbox};
use super::target::{self, Target};
use crate::db::quote_literal;

pub const ATTACKERS: usize = 0;
/// These get their rows as members are added, and as they act.
const MADE_BY_THE_CORE: [&str; 5] =
    ["core.orgs", "core.members", "core.parties", "core.audit_log", "core.audit_contents"];

/// Each column's value as text.
pub type Values = BTreeMap<String, Option<String>>;

pub struct Stage {
    pub sides: Vec<Side>,
    /// The attackers' org's sync key, and a super admin who names that org.
    pub sync_key: Actor,
    pub super_admin: Actor,
    pub mint: Mint,
    /// The tables that have rows of each side, parents first.
    pub tables: Vec<String>,
    pub rows: HashMap<String, Vec<Row>>,
    /// The table that each marked text was written to.
    pub marks: HashMap<String, String>,
    /// For a table: why some row could not be made.
    pub gaps: HashMap<String, BTreeSet<String>>,
    /// Oldest first.
    pub steps: Vec<Step>,
}

/// Rows of one table that the same people see, and that can still be undone alone.
pub struct Step {
    pub table: String,
    pub org: Uuid,
    /// SQL that is true of the first of them, if the table has a key.
    pub row: Option<String>,
}

pub struct Side {
    pub org: Uuid,
    slug: String,
    /// Staff first. Each holds all of their audience's permissions.
    pub members: Vec<Actor>,
}

pub struct Row {
    pub side: usize,
    pub values: Values,
    /// Whether it was made for a value that a policy or a claim reads.
    is_decisive: bool,
}

/// What a new row of a table must meet.
#[derive(Deserialize)]
pub struct Shape {
    name: String,
    /// The audience whose parties its rows are.
    keeps_parties: Option<String>,
    fixture: Option<String>,
    columns: Vec<Field>,
}

impl Shape {
    pub async fn load(sandbox: &Sandbox, targets: &[Target]) -> anyhow::Result<Vec<Self>> {
        let tables = targets.iter().filter(|table| table.is_protected || table.is_shared);
        let oids: Vec<_> = tables.map(|table| table.oid).collect();
        let rows = sandbox.read_catalog(include_str!("shapes.sql"), &[&oids]).await?;
        rows.iter().map(|row| Ok(row.try_get::<_, Json<Self>>(0)?.0)).collect()
    }
}

impl Stage {
    /// Fills `wanted` and all that they refer to. The rows of `watched` tables can be taken out again one by one.
    pub async fn build(
        sandbox: &Sandbox,
        targets: &[Target],
        shapes: &[Shape],
        wanted: Vec<&Target>,
        watched: &BTreeSet<&str>,
    ) -> anyhow::Result<Self> {
        let tables = with_ancestors(wanted, targets);
        let order = parents_first(&tables, shapes, targets);
        let audiences =
            targets.iter().take(1).flat_map(|target| &target.audiences).filter(|rights| rights.kind == "party");
        let audiences: Vec<_> = audiences.map(|rights| rights.name.as_str()).collect();

        let mut stage = Self::open(sandbox).await?;
        stage.tables = order.iter().map(|(table, _)| table.name.clone()).collect();
        let mut recipes = rows::Recipes::new();
        for side in 0..stage.sides.len() {
            stage.add_member(sandbox, side, "staff", None).await?;
            let is_kept =
                |audience: &&&str| order.iter().any(|(_, shape)| shape.keeps_parties.as_deref() == Some(**audience));
            for audience in audiences.iter().filter(|audience| !is_kept(audience)) {
                stage.add_member(sandbox, side, audience, None).await?;
            }
            for (table, shape) in &order {
                if !MADE_BY_THE_CORE.contains(&&*table.name) {
                    let is_watched = watched.contains(&*table.name);
                    let maker =
                        rows::Maker { sandbox, targets, table, shape, side, is_watched, is_apart: Cell::new(true) };
                    maker.fill(&mut stage, &mut recipes).await?;
                }
                if let Some(audience) = &shape.keeps_parties {
                    let own = stage.rows.get(&table.name).into_iter().flatten().find(|row| row.side == side);
                    let party = own.and_then(|row| row.values.get("id")?.clone());
                    stage.add_member(sandbox, side, audience, party).await?;
                }
            }
            // Triggers may have added rows anywhere.
            for (table, _) in &order {
                stage.read_rows(sandbox, table, side, false).await?;
            }
        }
        Ok(stage)
    }

    async fn open(sandbox: &Sandbox) -> anyhow::Result<Self> {
        let (mint, mut sides) = (Mint::default(), Vec::new());
        let slugs = [mint.mark(), mint.mark()];
        for slug in [&slugs[0], &slugs[0], &slugs[1]] {
            let made = format!(
                "select to_json(coalesce(id, fence.add_test_org('{slug}'))) from (select) one left join core.orgs on slug = '{slug}'"
            );
            let org = sandbox.values(&made).await.context("cannot make an org")?[0];
            sides.push(Side { org, slug: slug.clone(), members: Vec::new() });
        }
        let (org_id, email) = (Some(sides[ATTACKERS].org), format!("{}@verify.example", mint.mark()));
        sandbox
            .as_core(&format!(
                "insert into core.users (email, name, is_super_admin, email_verified_at) values ('{email}', 'Verify', true, now());
                 insert into core.waitlist (email) values ('waiting-{email}')"
            ))
            .await?;
        let admin = sandbox.signed_in(&email).await?;
        let sync =
            Actor { name: "a sync key".to_owned(), org_id, audience: Some("sync".to_owned()), ..Actor::default() };
        let permissions = sandbox.values("select to_json(unnest(core.permissions_of_audience('sync')))").await?;
        Ok(Self {
            sync_key: sandbox.with_key(&sync, permissions).await?,
            super_admin: Actor { name: "a super admin".to_owned(), org_id, ..admin },
            sides,
            mint,
            tables: Vec::new(),
            rows: HashMap::new(),
            marks: HashMap::new(),
            gaps: HashMap::new(),
            steps: Vec::new(),
        })
    }

    async fn add_member(
        &mut self,
        sandbox: &Sandbox,
        side: usize,
        audience: &str,
        party: Option<String>,
    ) -> anyhow::Result<()> {
        if self.sides[side].members.iter().any(|member| member.audience.as_deref() == Some(audience)) {
            return Ok(());
        }
        let (mark, Side { org, slug, members }) = (self.mint.mark(), &mut self.sides[side]);
        let (email, party) =
            (format!("{mark}@verify.example"), party.as_deref().map_or("null".to_owned(), quote_literal));
        let add =
            format!("select to_json(fence.add_test_member('{email}', '{slug}', '{audience}', party_id => {party}))");
        let member: Uuid = sandbox.values(&add).await.with_context(|| format!("cannot make a {audience} member"))?[0];
        if audience == "staff" {
            let owner = format!(
                "select org_id, '{member}', id, audience from core.roles where org_id = '{org}' and name = 'owner'"
            );
            sandbox.as_core(&format!("insert into core.member_roles {owner}")).await?;
        }
        let actor = sandbox.signed_in(&email).await?;
        members.push(Actor { name: format!("a {audience} member"), ..actor });
        self.marks.insert(mark, "core.members".to_owned());
        Ok(())
    }

    /// Every kind of caller that the attackers' org has.
    pub fn attackers(&self) -> impl Iterator<Item = &Actor> {
        self.sides[ATTACKERS].members.iter().chain([&self.sync_key, &self.super_admin])
    }

    /// SQL for a row `t` that is on the stage.
    pub fn holds(&self, table: &Target) -> String {
        let orgs: Vec<_> = self.sides.iter().map(|side| format!("'{}'", side.org)).collect();
        match &table.org_column {
            Some(column) => format!("t.{column} in ({})", orgs.join(", ")),
            None if table.is_shared => "true".to_owned(),
            // A row that this transaction wrote has no age yet.
            None => "age(t.xmin) <= 0".to_owned(),
        }
    }

    /// Notes the table's rows that are new since the last look, as this side's.
    async fn read_rows(
        &mut self,
        sandbox: &Sandbox,
        table: &Target,
        side: usize,
        is_decisive: bool,
    ) -> anyhow::Result<()> {
        if !table.is_inspectable || table.name.starts_with("core.audit_") {
            return Ok(());
        }
        // A table of no org is looked at only as a parent, and any of its rows will do.
        let (condition, most) = match &table.org_column {
            Some(column) => (format!("t.{column} = '{}'", self.sides[side].org), 200),
            None => ("true".to_owned(), 8),
        };
        let query = format!("select {AS_VALUES} from {} t where {condition} limit {most}", table.name);
        let known = self.rows.entry(table.name.clone()).or_default();
        for values in sandbox.values::<Values>(&query).await? {
            match known.iter_mut().find(|row| is_same_row(table, &row.values, &values)) {
                Some(row) => row.values = values,
                None => known.push(Row { side, values, is_decisive }),
            }
        }
        Ok(())
    }

    /// Its place among the stage's rows of that table.
    pub fn find(&self, table: &Target, values: &Values) -> Option<(usize, &Row)> {
        self.rows.get(&table.name)?.iter().enumerate().find(|(_, row)| is_same_row(table, &row.values, values))
    }
}

/// The row `t`, in the form of `Values`.
pub const AS_VALUES: &str = "(select json_object_agg(quote_ident(key), value) from jsonb_each_text(to_jsonb(t.*)))";

fn is_same_row(table: &Target, one: &Values, other: &Values) -> bool {
    let key = if table.key.is_empty() { &table.columns } else { &table.key };
    key.iter().chain(&table.org_column).all(|column| one.get(column) == other.get(column))
}

fn with_ancestors<'a>(mut tables: Vec<&'a Target>, targets: &'a [Target]) -> Vec<&'a Target> {
    tables.extend(["core.members", "core.parties"].iter().filter_map(|name| target::find(targets, name).ok()));
    let mut all: Vec<&Target> = Vec::new();
    while let Some(table) = tables.pop() {
        if (table.is_protected || table.is_shared) && all.iter().all(|known| known.name != table.name) {
            all.push(table);
            tables.extend(rows::links(table, targets).iter().filter_map(|key| target::find(targets, &key.parent).ok()));
        }
    }
    all.sort_by_key(|table| &table.name);
    all
}

/// Tables of parties come as early as they can, since members depend on them.
fn parents_first<'a>(tables: &[&'a Target], shapes: &'a [Shape], targets: &[Target]) -> Vec<(&'a Target, &'a Shape)> {
    let shaped =
        tables.iter().filter_map(|table| Some((*table, shapes.iter().find(|shape| shape.name == table.name)?)));
    let mut left: Vec<_> = shaped.map(|(table, shape)| (table, shape, rows::links(table, targets))).collect();
    left.sort_by_key(|(_, shape, _)| shape.keeps_parties.is_none());
    let mut order = Vec::new();
    while !left.is_empty() {
        let next = |with_optional: bool| {
            left.iter().position(|(table, _, links)| {
                let parents = links.iter().filter(|key| (key.is_required || with_optional) && key.parent != table.name);
                parents
                    .filter(|key| !MADE_BY_THE_CORE.contains(&&*key.parent))
                    .all(|key| left.iter().all(|(other, ..)| other.name != key.parent))
            })
        };
        let (table, shape, _) = left.remove(next(true).or_else(|| next(false)).unwrap_or(0));
        order.push((table, shape));
    }
    order
}
