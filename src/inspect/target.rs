//! A table or view as the commands see it: its keys, and each audience's grants, policies and claims.
//! Names of relations and columns are quoted already.

use anyhow::{Context, bail};
use serde::Deserialize;
use tokio_postgres::Client;
use tokio_postgres::types::Json;

use super::rules::{self, Rule};
use crate::db::quote_literal;

#[derive(Debug, Clone, Deserialize)]
pub struct Target {
    pub oid: u32,
    pub module: Option<String>,
    /// The audit log's word for one row.
    pub entity: Option<String>,
    /// Whether a table's row security is forced, or a view reads as its caller.
    pub is_confined: bool,
    pub key_type: Option<String>,
    /// Whether it is a view whose writes go to a trigger or a rule.
    pub has_own_writes: bool,
    /// Those that are part of some unique key.
    pub unique_columns: Vec<String>,
    /// Those of them that hold text.
    pub unique_texts: Vec<String>,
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
    pub foreign_keys: Vec<ForeignKey>,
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

/// A foreign key or a declared reference, less the org.
#[derive(Debug, Clone, Default, Deserialize)]
pub struct ForeignKey {
    pub columns: Vec<String>,
    pub parent: String,
    pub parent_columns: Vec<String>,
    pub is_required: bool,
    pub is_declared: bool,
    /// Whether the row is declared to be seen only by those who see this parent.
    pub gives_sight: bool,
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
    /// The numbers of the columns that an update can change.
    pub update_numbers: Vec<u32>,
    pub party_column: Option<String>,
    pub claims: Vec<Claim>,
    /// The rows for which a verb needs no permission.
    pub openings: Vec<Claim>,
    /// What its rows must meet besides the org.
    #[serde(skip)]
    pub rules: Vec<Rule>,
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

impl Verb {
    pub const ALL: [Self; 4] = [Self::Read, Self::Create, Self::Change, Self::Delete];

    /// Its letter in `pg_policy`.
    pub fn command(self) -> &'static str {
        ["r", "a", "w", "d"][self as usize]
    }
}

impl std::fmt::Display for Verb {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.pad(&format!("{self:?}").to_lowercase())
    }
}

/// `with_sealed` adds those that no audience can reach.
pub async fn load(client: &Client, with_sealed: bool) -> anyhow::Result<Vec<Target>> {
    let rows = client.query(concat!(include_str!("catalog.sql"), include_str!("targets.sql")), &[&with_sealed]).await?;
    let mut all =
        rows.iter().map(|row| Ok(row.try_get::<_, Json<Target>>(0)?.0)).collect::<anyhow::Result<Vec<_>>>()?;
    // A view of grants passes its opening on to the tables behind it.
    let views = all.iter().filter_map(|target| find(&all, &target.grants.as_ref()?.0).ok());
    let behind: Vec<_> = views.flat_map(|view| view.sources.iter().map(|name| (name.clone(), view.clone()))).collect();
    for (name, view) in behind {
        for table in
            all.iter_mut().filter(|table| table.name == name && table.columns.contains(&"member_id".to_owned()))
        {
            for (rights, of_view) in table.audiences.iter_mut().zip(&view.audiences) {
                rights.openings.extend(of_view.openings.iter().cloned());
            }
        }
    }
    rules::derive(&mut all);
    Ok(all)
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

    pub fn has_grant(&self) -> bool {
        self.kind != "owner" && Verb::ALL.into_iter().any(|verb| self.may(verb))
    }

    /// Whether its callers belong to an org, and so have permissions.
    pub fn is_in_org(&self) -> bool {
        matches!(&*self.kind, "staff" | "party" | "sync")
    }

    /// SQL over `t` and `caller`, for a row on which the verb needs no permission.
    pub fn opening(&self, verb: Verb) -> String {
        let rules = self.openings.iter().filter(|opening| opening.verb == verb.to_string());
        rules.fold("false".to_owned(), |all, opening| format!("{all} or ({}\n)", opening.rule))
    }

    pub fn met_by(&self, verb: Verb) -> impl Iterator<Item = &Policy> {
        self.policies.iter().filter(move |policy| {
            [verb.command(), "*"].contains(&policy.command.as_str())
                && (verb != Verb::Read || policy.for_readers || policy.is_permissive)
        })
    }

    /// The policies that the verb meets, each with its whole condition for a row that stays as it is.
    pub fn policies(&self, verb: Verb) -> impl Iterator<Item = (&Policy, String)> {
        self.met_by(verb).filter_map(move |policy| {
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
