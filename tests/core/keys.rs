use crate::support::*;

async fn issue(caller: &Client, body: Value) -> (String, String) {
    let key = caller.post("/api-keys", body).await.is(201);
    (format!("/api-keys/{}", text(&key["id"])), text(&key["token"]))
}

#[tokio::test]
async fn a_key_acts_as_its_member_within_its_subset() {
    let world = World::new().await;
    let (member, orders) = (world.http("customer_a"), "/customer-portal/orders");
    let (path, token) = issue(&member, json!({"name": "Reader", "permissions": ["orders.view"]})).await;
    let (key, sql) = (world.bearer(&token), world.sql_with_token(&token, "customer_write").await);
    assert_eq!(key.list(orders).await, member.list(orders).await);
    assert_eq!(key.get("/me").await.is(200)["permissions"], json!(["orders.view"]));
    key.post(orders, json!({"origin": "NYC"})).await.refused(403, "missing_permission");
    sql.denies("insert into freight.orders (origin) values ('NYC')").await;

    member.create("/orgs", json!({"name": "Own", "slug": "own"})).await;
    key.get(orders).await.is(200);
    key.in_org("own").get("/members").await.refused(403, "not_a_member");
    key.post("/api-keys", json!({"name": "Child"})).await.refused(403, "session_required");
    key.get("/sessions").await.refused(403, "session_required");

    let everything = world
        .root
        .column("select c::text from core.audit_contents c union all select k::text from core.api_keys k")
        .await;
    assert!(!everything.concat().contains(&token) && !member.in_org("acme").get(&path).await.text().contains(&token));
    world.give_only("customer_a", &[]).await;
    key.get(orders).await.refused(403, "missing_permission");
}

#[tokio::test]
async fn a_key_dies_by_expiry_revocation_or_with_its_member() {
    let world = World::new().await;
    let (admin, member) = (world.http("admin"), world.http("dispatcher"));
    member
        .post("/api-keys", json!({"name": "k", "expiresAt": "2001-01-01T00:00:00Z"}))
        .await
        .refused(400, "invalid_value");
    let status = async |token: &str| world.bearer(token).get("/freight/orders").await.status;
    let (_, expiring) = issue(&member, json!({"name": "k", "expiresAt": "2099-01-01T00:00:00Z"})).await;
    let (path, revoked) = issue(&member, json!({"name": "k"})).await;
    let (_, orphaned) = issue(&member, json!({"name": "k"})).await;
    assert_eq!([status(&expiring).await, status(&revoked).await, status(&orphaned).await], [200; 3]);

    world.http("editor").delete(&path).await.refused(404, "not_found");
    world.give_only("editor", &["keys.manage"]).await;
    world.http("editor").delete(&path).await.refused(403, "outranked");
    admin.delete(&path).await.is(204);
    world.root.run("update core.api_keys set expires_at = now() where expires_at is not null").await;
    assert_eq!([status(&expiring).await, status(&revoked).await, status(&orphaned).await], [401, 401, 200]);
    member.act("/members/leave").await.is(204);
    assert_eq!(status(&orphaned).await, 401);
}

#[tokio::test]
async fn a_key_is_shown_once_and_only_the_auth_login_makes_one() {
    let world = World::new().await;
    let once = world.http("admin").header("idempotency-key", "k");
    issue(&once, json!({"name": "k"})).await;
    once.post("/api-keys", json!({"name": "k"})).await.refused(409, "already_issued");
    assert_eq!(world.root.run("select from core.idempotency_keys where outcome is not null").await, 0);
    world.sql("admin", "staff_write").await.denies("select core.create_api_key('k')").await;
}

#[tokio::test]
async fn a_sync_key_holds_sync_permissions_alone() {
    let world = World::new().await;
    let (admin, sync) = (world.http("admin"), json!({"name": "HR", "kind": "sync"}));
    admin
        .post("/api-keys", json!({"name": "HR", "kind": "sync", "permissions": ["orders.view"]}))
        .await
        .refused(400, "wrong_audience_permission");
    world.http("dispatcher").post("/api-keys", sync.clone()).await.refused_naming(
        403,
        "missing_permission",
        "keys.manage",
    );
    world.http("super_admin").in_org("acme").post("/api-keys", sync.clone()).await.refused(403, "not_a_member");

    let (_, token) = issue(&admin, sync).await;
    world.bearer(&token).put("/sync/members", json!({"members": []})).await.is(200);
    world.bearer(&token).get("/members").await.refused(403, "wrong_audience");
    let sql = world.sql_with_token(&token, "staff").await;
    assert_eq!(
        sql.run("select from freight.orders union all select from core.members union all select from core.roles").await,
        0
    );

    let (_, powerless) = issue(&admin, json!({"name": "None", "kind": "sync", "permissions": []})).await;
    world.bearer(&powerless).put("/sync/members", json!([])).await.refused_naming(
        403,
        "missing_permission",
        "members.sync",
    );
}
