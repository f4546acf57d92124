use super::Job;
use crate::support::*;

#[tokio::test]
async fn a_step_in_the_wrong_state_names_the_state() {
    let world = World::new().await;
    let (job, staff, carrier) = (Job::offered(&world).await, world.http("dispatcher"), world.http("carrier_x"));
    let driver = json!({"driverId": carrier.column("/carrier-portal/drivers", "id").await[0]});
    carrier.act(&job.for_carrier("/pickup")).await.refused_naming(409, "wrong_state", "is offered");
    carrier.patch(&job.for_carrier(""), driver.clone()).await.refused_naming(409, "wrong_state", "is offered");
    job.offer_to(&world, "carrier_x").await.refused_naming(409, "wrong_state", "offered");

    carrier.act(&job.for_carrier("/accept")).await.is(200);
    carrier.patch(&job.for_carrier(""), driver).await.is(200);
    for reply in [
        carrier.act(&job.for_carrier("/accept")).await,
        carrier.act(&job.for_carrier("/decline")).await,
        carrier.act(&job.for_carrier("/deliver")).await,
        staff.act(&job.for_staff("/withdraw")).await,
        job.offer_to(&world, "carrier_y").await,
        world.http("admin").post("/freight/payments", json!({"loadId": job.load})).await,
    ] {
        reply.refused_naming(409, "wrong_state", "is accepted");
    }
    let customer = world.http("customer_a");
    customer.patch(&job.for_customer(""), json!({"origin": "LA"})).await.refused_naming(
        409,
        "wrong_state",
        "is dispatched",
    );
    customer.act(&job.for_customer("/cancel")).await.refused_naming(409, "wrong_state", "is dispatched");
    world
        .sql("customer_a", "customer_write")
        .await
        .refuses("update freight.orders set origin = 'LA'", "wrong_state")
        .await;
    staff.patch(&format!("/freight/orders/{}", job.order), json!({"price": "900"})).await.is(200);

    staff.patch(&job.for_staff(""), json!({"instructions": "Dock 4"})).await.is(200);
    staff.act(&job.for_staff("/pickup")).await.is(200);
    staff.act(&job.for_staff("/cancel")).await.refused_naming(409, "wrong_state", "is in_transit");
    staff.act(&job.for_staff("/deliver")).await.is(200);
}

#[tokio::test]
async fn an_offer_leaves_sight_when_it_is_withdrawn_or_its_order_changes() {
    let world = World::new().await;
    let (job, customer, carrier) = (Job::offered(&world).await, world.http("customer_a"), world.http("carrier_x"));
    let status = async || carrier.get(&job.for_carrier("")).await.status;
    world.http("dispatcher").act(&job.for_staff("/withdraw")).await.is(200);
    assert_eq!(status().await, 403);

    job.offer_to(&world, "carrier_x").await.is(200);
    customer.patch(&job.for_customer(""), json!({"reference": "PO 1"})).await.is(200);
    assert_eq!(status().await, 200);
    customer.patch(&job.for_customer(""), json!({"destination": "Anchorage"})).await.is(200);
    assert_eq!(status().await, 403);

    assert_eq!(job.offer_to(&world, "carrier_x").await.is(200)["destination"], "Anchorage");
    customer.act(&job.for_customer("/cancel")).await.is(200);
    assert_eq!(status().await, 403);
    world.http("dispatcher").post("/freight/loads", json!({"orderId": job.order})).await.refused_naming(
        409,
        "wrong_state",
        "cancelled",
    );
}

#[tokio::test]
async fn cancelling_an_accepted_load_frees_its_order() {
    let world = World::new().await;
    let (job, customer) = (Job::accepted(&world).await, world.http("customer_a"));
    world.http("dispatcher").act(&job.for_staff("/cancel")).await.is(200);
    assert_eq!(world.http("carrier_x").get(&job.for_carrier("")).await.is(200)["status"], "cancelled");
    assert_eq!(
        customer.column(&format!("/customer-portal/shipments?orderId={}", job.order), "status").await,
        ["cancelled"]
    );
    assert_eq!(customer.get(&job.for_customer("")).await.is(200)["status"], "booked");
    world.http("dispatcher").act(&format!("/freight/orders/{}/cancel", job.order)).await.is(200);
}

#[tokio::test]
async fn when_an_accept_races_exactly_one_side_wins() {
    let world = World::new().await;
    let new_offer = format!("offer_load(':load', '{}', 1)", world.party_id("carrier_y"));
    let carrier = world.sql("carrier_x", "carrier_write").await;
    for (name, role, call) in [
        ("dispatcher", "staff_write", "withdraw_offer(':load')"),
        ("dispatcher", "staff_write", &new_offer),
        ("customer_a", "customer_write", "cancel_order(':order')"),
    ] {
        let other = world.sql(name, role).await;
        for accept_is_first in [true, false] {
            let job = Job::offered(&world).await;
            let accept = (&carrier, format!("select freight.accept_load('{}')", job.load));
            let rival =
                (&other, format!("select freight.{}", call.replace(":load", &job.load).replace(":order", &job.order)));
            let (first, second, code) =
                if accept_is_first { (accept, rival, "wrong_state") } else { (rival, accept, "not_found") };
            first.0.run(&format!("begin; {}", first.1)).await;
            tokio::join!(second.0.refuses(&second.1, code), async {
                world.until_a_lock_is_awaited().await;
                first.0.run("commit").await
            });
            assert_eq!(
                world.http("admin").get(&job.for_staff("")).await.is(200)["status"] == "accepted",
                accept_is_first
            );
        }
    }
}
