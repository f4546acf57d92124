//! Opens the server's pools, and checks each one's login.

use std::time::Duration;

use anyhow::Context;

use crate::config::{Logins, Settings};
use crate::db::{self, AUTH_POOL_SIZE, Pool};
use crate::engine::Pools;

pub async fn open(logins: &Logins, settings: &Settings) -> anyhow::Result<Pools> {
    let (size, timeout) = (settings.pool_size.into(), Duration::from_secs(settings.statement_timeout.into()));
    let api = Pool::new(&logins.api_url, size, timeout).context("ROWFENCE_API_URL")?;
    let auth = Pool::new(&logins.auth_url, AUTH_POOL_SIZE, timeout).context("ROWFENCE_AUTH_URL")?;
    api.check_login("api").await.context("ROWFENCE_API_URL")?;
    auth.check_login("auth").await.context("ROWFENCE_AUTH_URL")?;
    let api = api.shared_between_orgs();
    let auth = auth.shared_like(&api).yielding_to_locks();

    let Some(url) = &settings.replica_url else { return Ok(Pools::new(api, auth, None)) };
    let replica = Pool::on_replica(url, size, timeout).context("ROWFENCE_REPLICA_URL")?;
    match replica.check_login("api").await {
        // A replica has its primary's roles, so this login has been checked there.
        Err(error) if db::is_outage(&error) && user_of(url) == user_of(&logins.api_url) => {
            tracing::warn!("ROWFENCE_REPLICA_URL: {error:#}. Exports use the primary until it answers");
        }
        outcome => outcome.context("ROWFENCE_REPLICA_URL")?,
    }
    Ok(Pools::new(api, auth, Some(replica)))
}

fn user_of(url: &str) -> Option<String> {
    Some(db::parse_url(url).ok()?.get_user()?.to_owned())
}
