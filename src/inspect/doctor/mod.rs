//! `rowfence doctor`: connects as each login, and tries what Rowfence relies on through whatever is in between.

mod migrator;
mod pooler;
mod server;

use std::time::Duration;

use anyhow::Context;
use serde::Serialize;
use tokio_postgres::Client;
use tokio_postgres::config::{Host, SslMode};
use tokio_postgres::error::DbError;

use crate::db;
use crate::schema::SqlModule;

const CHECK_TIMEOUT: Duration = Duration::from_secs(20);

#[derive(Clone, Copy, PartialEq)]
pub enum Login {
    Migrate,
    Api,
    Auth,
    Replica,
}

#[derive(Clone, Copy, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Verdict {
    Ok,
    Warning,
    Failure,
}

#[derive(Serialize)]
pub struct Finding {
    /// The variable that has the login's URL.
    pub setting: &'static str,
    pub check: &'static str,
    pub verdict: Verdict,
    /// What was seen, and what to change.
    pub detail: String,
}

/// An error is a failure.
type Outcome = anyhow::Result<(Verdict, String)>;

fn ok(detail: impl Into<String>) -> Outcome {
    Ok((Verdict::Ok, detail.into()))
}

fn warn(detail: impl Into<String>) -> Outcome {
    Ok((Verdict::Warning, detail.into()))
}

/// One login's findings.
struct Report {
    setting: &'static str,
    findings: Vec<Finding>,
}

impl Report {
    /// Gives whether it did not fail.
    async fn run(&mut self, check: &'static str, work: impl Future<Output = Outcome>) -> bool {
        let outcome = tokio::time::timeout(CHECK_TIMEOUT, work).await.context("there was no answer").flatten();
        let (verdict, detail) = outcome.unwrap_or_else(|error| (Verdict::Failure, format!("{error:#}")));
        self.findings.push(Finding { setting: self.setting, check, verdict, detail });
        verdict != Verdict::Failure
    }
}

pub async fn examine(urls: &[(Login, String)], pool_size: u16, modules: &[SqlModule]) -> Vec<Finding> {
    let (mut findings, mut database) = (Vec::new(), None);
    for (login, url) in urls {
        let setting = match login {
            Login::Migrate => "ROWFENCE_MIGRATE_URL",
            Login::Api => "ROWFENCE_API_URL",
            Login::Auth => "ROWFENCE_AUTH_URL",
            Login::Replica => "ROWFENCE_REPLICA_URL",
        };
        let (mut report, mut client) = (Report { setting, findings: Vec::new() }, None);
        let connect = async { describe(client.insert(connect(url, *login).await?), setting, &mut database).await };
        if report.run("connection", connect).await
            && let Some(client) = &client
        {
            report.run("encryption", encryption(url, client)).await;
            match login {
                Login::Migrate => migrator::examine(&mut report, url, client, pool_size).await,
                _ => server::examine(&mut report, url, client, *login, modules).await,
            }
        }
        findings.append(&mut report.findings);
    }
    findings
}

async fn connect(url: &str, login: Login) -> anyhow::Result<Client> {
    db::connect(url).await.map_err(|error| {
        let refusal = error.chain().find_map(|cause| cause.downcast_ref::<DbError>());
        let advice = match refusal.map(|refusal| &refusal.code().code()[..2]) {
            Some("28" | "08" | "XX") if login == Login::Migrate => "Check the name and the password",
            Some("28" | "08" | "XX") => "Run `rowfence setup`, and tell any pooler of the login",
            Some("53") => "Raise that limit on connections, or end some",
            Some(_) => return error,
            None if format!("{error:#}").contains("does not support TLS") => "Turn TLS on there, or change sslmode",
            None if db::is_outage(&error) => "Check the host, the port and any firewall",
            None => return error,
        };
        anyhow::anyhow!("{error:#}. {advice}")
    })
}

/// `first` is the database that an earlier URL led to, and that URL's setting.
async fn describe(client: &Client, setting: &'static str, first: &mut Option<(String, &'static str)>) -> Outcome {
    let facts = "select session_user::text, format('%s (oid %s)', datname, oid), current_setting('server_version')
                 from pg_database where datname = current_database()";
    let facts = client.query_typed_one(facts, &[]).await?;
    let (login, database, version): (&str, &str, &str) = (facts.get(0), facts.get(1), facts.get(2));
    let (expected, other) = first.get_or_insert((database.to_owned(), setting));
    anyhow::ensure!(expected == database, "it leads to {database}, and {other} to {expected}. Name one database");
    ok(format!("{login} in {database}, on Postgres {version}"))
}

async fn encryption(url: &str, client: &Client) -> Outcome {
    let config = db::parse_url(url)?;
    let is_local = |host: &Host| match host {
        Host::Tcp(name) => {
            name == "localhost" || name.parse().is_ok_and(|address: std::net::IpAddr| address.is_loopback())
        }
        Host::Unix(_) => true,
    };
    if db::checks_certificate(url)? && config.get_ssl_mode() == SslMode::Require {
        return ok("TLS, with the certificate checked");
    } else if config.get_hosts().iter().all(is_local) {
        return ok("the host is this machine");
    }
    let has_tls = client.query_typed_one("select current_setting('ssl')::bool", &[]).await?.get(0);
    let advice = if has_tls { "Add" } else { "Turn TLS on, and add" };
    warn(format!("nothing shows that the host is yours. {advice} sslmode=verify-full"))
}
