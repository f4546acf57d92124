//! Several servers on one database, and what they do in the background.

use std::cell::Cell;
use std::sync::atomic::{AtomicBool, Ordering};

use rowfence::migrate::{Module, SqlFile, migrate};

use crate::commands::{printed, rowfence_on};
use crate::support::*;

#[tokio::test]
async fn three_servers_send_each_mail_once_and_do_each_chore_once() {
    let world = World::new().await;
    world.another_server(&[]).await;
    world.another_server(&[]).await;
    // It outlasts the others' next look for work.
    world.root.run(
        "create sequence core.turns; grant usage on core.turns to rowfence_core;
         create function core.slow_chore() returns void language sql as $$ select nextval('core.turns'); select pg_sleep(5) $$;
         insert into fence.chores values ('core.slow_chore', 'test', '1 day', now())",
    ).await;
    for number in 0..20 {
        let invite = json!({"email": format!("new{number}@mail.example"), "roleIds": []});
        world.http("admin").post("/invites", invite).await.is(201);
    }
    let waiting =
        "select from core.outbox union all select from fence.chores where module = 'test' and due_at <= now()";
    eventually("all is done", async || (world.root.run(waiting).await == 0).then_some(())).await;
    let mails = std::fs::read_dir(world.mail.path())
        .unwrap()
        .flatten()
        .map(|entry| std::fs::read_to_string(entry.path()).unwrap());
    assert_eq!(mails.filter(|mail| mail.contains("To: new")).count(), 20);
    assert_eq!(world.root.value("select last_value from core.turns").await, "1");
}

#[tokio::test]
async fn a_migration_under_load_fails_no_request_and_reaches_every_server() {
    let world = World::new().await;
    let token = format!("Bearer {}", world.account("admin").token);
    let servers = [world.http("admin"), Client::new(&world.another_server(&[]).await).header("authorization", &token)];
    let mut modules = Module::all_built_in().unwrap();
    let text = "alter table freight.orders add priority int not null default 3, alter reference type text".to_owned();
    modules[1].migrations.push(SqlFile { name: "V900__priority".to_owned(), text });
    modules.push(workshop());

    let (is_over, written) = (AtomicBool::new(false), Cell::new(0));
    let load = async |client: &Client| {
        while !is_over.load(Ordering::Relaxed) {
            let id = client.create("/freight/orders", json!({"origin": "Meanwhile"})).await;
            written.set(written.get() + 1);
            client.patch(&format!("/freight/orders/{id}"), json!({"reference": "x"})).await.is(200);
            for list in ["/freight/orders", "/freight/margins", "/members", "/me"] {
                client.get(list).await.is(200);
            }
        }
    };
    let upgrade = async {
        eventually("the load starts", async || (written.get() > 8).then_some(())).await;
        // A report is in the way of the first attempt, so the second pauses the servers.
        let report = Sql::connect(&world.database.urls.superuser_url).await;
        report.run("begin; select from freight.orders").await;
        let (migrated, _) = tokio::join!(migrate(&world.database.urls.migrate_url, &modules), async {
            let closed =
                "select from pg_locks where relation = 'fence.turnstile'::regclass and mode = 'ShareRowExclusiveLock'
                          and database = (select oid from pg_database where datname = current_database())";
            eventually("the servers are paused", async || (world.root.run(closed).await > 0).then_some(())).await;
            report.run("commit").await
        });
        assert!(migrated.unwrap().reapplied);
        for server in &servers {
            eventually("the route is there", async || (server.get("/parts").await.status == 200).then_some(())).await;
            assert_eq!(server.list("/freight/orders").await[0]["priority"], 3);
        }
        is_over.store(true, Ordering::Relaxed);
    };
    tokio::join!(futures_util::future::join_all(servers.iter().chain(&servers).map(load)), upgrade);
    assert_eq!(world.root.run("select from freight.orders where origin = 'Meanwhile'").await, written.get());
}

#[tokio::test]
async fn what_is_past_its_retention_goes_and_the_rest_stays() {
    let world = World::new().await;
    for key in ["old", "new"] {
        world.http("admin").header("idempotency-key", key).create("/freight/orders", json!({"origin": key})).await;
    }
    printed(
        rowfence_on(&world.database.urls, &["settings", "--idempotency-hours", "2", "--analytics-days", "40"])
            .output()
            .await,
    );
    let counts = async || {
        let each = "select count(*) from core.sessions union all select count(*) from core.idempotency_keys union all select count(*) from pages.daily_counts";
        world.root.column(each).await.iter().map(|count| count.parse().unwrap()).collect::<Vec<u32>>()
    };
    let do_chores = async || {
        world.root.run("update fence.chores set due_at = now()").await;
        let due = "select from fence.chores where due_at <= now()";
        eventually("the chores are done", async || (world.root.run(due).await == 0).then_some(())).await;
    };
    do_chores().await;
    let before = counts().await;
    assert!(before.iter().all(|count| *count > 1), "{before:?}");
    world.root.run(
        "update core.sessions set expires_at = now() where ctid = (select min(ctid) from core.sessions);
         update core.idempotency_keys set created_at = now() - interval '3 hours' where ctid = (select min(ctid) from core.idempotency_keys);
         update pages.daily_counts set day = current_date - 42 where ctid = (select min(ctid) from pages.daily_counts)",
    ).await;
    do_chores().await;
    assert_eq!(counts().await, before.iter().map(|count| count - 1).collect::<Vec<_>>());
}
