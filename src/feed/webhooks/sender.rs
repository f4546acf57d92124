//! Leases each webhook that is due, and sends its deliveries in order. Each has a task of its own, and holds no
//! connection to Postgres while it waits for its endpoint.

use std::collections::{BTreeSet, HashMap};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use ipnet::IpNet;
use jiff::Timestamp;
use serde::Deserialize;
use serde_json::json;
use tokio::sync::Semaphore;
use tokio::task::JoinSet;
use tokio_postgres::types::Json;
use uuid::Uuid;

use super::message::{Attempt, Endpoint, Message};
use crate::db::{AUTH_ROLE, Access, Identity, Pool, Query, Shares, Tenant, lock};
use crate::error::Result;
use crate::feed::{Change, ChangeKind, ROLE, read};
use crate::identity::secret_key::SecretKey;
use crate::secret;

const MAX_TURNS: usize = 400;
/// How many turns use Postgres at once, so that a change which many hear leaves connections for requests.
const MAX_QUERIES: usize = 3;
/// The same for readings of the feed. One can take seconds, so tenants take turns, and no lease waits behind them.
const MAX_READERS: usize = 3;
/// A turn starts no delivery after this, so what it sends is what its member would hear at the time.
const TURN_TIME: Duration = Duration::from_secs(2);
const REST: &str = "200 milliseconds";
/// For a webhook whose member cannot hear for now, or whose turn failed.
const LONG_REST: &str = "10 seconds";

pub struct Sender {
    api: Pool,
    auth: Pool,
    secret_key: SecretKey,
    allowed: Vec<IpNet>,
    queries: Semaphore,
    readers: Shares,
}

/// One lease of one webhook.
struct Turn<'a> {
    sender: &'a Sender,
    tenant: Tenant,
    webhook: Uuid,
    /// The lease's proof, in the auth login's role.
    lease: Identity,
    /// The feed after each cursor, as this turn has read it.
    heard: HashMap<String, Vec<Change>>,
    endpoint: Option<Endpoint>,
}

/// A row of `core.next_delivery`.
#[derive(Deserialize)]
struct Next {
    url: String,
    resources: Vec<String>,
    #[serde(flatten)]
    delivery: Option<Delivery>,
}

#[derive(Deserialize)]
struct Delivery {
    id: Uuid,
    r#type: String,
    changes: Vec<Change>,
    since: Option<String>,
    created_at: Timestamp,
}

impl Sender {
    pub const INTERVAL: Duration = Duration::from_millis(250);

    pub fn new(api: Pool, auth: Pool, secret_key: SecretKey, allowed: Vec<IpNet>) -> Arc<Self> {
        let (queries, readers) = (Semaphore::new(MAX_QUERIES), Shares::new(MAX_READERS));
        Arc::new(Self { api, auth, secret_key, allowed, queries, readers })
    }

    /// Starts a turn for each webhook that is due. They end when `turns` is dropped.
    pub async fn start_turns(self: Arc<Self>, turns: Arc<Mutex<JoinSet<()>>>) -> anyhow::Result<()> {
        while under_way(&turns) < MAX_TURNS {
            let proof = secret::random();
            let lease = Query::new("select org, id, cursor from core.lease_webhook($1)").with(&proof);
            let permit = self.queries.acquire().await?;
            let leased = self.auth.transact(&Identity::nobody(AUTH_ROLE), Access::Write, &[lease]).await?.pop();
            drop(permit);
            let Some(row) = leased else { break };
            lock(&turns).spawn(self.clone().take_turn(row.get(0), row.get(1), row.get(2), proof));
        }
        Ok(())
    }

    async fn take_turn(self: Arc<Self>, org: Uuid, webhook: Uuid, cursor: String, proof: String) {
        let lease = Identity { proof, ..Identity::nobody(AUTH_ROLE) };
        let tenant = Tenant::named(org);
        let mut turn = Turn { sender: &self, tenant, webhook, lease, heard: HashMap::new(), endpoint: None };
        let outcome = turn.send_all(cursor).await;
        let is_blocked = outcome.as_ref().is_err_and(|problem| matches!(problem.status.as_u16(), 401 | 403));
        let release =
            Query::new("select core.release_webhook($1)").with(if outcome.is_err() { LONG_REST } else { REST });
        if let Err(problem) = turn.run(release).await.and(outcome)
            && !is_blocked
        {
            tracing::warn!(%webhook, "cannot send a webhook's deliveries: {}", problem.detail);
        }
    }
}

fn under_way(turns: &Mutex<JoinSet<()>>) -> usize {
    let mut turns = lock(turns);
    while turns.try_join_next().is_some() {}
    turns.len()
}

impl Turn<'_> {
    async fn send_all(&mut self, cursor: String) -> Result<()> {
        let (mut unread, mut started) = (Some(cursor), None);
        while started.is_none_or(|started: Instant| started.elapsed() < TURN_TIME) {
            let next = Query::new("select to_jsonb(n) - 'secrets', secrets from core.next_delivery() n");
            let Some(row) = self.run(next).await? else { break };
            let Json(Next { url, resources, delivery }) = row.get(0);
            if let Some(delivery) = delivery {
                started.get_or_insert_with(Instant::now);
                self.send(delivery, &url, &resources, row.get(1)).await?;
                continue;
            }
            let Some(since) = unread.take() else { break };
            let (changes, cursor) = self.read(&since, &resources).await?;
            let queue = Query::new("select core.queue_deliveries($1, $2, $3)");
            self.run(queue.with(json!(changes)).with(&since).with(cursor)).await?;
            if changes.is_empty() {
                break;
            }
            self.heard.insert(since, changes);
        }
        Ok(())
    }

    async fn send(&mut self, delivery: Delivery, url: &str, resources: &[String], secrets: Vec<&[u8]>) -> Result<()> {
        let Delivery { id, r#type, mut changes, since, created_at } = delivery;
        if let Some(since) = since {
            if !self.heard.contains_key(&since) {
                self.heard.insert(since.clone(), self.read(&since, resources).await?.0);
            }
            changes = as_heard_now(changes, &self.heard[&since]);
        }
        let message = Message { id, r#type: &r#type, created_at, changes: &changes };
        let Attempt { status, fault, retry_after } =
            self.post(&message, url, secrets).await.unwrap_or_else(|fault| Attempt::failed(fault.to_string()));
        let record = Query::new("select core.record_attempt($1, $2, $3, $4, $5)").with(id).with(json!(changes));
        self.run(record.with_optional(status).with_optional(fault).with_optional(retry_after)).await.map(drop)
    }

    async fn post(&mut self, message: &Message<'_>, url: &str, secrets: Vec<&[u8]>) -> anyhow::Result<Attempt> {
        let Sender { secret_key, allowed, .. } = self.sender;
        // An old secret may be from before the server's key changed. Only the newest must decrypt.
        let mut plain =
            vec![secret_key.decrypt(self.webhook, secrets[0]).map_err(|fault| anyhow::anyhow!(fault.detail))?];
        plain.extend(secrets[1..].iter().filter_map(|old| secret_key.open(self.webhook, old)));
        let endpoint = match self.endpoint.take().filter(|endpoint| endpoint.is_at(url)) {
            Some(open) => open,
            None => Endpoint::open(url, allowed).await?,
        };
        Ok(self.endpoint.insert(endpoint).post(message, &plain).await)
    }

    /// The member's changes after a cursor, and the next cursor.
    async fn read(&self, since: &str, resources: &[String]) -> Result<(Vec<Change>, String)> {
        let _permit = self.sender.readers.acquire_for(self.tenant).await;
        let member = Identity { role: ROLE.to_owned(), ..self.lease.clone() };
        let (since, resources) = Some((since, resources)).filter(|_| !resources.is_empty()).unzip();
        let reading = read(&self.sender.api, &member, since, resources, None).await?;
        Ok((reading.changes, reading.cursor.text))
    }

    async fn run(&self, query: Query) -> Result<Option<tokio_postgres::Row>> {
        let _permit = self.sender.queries.acquire().await;
        Ok(self.sender.auth.transact(&self.lease, Access::Write, &[query]).await?.pop())
    }
}

/// What the feed says now of the records in a delivery. A record may have gone since, or its list been reset.
fn as_heard_now(queued: Vec<Change>, heard: &[Change]) -> Vec<Change> {
    let kinds: HashMap<_, _> =
        heard.iter().map(|change| ((&*change.resource, change.id.as_deref()), change.kind)).collect();
    let mut reset = BTreeSet::new();
    let current = queued.into_iter().filter_map(|Change { resource, id, .. }| {
        if id.is_none() || kinds.contains_key(&(&*resource, None)) {
            return reset.insert(resource.clone()).then_some(Change { resource, id: None, kind: ChangeKind::Reset });
        }
        let kind = *kinds.get(&(&*resource, id.as_deref()))?;
        Some(Change { resource, id, kind })
    });
    current.collect()
}
