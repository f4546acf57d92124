//! Whose share a caller uses, and how many requests they may make. Postgres says, and the answer is kept for a
//! minute, so that counting costs a request no query. Nothing here decides access.

use std::collections::HashMap;
use std::hash::{BuildHasher, Hash, RandomState};
use std::net::{IpAddr, Ipv4Addr};
use std::sync::atomic::{AtomicI64, Ordering};
use std::sync::{LazyLock, Mutex};
use std::time::{Duration, Instant};

use serde::Deserialize;
use uuid::Uuid;

use super::rate::Rates;
use super::{GUEST_ROLE, Identity, Query, Row, lock};

const MAX_REMEMBERED: usize = 50_000;
const LIFETIME: Duration = Duration::from_secs(60);
/// For a caller who is being refused, and whose owner may have just confirmed their email. And for an invalid token,
/// which is valid again once its org is restored.
const SHORT_LIFETIME: Duration = Duration::from_secs(1);
const FULL_SHARE: u8 = 75;

/// Names are hashed, so that no proof stays in memory.
static HASHER: LazyLock<RandomState> = LazyLock::new(RandomState::new);

/// Who has a share: an owner with all of their orgs, a site's guests, or a client that is not signed in.
/// It deserializes from what `core.share_of` gives in SQL.
#[derive(Clone, Copy, Deserialize)]
#[serde(from = "Share")]
pub struct Tenant {
    pub(super) key: u64,
    pub(super) percent: u8,
    pub(super) is_confirmed: bool,
}

#[derive(Deserialize)]
struct Share {
    name: String,
    percent: Option<i64>,
    is_confirmed: bool,
}

impl From<Share> for Tenant {
    fn from(Share { name, percent, is_confirmed }: Share) -> Self {
        let percent = percent.and_then(|percent| percent.try_into().ok()).unwrap_or(FULL_SHARE);
        Self { percent, is_confirmed, ..Self::named(name) }
    }
}

impl Tenant {
    /// For one of a kind that costs nothing to make up. All such together leave a quarter.
    pub(crate) fn unconfirmed(self) -> Self {
        Self { is_confirmed: false, ..self }
    }

    pub(crate) fn named(name: impl Hash) -> Self {
        Self { key: HASHER.hash_one(name), percent: FULL_SHARE, is_confirmed: true }
    }

    /// One IPv6 client has a whole /64.
    pub(crate) fn at(address: IpAddr) -> Self {
        match address {
            IpAddr::V4(address) => Self::named(address),
            IpAddr::V6(address) => Self::named(address.to_bits() >> 64),
        }
    }

    /// For a caller with no valid token. The server's own work counts as one more client.
    pub(super) fn of_stranger(identity: &Identity) -> Self {
        if identity.role == GUEST_ROLE && identity.proof.is_empty() && !identity.org.is_empty() {
            return Self::named(("guests of", identity.org.to_lowercase())).unconfirmed();
        }
        Self::of_client(identity)
    }

    pub(super) fn of_client(identity: &Identity) -> Self {
        let request: serde_json::Value = serde_json::from_str(&identity.request).unwrap_or_default();
        let address = request["address"].as_str().and_then(|address| address.parse().ok());
        Self::at(address.unwrap_or(Ipv4Addr::UNSPECIFIED.into()))
    }
}

/// What `fence.tenant` says of a valid token.
#[derive(Clone, Copy)]
pub(super) struct Known {
    pub tenant: Tenant,
    counted_with: Uuid,
    requests_per_second: Option<u64>,
}

struct Entry {
    known: Option<Known>,
    version: i64,
    read_at: Instant,
    lifetime: Duration,
}

/// A tenant is over its limit `requests_per_second`, which is this many.
pub(crate) struct TooFast(pub u64);

#[derive(Default)]
pub(super) struct Directory {
    entries: Mutex<HashMap<u64, Entry>>,
    rates: Rates,
    /// The newest version of the limits that has been seen.
    version: AtomicI64,
}

impl Directory {
    pub fn query() -> Query {
        Query::new(
            "select share, counted_with, is_confirmed, requests_per_second, share_percent, version from fence.tenant()",
        )
    }

    /// The outer None means that Postgres must be asked.
    pub fn recall(&self, identity: &Identity) -> Option<Option<Known>> {
        let (entries, newest) = (lock(&self.entries), self.version.load(Ordering::Relaxed));
        let entry = entries.get(&key_of(identity))?;
        (entry.version >= newest && entry.read_at.elapsed() < entry.lifetime).then_some(entry.known)
    }

    /// `row` is the answer to [`query`](Self::query).
    pub fn remember(&self, identity: &Identity, row: &Row) -> Option<Known> {
        let known = row.get::<_, Option<String>>(0).map(|name| Known {
            tenant: Share { name, percent: row.get(4), is_confirmed: row.get(2) }.into(),
            counted_with: row.get(1),
            requests_per_second: row.get::<_, Option<i64>>(3).map(i64::unsigned_abs),
        });
        let lifetime = if known.is_some() { LIFETIME } else { SHORT_LIFETIME };
        let mut entries = lock(&self.entries);
        if entries.len() >= MAX_REMEMBERED {
            entries.clear();
        }
        let entry = Entry { known, version: row.get(5), read_at: Instant::now(), lifetime };
        entries.insert(key_of(identity), entry);
        known
    }

    pub fn set_version(&self, version: i64) {
        self.version.store(version, Ordering::Relaxed);
    }

    pub fn count_request(&self, identity: &Identity, known: Known) -> Result<(), TooFast> {
        if self.rates.admit(known.counted_with, known.requests_per_second, Instant::now()) {
            return Ok(());
        }
        lock(&self.entries).entry(key_of(identity)).and_modify(|entry| entry.lifetime = SHORT_LIFETIME);
        Err(TooFast(known.requests_per_second.unwrap_or_default()))
    }

    pub fn recent_requests(&self, known: Known) -> u64 {
        self.rates.recent(known.counted_with, Instant::now())
    }
}

fn key_of(identity: &Identity) -> u64 {
    HASHER.hash_one((&identity.proof, &identity.org))
}
