//! Whose a webhook is, what it may hear, and where it may lead.

use super::receiver::*;
use super::*;

#[tokio::test]
async fn a_webhook_is_its_members_and_an_administrator_can_only_see_and_delete_it() {
    let world = World::with_flags(&ALLOW_LOOPBACK).await;
    let http = world.http("customer_a");
    let (mut receiver, path, _) = Receiver::subscribed(&http).await;
    order(&world, "customer_a").await;
    let delivery = receiver.next().await;
    logged(&http, delivery.id(), "status", json!("delivered")).await;
    let (id, replay) = (id_in(&path), format!("/webhook-deliveries/{}/replay", delivery.id()));

    world.give_only("dispatcher", &["webhooks.manage"]).await;
    for (name, role) in
        [("customer_b", "customer"), ("dispatcher", "staff"), ("rival_admin", "staff"), ("admin", "staff")]
    {
        let (other, sql) = (world.http(name), world.sql(name, &format!("{role}_write")).await);
        let seen = u64::from(name == "admin");
        assert_eq!((other.list("/webhooks").await.len() as u64, sql.run("table core.webhooks").await), (seen, seen));
        assert_eq!(
            (other.list("/webhook-deliveries").await.len(), sql.run("table core.webhook_deliveries").await),
            (0, 0)
        );
        for action in ["pause", "test", "rotate"] {
            other.act(&format!("{path}/{action}")).await.refused(404, "not_found");
        }
        other.act(&replay).await.refused(404, "not_found");
        assert!([403, 404].contains(&other.patch(&path, json!({"url": "https://example.com/"})).await.status));
        assert_eq!(sql.run("update core.webhooks set url = 'https://example.com/'").await, 0);
        sql.refuses(&format!("select core.pause_webhook('{id}')"), "not_found").await;
        sql.refuses(&format!("select core.replay_delivery('{}')", delivery.id()), "not_found").await;
        if name != "admin" {
            sql.refuses(&format!("select core.delete_webhook('{id}')"), "not_found").await;
        }
    }

    let sql = world.sql("customer_a", "customer_write").await;
    assert_eq!(
        (
            sql.run("update core.webhooks set description = 'Mine'").await,
            sql.run("table core.webhook_delivery_list").await
        ),
        (1, 1)
    );
    sql.refuses("update core.webhooks set resources = '{/freight/orders}'", "unknown_resource").await;
    for closed in [
        "update core.webhooks set status = 'paused'",
        "update core.webhooks set member_id = member_id",
        "delete from core.webhook_deliveries",
        "select core.create_webhook(null, null, null, null, null)",
        "select core.rotate_webhook_secret(null, null, null)",
        "select core.lease_webhook('mine')",
        "select core.next_delivery()",
    ] {
        sql.denies(closed).await;
    }
    sql.run(&format!("select core.pause_webhook('{id}'), core.resume_webhook('{id}')")).await;
    world.give_only("customer_a", &["orders.view"]).await;
    http.post("/webhooks", json!({"url": receiver.url})).await.refused_naming(
        403,
        "missing_permission",
        "webhooks.manage",
    );
    sql.refuses(&format!("select core.test_webhook('{id}')"), "missing_permission").await;
    assert_eq!(sql.run("select from core.webhooks union all select from core.webhook_deliveries").await, 0);
    world.http("admin").delete(&path).await.is(204);
    assert_eq!(
        world.root.run("select from core.webhook_senders union all select from core.webhook_deliveries").await,
        0
    );
}

#[tokio::test]
async fn a_retry_carries_what_its_member_would_hear_by_then() {
    let world = World::with_flags(&ALLOW_LOOPBACK).await;
    let http = world.http("customer_a");
    let (mut receiver, path, _) = Receiver::subscribed(&http).await;
    receiver.answer(&[410]);
    let line = order(&world, "customer_a").await;
    let failed = receiver.next().await;
    logged(&http, failed.id(), "attempts", json!(1)).await;
    world.give_only("customer_a", &["webhooks.manage"]).await;
    http.act(&format!("{path}/resume")).await.is(200);
    let again = receiver.next().await;
    assert_eq!(
        (failed.changes(), again.id(), again.changes()),
        (vec![line], failed.id(), vec![format!("reset {ORDERS}")])
    );
}

#[tokio::test]
async fn a_webhook_is_silent_while_its_member_is_suspended_and_goes_with_them() {
    let world = World::with_flags(&ALLOW_LOOPBACK).await;
    let (mut receiver, ..) = Receiver::subscribed(&world.http("customer_a")).await;
    let (admin, member) = (world.http("admin"), format!("/members/{}", world.member_id("customer_a")));
    admin.act(&format!("{member}/suspend")).await.is(200);
    admin.create("/freight/orders", json!({"customerId": world.party_id("customer_a"), "origin": "NYC"})).await;
    let resting = "select from core.webhook_senders where lease_hash is null and leased_until > now() + '2 seconds'";
    eventually("a server has found it blocked", async || (world.root.run(resting).await == 1).then_some(())).await;
    assert!(receiver.deliveries.is_empty());
    admin.act(&format!("{member}/restore")).await.is(200);
    world.root.run("update core.webhook_senders set leased_until = now() where lease_hash is null").await;
    assert_eq!(receiver.next().await.changes(), [format!("reset {ORDERS}")]);
    admin.delete(&member).await.is(204);
    assert_eq!(world.root.run("table core.webhooks").await, 0);
}

#[tokio::test]
async fn a_keys_webhook_hears_no_more_than_the_key_and_goes_with_it() {
    let world = World::with_flags(&ALLOW_LOOPBACK).await;
    let http = world.http("customer_a");
    let (_wide, wide_path, _) = Receiver::subscribed(&http).await;
    let key = json!({"name": "Quotes", "permissions": ["webhooks.manage", "quotes.view"]});
    let key = http.post("/api-keys", key).await.is(201);
    let (keyed, mut receiver) = (world.bearer(&text(&key["token"])), Receiver::start().await);
    let id =
        keyed.create("/webhooks", json!({"url": receiver.url, "resources": [ORDERS, "customer-portal/quotes"]})).await;
    order(&world, "customer_a").await;
    let quote = http.create("/customer-portal/quotes", json!({"origin": "NYC", "destination": "Troy"})).await;
    assert_eq!(receiver.next().await.changes(), [format!("changed /customer-portal/quotes/{quote}")]);

    assert_eq!(keyed.column("/webhooks", "id").await, [&*id]);
    assert!(keyed.column("/webhook-deliveries", "webhookId").await.iter().all(|own| *own == id));
    keyed.patch(&wide_path, json!({"url": receiver.url})).await.is(404);
    keyed.act(&format!("{wide_path}/rotate")).await.is(404);
    keyed.delete(&wide_path).await.is(404);
    http.delete(&format!("/api-keys/{}", text(&key["id"]))).await.is(204);
    assert_eq!(http.column("/webhooks", "id").await, [id_in(&wide_path)]);
}

#[tokio::test]
async fn a_url_may_not_lead_to_a_private_address() {
    let world = World::new().await;
    let (http, receiver) = (world.http("customer_a"), Receiver::start().await);
    let by_name = receiver.url.replace("127.0.0.1", "localhost");
    for (url, words) in [
        (&*receiver.url, "ROWFENCE_FETCH_ALLOW"),
        (&by_name, "ROWFENCE_FETCH_ALLOW"),
        (&receiver.url.replace("127.0.0.1", "[::ffff:7f00:1]"), "ROWFENCE_FETCH_ALLOW"),
        (&receiver.url.replace("//", "//ann:secret@"), "user name"),
        (&receiver.url.replace("http", "ftp"), "http://"),
        ("hook", "http://"),
    ] {
        http.post("/webhooks", json!({"url": url})).await.refused_naming(400, "invalid_value", words);
    }

    // One that was allowed when it was made is checked again at each delivery.
    let token = format!("Bearer {}", world.account("customer_a").token);
    let lenient = tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build().unwrap();
    let logins = world.database.urls.logins();
    let base_url = lenient.spawn(async move { start_server(&logins, &ALLOW_LOOPBACK).await }).await.unwrap();
    let other = Client::new(&base_url).header("authorization", &token);
    let path = format!("/webhooks/{}", other.create("/webhooks", json!({"url": receiver.url})).await);
    tokio::task::spawn_blocking(|| drop(lenient)).await.unwrap();
    http.patch(&path, json!({"url": "gopher://localhost"})).await.refused_naming(400, "invalid_value", "http://");
    http.patch(&path, json!({"url": by_name})).await.is(200);
    world.root.run("update core.webhook_senders set leased_until = now()").await;
    let test = text(&http.act(&format!("{path}/test")).await.is(201)["id"]);
    assert!(text(&logged(&http, &test, "status", json!("failed")).await["error"]).contains("private address"));
    assert!(receiver.deliveries.is_empty());
}
