//! How a pool finds out whose share a caller uses, and waits in that share.

use std::sync::Arc;

use deadpool::managed::{PoolError, TimeoutType};

use super::pool::WAIT_TIMEOUT;
use super::tenants::{Directory, Known, TooFast};
use super::{Access, Failure, GUEST_ROLE, Identity, Permit, Pool, Query, Shares, Tenant, retrying};

/// The API login's connections, which look tenants up, and what they have found.
pub(super) struct Lookup {
    pool: Pool,
    shares: Arc<Shares>,
    directory: Directory,
}

impl Pool {
    /// Keeps any one tenant from taking every connection. It is for the API login.
    pub fn shared_between_orgs(mut self) -> Self {
        let shares = Arc::new(Shares::new(self.status().max_size));
        let lookup = Lookup { pool: self.clone(), shares: shares.clone(), directory: Directory::default() };
        (self.shares, self.lookup) = (Some(shares), Some(Arc::new(lookup)));
        self
    }

    /// The same for another login, with the tenants that `api` finds.
    pub(crate) fn shared_like(mut self, api: &Self) -> Self {
        (self.shares, self.lookup) = (Some(Arc::new(Shares::new(self.status().max_size))), api.lookup.clone());
        self
    }

    /// Waits for a permit, in the share of the caller's tenant.
    pub async fn acquire_permit(&self, shares: &Shares, identity: &Identity) -> Result<Permit, Failure> {
        wait(shares, self.tenant_of(identity).await?).await
    }

    pub(crate) async fn tenant_of(&self, identity: &Identity) -> Result<Tenant, Failure> {
        Ok(self.signed_in_tenant(identity).await?.unwrap_or_else(|| Tenant::of_stranger(identity)))
    }

    /// None unless the caller has a valid token.
    pub(crate) async fn signed_in_tenant(&self, identity: &Identity) -> Result<Option<Tenant>, Failure> {
        Ok(self.find(identity).await?.map(|known| known.tenant))
    }

    /// Counts a request against the limit `requests_per_second`. Only one with a valid token counts, or anyone could
    /// use an org's limit up.
    pub(crate) async fn count_request(&self, identity: &Identity) -> Result<Result<(), TooFast>, Failure> {
        let found = self.find(identity).await?.zip(self.lookup.as_ref());
        Ok(found.map_or(Ok(()), |(known, lookup)| lookup.directory.count_request(identity, known)))
    }

    /// How many requests this server has had in a second, of those that count with the caller's.
    pub(crate) async fn recent_requests(&self, identity: &Identity) -> Result<Option<u64>, Failure> {
        let found = self.find(identity).await?.zip(self.lookup.as_ref());
        Ok(found.map(|(known, lookup)| lookup.directory.recent_requests(known)))
    }

    /// Has callers looked up again, if the operator has changed a limit.
    pub(crate) async fn follow_limits(&self) -> Result<(), Failure> {
        let row = self.read_one(&Identity::nobody(GUEST_ROLE), Query::new("select fence.limits_version()")).await?;
        self.lookup.iter().for_each(|lookup| lookup.directory.set_version(row.get(0)));
        Ok(())
    }

    async fn find(&self, identity: &Identity) -> Result<Option<Known>, Failure> {
        let Some(lookup) = self.lookup.as_ref().filter(|_| !identity.proof.is_empty()) else { return Ok(None) };
        match lookup.directory.recall(identity) {
            Some(known) => Ok(known),
            None => Box::pin(retrying(|| lookup.ask(identity))).await,
        }
    }
}

impl Lookup {
    async fn ask(&self, identity: &Identity) -> Result<Option<Known>, Failure> {
        let permit = wait(&self.shares, Tenant::of_client(identity)).await?;
        // Another of the caller's requests may have asked meanwhile.
        if let Some(known) = self.directory.recall(identity) {
            return Ok(known);
        }
        let guest = Identity { role: GUEST_ROLE.to_owned(), ..identity.clone() };
        let transaction = self.pool.begin_with(Some(permit), &guest, Access::Read).await?;
        let row = transaction.commit(&[Directory::query()]).await?.pop().ok_or(Failure::NoRow)?;
        Ok(self.directory.remember(identity, &row))
    }
}

async fn wait(shares: &Shares, tenant: Tenant) -> Result<Permit, Failure> {
    shares.wait(tenant, 1, WAIT_TIMEOUT).await.map_err(|_| Failure::Pool(PoolError::Timeout(TimeoutType::Wait)))
}
