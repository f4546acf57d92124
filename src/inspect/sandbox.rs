//! One transaction, never committed, in which the migrating login acts as real members.

use anyhow::Context;
use serde::{Deserialize, Serialize};
use tokio_postgres::{Client, SimpleQueryMessage};
use uuid::Uuid;

use crate::db::quote_literal;
use crate::secret;

pub const INSPECTOR: &str = "rowfence_inspector";

pub struct Sandbox {
    /// Between attempts, the connection's role is `rowfence_inspector`.
    pub client: Client,
}

/// Someone to act as. The default is nobody.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Actor {
    pub name: String,
    pub org_id: Option<Uuid>,
    pub org_slug: Option<String>,
    pub member_id: Option<Uuid>,
    pub party_id: Option<Uuid>,
    pub user_id: Option<Uuid>,
    pub audience: Option<String>,
    pub is_super_admin: bool,
    pub permissions: Vec<String>,
    #[serde(skip)]
    pub proof: String,
}

#[derive(Debug, PartialEq)]
pub enum Outcome {
    /// How many rows the statement touched, and the first column of those that it gave.
    Done(u64, Vec<String>),
    Failed {
        state: String,
        message: String,
    },
}

impl Outcome {
    pub fn count(&self) -> u64 {
        if let Self::Done(count, _) = self { *count } else { 0 }
    }
}

/// Each active user beside each of their active memberships, as an `Actor`.
const ACTORS: &str = "
    select u.email as name, o.id as org_id, o.slug as org_slug, m.id as member_id, m.party_id, u.id as user_id, m.audience, u.is_super_admin,
      case when u.is_super_admin then core.permissions_of_audience('staff') else m.permissions || array(
        select unnest(r.permissions) from core.member_roles mr join core.roles r on (r.org_id, r.id) = (mr.org_id, mr.role_id)
        where (mr.org_id, mr.member_id) = (m.org_id, m.id)) end as permissions
    from core.users u
    left join (core.members m join core.orgs o on o.id = m.org_id and o.status = 'active' and m.status = 'active') on m.user_id = u.id
    where u.status = 'active'";

impl Sandbox {
    pub async fn open(url: &str) -> anyhow::Result<Self> {
        let client = super::connect(url).await?;
        // One snapshot, so that the checks and the attacks see the same rows.
        client
            .batch_execute(&format!(
                "begin isolation level repeatable read; set local role rowfence_owner; set local lock_timeout = '10min';
                 insert into fence.logins (name, role_oid, kind) select rolname, oid, 'auth' from pg_roles where rolname = session_user;
                 set local lock_timeout = '2s'; set local role {INSPECTOR}"
            ))
            .await
            .context("cannot act as members. This needs the primary server, and the login that migrated it")?;
        Ok(Self { client })
    }

    /// The actors that the query `choice` selects from the relation `actors`, each with a new session.
    pub async fn actors(&self, choice: &str) -> anyhow::Result<Vec<Actor>> {
        let mut actors: Vec<Actor> =
            self.values(&format!("with actors as ({ACTORS}) select to_json(a.*) from ({choice}) a")).await?;
        for actor in &mut actors {
            actor.proof = secret::random();
            let user = actor.user_id.context("an actor has a user")?;
            self.as_core(&format!(
                "select core.open_session('{user}', '{}', '1 day', has_passes => false, has_second_factor => true)",
                actor.proof
            ))
            .await?;
        }
        Ok(actors)
    }

    /// The actor with a key that holds only these permissions. With no member, that is a sync key.
    pub async fn with_key(&self, actor: &Actor, permissions: Vec<String>) -> anyhow::Result<Actor> {
        let keyed = Actor { proof: secret::random(), permissions, ..actor.clone() };
        self.as_core(&format!(
            "with key as (insert into core.api_keys (org_id, member_id, name, permissions)
                          select org_id, member_id, 'verify', permissions from {} returning org_id, id)
             insert into core.credentials (hash, key_org_id, key_id, has_passes)
             select fence.hash_proof('{}'), org_id, id, false from key",
            keyed.as_sql(),
            keyed.proof
        ))
        .await?;
        Ok(keyed)
    }

    async fn as_core(&self, statement: &str) -> anyhow::Result<()> {
        Ok(self
            .client
            .batch_execute(&format!("set local role rowfence_core; {statement}; set local role {INSPECTOR}"))
            .await?)
    }

    /// The first column of each row, which is JSON.
    pub async fn values<T: serde::de::DeserializeOwned>(&self, query: &str) -> anyhow::Result<Vec<T>> {
        let messages = self.client.simple_query(query).await?;
        first_column(&messages).iter().map(|text| Ok(serde_json::from_str(text)?)).collect()
    }

    /// Runs `statement` as the actor, and undoes it. `preparation` runs first, as the inspector.
    pub async fn attempt(
        &self,
        actor: &Actor,
        role: &str,
        preparation: &str,
        statement: &str,
    ) -> anyhow::Result<Outcome> {
        let org = actor.org_id.map(|org| org.to_string()).unwrap_or_default();
        let script = format!(
            "savepoint attempt; {preparation}; set local fence.proof = '{}'; set local fence.org = '{org}'; set local role {role}; {statement}",
            actor.proof
        );
        let result = self.client.simple_query(&script).await;
        self.client.batch_execute("rollback to attempt; release attempt").await?;
        Ok(match result {
            Ok(messages) => {
                let mut counts = messages.iter().filter_map(|message| match message {
                    SimpleQueryMessage::CommandComplete(count) => Some(*count),
                    _ => None,
                });
                Outcome::Done(counts.next_back().unwrap_or(0), first_column(&messages))
            }
            Err(error) => {
                let details = error.as_db_error().with_context(|| error.to_string())?;
                Outcome::Failed { state: details.code().code().to_owned(), message: details.message().to_owned() }
            }
        })
    }
}

impl Actor {
    /// A relation `caller` with one row, for a claim to use.
    pub fn as_sql(&self) -> String {
        format!(
            "json_to_record({}) as caller (org_id uuid, member_id uuid, party_id uuid, user_id uuid, audience text, is_super_admin boolean, permissions text[])",
            quote_literal(&serde_json::json!(self).to_string())
        )
    }
}

fn first_column(messages: &[SimpleQueryMessage]) -> Vec<String> {
    let cells = messages.iter().filter_map(|message| match message {
        SimpleQueryMessage::Row(row) => row.try_get(0).ok()?,
        _ => None,
    });
    cells.map(str::to_owned).collect()
}
