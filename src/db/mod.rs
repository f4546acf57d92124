//! Connections to Postgres, and the one helper that opens a transaction as a caller.

mod certificate;
pub mod cluster;
mod connection;
mod failure;
mod hosts;
mod pool;
mod query;
mod reporting;
mod shares;
mod tls;
mod transaction;

use anyhow::Context;
use tokio_postgres::{Client, Config};

pub use failure::{Failure, retrying};
pub use hosts::is_outage;
use hosts::{Hosts, Wanted};
pub use pool::Pool;
pub use query::{Query, array_literal};
pub use reporting::{ReportingPassword, public_address};
pub use shares::{Place, Shares};
pub use transaction::{Access, Identity, Transaction, within};

/// In a URL, says that the pooler there keeps no prepared statements.
const POOLED: &str = "pgbouncer=true";

/// One connection outside any pool, for the commands that administer a database.
pub async fn connect(url: &str) -> anyhow::Result<Client> {
    connect_with_notices(url, |_| {}).await
}

pub(crate) async fn connect_with_notices(url: &str, on_notice: fn(&str)) -> anyhow::Result<Client> {
    let user = parse_url(url)?.get_user().unwrap_or("the default user").to_owned();
    let mut hosts = Hosts::of(url)?;
    hosts.on_notice = on_notice;
    let link = hosts.connect(if hosts.are_several() { Wanted::Primary } else { Wanted::Any }).await;
    Ok(link.with_context(|| format!("cannot connect to Postgres as {user}"))?.client)
}

pub fn parse_url(url: &str) -> anyhow::Result<Config> {
    let (_, url) = tls::Tls::take_from(&url.replace(POOLED, ""))?;
    // The URL holds a password, so the message leaves it out.
    let mut config: Config = url.parse().context("expected a URL such as postgres://user:password@host/database")?;
    if config.get_application_name().is_none() {
        config.application_name("rowfence");
    }
    hosts::notice_loss(&mut config);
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
