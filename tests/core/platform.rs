use crate::support::*;

#[tokio::test]
async fn a_suspended_org_or_user_loses_all_access_at_once() {
    let world = World::new().await;
    let (operator, account) = (world.http("super_admin"), world.account("dispatcher"));
    assert_eq!(operator.column("/platform/orgs?sort=slug", "slug").await, ["acme", "globex"]);
    let sql = world.sql("dispatcher", "staff").await;
    let key =
        world.bearer(&text(&world.http("dispatcher").post("/api-keys", json!({"name": "k"})).await.is(201)["token"]));

    let org = format!("/platform/orgs/{}", world.org_id("admin"));
    operator.act(&format!("{org}/suspend")).await.is(200);
    world.http("admin").get("/members").await.refused(403, "org_suspended");
    world.sync().put("/sync/members", json!([])).await.refused(403, "org_suspended");
    assert_eq!((sql.run("select from freight.orders").await, key.get("/freight/orders").await.status), (0, 403));
    world.http("rival_admin").get("/members").await.is(200);
    operator.act(&format!("{org}/restore")).await.is(200);
    assert!(sql.run("select from freight.orders").await > 0);

    let user = format!("/platform/users/{}", account.user_id);
    operator.act(&format!("{user}/suspend")).await.is(200);
    assert_eq!((sql.run("select from freight.orders").await, key.get("/freight/orders").await.status), (0, 403));
    world.sign_in(&account.email, &account.password).await.refused(403, "account_suspended");
    operator.act(&format!("{user}/restore")).await.is(200);
    key.get("/freight/orders").await.is(200);
    assert_eq!(
        operator.list(&format!("/platform/audit?action=user_update&entityId={}", account.user_id)).await.len(),
        2
    );
}

#[tokio::test]
async fn only_the_flag_opens_the_platform() {
    let world = World::new().await;
    let flag = |name| format!("/platform/users/{}/super-admin", world.account(name).user_id);
    let sql = world.sql("admin", "platform").await;
    let everything = "select from core.users union all select from core.orgs union all select from core.audit_log";
    assert_eq!(sql.run(everything).await, 0);
    sql.refuses("select core.set_super_admin(fence.user_id(), true)", "wrong_audience").await;

    world
        .http("super_admin")
        .put(&flag("super_admin"), json!({"isSuperAdmin": false}))
        .await
        .refused(409, "own_account");
    world.http("super_admin").put(&flag("admin"), json!({"isSuperAdmin": true})).await.is(200);
    assert!(sql.run(everything).await > 0);
    let key = text(&world.http("admin").post("/api-keys", json!({"name": "k"})).await.is(201)["token"]);
    world.bearer(&key).get("/platform/users").await.is(403);
    world.bearer(&key).in_org("globex").get("/members").await.is(403);
    world.http("admin").put(&flag("super_admin"), json!({"isSuperAdmin": false})).await.is(200);
    world.http("super_admin").get("/platform/users").await.refused(403, "wrong_audience");
}

#[tokio::test]
async fn a_super_admin_administers_any_org_and_joins_it_only_in_plain_sight() {
    let world = World::new().await;
    let (operator, account) = (world.http("super_admin").in_org("acme"), world.account("super_admin"));
    assert_eq!(operator.list("/members").await, world.http("admin").list("/members").await);
    operator.create("/teams", json!({"name": "Support"})).await;
    let role = operator.create("/roles", json!({"name": "support", "permissions": ["orders.view"]})).await;
    operator.put(&format!("/members/{}/roles", world.member_id("editor")), json!({"roleIds": [role]})).await.is(200);
    assert!(operator.list("/freight/orders").await.is_empty());
    let about_orders = operator.list("/audit?entityType=order").await;
    assert!(
        !about_orders.is_empty()
            && about_orders.iter().all(|entry| entry["after"].is_null() && entry["entityName"].is_null())
    );

    operator.create("/invites", json!({"email": account.email})).await;
    operator.post("/invites/accept", json!({"token": world.mailed_token(&account.email, "Join").await})).await.is(200);
    assert!(!operator.list("/freight/orders").await.is_empty());
    assert_eq!(
        world.http("admin").list(&format!("/audit?action=member_create&userId={}", account.user_id)).await.len(),
        1
    );
}
