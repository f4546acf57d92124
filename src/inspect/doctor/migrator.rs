//! What the commands need of the migrating login.

use anyhow::{bail, ensure};
use tokio_postgres::Client;

use super::{Outcome, Report, ok, pooler, warn};
use crate::db::{AUTH_POOL_SIZE, ReportingPassword, quote_literal};
use crate::schema::migrate;

pub async fn examine(report: &mut Report, url: &str, client: &Client, pool_size: u16) {
    let rights =
        async { migrate::check_login(client).await.and_then(|()| ok("it owns the database, and may create roles")) };
    if report.run("session", session(url)).await && report.run("rights", rights).await {
        report.run("schema public", public_schema(client)).await;
        report.run("passwords", passwords(url, client)).await;
        report.run("max_connections", room(client, pool_size)).await;
    }
}

async fn session(url: &str) -> Outcome {
    ensure!(
        !pooler::probe(url).await?.is_by_transaction,
        "a pooler shares its backend between transactions, and commands keep a lock and a role for their session. \
         Point this URL straight at Postgres, or at a pooler in session mode"
    );
    ok("it keeps one backend")
}

async fn public_schema(client: &Client) -> Outcome {
    let grantor = "select grantor::regrole::text, pg_has_role(grantor, 'usage') from pg_namespace, aclexplode(nspacl)
                   where nspname = 'public' and grantee = 0 and privilege_type = 'CREATE' order by 2 limit 1";
    match client.query_opt(grantor, &[]).await? {
        None => ok("not every login may create in it"),
        Some(row) if row.get(1) => warn("every login may create in it. Run `rowfence migrate`"),
        Some(row) => {
            let grantor: &str = row.get(0);
            bail!("every login may create in it. As {grantor}, run: revoke create on schema public from public")
        }
    }
}

/// A service may refuse a password only at the commit, so a role that cannot sign in is really made, and dropped.
async fn passwords(url: &str, client: &Client) -> Outcome {
    let is_migrated = !migrate::installed(url).await?.is_empty();
    let is_plain =
        is_migrated && client.query_one("select core.takes_plain_passwords()", &[]).await.is_ok_and(|row| row.get(0));
    let role = format!("rowfence_doctor_{}", &crate::secret::random()[..12]);
    let password = quote_literal(&ReportingPassword::random().for_postgres(is_plain));
    if let Err(error) = client.batch_execute(&format!("create role {role} nologin password {password}")).await {
        let advice = if is_plain {
            ""
        } else {
            ". If it takes none that is hashed, run `rowfence settings --plain-passwords on`"
        };
        bail!("Postgres refused a role's password: {:#}{advice}", anyhow::Error::from(error));
    }
    client.batch_execute(&format!("drop role {role}")).await?;
    let is_logged: bool = client.query_one("select current_setting('log_statement') <> 'none'", &[]).await?.get(0);
    match (is_plain, is_logged) {
        (true, true) => warn("passwords are sent in clear, and log_statement writes them to the log. Set it to none"),
        (true, false) => ok("Postgres takes them in clear"),
        (false, _) => ok("Postgres takes them hashed"),
    }
}

async fn room(client: &Client, pool_size: u16) -> Outcome {
    let most: i32 = client.query_one("select current_setting('max_connections')::int", &[]).await?.get(0);
    let each = i32::from(pool_size) + AUTH_POOL_SIZE as i32;
    match most / 2 / each {
        0 => warn(format!(
            "half of {most} is for reporting logins, and a server needs {each}. Lower ROWFENCE_POOL_SIZE, or \
             `rowfence settings --reporting-connections`"
        )),
        servers => ok(format!("half of {most} is room for {servers} server(s) of {each} connections")),
    }
}
