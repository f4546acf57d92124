//! Divides a pool between orgs, so that one org's slow work leaves room for the others.
//!
//! Half of the places go to whoever comes first. When those are taken, each org may take a quarter
//! more. Only then is a caller's org looked up, and it decides waiting alone, never access.

use std::collections::HashMap;
use std::hash::{BuildHasher, RandomState};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};

use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::Identity;

const MOST_REMEMBERED: usize = 50_000;
const NEVER_CLOSED: &str = "no semaphore here is ever closed";

pub struct Place {
    _share: OwnedSemaphorePermit,
    _of_all: OwnedSemaphorePermit,
}

pub struct Shares {
    all: Arc<Semaphore>,
    common: Arc<Semaphore>,
    each: usize,
    hasher: RandomState,
    /// Hashes of callers, and of their orgs, so that no proof is kept.
    orgs: Mutex<HashMap<u64, u64>>,
    in_use: Mutex<HashMap<u64, Weak<Semaphore>>>,
}

impl Shares {
    pub fn of(places: usize) -> Self {
        Self {
            all: Arc::new(Semaphore::new(places)),
            common: Arc::new(Semaphore::new(places.div_ceil(2))),
            each: places.div_ceil(4),
            hasher: RandomState::new(),
            orgs: Mutex::default(),
            in_use: Mutex::default(),
        }
    }

    /// Waits for a place. `find_org` runs only if the common places are taken and the caller is new.
    pub async fn take<E>(&self, who: &Identity, find_org: impl Future<Output = Result<String, E>>) -> Result<Place, E> {
        let _share = self.take_share(who, find_org).await?;
        Ok(Place { _share, _of_all: self.all.clone().acquire_owned().await.expect(NEVER_CLOSED) })
    }

    async fn take_share<E>(
        &self,
        who: &Identity,
        find_org: impl Future<Output = Result<String, E>>,
    ) -> Result<OwnedSemaphorePermit, E> {
        if let Ok(place) = self.common.clone().try_acquire_owned() {
            return Ok(place);
        }
        let caller = self.hasher.hash_one((&who.proof, &who.org));
        let remembered = lock(&self.orgs).get(&caller).copied();
        let org = match remembered {
            Some(org) => org,
            None => self.remember(caller, &find_org.await?),
        };
        let place = tokio::select! {
            biased;
            place = self.share_of(org).acquire_owned() => place,
            place = self.common.clone().acquire_owned() => place,
        };
        Ok(place.expect(NEVER_CLOSED))
    }

    fn remember(&self, caller: u64, org: &str) -> u64 {
        let (org, mut orgs) = (self.hasher.hash_one(org), lock(&self.orgs));
        if orgs.len() >= MOST_REMEMBERED {
            orgs.clear();
            lock(&self.in_use).retain(|_, share| share.strong_count() > 0);
        }
        orgs.insert(caller, org);
        org
    }

    fn share_of(&self, org: u64) -> Arc<Semaphore> {
        let mut in_use = lock(&self.in_use);
        let slot = in_use.entry(org).or_default();
        let share = slot.upgrade().unwrap_or_else(|| Arc::new(Semaphore::new(self.each)));
        *slot = Arc::downgrade(&share);
        share
    }
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    #[test]
    fn no_org_gets_every_place_and_all_together_get_no_more_than_there_are() {
        let shares = Shares::of(8);
        let take_all = |org: &str| -> Vec<Place> {
            let who = Identity { org: org.to_owned(), ..Identity::default() };
            std::iter::from_fn(|| shares.take::<()>(&who, async { Ok(org.to_owned()) }).now_or_never()?.ok()).collect()
        };
        assert_eq!(["a", "b", "c"].map(take_all).each_ref().map(Vec::len), [6, 2, 0]);
    }
}
