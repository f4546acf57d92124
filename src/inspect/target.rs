//! A table or view as the commands see it: its keys, and each audience's grants, policies and claims.
//! Names of relations and columns are quoted already.

use anyhow::{Context, bail};
use serde::Deserialize;
use tokio_postgres::Client;
use tokio_postgres::types::Json;

use crate::db::quote_literal;

/// Limits the chain of tables that inherit visibility from a parent, since it could be a cycle.
const MAX_ANCESTORS: usize = 10;

#[derive(Debug, Clone, Deserialize)]
pub struct Target {
    pub name: String,
    /// What its policies call it.
    pub alias: String,
    pub is_view: bool,
    pub is_inspectable: bool,
    /// Whether `fence.share` opens it to every member.
    pub is_shared: bool,
    pub is_protected: bool,
    pub is_administrative: bool,
    pub open_to: Vec<String>,
    pub org_column: Option<String>,
    pub key_column: Option<String>,
    pub primary_key: Vec<String>,
    /// The primary key less the org.
    pub key: Vec<String>,
    pub columns: Vec<String>,
    /// For a view: the table behind its route, and all that it reads.
    pub base: Option<String>,
    pub sources: Vec<String>,
    /// The relation of per-record grants, its column, and the column here that it matches.
    pub grants: Option<(String, String, String)>,
    pub references: Vec<Reference>,
    /// For a table that is seen by whoever sees its parent: that table, the columns here, and those there.
    pub sight_from: Option<(String, String, String)>,
    /// The table that `sight_from` names.
    #[serde(skip)]
    pub parent: Option<Box<Target>>,
    pub audiences: Vec<Rights>,
}

#[derive(Debug, Clone, Deserialize)]
pub struct Reference {
    pub column: String,
    pub parent: String,
    pub parent_column: String,
    /// Whether the parent has one row for each org, which a caller may name without seeing it.
    #[serde(default)]
    pub is_tenant: bool,
}

/// One audience's grants, policies and claims on one target. The owner counts as an audience.
#[derive(Debug, Clone, Deserialize)]
pub struct Rights {
    pub name: String,
    pub kind: String,
    pub read_role: String,
    pub write_role: String,
    pub can_read: bool,
    pub selects: Vec<String>,
    pub can_delete: bool,
    pub inserts: Vec<String>,
    pub updates: Vec<String>,
    pub party_column: Option<String>,
    pub claims: Vec<Claim>,
    policies: Vec<Policy>,
}

#[derive(Debug, Clone, Deserialize)]
pub struct Claim {
    pub verb: String,
    pub rule: String,
    pub meaning: String,
}

#[derive(Debug, Clone, Deserialize)]
pub struct Policy {
    pub name: String,
    pub is_permissive: bool,
    pub using: Option<String>,
    pub check: Option<String>,
    pub permissions: Vec<String>,
    command: String,
    for_readers: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, serde::Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Verb {
    Read,
    Create,
    Change,
    Delete,
}

impl std::fmt::Display for Verb {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.pad(&format!("{self:?}").to_lowercase())
    }
}

pub async fn load(client: &Client) -> anyhow::Result<Vec<Target>> {
    let rows = client.query(concat!(include_str!("catalog.sql"), include_str!("targets.sql")), &[]).await?;
    let all = rows.iter().map(|row| Ok(row.try_get::<_, Json<Target>>(0)?.0)).collect::<anyhow::Result<Vec<_>>>()?;
    Ok(all.iter().map(|target| with_parents(target, &all, MAX_ANCESTORS)).collect())
}

fn with_parents(target: &Target, all: &[Target], depth: usize) -> Target {
    let parent = target.sight_from.as_ref().and_then(|(name, ..)| all.iter().find(|other| other.name == *name));
    let parent = parent.filter(|_| depth > 0).map(|parent| Box::new(with_parents(parent, all, depth - 1)));
    Target { parent, ..target.clone() }
}

/// By its name, which needs no schema if only one has it.
pub fn find<'a>(targets: &'a [Target], name: &str) -> anyhow::Result<&'a Target> {
    match targets.iter().filter(|target| target.name == name || target.alias == name).collect::<Vec<_>>()[..] {
        [only] => Ok(only),
        [] => bail!("there is no table or view {name} behind the fence. `rowfence matrix` lists them"),
        [first, second, ..] => bail!("{name} could be {} or {}. Give its schema", first.name, second.name),
    }
}

impl Target {
    pub fn rights_of(&self, audience: &str) -> anyhow::Result<&Rights> {
        self.audiences
            .iter()
            .find(|rights| rights.name == audience)
            .with_context(|| format!("there is no audience {audience}"))
    }

    /// A relation `alias` that holds these rows, each of which is JSON.
    pub fn relation_of(&self, rows: &[String], alias: &str) -> String {
        format!(
            "jsonb_populate_recordset(null::{}, {}) as {alias}",
            self.name,
            quote_literal(&format!("[{}]", rows.join(",")))
        )
    }

    /// A query for these rows as they are in the table.
    pub fn select(&self, rows: &[String]) -> String {
        let key = self.primary_key.join(", ");
        format!("select from {} where ({key}) in (select {key} from {})", self.name, self.relation_of(rows, "wanted"))
    }

    /// Statements that put the cursor `target` on a row. A write through it meets only the write
    /// policies, as one with no WHERE does. The key is spelled out, to keep the plan a plain scan.
    pub fn open_cursor_on(&self, row: &str) -> String {
        let is_same = |column: &String| {
            format!("{column} = (select {column} from {})", self.relation_of(&[row.to_owned()], "wanted"))
        };
        let condition: Vec<_> = self.primary_key.iter().map(is_same).collect();
        format!("declare target cursor for select from {} where {}; move target", self.name, condition.join(" and "))
    }

    /// For a row under the cursor. The change sets one column to what it is already.
    pub fn write_at_cursor(&self, rights: &Rights, verb: Verb, row: &str) -> Option<String> {
        let name = &self.name;
        match verb {
            Verb::Delete => rights.can_delete.then(|| format!("delete from {name} where current of target")),
            _ => rights.updates.last().map(|column| {
                format!(
                    "update {name} set {column} = (select {column} from {}) where current of target",
                    self.relation_of(&[row.to_owned()], "old")
                )
            }),
        }
    }
}

impl Rights {
    pub fn may(&self, verb: Verb) -> bool {
        match verb {
            Verb::Read => self.can_read,
            Verb::Create => !self.inserts.is_empty(),
            Verb::Change => !self.updates.is_empty(),
            Verb::Delete => self.can_delete,
        }
    }

    pub fn role(&self, verb: Verb) -> &str {
        if verb == Verb::Read { &self.read_role } else { &self.write_role }
    }

    /// The policies that the verb meets, each with its whole condition for a row that stays as it is.
    pub fn policies(&self, verb: Verb) -> impl Iterator<Item = (&Policy, String)> {
        let command = ["r", "a", "w", "d"][verb as usize];
        let applies = move |policy: &&Policy| {
            [command, "*"].contains(&policy.command.as_str()) && (verb != Verb::Read || policy.for_readers)
        };
        self.policies.iter().filter(applies).filter_map(move |policy| {
            let condition = match (verb, policy.using.as_deref(), policy.check.as_deref()) {
                (Verb::Change, Some("true"), Some(only)) | (Verb::Change, Some(only), Some("true")) => only.to_owned(),
                (Verb::Change, Some(using), Some(check)) => format!("({using}) AND ({check})"),
                (Verb::Create | Verb::Change, using, check) => check.or(using)?.to_owned(),
                (_, using, _) => using?.to_owned(),
            };
            Some((policy, condition))
        })
    }

    /// The permissions of which the verb needs one. Empty if some policy needs none.
    pub fn permissions(&self, verb: Verb) -> Vec<String> {
        let lists: Vec<_> = self
            .policies(verb)
            .filter(|(policy, _)| policy.is_permissive)
            .map(|(policy, _)| &policy.permissions)
            .collect();
        let all: std::collections::BTreeSet<_> = lists.iter().copied().flatten().cloned().collect();
        if lists.iter().any(|list| list.is_empty()) { Vec::new() } else { all.into_iter().collect() }
    }
}
