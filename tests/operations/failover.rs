//! A database that goes silent, stops taking writes, or is replaced by its standby.

use std::time::Duration;

use rowfence::config::Logins;
use rowfence::db::{Failure, Identity, Pool, Query};

use crate::commands::{assert_fails_saying, rowfence_on};
use crate::support::*;

const ORDERS: &str = "/customer-portal/orders";

fn signed_in(base_url: &str, token: &str) -> Client {
    Client::new(base_url).header("authorization", &format!("Bearer {token}"))
}

/// The URL with another's host ahead of its own.
fn behind(url: &str, other: &str) -> String {
    url.replace('@', &format!("@{},", other.split(['@', '/']).nth(3).unwrap()))
}

async fn add_order(customer: &Client, origin: &str) -> Reply {
    customer.post(ORDERS, json!({"origin": origin})).await
}

async fn until_it_takes_an_order(customer: &Client) {
    eventually("a write succeeds", async || (add_order(customer, "Afterwards").await.status == 201).then_some(()))
        .await;
    eventually("it is ready", async || (customer.at_root().get("/readyz").await.status == 200).then_some(())).await;
}

/// The first few requests may find connections that Postgres has closed.
async fn until_it_only_reads(customer: &Client) {
    eventually("a write is refused as one", async || {
        let refusal = add_order(customer, "Too soon").await;
        refusal.refused(503, "database_unavailable");
        refusal.text().contains("takes no changes").then_some(())
    })
    .await;
    assert!(!customer.list(ORDERS).await.is_empty());
    customer.get("/me").await.is(200);
    customer.at_root().get("/readyz").await.refused(503, "database_unavailable");
}

#[tokio::test]
async fn a_database_that_goes_silent_gives_503_and_is_used_again() {
    let world = World::new().await;
    let relay = Relay::to(&world.database.urls.api_url).await;
    let logins = Logins { api_url: relay.url.clone(), ..world.database.urls.logins() };
    let base_url = start_server(&logins, &["--statement-timeout", "3"]).await;
    let customer = signed_in(&base_url, &world.account("customer_a").token);
    let root = customer.at_root();

    customer.get(ORDERS).await.is(200);
    // Unlike the server's, this pool's one connection is sure to be open and idle.
    let (pool, guest) = (Pool::new(&relay.url, 1, Duration::from_secs(3)).unwrap(), Identity::nobody("rowfence_guest"));
    let backend =
        async || pool.write_one(&guest, Query::new("select pg_backend_pid()")).await.map(|row| row.get::<_, i32>(0));
    let first = backend().await.unwrap();

    relay.hold().await;
    let (unanswered, read, write, ready) =
        tokio::join!(backend(), customer.get(ORDERS), add_order(&customer, "Unanswered"), root.get("/readyz"));
    assert!(matches!(unanswered, Err(Failure::Silence)), "{unanswered:?}");
    for reply in [read, write, ready] {
        reply.refused(503, "database_unavailable");
        assert!(!reply.header("retry-after").is_empty());
    }
    root.get("/healthz").await.is(200);
    relay.release();
    assert_ne!(backend().await.unwrap(), first);
    until_it_takes_an_order(&customer).await;
}

#[tokio::test]
async fn an_export_passes_over_a_silent_replica() {
    let world = World::new().await;
    let relay = Relay::to(&world.database.urls.api_url).await;
    let base_url = start_server(&world.database.urls.logins(), &["--replica-url", &relay.url]).await;
    relay.hold().await;
    let export =
        signed_in(&base_url, &world.account("customer_a").token).header("accept", "text/csv").get(ORDERS).await;
    assert!(export.status == 200 && export.text().lines().count() > 1);
    assert!(relay.has_carried("begin").await);
}

#[tokio::test]
async fn an_export_outwaits_a_slow_replica_but_not_one_that_freezes() {
    let world = World::new().await;
    let (urls, token) = (&world.database.urls, &world.account("customer_a").token);
    let (slow, frozen) = (Relay::to(&urls.api_url).await, Relay::to(&urls.api_url).await);
    let exporter = async |replica: &Relay| {
        let server = start_server(&urls.logins(), &["--replica-url", &replica.url]).await;
        signed_in(&server, token).header("accept", "text/csv")
    };
    let (on_slow, on_frozen) = (exporter(&slow).await, exporter(&frozen).await);
    let locker = Sql::connect(&urls.superuser_url).await;
    locker.run("begin").await;
    locker.run("lock table freight.orders").await;

    let freeze = async {
        let waiting = "select from pg_stat_activity where datname = current_database() and wait_event = 'relation'";
        eventually("both exports wait", async || (world.root.run(waiting).await == 2).then_some(())).await;
        frozen.hold().await;
    };
    let give_up = async {
        let (reply, ()) = tokio::join!(on_frozen.get(ORDERS), freeze);
        reply.refused(503, "database_unavailable");
        assert!(slow.has_carried("select\0").await, "the slow replica was checked too");
        locker.run("rollback").await;
    };
    let (export, ()) = tokio::join!(on_slow.get(ORDERS), give_up);
    assert!(export.status == 200 && export.text().lines().count() > 1);
    assert_eq!(on_frozen.get(ORDERS).await.text(), export.text());
}

#[tokio::test]
async fn a_command_gives_up_on_a_frozen_database() {
    let world = World::new().await;
    let mut urls = world.database.urls.clone();
    let relay = Relay::to(&urls.migrate_url).await;
    urls.migrate_url = relay.url.clone();
    relay.hold().await;
    let (migrate, check) = (rowfence_on(&urls, &["migrate"]).output(), rowfence_on(&urls, &["check"]).output());
    let outcomes = tokio::join!(migrate, check);
    assert_fails_saying(outcomes.0, "no answer");
    assert_fails_saying(outcomes.1, "no answer");
    relay.release();
    assert!(rowfence_on(&urls, &["migrate"]).output().await.unwrap().status.success());
}

#[tokio::test]
async fn a_database_set_to_read_only_serves_reads_and_gives_503_for_writes() {
    for (options, has_two_hosts) in [("", false), ("?pgbouncer=true", false), ("?connect_timeout=20", true)] {
        let world = World::new().await;
        let (urls, name) = (&world.database.urls, &world.database.name);
        let api_url = if has_two_hosts { behind(&urls.api_url, &urls.api_url) } else { urls.api_url.clone() };
        let logins = Logins { api_url: api_url + options, ..urls.logins() };
        let customer = signed_in(&start_server(&logins, &[]).await, &world.account("customer_a").token);
        let outside = Sql::connect(&shared().cluster.superuser_url("postgres")).await;
        outside.run(&format!("alter database {name} set default_transaction_read_only = on")).await;
        outside
            .run(&format!("select pg_terminate_backend(pid, 30000) from pg_stat_activity where datname = '{name}'"))
            .await;

        until_it_only_reads(&customer).await;

        outside.run(&format!("alter database {name} reset default_transaction_read_only")).await;
        until_it_takes_an_order(&customer).await;
    }
}

#[tokio::test]
async fn a_server_follows_a_promotion_with_its_sessions_and_its_fence() {
    let own = OwnCluster::start(&[]).await;
    let standby = own.standby().await;
    let OwnCluster { cluster: primary, manifest, folder: _folder } = own;
    let urls = &manifest.database;
    let both =
        |url: &str| url.replace("/rowfence", &format!(",127.0.0.1:{}/rowfence?connect_timeout=20", standby.port()));
    let base_url = start_server(&Logins { api_url: both(&urls.api_url), auth_url: both(&urls.auth_url) }, &[]).await;
    let [customer, other] =
        ["customer_a", "customer_b"].map(|name| signed_in(&base_url, &manifest.accounts[name].token));
    let mut on_standby = urls.clone();
    on_standby.api_url = on_port(&urls.api_url, standby.port());
    assert_fails_saying(
        rowfence_on(&on_standby, &["serve", "--listen", "127.0.0.1:0"]).output().await,
        "it is a standby",
    );

    let before = add_order(&customer, "Before").await;
    before.is(201);
    let replica = Sql::connect(&on_port(&urls.superuser_url, standby.port())).await;
    let arrived = "select from freight.orders where origin = 'Before'";
    eventually("the standby has it", async || (replica.run(arrived).await == 1).then_some(())).await;
    drop(primary);

    let path = before.header("location").trim_start_matches("/api/v1").to_owned();
    customer.get(&path).await.refused(503, "database_unavailable");

    replica.run("select pg_promote()").await;
    until_it_takes_an_order(&customer).await;
    customer.get(&path).await.is(200);
    other.get(&path).await.refused(403, "access_denied");
}

#[tokio::test]
async fn a_frozen_host_in_a_list_is_passed_over() {
    let world = World::new().await;
    let (urls, frozen) = (&world.database.urls, Relay::to(&world.database.urls.api_url).await);
    frozen.hold().await;
    let logins = Logins { api_url: behind(&urls.api_url, &frozen.url) + "?connect_timeout=8", ..urls.logins() };
    let server = start_server(&logins, &[]).await;
    until_it_takes_an_order(&signed_in(&server, &world.account("customer_a").token)).await;

    let alone = rowfence::db::connect(&behind(&frozen.url, &frozen.url)).await.unwrap_err();
    assert!(format!("{alone:#}").contains("host 2: no answer"), "{alone:#}");
}

#[tokio::test]
async fn a_server_starts_without_its_replica_but_not_with_a_wrong_one() {
    let world = World::new().await;
    let urls = &world.database.urls;
    let stopped = Relay::to(&urls.api_url).await;
    stopped.hold().await;
    let server = start_server(&urls.logins(), &["--replica-url", &stopped.url]).await;
    let export = signed_in(&server, &world.account("customer_a").token).header("accept", "text/csv").get(ORDERS).await;
    assert!(export.status == 200 && export.text().lines().count() > 1);

    let other_login = stopped.url.replace("portal_api", "postgres");
    let wrong_password = urls.api_url.replace('@', "x@");
    for (url, words) in [
        (other_login, "ROWFENCE_REPLICA_URL"),
        (behind(&wrong_password, &stopped.url) + "?connect_timeout=8", "password authentication failed"),
        (wrong_password, "password authentication failed"),
        (format!("{}?sslmode=require", urls.api_url), "does not support TLS"),
    ] {
        let serve = rowfence_on(urls, &["serve", "--listen", "127.0.0.1:0", "--replica-url", &url]).output().await;
        assert_fails_saying(serve, words);
    }
}

#[tokio::test]
async fn a_commit_that_waits_for_a_missing_standby_leaves_no_backend_behind() {
    let own = OwnCluster::start(&["synchronous_commit=local", "synchronous_standby_names=absent"]).await;
    let (urls, root) = (&own.manifest.database, Sql::connect(&own.manifest.database.superuser_url).await);
    let logins = Logins { api_url: format!("{}?options=-csynchronous_commit%3Don", urls.api_url), ..urls.logins() };
    let server = start_server(&logins, &["--statement-timeout", "3"]).await;
    let customer = signed_in(&server, &own.manifest.accounts["customer_a"].token);
    let until_waiting = async |count| {
        let waiting = "select from pg_stat_activity where wait_event = 'SyncRep'";
        eventually("so many wait", async || (root.run(waiting).await == count).then_some(())).await;
    };
    let (reply, ()) = tokio::join!(add_order(&customer, "Unconfirmed"), until_waiting(1));
    reply.refused(503, "database_unavailable");
    until_waiting(0).await;
}

#[tokio::test]
async fn a_server_starts_though_its_catalog_takes_longer_than_a_statement_may() {
    let database = Scratch::seeded().await;
    let (logins, url) = (database.urls.logins(), &database.urls.superuser_url);
    let (holder, root) = (Sql::connect(url).await, Sql::connect(url).await);
    holder.run("begin; lock table fence.resources").await;
    let (server, _) = tokio::join!(start_server(&logins, &["--statement-timeout", "1"]), async {
        let overdue = "select from pg_stat_activity where datname = current_database()
                       and wait_event_type = 'Lock' and query_start < now() - interval '1.5 s'";
        eventually("it has waited past the timeout", async || (root.run(overdue).await > 0).then_some(())).await;
        holder.run("commit").await
    });
    Client::new(&server).get(ORDERS).await.is(401);
}
