use crate::support::*;

const PORTAL: &str = "/customer-portal/orders";

#[tokio::test]
async fn an_order_is_the_callers_own_whatever_the_body_says() {
    let world = World::new().await;
    let (caller, own, other) = (world.http("customer_a"), world.party_id("customer_a"), world.party_id("customer_b"));
    for claimed in ["customer-b-id", &other] {
        let order = caller.post(PORTAL, json!({"customerId": claimed, "origin": "NYC"})).await.is(201);
        assert_eq!((&order["customerId"], &order["status"]), (&json!(own), &json!("draft")));
        let moved =
            caller.patch(&format!("{PORTAL}/{}", text(&order["id"])), json!({"customerId": claimed})).await.is(200);
        assert_eq!(moved["customerId"], own);
    }
    let sql = world.sql("customer_a", "customer_write").await;
    sql.denies(&format!("insert into freight.orders (origin, customer_id) values ('NYC', '{other}')")).await;
    sql.denies(&format!("update freight.orders set customer_id = '{other}'")).await;
    sql.denies("update freight.orders set status = 'delivered'").await;
    sql.denies("update freight.orders set price = 1").await;
    assert_eq!(sql.run(&format!("update freight.orders set origin = 'Taken' where customer_id = '{other}'")).await, 0);
    assert_eq!(sql.run(&format!("delete from freight.orders where customer_id = '{other}'")).await, 0);
}

#[tokio::test]
async fn staff_manage_the_customers_and_orders_of_their_own_org() {
    let world = World::new().await;
    let admin = world.http("admin");
    let customer = admin.create("/freight/customers", json!({"name": "Cedar Mills"})).await;
    let customer_path = format!("/freight/customers/{customer}");
    assert_eq!(admin.patch(&customer_path, json!({"phone": "555 0100"})).await.is(200)["phone"], "555 0100");
    let order = admin.create("/freight/orders", json!({"origin": "NYC", "customerId": customer})).await;
    let order_path = format!("/freight/orders/{order}");
    assert_eq!(admin.patch(&order_path, json!({"price": "1200.5"})).await.is(200)["price"], "1200.50");

    let rival = world.http("rival_admin");
    let order_for = async |id: &str| rival.post("/freight/orders", json!({"origin": "NYC", "customerId": id})).await;
    assert_eq!(
        order_for(&customer).await.refused(400, "unknown_reference"),
        order_for(MISSING).await.refused(400, "unknown_reference")
    );

    admin.delete(&customer_path).await.refused(409, "in_use");
    admin.delete(&order_path).await.is(204);
    admin.delete(&customer_path).await.is(204);
}

#[tokio::test]
async fn a_draft_is_placed_once_it_is_complete() {
    let world = World::new().await;
    for (caller, portal) in [(world.http("customer_a"), PORTAL), (world.http("dispatcher"), "/freight/orders")] {
        let id = caller.create(portal, json!({"origin": "NYC"})).await;
        let path = format!("{portal}/{id}");
        caller.act(&format!("{path}/place")).await.refused_naming(400, "required", "destination");
        world.http("admin").post("/freight/loads", json!({"orderId": id})).await.refused_naming(
            409,
            "wrong_state",
            "is draft",
        );
        caller.patch(&path, json!({"destination": "Boston", "customerId": world.party_id("customer_a")})).await.is(200);
        assert_eq!(caller.act(&format!("{path}/place")).await.is(200)["status"], "booked");
        caller.patch(&path, json!({"destination": null})).await.refused(400, "required");
        world.http("customer_a").delete(&format!("{PORTAL}/{id}")).await.refused_naming(
            409,
            "wrong_state",
            "is booked",
        );
        let moved = json!({"customerId": world.party_id("customer_b")});
        world.http("admin").patch(&format!("/freight/orders/{id}"), moved).await.refused(400, "unwritable_field");
    }
}
