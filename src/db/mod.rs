//! Connections to Postgres, and the one helper that opens a transaction as a caller.

pub mod cluster;
mod failure;
mod pool;
mod reporting;
mod shares;
mod tls;
mod transaction;

use anyhow::Context;
use tokio_postgres::{Client, Config};
use tokio_postgres_rustls::MakeRustlsConnect;

pub use failure::Failure;
pub use pool::Pool;
pub use reporting::{ReportingPassword, public_address};
pub use shares::{Place, Shares};
pub use transaction::{Access, Identity, Query, Transaction};

/// In a URL, says that the pooler there keeps no prepared statements.
const POOLED: &str = "pgbouncer=true";

/// One connection outside any pool, for the commands that administer a database.
pub async fn connect(url: &str) -> anyhow::Result<Client> {
    let config = parse_url(url)?;
    let (client, connection) = config.connect(tls_for(url)?).await.with_context(|| {
        format!("cannot connect to Postgres as {}", config.get_user().unwrap_or("the default user"))
    })?;
    tokio::spawn(connection);
    Ok(client)
}

fn tls_for(url: &str) -> anyhow::Result<MakeRustlsConnect> {
    tls::Tls::take_from(url)?.0.connector()
}

pub fn parse_url(url: &str) -> anyhow::Result<Config> {
    let (_, url) = tls::Tls::take_from(&url.replace(POOLED, ""))?;
    // The URL holds a password, so the message leaves it out.
    let mut config: Config = url.parse().context("expected a URL such as postgres://user:password@host/database")?;
    if config.get_application_name().is_none() {
        config.application_name("rowfence");
    }
    if config.get_connect_timeout().is_none() {
        config.connect_timeout(std::time::Duration::from_secs(5));
    }
    Ok(config)
}

pub fn quote_identifier(name: &str) -> String {
    postgres_protocol::escape::escape_identifier(name)
}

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
