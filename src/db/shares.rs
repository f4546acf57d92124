//! Divides a resource between tenants, so that one tenant's work leaves room for the others'.
//!
//! - A tenant holds no more than its share: three quarters, unless a limit says less.
//! - The last quarter goes only to tenants that hold less than is free, and never to unconfirmed ones alone.
//! - What comes free goes to the waiting tenant that holds least. Among equals they take turns.
//!
//! This decides who waits, and never who has access.

use std::collections::{HashMap, VecDeque};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::sync::oneshot;

use super::{Identity, Tenant, lock};

/// A part of a [`Shares`]. Dropping it gives that part back.
pub struct Permit {
    ledger: Arc<Mutex<Ledger>>,
    claim: Claim,
    was_queued: bool,
}

/// Why a tenant got no permit in time.
#[derive(Debug, PartialEq)]
pub(crate) enum Busy {
    /// Its own work is in the way.
    OwnShare,
    Others,
}

/// A semaphore that keeps any one tenant from taking every permit.
pub struct Shares {
    ledger: Arc<Mutex<Ledger>>,
    /// For each tenant.
    max_waiting: usize,
}

#[derive(Clone, Copy)]
struct Claim {
    tenant: Tenant,
    units: usize,
}

struct Ledger {
    supply: Supply,
    accounts: HashMap<u64, Account>,
    /// Counts events, to order the tenants' turns.
    clock: u64,
}

#[derive(Clone, Copy)]
struct Supply {
    total: usize,
    free: usize,
    max_each: usize,
    held_by_unconfirmed: usize,
}

/// A tenant that holds or awaits a permit.
#[derive(Default)]
struct Account {
    held: usize,
    last_turn: u64,
    queue: VecDeque<(Claim, oneshot::Sender<Permit>)>,
}

impl Shares {
    /// Divides this many permits.
    pub fn new(permits: usize) -> Self {
        let supply = Supply { total: permits, free: permits, max_each: permits, held_by_unconfirmed: 0 };
        let ledger = Ledger { supply, accounts: HashMap::new(), clock: 0 };
        Self { ledger: Arc::new(Mutex::new(ledger)), max_waiting: usize::MAX }
    }

    pub(crate) fn max_each(self, permits: usize) -> Self {
        lock(&self.ledger).supply.max_each = permits;
        self
    }

    pub(crate) fn max_waiting(self, max_waiting: usize) -> Self {
        Self { max_waiting, ..self }
    }

    /// Waits for a permit, in the share of the tenant whose name `find_tenant` gives.
    pub async fn acquire<E>(
        &self,
        _caller: &Identity,
        find_tenant: impl Future<Output = Result<String, E>>,
    ) -> Result<Permit, E> {
        Ok(self.acquire_for(Tenant::named(find_tenant.await?)).await)
    }

    /// Waits for a permit, in this tenant's share.
    pub async fn acquire_for(&self, tenant: Tenant) -> Permit {
        self.wait(tenant, 1, Duration::MAX).await.expect("only this crate's own shares bound their queues")
    }

    /// Waits for this many units, up to `timeout`.
    pub(crate) async fn wait(&self, tenant: Tenant, units: usize, timeout: Duration) -> Result<Permit, Busy> {
        let granted = {
            let mut ledger = lock(&self.ledger);
            let Ledger { supply, accounts, clock } = &mut *ledger;
            let claim = Claim { tenant, units: units.min(supply.share_of(tenant)) };
            *clock += 1;
            let account = accounts.entry(tenant.key).or_insert(Account { last_turn: *clock, ..Account::default() });
            account.queue.retain(|(_, waiter)| !waiter.is_closed());
            if account.queue.is_empty() && supply.allows(claim, account.held) {
                supply.lend(claim, account);
                return Ok(Permit { ledger: self.ledger.clone(), claim, was_queued: false });
            } else if account.queue.len() >= self.max_waiting {
                return Err(Busy::OwnShare);
            }
            let (waiter, granted) = oneshot::channel();
            account.queue.push_back((claim, waiter));
            granted
        };
        tokio::time::timeout(timeout, granted).await.ok().and_then(Result::ok).ok_or_else(|| {
            let holds_some = lock(&self.ledger).accounts.get(&tenant.key).is_some_and(|account| account.held > 0);
            if holds_some { Busy::OwnShare } else { Busy::Others }
        })
    }
}

impl Supply {
    fn share_of(&self, tenant: Tenant) -> usize {
        (self.total * usize::from(tenant.percent) / 100).min(self.max_each).max(1)
    }

    fn allows(&self, Claim { tenant, units }: Claim, held: usize) -> bool {
        let quarter = self.total.div_ceil(4);
        let leaves_the_quarter = self.free >= units + quarter;
        // Accounts cost nothing to make, so all the unconfirmed together count as one tenant too.
        let leaves_the_confirmed = self.total < 3 || self.held_by_unconfirmed + units + quarter <= self.total;
        held + units <= self.share_of(tenant)
            && (leaves_the_quarter || held + units <= self.free)
            && (tenant.is_confirmed || leaves_the_confirmed)
    }

    fn lend(&mut self, claim: Claim, account: &mut Account) {
        account.held += claim.units;
        self.free -= claim.units;
        self.held_by_unconfirmed += if claim.tenant.is_confirmed { 0 } else { claim.units };
    }

    fn take_back(&mut self, claim: Claim, account: &mut Account) {
        account.held -= claim.units;
        self.free += claim.units;
        self.held_by_unconfirmed -= if claim.tenant.is_confirmed { 0 } else { claim.units };
    }
}

impl Ledger {
    /// Takes a claim back, and gives the waiters whose turn that makes it.
    fn release(&mut self, claim: Claim) -> Vec<(Claim, oneshot::Sender<Permit>)> {
        let Self { supply, accounts, clock } = self;
        if let Some(account) = accounts.get_mut(&claim.tenant.key) {
            *clock += 1;
            account.last_turn = *clock;
            supply.take_back(claim, account);
        }
        accounts.retain(|_, account| {
            while account.queue.front().is_some_and(|(_, waiter)| waiter.is_closed()) {
                account.queue.pop_front();
            }
            account.held > 0 || !account.queue.is_empty()
        });
        std::iter::from_fn(|| {
            let may_go =
                |account: &&mut Account| account.queue.front().is_some_and(|next| supply.allows(next.0, account.held));
            let next = accounts.values_mut().filter(may_go).min_by_key(|account| (account.held, account.last_turn))?;
            let (claim, waiter) = next.queue.pop_front()?;
            supply.lend(claim, next);
            Some((claim, waiter))
        })
        .collect()
    }
}

impl Permit {
    /// Whether its holder had to wait for it.
    pub(crate) fn was_queued(&self) -> bool {
        self.was_queued
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        // The lock is let go before the sending, since a permit that nobody takes is dropped there.
        let granted = lock(&self.ledger).release(self.claim);
        for (claim, waiter) in granted {
            drop(waiter.send(Self { ledger: self.ledger.clone(), claim, was_queued: true }));
        }
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    const LONG: Duration = Duration::from_secs(3600);

    fn take_all(shares: &Shares, tenant: Tenant) -> Vec<Permit> {
        std::iter::from_fn(|| shares.wait(tenant, 1, LONG).now_or_never()?.ok()).collect()
    }

    fn unconfirmed(name: &str) -> Tenant {
        Tenant { percent: 25, is_confirmed: false, ..Tenant::named(name) }
    }

    #[tokio::test]
    async fn each_tenant_that_takes_all_it_can_leaves_some() {
        for (total, expected) in
            [(16, [12, 2, 1, 1, 0]), (4, [3, 1, 0, 0, 0]), (2, [1, 1, 0, 0, 0]), (1, [1, 0, 0, 0, 0])]
        {
            let shares = Shares::new(total);
            let held = ["a", "b", "c", "d", "e"].map(|name| take_all(&shares, Tenant::named(name)));
            assert_eq!(held.each_ref().map(Vec::len), expected);
        }
    }

    #[tokio::test]
    async fn any_number_of_unconfirmed_tenants_leave_a_quarter() {
        let shares = Shares::new(16);
        let held = ["a", "b", "c", "d"].map(|name| take_all(&shares, unconfirmed(name)));
        assert_eq!(held.each_ref().map(Vec::len), [4, 4, 4, 0]);
        assert_eq!(take_all(&shares, Tenant::named("e")).len(), 2);
    }

    #[tokio::test]
    async fn a_newcomer_goes_before_a_long_queue() {
        let (shares, flood, quiet) = (Shares::new(1).max_waiting(3), Tenant::named("flood"), Tenant::named("quiet"));
        let first = shares.wait(flood, 1, LONG).await.unwrap();
        let mut waiting = [flood, flood, flood, quiet].map(|tenant| Box::pin(shares.wait(tenant, 1, LONG)));
        assert!(waiting.iter_mut().all(|waiter| waiter.now_or_never().is_none()));
        assert_eq!(shares.wait(flood, 1, LONG).await.err(), Some(Busy::OwnShare));
        assert_eq!(shares.wait(Tenant::named("late"), 1, Duration::ZERO).await.err(), Some(Busy::Others));

        drop(first);
        let [mut second, gone, last, quiet] = waiting;
        assert!((&mut second).now_or_never().is_none());
        drop((quiet.await.unwrap(), gone));
        drop(second.await.unwrap());
        assert!(last.await.unwrap().was_queued());
        assert!(lock(&shares.ledger).accounts.is_empty());
    }

    #[tokio::test]
    async fn a_claim_over_the_whole_share_takes_that_share() {
        let (shares, tenant) = (Shares::new(16), unconfirmed("a"));
        let large = shares.wait(tenant, 100, LONG).await.unwrap();
        assert_eq!(shares.wait(tenant, 1, Duration::ZERO).await.err(), Some(Busy::OwnShare));
        drop(large);
        assert_eq!(take_all(&shares, tenant).len(), 4);
    }
}
