//! How deliveries are signed, ordered, retried and logged.

use std::collections::BTreeSet;

use super::receiver::*;
use super::*;

#[tokio::test]
async fn a_delivery_is_signed_with_a_secret_that_is_shown_once_and_can_be_rotated() {
    let world = World::with_flags(&ALLOW_LOOPBACK).await;
    let http = world.http("customer_a");
    let (mut receiver, path, secret) = Receiver::subscribed(&http).await;
    order(&world, "customer_b").await;
    let line = order(&world, "customer_a").await;
    let mut delivery = receiver.next().await;
    assert_eq!((delivery.changes(), &delivery.json()["type"]), (vec![line], &json!("changes")));
    assert!(delivery.is_signed_with(&secret));
    delivery.body.push(b' ');
    assert!(!delivery.is_signed_with(&secret));

    let stored = "select concat(encode(secret, 'base64'), (select json_agg(c) from core.audit_contents c)) from core.webhook_senders";
    for place in [http.get(&path).await.text(), world.root.value(stored).await] {
        assert!(place.contains(&receiver.url) && !place.contains(&secret[10..30]), "{place}");
    }

    let mut secrets = vec![secret];
    for (query, expected) in
        [("", &[true, true][..]), ("", &[false, true, true]), ("?keepOld=false", &[false, false, false, true])]
    {
        secrets.push(text(&http.act(&format!("{path}/rotate{query}")).await.is(200)["secret"]));
        http.act(&format!("{path}/test")).await.is(201);
        let test = receiver.next().await;
        assert_eq!(test.json()["type"], "test");
        assert_eq!(secrets.iter().map(|secret| test.is_signed_with(secret)).collect::<Vec<_>>(), expected);
    }
    assert_eq!(world.http("admin").list("/audit?action=webhook_rotate").await.len(), 3);
}

#[tokio::test]
async fn a_failed_delivery_is_sent_again_before_any_later_one_and_can_be_replayed() {
    let world = World::with_flags(&ALLOW_LOOPBACK).await;
    let http = world.http("customer_a");
    let (mut receiver, ..) = Receiver::subscribed(&http).await;
    receiver.answer(&[500, 302]);
    let first = order(&world, "customer_a").await;
    let failed = receiver.next().await;
    let second = order(&world, "customer_a").await;
    for _ in 0..2 {
        let again = receiver.next().await;
        assert_eq!((again.id(), &again.body), (failed.id(), &failed.body));
    }
    assert_eq!((failed.changes(), receiver.next().await.changes()), (vec![first.clone()], vec![second]));
    let entry = logged(&http, failed.id(), "status", json!("delivered")).await;
    assert_eq!((&entry["attempts"], &entry["responseStatus"], &entry["error"]), (&json!(3), &json!(204), &Value::Null));

    world.http("admin").delete(&format!("/freight/orders/{}", id_in(&first))).await.is(204);
    let gone = [first.replace("changed", "gone")];
    assert_eq!(receiver.next().await.changes(), gone);
    let copy = http.act(&format!("/webhook-deliveries/{}/replay", failed.id())).await.is(201);
    let replayed = receiver.next().await;
    assert_eq!((replayed.id(), &copy["replayOf"]), (&*text(&copy["id"]), &json!(failed.id())));
    assert_eq!(replayed.changes(), gone);

    logged(&http, replayed.id(), "status", json!("delivered")).await;
    let age = format!(
        "update core.webhook_deliveries set created_at = now() - interval '8 days' where id = '{}'",
        failed.id()
    );
    world.root.run(&format!("{age}; set role rowfence_core; select core.prune_deliveries(); reset role")).await;
    assert_eq!(http.list("/webhook-deliveries").await.len(), 3);
}

#[tokio::test]
async fn a_day_of_failures_or_a_410_pauses_it_and_its_member_is_mailed() {
    let world = World::with_flags(&ALLOW_LOOPBACK).await;
    let http = world.http("customer_a");
    let (mut receiver, path, _) = Receiver::subscribed(&http).await;
    for (status, reason, failing_for) in [(503, "failing", "25 hours"), (410, "gone", "0")] {
        world
            .root
            .run(&format!("update core.webhook_senders set failing_since = now() - interval '{failing_for}'"))
            .await;
        receiver.answer(&[status]);
        let first = order(&world, "customer_a").await;
        let failed = receiver.next().await;
        world.mailed_link(&world.account("customer_a").email, "is paused").await;
        assert_eq!(http.get(&path).await.is(200)["pauseReason"], reason);
        let entry = logged(&http, failed.id(), "responseStatus", json!(status)).await;
        assert!(entry["status"] == "pending" && text(&entry["error"]).contains(&status.to_string()), "{entry}");
        http.act(&format!("/webhook-deliveries/{}/replay", failed.id())).await.refused(409, "wrong_state");

        let second = order(&world, "customer_a").await;
        http.act(&format!("{path}/test")).await.is(201);
        assert_eq!(receiver.next().await.json()["type"], "test");
        http.act(&format!("{path}/resume")).await.is(200);
        http.act(&format!("{path}/resume")).await.refused(409, "wrong_state");
        assert_eq!(receiver.next().await.changes(), [first]);
        let last = receiver.next().await;
        assert_eq!(last.changes(), [second]);
        logged(&http, last.id(), "status", json!("delivered")).await;
    }
}

#[tokio::test]
async fn the_wait_doubles_up_to_an_hour() {
    let world = World::with_flags(&ALLOW_LOOPBACK).await;
    let http = world.http("customer_a");
    let (mut receiver, ..) = Receiver::subscribed(&http).await;
    receiver.answer(&[500; 3]);
    world.root.run("update core.webhook_senders set failures = 8").await;
    order(&world, "customer_a").await;
    for (attempt, failures, seconds) in [(1, 9, 192..=320), (2, 30, 384..=640), (3, 0, 3072..=3600)] {
        logged(&http, receiver.next().await.id(), "attempts", json!(attempt)).await;
        let wait = "select extract(epoch from retry_at - last_attempt_at)::int from core.webhook_senders, core.webhook_deliveries";
        assert!(seconds.contains(&world.root.value(wait).await.parse().unwrap()));
        world.root.run(&format!("update core.webhook_senders set failures = {failures}, retry_at = now()")).await;
    }
}

#[tokio::test]
async fn several_servers_send_each_once_and_a_stuck_endpoint_holds_up_no_other() {
    let world = World::with_flags(&ALLOW_LOOPBACK).await;
    for _ in 0..2 {
        world.another_server(&ALLOW_LOOPBACK).await;
    }
    let http = world.http("customer_a");
    let ((mut stuck, stuck_path, _), (mut receiver, ..)) =
        (Receiver::subscribed(&http).await, Receiver::subscribed(&http).await);
    stuck.answer(&[HANG; 9]);
    let mut expected = vec![order(&world, "customer_a").await];
    let unanswered = stuck.next().await;
    for _ in 0..20 {
        expected.push(order(&world, "customer_a").await);
    }
    let bulk = "insert into freight.orders (origin) select 'Bulk' from generate_series(1, 250) returning id";
    let bulk = world.sql("customer_a", "customer_write").await.column(bulk).await;
    expected.extend(bulk.iter().map(|id| format!("changed {ORDERS}/{id}")));

    let (mut heard, mut ids) = (Vec::new(), BTreeSet::new());
    while heard.len() < expected.len() {
        let delivery = receiver.next().await;
        assert!(ids.insert(delivery.id().to_owned()) && delivery.changes().len() <= 100);
        heard.extend(delivery.changes());
    }
    assert_eq!(heard, expected);
    let waiting = http.list(&format!("/webhook-deliveries?webhookId={}", id_in(&stuck_path))).await;
    assert!(waiting.len() == 1 && waiting[0]["id"] == unanswered.id() && waiting[0]["status"] == "pending");

    // As if the server that is waiting had died.
    world.root.run("update core.webhook_senders set leased_until = now()").await;
    assert_eq!(stuck.next().await.id(), unanswered.id());
}

#[tokio::test]
async fn one_tenants_stuck_readings_hold_up_no_other_tenant() {
    let world = World::with_flags(&[&ALLOW_LOOPBACK[..], &["--statement-timeout", "120"]].concat()).await;
    let (http, rival) = (world.http("customer_a"), world.http("rival_admin"));
    let mut stuck = Vec::new();
    for _ in 0..4 {
        let (receiver, path, _) = Receiver::subscribed(&http).await;
        http.act(&format!("{path}/pause")).await.is(200);
        stuck.push((receiver, path));
    }
    let line = order(&world, "customer_a").await;
    let locker = root(&world).await;
    locker.run("begin; lock table freight.orders").await;
    for (_, path) in &stuck {
        http.act(&format!("{path}/resume")).await.is(200);
    }
    let leased = "select from core.webhook_senders where lease_hash is not null";
    eventually("they are being read", async || (world.root.run(leased).await >= 3).then_some(())).await;

    let mut receiver = Receiver::start().await;
    rival.post("/webhooks", json!({"url": receiver.url, "resources": ["/teams"]})).await.is(201);
    let team = rival.create("/teams", json!({"name": "Night"})).await;
    assert_eq!(receiver.next().await.changes(), [format!("changed /teams/{team}")]);
    assert!(stuck.iter().all(|(receiver, _)| receiver.deliveries.is_empty()));
    locker.run("commit").await;
    assert_eq!(stuck[0].0.next().await.changes(), [line]);
}

#[tokio::test]
async fn a_cursor_from_a_cluster_that_was_further_on_gives_a_reset() {
    let world = World::with_flags(&ALLOW_LOOPBACK).await;
    let (mut receiver, ..) = Receiver::subscribed(&world.http("customer_a")).await;
    let ahead = r"regexp_replace(cursor, '\d+:\d+:[\d,]*', '900000000:900000000:')";
    world.root.run(&format!("update core.webhook_senders set cursor = {ahead}")).await;
    assert_eq!(receiver.next().await.changes(), [format!("reset {ORDERS}")]);
}

#[tokio::test]
async fn a_webhook_hears_of_its_members_other_webhooks() {
    let world = World::with_flags(&ALLOW_LOOPBACK).await;
    let (http, mut receiver) = (world.http("customer_a"), Receiver::start().await);
    let own = http.create("/webhooks", json!({"url": receiver.url, "resources": ["/webhooks"]})).await;
    Receiver::subscribed(&world.http("customer_b")).await;
    let (_other, path, _) = Receiver::subscribed(&http).await;
    assert_eq!(receiver.next().await.changes(), [format!("changed /webhooks/{}", id_in(&path))]);
    let patched = http.patch(&format!("/webhooks/{own}"), json!({"resources": ["webhooks"]})).await.is(200);
    assert_eq!(patched["resources"], json!(["/webhooks"]));
    let nested = json!({"resources": [["/webhooks"]]});
    http.patch(&format!("/webhooks/{own}"), nested).await.refused(400, "unknown_resource");
}
