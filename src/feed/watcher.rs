//! Asks Postgres, once for all of a server's streams, which of them may have something new. It only wakes them:
//! each then reads its own feed, as its own caller.

use std::collections::{BTreeSet, HashMap};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, Mutex, Weak};
use std::time::Duration;

use serde::Deserialize;
use tokio::sync::{Notify, OnceCell};
use tokio_postgres::types::Json;
use uuid::Uuid;

use super::{Cursor, Reading, read};
use crate::db::{AUTH_ROLE, Identity, Permit, Pool, Query, Shares, Tenant, array_literal, lock};
use crate::error::{Problem, Result};

const MAX_STREAMS: usize = 10_000;
/// How many streams read at once, so that waking thousands leaves connections for requests.
const MAX_READERS: usize = 6;
const POLLS_PER_SESSION_CHECK: u64 = 5;
/// An org's streams all read after this many entries, so that none comes to have too many to look through.
const MAX_UNREAD_ENTRIES: u64 = 50_000;

pub struct Watcher {
    api: Pool,
    auth: Pool,
    digest_password: String,
    streams: Shares,
    readers: Shares,
    is_closed: AtomicBool,
    polls: AtomicU64,
    state: Mutex<State>,
}

type SharedReading = OnceCell<Result<Arc<Reading>>>;
/// The proof, the org, the lists and the cursor's digest.
type Question = (String, Uuid, Option<Vec<String>>, String);

#[derive(Default)]
struct State {
    interests: Vec<Weak<Interest>>,
    /// The snapshot of the last poll.
    since: Option<String>,
    unread: HashMap<Uuid, u64>,
    /// Readings that began after the last poll. Streams that would ask the same share one.
    readings: HashMap<Question, Arc<SharedReading>>,
}

/// What one stream follows.
struct Interest {
    caller: Identity,
    tenant: Tenant,
    resources: Option<Vec<String>>,
    org: Uuid,
    audience: String,
    /// Its member and its party.
    owners: Vec<String>,
    /// Until a poll has covered it, since that may have missed what followed its first reading.
    is_new: AtomicBool,
    bell: Notify,
}

/// A row of `core.change_news`, in which none stands for all.
#[derive(Deserialize)]
struct News {
    org_id: Option<Uuid>,
    audience: Option<String>,
    owner: Option<String>,
    paths: Option<Vec<String>>,
    entries: u64,
}

/// One stream's place with the watcher.
pub(super) struct Listener {
    watcher: Arc<Watcher>,
    interest: Arc<Interest>,
    _permit: Permit,
}

impl Watcher {
    pub const INTERVAL: Duration = Duration::from_millis(200);

    pub async fn new(api: Pool, auth: Pool) -> Result<Arc<Self>> {
        let password = Query::new("select core.digest_password()");
        let digest_password = auth.read_one(&Identity::nobody(AUTH_ROLE), password).await?.get(0);
        let (streams, readers) = (Shares::new(MAX_STREAMS), Shares::new(MAX_READERS));
        let (is_closed, polls) = (AtomicBool::new(false), AtomicU64::new(0));
        Ok(Arc::new(Self { api, auth, digest_password, streams, readers, is_closed, polls, state: Mutex::default() }))
    }

    pub(super) fn digest_password(&self) -> &str {
        &self.digest_password
    }

    pub(super) async fn listen(self: &Arc<Self>, caller: Identity, resources: Option<Vec<String>>) -> Result<Listener> {
        let tenant = self.api.tenant_of(&caller).await?;
        let Ok(permit) = self.streams.wait(tenant, 1, Duration::ZERO).await else {
            return Err(Problem::too_many("limit_reached", "This server has no room for another stream of yours.", 10));
        };
        let who = "select fence.org_administered(), coalesce(fence.audience(), 'staff'), \
                   array_remove(array[fence.member_id(), fence.party_id()], null)::text[]";
        let row = self.api.read_one(&caller, Query::new(who)).await?;
        let org = row.get::<_, Option<Uuid>>(0).ok_or_else(Problem::missing_token)?;
        // It stays with this org, even if its user joins another.
        let caller = Identity { org: org.to_string(), request: String::new(), ..caller };
        let (audience, owners, is_new, bell) = (row.get(1), row.get(2), AtomicBool::new(true), Notify::new());
        let interest = Arc::new(Interest { caller, tenant, resources, org, audience, owners, is_new, bell });
        lock(&self.state).interests.push(Arc::downgrade(&interest));
        Ok(Listener { watcher: self.clone(), interest, _permit: permit })
    }

    /// Ends every stream. Their clients resume on another server.
    pub fn close(&self) {
        self.is_closed.store(true, Ordering::Relaxed);
        self.interests().iter().for_each(|interest| interest.bell.notify_one());
    }

    /// One query however many streams there are, and none if there is none.
    pub async fn poll(self: Arc<Self>) -> anyhow::Result<()> {
        let interests = self.interests();
        if interests.is_empty() {
            let mut state = lock(&self.state);
            (state.since, state.readings) = (None, HashMap::new());
            return Ok(());
        }
        let checks_sessions = self.polls.fetch_add(1, Ordering::Relaxed).is_multiple_of(POLLS_PER_SESSION_CHECK);
        let proofs = interests.iter().filter(|_| checks_sessions).map(|interest| &interest.caller.proof);
        let orgs: BTreeSet<_> = interests.iter().map(|interest| interest.org).collect();
        let query = Query::new(
            "select pg_current_snapshot()::text, array(select * from core.ended_proofs($1)), \
             (select coalesce(json_agg(n), '[]') from core.change_news($2, coalesce($3, pg_current_snapshot())) n)",
        );
        let query = query.with(array_literal(proofs.collect::<BTreeSet<_>>()));
        let query = query.with(array_literal(orgs.iter().map(Uuid::to_string)));
        // Until this poll has succeeded there is no snapshot to go on from.
        let since = lock(&self.state).since.take();
        let query = query.with_optional(since.as_ref());
        let row = self.auth.read_one(&Identity::nobody(AUTH_ROLE), query).await?;
        let (snapshot, ended, Json(news)): (String, BTreeSet<_>, Json<Vec<News>>) =
            (row.get(0), row.get::<_, Vec<&str>>(1).into_iter().collect(), row.get(2));

        let mut state = lock(&self.state);
        // After an outage, Postgres may use the ids of transactions that it lost again.
        let has_gap = since.is_none_or(|since| bound_of(&snapshot) < bound_of(&since));
        (state.since, state.readings) = (Some(snapshot), HashMap::new());
        let mut by_org: HashMap<_, Vec<_>> = HashMap::new();
        for item in &news {
            by_org.entry(item.org_id).or_default().push(item);
            item.org_id.into_iter().for_each(|org| *state.unread.entry(org).or_default() += item.entries);
        }
        for interest in &interests {
            let mut news = [Some(interest.org), None].into_iter().filter_map(|org| by_org.get(&org)).flatten();
            if interest.is_new.swap(false, Ordering::Relaxed)
                || has_gap
                || ended.contains(&*interest.caller.proof)
                || state.unread.get(&interest.org).is_some_and(|entries| *entries > MAX_UNREAD_ENTRIES)
                || news.any(|item| interest.is_in(item))
            {
                interest.bell.notify_one();
            }
        }
        state.unread.retain(|org, entries| *entries <= MAX_UNREAD_ENTRIES && orgs.contains(org));
        Ok(())
    }

    fn interests(&self) -> Vec<Arc<Interest>> {
        let mut state = lock(&self.state);
        state.interests.retain(|interest| interest.strong_count() > 0);
        state.interests.iter().filter_map(Weak::upgrade).collect()
    }
}

/// The first transaction id that a snapshot has not seen.
fn bound_of(snapshot: &str) -> Option<u64> {
    snapshot.split(':').nth(1)?.parse().ok()
}

impl Interest {
    fn is_in(&self, news: &News) -> bool {
        let is_shared = |audience: &str| audience == "member" && self.audience != "sync";
        news.audience.as_ref().is_none_or(|audience| *audience == self.audience || is_shared(audience))
            && news.owner.as_ref().is_none_or(|owner| self.owners.contains(owner))
            && (news.paths.as_ref().zip(self.resources.as_ref()))
                .is_none_or(|(changed, followed)| changed.iter().any(|path| followed.contains(path)))
    }
}

impl Listener {
    pub async fn woken(&self) {
        if !self.is_closed() {
            self.interest.bell.notified().await;
        }
    }

    pub fn wake(&self) {
        self.interest.bell.notify_one();
    }

    pub fn is_closed(&self) -> bool {
        self.watcher.is_closed.load(Ordering::Relaxed)
    }

    pub async fn read(&self, cursor: &Cursor) -> Result<Arc<Reading>> {
        let (Watcher { api, readers, state, digest_password, .. }, Interest { caller, tenant, resources, org, .. }) =
            (&*self.watcher, &*self.interest);
        let position = cursor.digest.as_ref().unwrap_or(&cursor.text).clone();
        let question = (caller.proof.clone(), *org, resources.clone(), position);
        let shared = lock(state).readings.entry(question).or_default().clone();
        let own = async || {
            let _permit = readers.acquire_for(*tenant).await;
            let reading = read(api, caller, Some(&cursor.text), resources.as_deref(), Some(digest_password));
            Ok(Arc::new(Box::pin(reading).await?))
        };
        shared.get_or_init(own).await.clone()
    }
}
