use crate::support::*;

#[tokio::test]
async fn the_log_is_newest_first_with_filters_a_total_csv_and_a_summary() {
    let world = World::new().await;
    let (admin, user) = (world.http("admin"), world.account("admin").user_id);
    let since = world.root.value("select to_json(now()) #>> '{}'").await;
    let id = admin.create("/freight/orders", json!({"origin": "NYC"})).await;
    admin.patch(&format!("/freight/orders/{id}"), json!({"weightLbs": 5, "price": "10.50"})).await.is(200);

    let filter = format!("/audit?entityType=order&entityId={id}&userId={user}&createdAt[gte]={since}");
    let reply = admin.get(&format!("{filter}&count=true")).await;
    let entries = reply.is(200);
    assert_eq!(reply.header("x-total-count"), "2");
    assert_eq!((&entries[0]["action"], &entries[1]["action"]), (&json!("order_update"), &json!("order_create")));
    assert_eq!(
        (&entries[0]["changedFields"], &entries[0]["after"]["price"]),
        (&json!(["price", "weightLbs"]), &json!("10.50"))
    );
    assert_eq!(admin.header("accept", "text/csv").get(&filter).await.text().lines().count(), 3);

    let summary = format!("/audit/summary?userId={user}&from={since}");
    let counts = admin.get(&summary).await.is(200);
    assert_eq!((&counts["total"], &counts["actions"]), (&json!(2), &json!({"order_create": 1, "order_update": 1})));
    assert_eq!(world.http("rival_admin").get(&summary).await.is(200)["total"], 0);
    admin.get("/audit/summary").await.refused_naming(400, "required", "userId");
    for name in ["dispatcher", "customer_a"] {
        assert_eq!(
            world
                .sql(name, "staff")
                .await
                .run("select from core.audit_log union all select from core.audit_contents")
                .await,
            0
        );
    }
}

#[tokio::test]
async fn an_entry_shows_no_contents_of_a_record_that_the_reader_cannot_see() {
    let world = World::with_workshop().await;
    let (admin, auditor) = (world.http("admin"), world.http("technician"));
    world.give_only("technician", &["audit.view"]).await;
    admin.create("/freight/orders", json!({"origin": "Secret kept"})).await;
    let deleted = admin.create("/freight/orders", json!({"origin": "Secret gone"})).await;
    admin.delete(&format!("/freight/orders/{deleted}")).await.is(204);
    world.http("editor").create("/notes", json!({"title": "Secret note"})).await;

    assert_eq!(admin.column("/audit?q=secret", "entityName").await, ["Secret gone", "Secret gone", "Secret kept"]);
    assert_eq!(auditor.list(&format!("/audit?entityId={deleted}")).await.len(), 2);
    assert!(!auditor.get("/audit?limit=1000").await.text().contains("Secret"));
    assert!(auditor.list("/audit?q=secret").await.is_empty());
    let leak = "select from core.audit_contents c where c::text like '%Secret%'";
    assert_eq!(world.sql("technician", "staff").await.run(leak).await, 0);
    assert_eq!(world.sql("admin", "staff").await.run(leak).await, 3);
}

#[tokio::test]
async fn refusals_are_logged_and_a_flood_of_them_is_capped() {
    let world = World::new().await;
    let admin = world.http("admin");
    let hidden = &world.http("customer_b").column("/customer-portal/orders", "id").await[0];
    world.http("customer_a").get(&format!("/customer-portal/orders/{hidden}")).await.is(403);
    let denied = &admin.list("/audit?action=access_denied").await[0];
    assert_eq!((&denied["entityId"], &denied["memberId"]), (&json!(hidden), &json!(world.member_id("customer_a"))));

    let technician = world.http("technician");
    for _ in 0..120 {
        technician.post("/freight/orders", json!({"origin": "NYC"})).await.is(403);
    }
    let logged = admin.column("/audit?action=unauthorized_access&limit=1000", "detail").await;
    assert!(logged.len() == 100 && logged[0].contains("orders.create"));

    world.http("rival_admin").in_org("acme").get("/members").await.is(403);
    assert!(admin.list(&format!("/audit?userId={}", world.account("rival_admin").user_id)).await.is_empty());
    assert_eq!(world.http("super_admin").list("/platform/audit?action=unauthorized_access").await.len(), 1);
    world.sql("admin", "staff_write").await.denies("select core.log_refusal('forged', 'order', null, null)").await;
}
