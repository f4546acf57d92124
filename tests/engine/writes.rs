use futures_util::future::join_all;

use super::ORDERS;
use crate::support::*;

#[tokio::test]
async fn a_record_is_created_changed_and_deleted() {
    let world = World::new().await;
    let caller = world.http("customer_a");
    let sent = json!({"origin": "NYC", "id": MISSING, "orgId": world.org_id("rival_admin"), "createdAt": "2001-01-01T00:00:00Z"});
    let reply = caller.post(ORDERS, sent.clone()).await;
    let (created, path) = (reply.is(201), reply.header("location"));
    for field in ["id", "orgId", "createdAt"] {
        assert_ne!(created[field], sent[field]);
    }
    assert_eq!(caller.get(path).await.is(200), created);

    let patched = caller.patch(path, json!({"commodity": "Tea", "weightLbs": 5})).await.is(200);
    assert!(text(&patched["updatedAt"]) > text(&created["updatedAt"]));
    let put = caller.put(path, json!({"weightLbs": null})).await.is(200);
    assert_eq!([&put["origin"], &put["commodity"], &put["weightLbs"]], [&json!("NYC"), &json!("Tea"), &Value::Null]);
    assert_eq!(caller.patch(path, json!({})).await.is(200), put);

    caller.delete(path).await.is(204);
    caller.delete(path).await.refused(403, "access_denied");
}

#[tokio::test]
async fn of_writers_with_the_same_etag_exactly_one_wins() {
    let world = World::new().await;
    let caller = world.http("customer_a");
    let created = caller.post(ORDERS, json!({"origin": "NYC"})).await;
    let (path, tag) = (created.header("location"), created.header("etag"));
    caller.header("if-none-match", tag).get(path).await.is(304);

    let guarded = caller.header("if-match", tag);
    let replies = join_all((1..=8).map(|weight| guarded.patch(path, json!({"weightLbs": weight})))).await;
    let (won, lost): (Vec<_>, Vec<_>) = replies.iter().partition(|reply| reply.status == 200);
    assert_eq!(won.len(), 1);
    for reply in lost {
        reply.refused(412, "stale_version");
    }
    assert_eq!(caller.header("if-none-match", tag).get(path).await.is(200), won[0].is(200));

    guarded.delete(path).await.refused(412, "stale_version");
    world.http("customer_b").header("if-match", tag).delete(path).await.refused(403, "access_denied");
    caller.header("if-match", won[0].header("etag")).delete(path).await.is(204);
}

#[tokio::test]
async fn an_idempotency_key_writes_once_for_each_caller() {
    let world = World::new().await;
    let keyed = |name| world.http(name).header("idempotency-key", "one");
    let (caller, order) = (keyed("customer_a"), json!({"origin": "Twice"}));

    caller.post(ORDERS, json!({"origin": "Twice", "weightLbs": -1})).await.refused(400, "invalid_value");
    let replies = join_all((0..8).map(|_| caller.post(ORDERS, order.clone()))).await;
    assert!(replies.iter().all(|reply| reply.is(201) == replies[0].is(201)));
    assert_eq!(replies.iter().filter(|reply| reply.headers.contains_key("idempotent-replayed")).count(), 7);
    caller.post(ORDERS, json!({"origin": "Other"})).await.refused(409, "idempotency_key_reused");

    assert_ne!(keyed("customer_b").create(ORDERS, order.clone()).await, replies[0].is(201)["id"]);
    assert_eq!(world.root.run("select from freight.orders where origin = 'Twice'").await, 2);

    world.give_only("customer_a", &[]).await;
    caller.post(ORDERS, order).await.refused(403, "missing_permission");
}

#[tokio::test]
async fn someone_who_may_create_and_not_read_writes_once_and_sees_nothing() {
    let world = World::new().await;
    world.give_only("customer_a", &["orders.create"]).await;
    world.http("customer_a").post("/customer-portal/orders", json!({"origin": "Blind"})).await.is(204);
    assert_eq!(world.root.run("select from freight.orders where origin = 'Blind'").await, 1);
}
