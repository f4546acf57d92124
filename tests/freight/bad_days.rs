//! The edges of each way through, and each one's gates in raw SQL.

use super::*;

#[tokio::test]
async fn each_action_needs_its_audience_its_permission_and_its_record() {
    let world = World::new().await;
    let (admin, job, offered) = (world.http("admin"), Job::accepted(&world).await, Job::offered(&world).await);
    let new = json!({"origin": "A", "destination": "B", "customerId": world.party_id("customer_a")});
    let (quote, other) =
        (admin.create("/freight/quotes", new.clone()).await, admin.create("/freight/quotes", new).await);
    let invoice = admin.create("/freight/invoices", json!({"orderId": job.order, "amount": "90"})).await;
    admin.act(&format!("/freight/invoices/{invoice}/issue")).await.is(200);
    for quote in [&quote, &other] {
        admin.post(&format!("/freight/quotes/{quote}/price"), json!({"price": "5"})).await.is(200);
    }
    world
        .give_only("technician", &["quotes.view", "loads.view", "orders.view", "invoices.view", "orders.update"])
        .await;
    for call in [
        format!("record_quote_accepted('{quote}')"),
        format!("withdraw_quote('{other}')"),
        format!("record_quote_declined('{other}')"),
        format!("record_load_declined('{}')", offered.load),
        format!("amend_load('{}', rate => 1)", job.load),
        format!("reschedule_order('{}', delivery_date => '2099-01-01')", job.order),
        format!("record_hand_back('{}')", job.load),
        format!("settle_invoice('{invoice}', 40)"),
        format!("credit_invoice('{invoice}', 10)"),
        format!("refund_invoice('{invoice}', 40)"),
    ] {
        let call = format!("select freight.{call}");
        world.sql("customer_a", "customer_write").await.denies(&call).await;
        world.sql("technician", "staff_write").await.refuses(&call, "missing_permission").await;
        world.sql("rival_admin", "staff_write").await.refuses(&call, "not_found").await;
        assert!(world.sql("carrier_x", "staff_write").await.0.batch_execute(&call).await.is_err(), "{call}");
        world.sql("admin", "staff_write").await.run(&call).await;
    }
    let sql = world.sql("admin", "staff_write").await;
    sql.run("select freight.change_settings(true)").await;
    assert_eq!(
        (
            sql.run("table freight.settings").await,
            world.sql("rival_admin", "staff").await.run("table freight.settings").await
        ),
        (1, 0)
    );
    world
        .sql("technician", "staff_write")
        .await
        .refuses("select freight.change_settings(false)", "missing_permission")
        .await;
    for write in [
        "update freight.settings set requires_insurance = false",
        "delete from freight.invoice_entries",
        "update freight.invoices set amount_paid = 0",
    ] {
        sql.denies(write).await;
    }
    let handed = Job::accepted(&world).await;
    let hand_back = format!("select freight.hand_back_load('{}')", handed.load);
    world.sql("carrier_y", "carrier_write").await.refuses(&hand_back, "not_found").await;
    world.sql("carrier_x", "carrier_write").await.run(&hand_back).await;
}

#[tokio::test]
async fn if_match_also_says_which_price_was_seen() {
    let world = World::new().await;
    let customer = world.http("customer_a");
    let quote = customer.create("/customer-portal/quotes", json!({"origin": "A", "destination": "B"})).await;
    let (path, mut tags) = (format!("/customer-portal/quotes/{quote}"), Vec::new());
    let staff = world.http("dispatcher");
    staff.post(&format!("/freight/quotes/{quote}/reprice"), json!({"price": "1"})).await.refused(409, "wrong_state");
    for (action, price) in [("price", "200"), ("reprice", "2000")] {
        staff.post(&format!("/freight/quotes/{quote}/{action}"), json!({"price": price})).await.is(200);
        tags.push(customer.get(&path).await.header("etag").to_owned());
    }
    let accept = async |tag: &str| customer.header("if-match", tag).act(&format!("{path}/accept")).await;
    accept(&tags[0]).await.refused(412, "stale_version");
    accept("*").await.refused(409, "price_changed");
    assert_eq!(accept(&tags[1]).await.is(200)["price"], "2000.00");
}

#[tokio::test]
async fn an_order_is_delivered_once_each_handed_back_load_has_been_replaced() {
    let world = World::new().await;
    let (staff, carrier) = (world.http("dispatcher"), world.http("carrier_x"));
    let another = async |job: &Job, steps: &[&str]| {
        let next =
            Job { order: job.order.clone(), load: staff.create("/freight/loads", json!({"orderId": job.order})).await };
        next.offer_to(&world, "carrier_x").await.is(200);
        for step in steps {
            carrier.act(&next.for_carrier(step)).await.is(200);
        }
        next
    };
    let status = async |job: &Job| text(&world.http("customer_a").get(&job.for_customer("")).await.is(200)["status"]);
    let whole_way = ["/accept", "/pickup", "/deliver"];

    // The replacement delivered before anyone recorded the breakdown.
    let stuck = Job::accepted(&world).await;
    carrier.act(&stuck.for_carrier("/pickup")).await.is(200);
    another(&stuck, &whole_way).await;
    staff.act(&stuck.for_staff("/hand-back")).await.is(200);
    assert_eq!(status(&stuck).await, "delivered");

    // One of two trucks falls through.
    let pair = Job::accepted(&world).await;
    another(&pair, &whole_way).await;
    staff.act(&pair.for_staff("/hand-back")).await.is(200);
    assert_eq!(status(&pair).await, "in_transit");
    staff.act(&format!("/freight/orders/{}/cancel", pair.order)).await.refused(409, "wrong_state");
    another(&pair, &whole_way).await;
    assert_eq!(status(&pair).await, "delivered");

    // The replacement was booked first, which looks like a second truck.
    let early = Job::accepted(&world).await;
    another(&early, &whole_way).await;
    staff.act(&early.for_staff("/mark-replaced")).await.refused(409, "wrong_state");
    staff.act(&early.for_staff("/hand-back")).await.is(200);
    world.http("editor").act(&early.for_staff("/mark-replaced")).await.refused(403, "missing_permission");
    staff.act(&early.for_staff("/mark-replaced")).await.is(200);
    assert_eq!(status(&early).await, "delivered");

    // Two trucks fall through, so one new load is not enough.
    let both = Job::accepted(&world).await;
    let second = another(&both, &["/accept"]).await;
    for job in [&both, &second] {
        carrier.act(&job.for_carrier("/hand-back")).await.is(200);
    }
    for expected in ["in_transit", "delivered"] {
        another(&both, &whole_way).await;
        assert_eq!(status(&both).await, expected);
    }

    for (is_picked_up, after) in [(false, "booked"), (true, "in_transit")] {
        let lost = Job::accepted(&world).await;
        if is_picked_up {
            carrier.act(&lost.for_carrier("/pickup")).await.is(200);
        }
        carrier.act(&lost.for_carrier("/hand-back")).await.is(200);
        assert_eq!(status(&lost).await, after);
        if is_picked_up {
            world.http("customer_a").act(&lost.for_customer("/cancel")).await.refused(409, "wrong_state");
        }
        staff.act(&format!("/freight/orders/{}/cancel", lost.order)).await.is(200);
    }
}

#[tokio::test]
async fn reported_times_and_new_terms_must_make_sense() {
    let world = World::new().await;
    let (job, carrier, staff) = (Job::accepted(&world).await, world.http("carrier_x"), world.http("dispatcher"));
    for (body, code) in [
        (json!({}), "required"),
        (json!({"rate": "-1"}), "invalid_value"),
        (json!({"pickupDate": "2099-02-01", "deliveryDate": "2099-01-01"}), "invalid_value"),
    ] {
        staff.post(&job.for_staff("/amend"), body).await.refused(400, code);
    }
    for time in ["2099-01-01T00:00:00Z", "2001-01-01T00:00:00Z"] {
        carrier.post(&job.for_carrier("/pickup"), json!({"pickedUpAt": time})).await.refused_naming(
            400,
            "invalid_value",
            "pickedUpAt",
        );
    }
    let earlier = carrier.get(&job.for_carrier("")).await.is(200)["createdAt"].clone();
    carrier.act(&job.for_carrier("/pickup")).await.is(200);
    carrier.post(&job.for_carrier("/deliver"), json!({"deliveredAt": earlier})).await.refused(400, "invalid_value");
    carrier.act(&job.for_carrier("/deliver")).await.is(200);
    staff.post(&job.for_staff("/amend"), json!({"rate": "1"})).await.refused(409, "wrong_state");
}

#[tokio::test]
async fn an_invoiced_order_is_rerouted_or_cancelled_only_once_that_is_undone() {
    let world = World::new().await;
    let (admin, customer) = (world.http("admin"), world.http("customer_a"));
    let new = json!({"origin": "A", "destination": "B", "customerId": world.party_id("customer_a"), "price": "100"});
    let order = admin.create("/freight/orders", new).await;
    let (path, own) = (format!("/freight/orders/{order}"), format!("/customer-portal/orders/{order}"));
    for (change, price) in [
        (json!({"destination": "C", "price": "100"}), json!("100.00")),
        (json!({"reference": "R"}), json!("100.00")),
        (json!({"destination": "D"}), Value::Null),
        (json!({"price": "100"}), json!("100.00")),
    ] {
        assert_eq!(admin.patch(&path, change).await.is(200)["price"], price);
    }

    let part = async |amount: &str| admin.post("/freight/invoices", json!({"orderId": order, "amount": amount})).await;
    let (deposit, rest) =
        (part("30").await.header("location").to_owned(), part("70").await.header("location").to_owned());
    part("0.01").await.refused(409, "already_invoiced");
    admin.patch(&rest, json!({"amount": "71"})).await.refused(409, "already_invoiced");
    admin.delete(&rest).await.is(204);
    admin.patch(&path, json!({"destination": "E"})).await.refused(409, "already_invoiced");

    // The customer cannot see the draft, so it must not stop them.
    customer.patch(&own, json!({"destination": "E"})).await.is(200);
    admin.act(&format!("{deposit}/issue")).await.refused(409, "needs_review");
    admin.patch(&deposit, json!({"amount": "40"})).await.is(200);
    admin.act(&format!("{deposit}/issue")).await.is(200);
    admin.act(&format!("{deposit}/pay")).await.is(200);
    let paper = customer.upload("/customer-portal/documents", &format!("orderId={order}"), b"%PDF").await;
    customer.delete(paper.header("location")).await.refused(409, "wrong_state");
    customer.act(&format!("{own}/cancel")).await.refused(409, "already_invoiced");
    let reroute = format!("update freight.orders set origin = 'Z' where id = '{order}'");
    world.sql("customer_a", "customer_write").await.refuses(&reroute, "already_invoiced").await;

    admin.post(&format!("{deposit}/credit"), json!({"amount": "41"})).await.refused_naming(
        409,
        "amount_too_large",
        "40.00",
    );
    admin.post(&format!("{deposit}/credit"), json!({"amount": "40"})).await.is(200);
    assert_eq!(admin.act(&format!("{deposit}/refund")).await.is(200)["status"], "void");
    customer.act(&format!("{own}/cancel")).await.is(200);
    customer.delete(paper.header("location")).await.is(204);
    part("5").await.refused(409, "wrong_state");
    let fee = admin.create("/freight/invoices", json!({"orderId": order, "amount": "5", "isExtra": true})).await;
    admin.act(&format!("/freight/invoices/{fee}/issue")).await.is(200);
}

#[tokio::test]
async fn a_refund_undoes_a_payment_that_was_recorded_by_mistake() {
    let world = World::new().await;
    let (admin, job) = (world.http("admin"), Job::accepted(&world).await);
    let invoice = admin.create("/freight/invoices", json!({"orderId": job.order, "amount": "100"})).await;
    let act =
        async |action: &str, body: Value| admin.post(&format!("/freight/invoices/{invoice}/{action}"), body).await;
    let sql = world.sql("customer_a", "customer").await;
    let owed =
        async || sql.value("select sum(outstanding)::int from freight.receivables").await.parse::<i32>().unwrap();
    act("issue", json!({})).await.is(200);
    let before = owed().await;
    act("refund", json!({"amount": "1"})).await.refused(409, "wrong_state");
    act("pay", json!({"amount": "100.01"})).await.refused(409, "amount_too_large");
    act("pay", json!({"amount": "0"})).await.refused(400, "invalid_value");
    assert_eq!(act("pay", json!({"amount": "100"})).await.is(200)["status"], "paid");
    act("refund", json!({})).await.refused(400, "required");
    let reopened = act("refund", json!({"amount": "60"})).await.is(200);
    assert_eq!((&reopened["status"], &reopened["paidAt"], owed().await), (&json!("issued"), &Value::Null, before - 40));
}

#[tokio::test]
async fn a_lower_price_holds_back_the_drafts_that_now_pass_it() {
    let world = World::new().await;
    let admin = world.http("admin");
    for (amounts, code) in [(&["2000"][..], "needs_review"), (&["1000", "1000"], "already_invoiced")] {
        let order = Job::accepted(&world).await.order;
        admin.patch(&format!("/freight/orders/{order}"), json!({"price": "2000"})).await.is(200);
        let mut drafts = Vec::new();
        for amount in amounts {
            drafts.push(admin.create("/freight/invoices", json!({"orderId": order, "amount": amount})).await);
        }
        admin.patch(&format!("/freight/orders/{order}"), json!({"price": "1000"})).await.is(200);
        let first = format!("/freight/invoices/{}", drafts[0]);
        admin.act(&format!("{first}/issue")).await.refused(409, code);
        for other in &drafts[1..] {
            admin.delete(&format!("/freight/invoices/{other}")).await.is(204);
        }
        admin.patch(&first, json!({"amount": "900"})).await.is(200);
        admin.act(&format!("{first}/issue")).await.is(200);
    }
}

#[tokio::test]
async fn a_carrier_can_name_the_rate_that_it_accepts_and_sees_each_amendment() {
    let world = World::new().await;
    let (staff, carrier) = (world.http("dispatcher"), world.http("carrier_x"));
    let path =
        format!("/carrier-portal/loads/{}", carrier.column("/carrier-portal/loads?status=offered", "id").await[0]);
    carrier.post(&format!("{path}/accept"), json!({"rate": "16450"})).await.refused(409, "price_changed");
    carrier.post(&format!("{path}/accept"), json!({"rate": "1645"})).await.is(200);
    for change in [json!({"rate": "1700"}), json!({"deliveryDate": "2099-06-01", "reason": "Snow."})] {
        staff.post(&format!("{}/amend", path.replace("carrier-portal", "freight")), change).await.is(200);
    }
    assert_eq!(carrier.get(&path).await.is(200)["amendment"], "Snow. Before that: The rate was 1645.00.");
}

#[tokio::test]
async fn changing_the_org_in_mid_statement_gets_past_no_guard() {
    let world = World::new().await;
    let (admin, customer) = (world.http("admin"), world.http("customer_a"));
    let new = json!({"origin": "A", "destination": "B", "customerId": world.party_id("customer_a"), "price": "100"});
    let order = admin.create("/freight/orders", new).await;
    let invoice = admin.create("/freight/invoices", json!({"orderId": order})).await;
    admin.act(&format!("/freight/invoices/{invoice}/issue")).await.is(200);
    customer.post("/orgs", json!({"name": "Mine", "slug": "mine"})).await.is(201);

    let sql = world.sql("customer_a", "customer_write").await;
    sql.run("set fence.org = 'acme'").await;
    let reroute = format!("update freight.orders set origin = 'Z' where id = '{order}'");
    sql.refuses(&reroute, "already_invoiced").await;
    sql.refuses(&format!("{reroute} returning set_config('fence.org', 'mine', true)"), "identity_changed").await;
}

#[tokio::test]
async fn only_the_orgs_own_staff_reprice_or_mark_a_load_replaced_in_raw_sql() {
    let world = World::new().await;
    let (staff, job) = (world.http("dispatcher"), Job::accepted(&world).await);
    staff.act(&job.for_staff("/hand-back")).await.is(200);
    let quote = &world.http("customer_a").column("/customer-portal/quotes?status=priced", "id").await[0];
    for call in [
        format!("select freight.reprice_quote('{quote}', 7)"),
        format!("select freight.mark_load_replaced('{}')", job.load),
    ] {
        for (name, own_role) in [("customer_a", "customer_write"), ("carrier_x", "carrier_write")] {
            world.sql(name, own_role).await.denies(&call).await;
            world.sql(name, "staff_write").await.refuses(&call, "wrong_audience").await;
        }
        world.sql("editor", "staff_write").await.refuses(&call, "missing_permission").await;
        world.sql("rival_admin", "staff_write").await.refuses(&call, "not_found").await;
        world.sql("dispatcher", "staff_write").await.run(&call).await;
    }
    assert_eq!(staff.get(&format!("/freight/quotes/{quote}")).await.is(200)["price"], "7.00");
    assert_eq!(staff.get(&job.for_staff("")).await.is(200)["isMarkedReplaced"], true);
}
