//! Divides a pool between orgs, so that one org's slow work leaves room for the others.
//!
//! Half of the permits go to whoever comes first. When those are taken, each org may take a quarter
//! more. Only then is a caller's org looked up, and it decides waiting alone, never access.

use std::collections::HashMap;
use std::hash::{BuildHasher, RandomState};
use std::sync::{Arc, Mutex, Weak};

use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::{Identity, lock};

const MAX_REMEMBERED: usize = 50_000;
const NEVER_CLOSED: &str = "no semaphore here is ever closed";

/// One permit from a [`Shares`]. Dropping it releases the permit.
pub struct Permit {
    _share: OwnedSemaphorePermit,
    _total: OwnedSemaphorePermit,
}

/// A semaphore that keeps any one org from taking every permit.
pub struct Shares {
    all: Arc<Semaphore>,
    common: Arc<Semaphore>,
    per_org: usize,
    hasher: RandomState,
    /// Caches each caller's org. Both are hashed, so that no proof stays in memory.
    orgs: Mutex<HashMap<u64, u64>>,
    in_use: Mutex<HashMap<u64, Weak<Semaphore>>>,
}

impl Shares {
    /// Divides this many permits.
    pub fn new(permits: usize) -> Self {
        Self {
            all: Arc::new(Semaphore::new(permits)),
            common: Arc::new(Semaphore::new(permits.div_ceil(2))),
            per_org: permits.div_ceil(4),
            hasher: RandomState::new(),
            orgs: Mutex::default(),
            in_use: Mutex::default(),
        }
    }

    /// Waits for a permit. `find_org` runs only if the common permits are taken and the caller is new.
    pub async fn acquire<E>(
        &self,
        caller: &Identity,
        find_org: impl Future<Output = Result<String, E>>,
    ) -> Result<Permit, E> {
        let _share = self.acquire_share(caller, find_org).await?;
        Ok(Permit { _share, _total: self.all.clone().acquire_owned().await.expect(NEVER_CLOSED) })
    }

    async fn acquire_share<E>(
        &self,
        caller: &Identity,
        find_org: impl Future<Output = Result<String, E>>,
    ) -> Result<OwnedSemaphorePermit, E> {
        if let Ok(permit) = self.common.clone().try_acquire_owned() {
            return Ok(permit);
        }
        let caller = self.hasher.hash_one((&caller.proof, &caller.org));
        let remembered = lock(&self.orgs).get(&caller).copied();
        let org = match remembered {
            Some(org) => org,
            None => self.remember(caller, &find_org.await?),
        };
        let permit = tokio::select! {
            biased;
            permit = self.share_of(org).acquire_owned() => permit,
            permit = self.common.clone().acquire_owned() => permit,
        };
        Ok(permit.expect(NEVER_CLOSED))
    }

    fn remember(&self, caller: u64, org: &str) -> u64 {
        let (org, mut orgs) = (self.hasher.hash_one(org), lock(&self.orgs));
        if orgs.len() >= MAX_REMEMBERED {
            orgs.clear();
            lock(&self.in_use).retain(|_, share| share.strong_count() > 0);
        }
        orgs.insert(caller, org);
        org
    }

    fn share_of(&self, org: u64) -> Arc<Semaphore> {
        let mut in_use = lock(&self.in_use);
        let slot = in_use.entry(org).or_default();
        let share = slot.upgrade().unwrap_or_else(|| Arc::new(Semaphore::new(self.per_org)));
        *slot = Arc::downgrade(&share);
        share
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    #[test]
    fn no_org_gets_every_place_and_all_together_get_no_more_than_there_are() {
        let shares = Shares::new(8);
        let take_all = |org: &str| -> Vec<Permit> {
            let caller = Identity { org: org.to_owned(), ..Identity::default() };
            std::iter::from_fn(|| shares.acquire::<()>(&caller, async { Ok(org.to_owned()) }).now_or_never()?.ok())
                .collect()
        };
        assert_eq!(["a", "b", "c"].map(take_all).each_ref().map(Vec::len), [6, 2, 0]);
    }
}
