//! Connections to Postgres, and transactions that run as a caller.

mod cancel;
mod certificate;
#[doc(hidden)]
pub mod cluster;
mod connection;
mod failure;
mod habits;
mod hosts;
mod pool;
mod query;
mod rate;
mod released;
mod reporting;
mod shares;
mod sharing;
mod tenants;
mod tls;
mod transaction;
mod url;

use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use anyhow::Context;
use tokio_postgres::{Client, Config};

pub use failure::{Failure, retrying};
pub use hosts::is_outage;
use hosts::{HostKind, Hosts};
pub use pool::Pool;
pub(crate) use query::nullable_array_literal;
pub use query::{Query, array_literal};
#[doc(hidden)]
pub use reporting::{ReportingPassword, public_address};
pub(crate) use reporting::{analysts_address, login_suffix};
pub(crate) use shares::Busy;
pub use shares::{Permit, Shares};
pub use tenants::Tenant;
pub(crate) use tenants::TooFast;
pub use tokio_postgres::Row;
pub use transaction::{Access, Identity, Transaction, with_timeout};
use url::Url;
#[doc(hidden)]
pub use {shares::Permit as Place, transaction::with_timeout as within};

/// The role of the auth login's transactions. It alone issues and redeems credentials.
pub const AUTH_ROLE: &str = "rowfence_auth";
/// The role for callers who need no token.
pub const GUEST_ROLE: &str = "rowfence_guest";

pub(crate) const AUTH_POOL_SIZE: usize = 6;

/// Long enough for a server to end the reporting connections that are over their part.
const FULL_TIMEOUT: Duration = Duration::from_secs(10);

/// In a URL, says that the pooler there keeps no prepared statements.
const POOLED: &str = "pgbouncer=true";

/// One connection outside any pool, for the commands that administer a database.
pub async fn connect(url: &str) -> anyhow::Result<Client> {
    connect_with_notices(url, |_| {}).await
}

pub(crate) async fn connect_with_notices(
    url: &str,
    on_notice: impl Fn(&str) + Send + Sync + 'static,
) -> anyhow::Result<Client> {
    let user = parse_url(url)?.get_user().unwrap_or("the default user").to_owned();
    let mut hosts = Hosts::of(url)?;
    hosts.on_notice = std::sync::Arc::new(on_notice);
    let connect = || hosts.connect(if hosts.are_several() { HostKind::Primary } else { HostKind::Any });
    let link = hosts::while_full(FULL_TIMEOUT, connect, hosts::is_full).await;
    Ok(link.with_context(|| format!("cannot connect to Postgres as {user}"))?.client)
}

/// The driver's settings for a URL, with the timeouts that Rowfence adds.
pub fn parse_url(url: &str) -> anyhow::Result<Config> {
    Ok(Url::parse(url)?.config)
}

/// Whether the URL says that a pooler there keeps no prepared statements.
pub(crate) fn is_pooled(url: &str) -> anyhow::Result<bool> {
    Ok(Url::parse(url)?.is_pooled)
}

pub(crate) fn checks_certificate(url: &str) -> anyhow::Result<bool> {
    Ok(Url::parse(url)?.tls.mode().is_some())
}

pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// A name in double quotes, for SQL.
pub fn quote_identifier(name: &str) -> String {
    postgres_protocol::escape::escape_identifier(name)
}

/// A string in single quotes, for SQL.
pub fn quote_literal(text: &str) -> String {
    postgres_protocol::escape::escape_literal(text)
}

/// `created_at` as JSON and query strings spell it. `fence.camel_case` does the same.
pub fn camel_case(name: &str) -> String {
    let mut words = name.split('_');
    let mut camel = words.next().unwrap_or_default().to_owned();
    for word in words {
        let mut letters = word.chars();
        camel.extend(letters.next().into_iter().flat_map(char::to_uppercase));
        camel.push_str(letters.as_str());
    }
    camel
}
