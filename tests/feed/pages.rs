//! What each caller hears at `GET /changes`.

use super::*;

#[tokio::test]
async fn a_customer_hears_of_their_own_orders_alone() {
    let world = World::new().await;
    let mut own = Follower::start(world.http("customer_a"), "").await;
    let mut others = Vec::new();
    for name in ["customer_b", "carrier_x", "rival_admin", "rival_customer", "editor"] {
        others.push(Follower::start(world.http(name), "").await);
    }
    let (first, second) = (order(&world, "customer_a").await, order(&world, "customer_a").await);
    assert_eq!(own.next().await, [&*first, &second]);
    assert_eq!(own.next().await, NOTHING);

    let raw = world.sql("dispatcher", "staff_write").await;
    for origin in ["Albany", "Troy"] {
        raw.run(&format!("update freight.orders set origin = '{origin}' where id = '{}'", id_in(&first))).await;
    }
    world.http("admin").delete(&format!("/freight/orders/{}", id_in(&second))).await.is(204);
    assert_eq!(own.next().await, [first, second.replace("changed", "gone")]);
    for other in &mut others {
        assert_eq!(other.next().await, NOTHING);
    }
}

#[tokio::test]
async fn a_withdrawn_offer_looks_like_a_delete_and_an_invoice_comes_when_it_is_issued() {
    let world = World::new().await;
    let (staff, order) = (world.http("admin"), order(&world, "customer_a").await);
    let mut carrier = Follower::start(world.http("carrier_x"), "").await;
    let mut customer = Follower::start(world.http("customer_a"), "customer-portal/invoices").await;
    let load = staff.create("/freight/loads", json!({"orderId": id_in(&order)})).await;
    let invoice = staff.create("/freight/invoices", json!({"orderId": id_in(&order), "amount": "10.00"})).await;
    assert_eq!((carrier.next().await, customer.next().await), Default::default());

    let offer = json!({"carrierId": world.party_id("carrier_x"), "rate": "700.00"});
    staff.post(&format!("/freight/loads/{load}/offer"), offer).await.is(200);
    staff.act(&format!("/freight/invoices/{invoice}/issue")).await.is(200);
    assert_eq!(carrier.next().await, [format!("changed /carrier-portal/loads/{load}")]);
    assert_eq!(customer.next().await, [format!("changed /customer-portal/invoices/{invoice}")]);

    staff.act(&format!("/freight/loads/{load}/withdraw")).await.is(200);
    let gone = json!([{"resource": "/carrier-portal/loads", "id": load, "kind": "gone"}]);
    assert_eq!(carrier.page().await["changes"], gone);
    staff.act(&format!("/freight/loads/{load}/cancel")).await.is(200);
    assert_eq!(carrier.next().await, NOTHING);
}

#[tokio::test]
async fn a_lost_grant_takes_a_loan_and_its_parts_but_names_nothing_added_later() {
    let world = World::new().await;
    let (first, second) = (world.http("officer_a"), world.http("officer_b"));
    let loan = first.create("/lending/loans", json!({"loanNumber": "F1"})).await;
    let before = first.create("/lending/borrowers", json!({"loanId": loan, "name": "Before"})).await;
    let mut follower = Follower::start(first, "/lending/loans,/lending/borrowers").await;
    let grant = async |name: &str, report: &str| {
        let (org, member) = (world.org_id(name), world.member_id(name));
        let columns = "lending.loan_grants (org_id, member_id, loan_id, vendor_number, report_name)";
        world.root.run(&format!("insert into {columns} values ('{org}', '{member}', '{loan}', 'F1', {report})")).await;
    };
    let revoke = format!(
        "delete from lending.loan_grants where loan_id = '{loan}' and member_id = '{}'",
        world.member_id("officer_a")
    );

    // Neither a colleague's grant, nor the first of two reasons going, changes what the officer sees.
    grant("officer_b", "null").await;
    grant("officer_a", "'active-pipeline'").await;
    assert_eq!(world.root.run(&format!("{revoke} and report_name is null")).await, 1);
    assert_eq!(follower.next().await, NOTHING);

    assert_eq!(world.root.run(&revoke).await, 1);
    let after = second.create("/lending/borrowers", json!({"loanId": loan, "name": "After"})).await;
    let expected = [format!("gone /lending/borrowers/{before}"), format!("gone /lending/loans/{loan}")];
    assert_eq!(follower.next().await, expected);
    second.patch(&format!("/lending/loans/{loan}"), json!({"amount": "5.00"})).await.is(200);
    assert_eq!(follower.next().await, NOTHING);

    // The officer could have read the lists between these two.
    grant("officer_a", "null").await;
    world.root.run(&revoke).await;
    assert_eq!(follower.next().await, [&*expected[0], &format!("gone /lending/borrowers/{after}"), &expected[1]]);

    grant("officer_a", "null").await;
    assert_eq!(follower.next().await.len(), 3);
    world.give_only("officer_b", &["loans.view", "loans.delete"]).await;
    second.delete(&format!("/lending/loans/{loan}")).await.is(204);
    let heard = follower.next().await;
    assert!(heard.len() == 3 && heard.iter().all(|line| line.starts_with("gone")), "{heard:?}");
}

#[tokio::test]
async fn a_transaction_that_commits_late_is_heard_and_delays_no_other() {
    let world = World::new().await;
    let mut follower = Follower::start(world.http("customer_a"), ORDERS).await;
    let (slow, undone) =
        (world.sql("customer_a", "customer_write").await, world.sql("customer_a", "customer_write").await);
    let insert = "begin; insert into freight.orders (origin) values ('Slow') returning id";
    let late = slow.value(insert).await;
    undone.value(insert).await;
    let quick = order(&world, "customer_a").await;
    assert_eq!(follower.next().await, [quick]);
    let mut newcomer = Follower::start(world.http("customer_a"), ORDERS).await;
    slow.run("commit").await;
    undone.run("rollback").await;
    for follower in [&mut follower, &mut newcomer] {
        assert_eq!(follower.next().await, [format!("changed {ORDERS}/{late}")]);
    }
}

#[tokio::test]
async fn a_version_that_was_never_committed_is_never_heard_of() {
    let world = World::new().await;
    let mut follower = Follower::start(world.http("customer_b"), "").await;
    let mut owner = Follower::start(world.http("customer_a"), "").await;
    let line = order(&world, "customer_a").await;
    let hand_to = |name| {
        format!("update freight.orders set customer_id = '{}' where id = '{}'", world.party_id(name), id_in(&line))
    };
    world.root.run(&format!("begin; {}; {}; commit", hand_to("customer_b"), hand_to("customer_a"))).await;
    assert_eq!((follower.next().await, owner.next().await), (vec![], vec![line]));
}

#[tokio::test]
async fn a_change_of_rights_resets_only_the_one_whose_rights_they_are() {
    let world = World::new().await;
    world.give_only("dispatcher", &["notes.view"]).await;
    let mut follower = Follower::start(world.http("dispatcher"), "/freight/orders,/freight/notes").await;
    let mut colleague = Follower::start(world.http("admin"), "/freight/orders").await;
    let line = order(&world, "customer_a").await;
    world.http("admin").delete(&format!("/freight/orders/{}", id_in(&line))).await.is(204);
    // An order that went before the permission came must not be named, even if the permission goes again.
    world.give_only("dispatcher", &["notes.view", "orders.view"]).await;
    let start = follower.cursor.clone();
    assert_eq!(follower.next().await, ["reset /freight/notes", "reset /freight/orders"]);
    assert_eq!(follower.next().await, NOTHING);
    world.give_only("dispatcher", &["notes.view"]).await;
    follower.cursor = start;
    assert_eq!(follower.next().await, ["reset /freight/notes", "reset /freight/orders"]);
    assert_eq!(colleague.next().await, [format!("gone /freight/orders/{}", id_in(&line))]);
}

#[tokio::test]
async fn bad_requests_are_refused_by_name() {
    let world = World::new().await;
    let http = world.http("customer_a");
    for resources in ["/freight/orders", "/audit", "/sessions", "", "/nothing%00", "/webhook-deliveries"] {
        http.get(&format!("/changes?resources={resources}")).await.refused_naming(400, "unknown_resource", ORDERS);
    }
    http.get("/changes?resource=x").await.refused_naming(400, "unknown_parameter", "resources");
    world.guest().get("/changes").await.is(401);
    world.bearer("rf_session_unknown").get("/changes").await.refused(401, "invalid_token");
    world.http("loner").get("/changes").await.refused(403, "not_a_member");
    http.in_org("globex").get("/changes").await.refused(403, "not_a_member");
}

#[tokio::test]
async fn a_super_admin_hears_of_members_and_of_no_business_record() {
    let world = World::new().await;
    let mut follower = Follower::start(world.http("super_admin").in_org("acme"), "").await;
    order(&world, "customer_a").await;
    let path = format!("/members/{}", world.member_id("technician"));
    world.http("admin").patch(&path, json!({"attributes": {"desk": 4}})).await.is(200);
    assert_eq!(follower.next().await, [format!("changed {path}")]);
}

#[tokio::test]
async fn too_many_changes_reset_the_list_of_those_who_see_them() {
    let world = World::new().await;
    let mut own = Follower::start(world.http("customer_a"), "").await;
    let mut other = Follower::start(world.http("customer_b"), "").await;
    let raw = world.sql("customer_a", "customer_write").await;
    let insert =
        |rows: u32| format!("insert into freight.orders (origin) select 'Bulk' from generate_series(1, {rows})");
    let start = own.cursor.clone();
    raw.run(&insert(10_000)).await;
    assert_eq!(own.next().await.len(), 10_000);
    raw.run(&insert(1)).await;
    own.cursor = start;
    assert_eq!((own.next().await, other.next().await), (vec![format!("reset {ORDERS}")], vec![]));
}
