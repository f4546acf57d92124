//! The shapes that follow another table, or no org.

use super::*;
use crate::commands::assert_fails_saying;

#[tokio::test]
async fn a_child_is_seen_by_whoever_sees_its_parent() {
    let legacy = Legacy::new("select").await;
    legacy.scaffold("desk.cases", &["--shape", "party", "--column", "title text", "--column", "carrier_id uuid"]).await;
    legacy.scaffold("desk.remarks", &["--shape", "child", "--parent", "desk.cases"]).await;
    legacy.scaffold("desk.stars", &["--shape", "child", "--parent", "desk.remarks"]).await;
    legacy.scaffold("desk.order_notes", &["--shape", "child", "--parent", "freight.orders"]).await;
    legacy.scaffold("desk.colours", &["--shape", "shared", "--column", "name text unique"]).await;
    assert_fails_saying(legacy.run(&["scaffold", "desk.lost", "--shape", "child", "--out"]).await, "needs --parent");
    assert_fails_saying(
        legacy.run(&["scaffold", "desk.lost", "--shape", "child", "--parent", "desk.no", "--out"]).await,
        "not behind the fence",
    );
    std::fs::write(
        legacy.folder.join("migrations/V006__colours.sql"),
        "insert into desk.colours (name) values ('red')",
    )
    .unwrap();
    legacy.migrate("/desk/stars").await;
    printed(legacy.check(&[]).await);

    let world = &legacy.world;
    let mut made = Vec::new();
    for name in ["customer_a", "customer_b", "rival_customer"] {
        let customer = world.http(name);
        let case = customer.create("/customer-portal/cases", json!({"title": name})).await;
        let remark = customer.create("/customer-portal/remarks", json!({"caseId": case, "name": name})).await;
        customer.create("/customer-portal/stars", json!({"remarkId": remark, "name": name})).await;
        made.push((case, remark));
    }
    let (ada, staff) = (world.http("customer_a"), world.http("admin"));
    assert_eq!(ada.column("/customer-portal/stars", "name").await, ["customer_a"]);
    assert_eq!(staff.column("/desk/remarks?sort=name", "name").await, ["customer_a", "customer_b"]);
    ada.post("/customer-portal/remarks", json!({"caseId": made[1].0, "name": "x"}))
        .await
        .refused(400, "unknown_reference");
    let sql = world.sql("customer_a", "customer_write").await;
    assert_eq!(sql.column("select name from desk.remarks").await, ["customer_a"]);
    assert_eq!(sql.run("update desk.cases set title = 'mine'").await, 1);
    for change in
        ["remarks set case_id = case_id", "cases set customer_id = customer_id", "cases set carrier_id = null"]
    {
        sql.denies(&format!("update desk.{change}")).await;
    }
    staff.patch(&format!("/desk/remarks/{}", made[0].1), json!({"caseId": made[1].0})).await.is(200);
    assert!(ada.list("/customer-portal/stars").await.is_empty());
    world.give_only("editor", &["remarks.create"]).await;
    world.http("editor").get("/desk/remarks").await.is(403);
    assert_eq!(world.sql("editor", "staff").await.run("table desk.remarks").await, 0);

    let order = &ada.column("/customer-portal/orders", "id").await[0];
    staff.create("/desk/order-notes", json!({"orderId": order, "name": "n"})).await;
    assert_eq!(ada.list("/customer-portal/order-notes").await.len(), 1);
    assert!(world.http("customer_b").list("/customer-portal/order-notes").await.is_empty());

    assert_eq!(ada.column("/desk/colours", "name").await, ["red"]);
    staff.post("/desk/colours", json!({"name": "blue"})).await.is(405);
    world.guest().get("/desk/colours").await.is(401);
    sql.denies("delete from desk.colours").await;
    legacy.assert_verified(&["cases", "remarks", "stars", "colours"]).await;

    // `verify` holds a child to its parent.
    world.root.run("alter policy through_parent on desk.stars using (true)").await;
    let said = rowfence_on(&world.database.urls, &["verify", "desk.stars"]).output().await.unwrap();
    assert!(String::from_utf8_lossy(&said.stdout).contains("reads a row whose parent is someone else's"));
}

#[tokio::test]
async fn an_existing_child_with_no_tenant_column_takes_its_parents_org() {
    let legacy = Legacy::new(
        "create table units (code text primary key); insert into units values ('kg');
         create table carts (id serial primary key, shop text not null);
         create table lines (id serial primary key, cart int not null references carts on delete cascade, unit text references units);
         insert into carts (shop) values ('acme'), ('globex'); insert into lines (cart, unit) values (1, 'kg'), (2, null)",
    )
    .await;
    assert_fails_saying(
        legacy.run(&["scaffold", "public.lines", "--shape", "child", "--out"]).await,
        "Scaffold its parent first",
    );
    let said = legacy.scaffold("public.carts", &["--tenant-column", "shop", "--match-slugs"]).await;
    assert!(said.contains("takes --shape child"), "{said}");
    legacy.migrate("/carts").await;
    legacy.scaffold("public.lines", &["--shape", "child"]).await;
    legacy.scaffold("public.units", &["--shape", "shared"]).await;
    legacy.migrate("/lines").await;
    printed(legacy.check(&[]).await);

    let admin = legacy.world.http("admin");
    assert_eq!(
        (values(&admin, "/lines", "id").await, admin.column("/units", "code").await),
        (vec![json!(1)], vec!["kg".to_owned()])
    );
    admin.post("/lines", json!({"cart": 1, "unit": "kg"})).await.is(201);
    admin.post("/lines", json!({"cart": 2})).await.refused(400, "unknown_reference");
    legacy.assert_verified(&["carts", "lines", "units"]).await;
    admin.delete("/carts/1").await.is(204);
    assert_eq!(legacy.world.root.column("select cart from lines").await, ["2"]);
}
