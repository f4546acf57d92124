//! What a server needs of its logins. Each is tried through a pool such as the server's.

use std::time::Duration;

use anyhow::{Context, bail, ensure};
use tokio_postgres::Client;

use super::{Login, Outcome, Report, ok, pooler, warn};
use crate::db::{self, AUTH_ROLE, Access, GUEST_ROLE, Identity, Pool, Query};
use crate::schema::SqlModule;
use crate::schema::migrate::version;

const STATEMENT_TIMEOUT: Duration = Duration::from_secs(10);

pub async fn examine(report: &mut Report, url: &str, client: &Client, login: Login, modules: &[SqlModule]) {
    let open = if login == Login::Replica { Pool::on_replica } else { Pool::new };
    let (kind, role) = if login == Login::Auth { ("auth", AUTH_ROLE) } else { ("api", GUEST_ROLE) };
    let Ok(pool) = open(url, 2, STATEMENT_TIMEOUT) else { return };
    let caller = Identity { proof: crate::secret::random(), ..Identity::nobody(role) };

    let fenced =
        async { pool.check_login(kind).await.and_then(|()| ok("it is registered, and row security holds it")) };
    if !report.run("pooler", pooling(url)).await || !report.run("login", fenced).await {
        return;
    }
    report.run("own objects", own_objects(client)).await;
    if login == Login::Api {
        let current = async { version::require_current(&pool, modules).await.and_then(|()| ok("it is this binary's")) };
        report.run("schema", current).await;
        report.run("audiences", audiences(&pool, &caller)).await;
    }
    if login != Login::Replica {
        report.run("writes", async { ok(pool.probe_as(role).await.map(|()| "Postgres takes them")?) }).await;
    }
    report.run("identity", identity(&pool, client, &caller)).await;
    report.run("statement timeout", statement_timeout(&pool, client, &caller)).await;
    report.run("cancelling", cancelling(&pool, client, &caller)).await;
}

async fn pooling(url: &str) -> Outcome {
    let found = pooler::probe(url).await?;
    match (found.is_by_transaction, found.keeps_statements, db::is_pooled(url)?) {
        (_, false, false) => {
            bail!(
                "the pooler keeps no prepared statements. Add pgbouncer=true, or from PgBouncer 1.21 set max_prepared_statements to 200"
            )
        }
        (_, false, true) => ok("one that keeps no prepared statements, as pgbouncer=true says"),
        (_, true, true) => warn("prepared statements work here, and pgbouncer=true turns them off. Remove it"),
        (true, true, false) => ok("one in transaction mode, which keeps prepared statements"),
        (false, true, false) => ok("none, or one that keeps each session's backend"),
    }
}

/// An object that one caller leaves on a connection could capture the next one's proof.
async fn own_objects(client: &Client) -> Outcome {
    let rights = "select string_agg(what, ', ') from (
        select format('temporary on database %I', current_database()) where has_database_privilege(current_database(), 'temp')
        union all select format('create on schema %I', nspname) from pg_namespace
        where nspname = 'public' and has_schema_privilege(oid, 'create')) as rights (what)";
    match client.query_typed_one(rights, &[]).await?.get::<_, Option<&str>>(0) {
        Some(rights) => bail!("it holds {rights}. Revoke that from it and from public"),
        None => ok("it can create none"),
    }
}

async fn audiences(pool: &Pool, caller: &Identity) -> Outcome {
    let roles = "select array(select distinct role from json_each(fence.catalog()) as parts,
        json_array_elements(case when key in ('resources', 'functions') then parts.value end) as route,
        unnest(array[route #>> '{audience,read_role}', route #>> '{audience,write_role}']) as role)";
    let roles: Vec<String> = pool.read_one(caller, Query::new(roles)).await?.get(0);
    for role in &roles {
        let attempt = pool.read_one(&Identity::nobody(role), Query::new("select fence.org_id()")).await;
        attempt.with_context(|| format!("it cannot work as {role}. Run `grant {role} to rowfence_api`"))?;
    }
    ok(format!("it can work as each of {} roles", roles.len()))
}

async fn identity(pool: &Pool, client: &Client, caller: &Identity) -> Outcome {
    let seen = Query::new("select current_user::text, current_setting('fence.proof')");
    let mut transaction = pool.begin(caller, Access::Read).await?;
    transaction.run(std::slice::from_ref(&seen)).await?;
    let later =
        transaction.commit(std::slice::from_ref(&seen)).await.context("a pooler must not be in statement mode")?;
    for row in later.iter().chain([&pool.read_one(caller, seen).await?]) {
        ensure!((row.get(0), row.get(1)) == (&*caller.role, &*caller.proof), "a transaction lost its caller");
    }
    let left = "select current_user <> session_user or coalesce(current_setting('fence.proof', true), '') <> ''";
    ensure!(
        !client.query_typed_one(left, &[]).await?.get::<_, bool>(0),
        "a new session has a role or a proof already. Remove it from the login's settings, or find the program that \
         uses SET without LOCAL through the pooler"
    );
    ok("it lasts for its transaction, and no longer")
}

async fn statement_timeout(pool: &Pool, client: &Client, caller: &Identity) -> Outcome {
    let mut transaction = pool.begin(caller, Access::Read).await?;
    transaction.set_statement_timeout(Duration::from_millis(200));
    let outcome = transaction.commit(&[Query::new("select from pg_sleep(3)")]).await;
    ensure!(outcome.is_err_and(|failure| failure.state() == "57014"), "a statement outlasted Rowfence's timeout");
    let own =
        client.query_typed_one("select current_setting('statement_timeout'), quote_ident(session_user)", &[]).await?;
    match (own.get::<_, &str>(0), own.get::<_, &str>(1)) {
        ("0", _) => ok("Rowfence's own applies"),
        (timeout, login) => warn(format!(
            "Rowfence's own applies, but the session's {timeout} costs each request three more messages, and bounds the \
             wait for `migrate`. Run `alter role {login} set statement_timeout = 0`"
        )),
    }
}

/// Drops a statement as a client's hang-up does, and sees whether Postgres stops it.
async fn cancelling(pool: &Pool, client: &Client, caller: &Identity) -> Outcome {
    let mark = &crate::secret::random()[..16];
    let count =
        format!("select count(*) from pg_stat_activity where wait_event = 'PgSleep' and strpos(query, '{mark}') > 0");
    let until = async |wanted: i64| {
        while client.query_typed_one(&count, &[]).await?.get::<_, i64>(0) != wanted {
            tokio::time::sleep(Duration::from_millis(50)).await;
        }
        anyhow::Ok(())
    };
    tokio::select! {
        ended = pool.read_one(caller, Query::new(format!("select '{mark}' from pg_sleep(5)"))) => {
            ended?;
            return warn("it could not be tried, since the login got only one backend. Give it more in the pooler");
        }
        started = until(1) => started?,
    }
    match tokio::time::timeout(Duration::from_secs(3), until(0)).await {
        Ok(ended) => ended.and_then(|()| ok("a statement stops when its client has gone")),
        Err(_) => warn("a statement runs on when its client has gone. Have the proxy pass on requests to cancel"),
    }
}
