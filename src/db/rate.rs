//! Counts each tenant's requests in memory, with a token bucket.

use std::collections::HashMap;
use std::sync::Mutex;
use std::time::{Duration, Instant};

use uuid::Uuid;

use super::lock;

/// A tenant that has been idle may send this long's requests at once.
const BURST: Duration = Duration::from_secs(5);
const SECOND: Duration = Duration::from_secs(1);

#[derive(Default)]
pub struct Rates(Mutex<HashMap<Uuid, Bucket>>);

struct Bucket {
    /// When the requests so far will have been paid for.
    empty_at: Instant,
    second_began: Instant,
    in_this_second: u64,
    in_last_second: u64,
}

impl Rates {
    /// Counts a request, unless it is over the limit.
    pub fn admit(&self, tenant: Uuid, per_second: Option<u64>, now: Instant) -> bool {
        let mut buckets = lock(&self.0);
        // Idle buckets go whenever the map would have to grow.
        if buckets.len() == buckets.capacity() && !buckets.contains_key(&tenant) {
            buckets.retain(|_, bucket| bucket.empty_at + 2 * SECOND > now);
        }
        let new = Bucket { empty_at: now, second_began: now, in_this_second: 0, in_last_second: 0 };
        let bucket = buckets.entry(tenant).or_insert(new);
        let cost = per_second.map_or(0, |per_second| 1_000_000_000 / per_second.max(1));
        let empty_at = bucket.empty_at.max(now) + Duration::from_nanos(cost);
        if empty_at > now + BURST {
            return false;
        }
        bucket.turn_over(now);
        bucket.in_this_second += 1;
        bucket.empty_at = empty_at;
        true
    }

    /// The requests of this second or of the one before, whichever has more.
    pub fn recent(&self, tenant: Uuid, now: Instant) -> u64 {
        lock(&self.0).get_mut(&tenant).map_or(0, |bucket| {
            bucket.turn_over(now);
            bucket.in_this_second.max(bucket.in_last_second)
        })
    }
}

impl Bucket {
    fn turn_over(&mut self, now: Instant) {
        let age = now.duration_since(self.second_began);
        if age >= SECOND {
            self.in_last_second = if age < 2 * SECOND { self.in_this_second } else { 0 };
            (self.second_began, self.in_this_second) = (now, 0);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_burst_is_five_seconds_of_requests_and_then_they_come_at_the_rate() {
        let (rates, start, tenant) = (Rates::default(), Instant::now(), Uuid::nil());
        let admitted = |tenant, rate, now| (0..1000).filter(|_| rates.admit(tenant, rate, now)).count();
        assert_eq!(admitted(tenant, Some(10), start), 50);
        assert_eq!(admitted(Uuid::max(), None, start), 1000);
        assert_eq!(admitted(tenant, Some(10), start + SECOND), 10);
        assert_eq!([1, 2, 9].map(|seconds| rates.recent(tenant, start + seconds * SECOND)), [50, 10, 0]);
        assert_eq!(admitted(tenant, Some(10), start + 60 * SECOND), 50);
    }
}
