//! Gives each table its class, and each owned table the parents that its org comes from.

use std::collections::{BTreeMap, BTreeSet};

use super::choices::Choices;
use super::links::{Link, Links, is_required};
use super::routes::{Slugs, segment};
use crate::schema::BuiltIn;
use crate::schema::existing::columns::{Columns, KnownColumns};
use crate::schema::existing::routines::{self, Routines};
use crate::schema::existing::{Column, Family, Oid, Problem, Schema, Table, handover, keys, names};

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, serde::Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Class {
    Tenant,
    Owned,
    Shared,
    Closed,
}

pub(super) struct Plan<'a> {
    pub schema: &'a Schema,
    pub choices: &'a Choices,
    pub module: &'a str,
    /// All but the closed tables: the tenant's, the owned ones with parents before children, then the shared.
    pub tables: Vec<Adopted>,
    pub routines: Routines,
    pub problems: Vec<Problem>,
    /// The tables that triggers copy rows with secrets into.
    logs_of_secrets: BTreeSet<Oid>,
}

pub(super) struct Adopted {
    /// With the primary key that it will have.
    pub table: Table,
    pub class: Class,
    pub slug: String,
    pub org_column: &'static str,
    /// Its links to the tenant's table and to owned ones.
    pub links: Vec<Link>,
    /// Indexes into `links`. A row has the org of the first of these parents that has one.
    pub sources: Vec<usize>,
    /// A link to its own table, which a row follows if no source gives it an org.
    pub ancestor: Option<usize>,
    /// The link that holds the tenant's own column.
    pub tenant_link: Option<usize>,
    /// Whether each row surely has a tenant.
    pub is_total: bool,
    pub secrets: Vec<String>,
    pub columns: Columns,
    /// The statement that adds a primary key.
    pub new_key: Option<String>,
    pub rows: Option<i64>,
}

impl<'a> Plan<'a> {
    pub fn new(schema: &'a Schema, choices: &'a Choices, links: Links, module: &'a str, built_in: &BuiltIn) -> Self {
        let depths = depths(&links, choices);
        let has_secret = |table: &&Table| table.columns.iter().any(|column| choices.is_secret(table, column));
        let logs = schema
            .tables
            .iter()
            .filter(has_secret)
            .flat_map(|table| routines::logs_of(schema, table).into_iter().filter(|log| *log != table.oid));
        let mut plan = Self {
            schema,
            choices,
            module,
            tables: Vec::new(),
            routines: Routines::default(),
            problems: Vec::new(),
            logs_of_secrets: logs.collect(),
        };
        let mut slugs = Slugs::new(module, built_in);
        let shared = schema.tables.iter().map(|table| table.oid).filter(|oid| choices.shared.contains(oid));
        for table in
            parents_first(schema, &links, &depths).into_iter().chain(shared).filter_map(|oid| schema.table(oid))
        {
            let adopted = plan.adopt(table, &links[&table.oid], &depths, slugs.next(&table.name));
            plan.tables.push(adopted);
        }

        let fenced: Vec<_> = plan.fenced().filter_map(|adopted| schema.table(adopted.table.oid)).collect();
        let mut routines = Routines::adapt(schema, &fenced);
        let all: Vec<_> = plan.tables.iter().map(|adopted| &adopted.table).collect();
        plan.problems.extend(handover::obstacles(schema, &all));
        for problem in all.iter().filter_map(|table| handover::own_policies(schema, table)) {
            // The old application relies on them to see no more than it should.
            let message =
                format!("{} A kept login would then see every row. Drop them first if it may.", problem.message);
            plan.problems.push(if choices.kept_logins.is_empty() {
                problem
            } else {
                Problem { message, ..problem.blocking() }
            });
        }
        plan.problems.append(&mut routines.problems);
        plan.routines = routines;
        plan
    }

    fn adopt(&mut self, original: &Table, links: &[Link], depths: &BTreeMap<Oid, usize>, slug: String) -> Adopted {
        let mut table = original.clone();
        let new_key = match keys::ensure_primary_key(&mut table) {
            Ok(added) => added.map(|(statement, problem)| {
                self.problems.push(problem);
                statement
            }),
            Err(problem) => {
                self.problems.push(problem);
                None
            }
        };
        let class = match depths.get(&table.oid) {
            Some(0) => Class::Tenant,
            Some(_) => Class::Owned,
            None => Class::Shared,
        };
        // One name for the whole schema, or the application's own org_id would become ambiguous in its joins.
        let own_tables = self.schema.tables.iter().filter(|other| other.schema == self.schema.name);
        let has_org_id =
            own_tables.flat_map(|other| &other.columns).any(|column| names::words(&column.name).concat() == "orgid");
        let secrets = self.secrets(&table, links);
        let foreign = table.foreign_keys.iter().flat_map(|key| &key.columns);
        let references: Vec<_> = links.iter().flat_map(|link| &link.columns).chain(foreign).cloned().collect();
        let mut adopted = Adopted {
            columns: Columns::decide(
                self.schema,
                &table,
                &KnownColumns { reserved: &[], references: &references, secrets: &secrets },
            ),
            links: links.iter().filter(|link| depths.contains_key(&link.parent)).cloned().collect(),
            org_column: if has_org_id { "fence_org_id" } else { "org_id" },
            is_total: class == Class::Tenant,
            sources: Vec::new(),
            ancestor: None,
            tenant_link: None,
            rows: None,
            table,
            class,
            slug,
            secrets,
            new_key,
        };
        if class == Class::Owned {
            self.choose_sources(&mut adopted, depths);
        }
        adopted
    }

    /// A column that refers to a secret holds it too, and so does one that a trigger logs whole rows in.
    fn secrets(&self, table: &Table, links: &[Link]) -> Vec<String> {
        let is_secret =
            |table: &Table, name: &str| table.column(name).is_some_and(|column| self.choices.is_secret(table, column));
        let refers_to_secret = |name: &String| {
            links.iter().any(|link| {
                let mut pairs = link.columns.iter().zip(&link.parent_columns);
                self.schema
                    .table(link.parent)
                    .is_some_and(|parent| pairs.any(|(own, other)| own == name && is_secret(parent, other)))
            })
        };
        let logs_secrets = |column: &Column| {
            column.family == Family::Document
                && self.logs_of_secrets.contains(&table.oid)
                && !self.choices.is_cleared(table, column)
        };
        let secrets = (table.columns.iter())
            .filter(|column| is_secret(table, &column.name) || refers_to_secret(&column.name) || logs_secrets(column));
        secrets.map(|column| column.name.clone()).collect()
    }

    fn choose_sources(&self, adopted: &mut Adopted, depths: &BTreeMap<Oid, usize>) {
        let (table, links) = (&adopted.table, &adopted.links);
        let mut ranked: Vec<usize> = (0..links.len()).collect();
        ranked.sort_by_key(|&index| {
            let link = &links[index];
            (!link.is_chosen, depths[&link.parent], !is_required(table, &link.columns), link.origin)
        });
        adopted.tenant_link = ranked.iter().copied().find(|&index| links[index].parent == self.choices.tenant);
        for &index in &ranked {
            if let Some(parent) = self.find(links[index].parent).filter(|_| !adopted.is_total) {
                adopted.sources.push(index);
                adopted.is_total = links[index].is_guaranteed && parent.is_total;
            }
        }
        adopted.ancestor = ranked.into_iter().find(|&index| links[index].parent == table.oid && !adopted.is_total);
    }

    pub fn find(&self, oid: Oid) -> Option<&Adopted> {
        self.tables.iter().find(|adopted| adopted.table.oid == oid)
    }

    pub fn parent_of(&self, link: &Link) -> &Adopted {
        self.find(link.parent).expect("an adopted table keeps only its links to adopted ones")
    }

    pub fn tenant(&self) -> &Adopted {
        &self.tables[0]
    }

    /// The tenant's table and the owned ones.
    pub fn fenced(&self) -> impl Iterator<Item = &Adopted> {
        self.tables.iter().filter(|adopted| adopted.class != Class::Shared)
    }

    pub fn is_blocked(&self) -> bool {
        self.problems.iter().any(|problem| problem.blocks)
    }

    /// None for a table whose key is a secret, since a path would show that.
    pub fn path(&self, adopted: &Adopted) -> Option<String> {
        let is_served = !adopted.table.key_columns().iter().any(|name| adopted.secrets.contains(name));
        is_served.then(|| format!("/{}/{}", segment(self.module), segment(&adopted.slug)))
    }

    /// SQL for the org of the parent that `row` names, or null if there is none or it is nobody's.
    pub fn org_through(&self, adopted: &Adopted, index: usize, row: &str) -> String {
        let link = &adopted.links[index];
        let parent = self.parent_of(link);
        let org = format!("p.{}", parent.org_column);
        let org = if parent.is_total { org } else { format!("nullif({org}, fence.nobody())") };
        format!(
            "(select {org} from {} p where {})",
            parent.table.sql,
            link.condition((&adopted.table, row), (&parent.table, "p"))
        )
    }
}

impl Adopted {
    /// Indexes into `links`: each source, then the ancestor.
    pub fn org_links(&self) -> impl Iterator<Item = usize> {
        self.sources.iter().copied().chain(self.ancestor)
    }

    /// The columns of these links, each once.
    pub fn columns_of(&self, indexes: impl Iterator<Item = usize>) -> Vec<String> {
        let used: BTreeSet<_> = indexes.flat_map(|index| &self.links[index].columns).collect();
        self.table.columns.iter().map(|column| &column.name).filter(|name| used.contains(name)).cloned().collect()
    }
}

/// How many links lie between each table and the tenant's. A table that cannot reach it is left out.
fn depths(links: &Links, choices: &Choices) -> BTreeMap<Oid, usize> {
    let mut depths = BTreeMap::from([(choices.tenant, 0)]);
    for depth in 1.. {
        let is_open =
            |oid: &Oid| !depths.contains_key(oid) && !choices.shared.contains(oid) && !choices.closed.contains(oid);
        let reached = links
            .iter()
            .filter(|(oid, links)| is_open(oid) && links.iter().any(|link| depths.contains_key(&link.parent)));
        let reached: Vec<_> = reached.map(|(oid, _)| (*oid, depth)).collect();
        if reached.is_empty() {
            break;
        }
        depths.extend(reached);
    }
    depths
}

/// Sorts each table after its parents. A cycle starts with the table nearest to the tenant's.
fn parents_first(schema: &Schema, links: &Links, depths: &BTreeMap<Oid, usize>) -> Vec<Oid> {
    let mut waiting: Vec<_> =
        schema.tables.iter().map(|table| table.oid).filter(|oid| depths.contains_key(oid)).collect();
    waiting.sort_by_key(|oid| depths[oid]);
    let mut order = vec![waiting.remove(0)];
    while !waiting.is_empty() {
        let awaited = |oid: Oid| {
            links[&oid].iter().filter(move |link| link.parent != oid).filter(|link| waiting.contains(&link.parent))
        };
        let is_in_circle = |oid: Oid| {
            awaited(oid).all(|link| {
                let (mut seen, mut pending) = (BTreeSet::new(), vec![link.parent]);
                while let Some(next) = pending.pop() {
                    if seen.insert(next) {
                        pending.extend(awaited(next).map(|link| link.parent));
                    }
                }
                seen.contains(&oid)
            })
        };
        let can_start = |oid: Oid| links[&oid].iter().any(|link| order.contains(&link.parent)) && is_in_circle(oid);
        let next = (waiting.iter().position(|&oid| awaited(oid).next().is_none()))
            .or_else(|| waiting.iter().position(|&oid| can_start(oid) && !awaited(oid).any(|link| link.is_chosen)))
            .or_else(|| waiting.iter().position(|&oid| can_start(oid)));
        order.push(waiting.remove(next.unwrap_or(0)));
    }
    order
}
