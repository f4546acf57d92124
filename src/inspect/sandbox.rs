//! One transaction, never committed, in which the migrating login acts as real members.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};

use anyhow::{Context, ensure};
use serde::{Deserialize, Serialize};
use tokio_postgres::error::SqlState;
use tokio_postgres::types::ToSql;
use tokio_postgres::{Client, Row, SimpleQueryMessage};
use uuid::Uuid;

use crate::db::{array_literal, lock, quote_literal};
use crate::secret;

pub const INSPECTOR: &str = "rowfence_inspector";

pub struct Sandbox {
    /// Between attempts, the connection's role is `rowfence_inspector`.
    pub client: Client,
    /// Whether another sandbox is at work. A lock that is not granted may then be its doing, and is an error.
    pub has_rival: AtomicBool,
    asides: Arc<Mutex<String>>,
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
    /// Whether each attempt first cuts the member down to `permissions`.
    #[serde(skip)]
    pub is_narrowed: bool,
    /// Whether each attempt opens a session of its own. One that stayed would keep a real user's row locked.
    #[serde(skip)]
    pub signs_in: bool,
}

#[derive(Debug, Clone, PartialEq)]
pub enum Outcome {
    /// How many rows the statement touched, and the first column of those that it gave.
    Done(u64, Vec<String>),
    Failed {
        state: String,
        message: String,
        /// The constraint or the column that the error names.
        culprit: Option<String>,
    },
}

impl Outcome {
    pub fn count(&self) -> u64 {
        if let Self::Done(count, _) = self { *count } else { 0 }
    }

    pub fn into_rows(self) -> anyhow::Result<Vec<String>> {
        match self {
            Self::Done(_, rows) => Ok(rows),
            Self::Failed { message, .. } => Err(anyhow::anyhow!(message)),
        }
    }

    /// Whether a gate or a policy said no.
    pub fn is_refusal(&self) -> bool {
        matches!(self, Self::Failed { state, .. } if ["42501", "RF401", "RF403", "RF404"].contains(&&**state))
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
        let asides = Arc::new(Mutex::new(String::new()));
        let heard = asides.clone();
        let client = super::connect_with_notices(url, move |notice| lock(&heard).push_str(notice)).await?;
        // One snapshot, so that the checks and the attacks see the same rows.
        client
            .batch_execute(&format!(
                "begin isolation level repeatable read; call fence.begin_test();
                 set local fence.unprepared = on; set local role {INSPECTOR}"
            ))
            .await
            .context("cannot act as members. This needs the primary server, and the login that migrated it")?;
        Ok(Self { client, has_rival: AtomicBool::new(false), asides })
    }

    /// The actors that the query `choice` selects from the relation `actors`.
    pub async fn actors(&self, choice: &str) -> anyhow::Result<Vec<Actor>> {
        let actors = self.values(&format!("with actors as ({ACTORS}) select to_json(a.*) from ({choice}) a")).await?;
        Ok(actors.into_iter().map(|actor| Actor { proof: secret::random(), signs_in: true, ..actor }).collect())
    }

    /// The user with this email, who is made up and so can stay signed in.
    pub async fn signed_in(&self, email: &str) -> anyhow::Result<Actor> {
        let actors = self.actors(&format!("select * from actors where name = {}", quote_literal(email))).await?;
        let actor = actors.into_iter().next().with_context(|| format!("there is no user {email}"))?;
        self.as_core(&actor.sign_in()).await?;
        Ok(Actor { signs_in: false, ..actor })
    }

    /// The actor with a key that holds only these permissions. With no member, that is a sync key.
    pub async fn with_key(&self, actor: &Actor, permissions: Vec<String>) -> anyhow::Result<Actor> {
        let keyed = Actor { proof: secret::random(), permissions, signs_in: false, ..actor.clone() };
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

    /// The same member or sync key, holding only these permissions.
    pub async fn narrowed(&self, actor: &Actor, permissions: Vec<String>) -> anyhow::Result<Actor> {
        match actor.member_id {
            Some(_) => Ok(Actor { permissions, is_narrowed: true, ..actor.clone() }),
            None => self.with_key(actor, permissions).await,
        }
    }

    pub async fn as_core(&self, statement: &str) -> anyhow::Result<()> {
        Ok(self
            .client
            .batch_execute(&format!("set local role rowfence_core; {statement}; set local role {INSPECTOR}"))
            .await?)
    }

    /// Runs a query that follows `catalog.sql`.
    pub async fn read_catalog(&self, query: &str, values: &[&(dyn ToSql + Sync)]) -> anyhow::Result<Vec<Row>> {
        self.client.batch_execute("set local role rowfence_owner").await?;
        let rows = self.client.query(&[include_str!("catalog.sql"), query].concat(), values).await?;
        self.client.batch_execute(&format!("set local role {INSPECTOR}")).await?;
        Ok(rows)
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
        self.take_asides();
        let script = format!("savepoint attempt; {preparation}; {}; {statement}", actor.entrance(role));
        // Sent together, which saves a round trip.
        let undo = self.client.batch_execute("rollback to attempt; release attempt");
        let (result, undone) = futures_util::join!(self.client.simple_query(&script), undo);
        undone?;
        self.outcome(result)
    }

    /// What the last attempt said beside its outcome: notices, and the detail and hint of an error that code raised.
    pub fn take_asides(&self) -> String {
        std::mem::take(&mut lock(&self.asides))
    }

    /// Runs `statement` as the actor. If it succeeds it stays, inside the savepoint `step`, which is left open
    /// unless it is to be `merged` with the step before.
    pub async fn step(&self, actor: &Actor, role: &str, statement: &str, merged: bool) -> anyhow::Result<Outcome> {
        let script = format!("savepoint step; {}; {statement}", actor.entrance(role));
        let outcome = self.outcome(self.client.simple_query(&script).await)?;
        let ending = match outcome {
            Outcome::Failed { .. } => "rollback to step; release step".to_owned(),
            Outcome::Done(..) => format!(
                "set local fence.proof = ''; set local fence.migrating = ''; set local role {INSPECTOR}; {}",
                if merged { "release step" } else { "" }
            ),
        };
        self.client.batch_execute(&ending).await?;
        Ok(outcome)
    }

    fn outcome(&self, result: Result<Vec<SimpleQueryMessage>, tokio_postgres::Error>) -> anyhow::Result<Outcome> {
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
                let is_blocked =
                    [SqlState::LOCK_NOT_AVAILABLE, SqlState::T_R_DEADLOCK_DETECTED].contains(details.code());
                ensure!(!is_blocked || !self.has_rival.load(Ordering::Relaxed), error);
                // A constraint's detail repeats the caller's own values.
                if details.table().is_none() {
                    lock(&self.asides).extend(details.detail().into_iter().chain(details.hint()));
                }
                Outcome::Failed {
                    state: details.code().code().to_owned(),
                    message: details.message().to_owned(),
                    culprit: details.constraint().or(details.column()).map(str::to_owned),
                }
            }
        })
    }
}

impl Actor {
    /// The statements that make the transaction this actor's.
    fn entrance(&self, role: &str) -> String {
        let org = self.org_id.map(|org| org.to_string()).unwrap_or_default();
        let narrowing = self.member_id.filter(|_| self.is_narrowed).map(|member| {
            let permissions = quote_literal(&array_literal(&self.permissions));
            format!("update core.standings set permissions = {permissions} where (org_id, member_id) = ('{org}', '{member}')")
        });
        let steps = self.signs_in.then(|| self.sign_in()).into_iter().chain(narrowing);
        let steps: String = steps.map(|step| format!("set local role rowfence_core; {step}; ")).collect();
        format!("{steps}set local fence.proof = '{}'; set local fence.org = '{org}'; set local role {role}", self.proof)
    }

    /// It gives no column, which would count as a part of the attempt's answer.
    fn sign_in(&self) -> String {
        format!(
            "select from core.open_session('{}', '{}', '1 day', has_passes => false, has_second_factor => true)",
            self.user_id.unwrap_or_default(),
            self.proof
        )
    }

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
