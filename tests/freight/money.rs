use super::Job;
use crate::support::*;

#[tokio::test]
async fn a_quote_becomes_one_order_and_never_after_it_expires() {
    let world = World::new().await;
    let (staff, customer) = (world.http("dispatcher"), world.http("customer_a"));
    let asked = json!({"origin": "NYC", "destination": "Boston", "customerId": world.party_id("customer_a")});
    let id = staff.create("/freight/quotes", asked.clone()).await;
    let (price, accept) = (format!("/freight/quotes/{id}/price"), format!("/customer-portal/quotes/{id}/accept"));
    customer.act(&accept).await.refused_naming(409, "wrong_state", "is requested");
    for bad in ["-1", "1.005", "1e30"] {
        staff.post(&price, json!({"price": bad})).await.refused_naming(400, "invalid_value", "price");
    }
    staff.post(&price, json!({"price": "100", "expiresAt": "2020-01-01T00:00:00Z"})).await.is(200);
    customer.act(&accept).await.refused_naming(409, "wrong_state", "is expired");
    staff.post(&price, json!({"price": "120"})).await.is(200);
    staff.post(&price, json!({"price": "999"})).await.refused_naming(409, "wrong_state", "is priced");

    let (first, second) = tokio::join!(customer.act(&accept), customer.act(&accept));
    assert_eq!((first.status.min(second.status), first.status.max(second.status)), (200, 409));
    let [order] = &customer.list("/customer-portal/orders?origin=NYC").await[..] else {
        panic!("one order was expected")
    };
    assert_eq!((&order["status"], &order["price"]), (&json!("booked"), &json!("120.00")));
    let farther = customer
        .patch(&format!("/customer-portal/orders/{}", text(&order["id"])), json!({"destination": "Lima"}))
        .await;
    assert_eq!(farther.is(200)["price"], Value::Null);

    let declined = customer.create("/customer-portal/quotes", asked).await;
    assert_eq!(
        customer.act(&format!("/customer-portal/quotes/{declined}/decline")).await.is(200)["status"],
        "declined"
    );
}

#[tokio::test]
async fn an_invoice_is_hidden_until_issued_and_fixed_after() {
    let world = World::new().await;
    let (job, staff, customer) = (Job::accepted(&world).await, world.http("admin"), world.http("customer_a"));
    staff.post("/freight/invoices", json!({"orderId": job.order})).await.refused_naming(
        400,
        "invalid_value",
        "no price",
    );
    let draft = async || staff.create("/freight/invoices", json!({"orderId": job.order, "amount": "5"})).await;
    staff.delete(&format!("/freight/invoices/{}", draft().await)).await.is(204);

    for (action, status) in [("pay", "paid"), ("void", "void")] {
        let id = draft().await;
        let (path, theirs) = (format!("/freight/invoices/{id}"), format!("/customer-portal/invoices/{id}"));
        staff.patch(&path, json!({"amount": "6"})).await.is(200);
        customer.get(&theirs).await.refused(403, "access_denied");
        staff.act(&format!("{path}/{action}")).await.refused_naming(409, "wrong_state", "is draft");
        assert!(staff.act(&format!("{path}/issue")).await.is(200)["dueDate"].is_string());
        staff.patch(&path, json!({"amount": "7"})).await.refused_naming(409, "wrong_state", "is issued");
        staff.delete(&path).await.refused(409, "wrong_state");
        staff.act(&format!("{path}/{action}")).await.is(200);
        assert_eq!(customer.get(&theirs).await.is(200)["status"], status);
    }
}

#[tokio::test]
async fn a_load_is_paid_once() {
    let world = World::new().await;
    let (job, staff) = (Job::accepted(&world).await, world.http("admin"));
    for action in ["/pickup", "/deliver"] {
        staff.act(&job.for_staff(action)).await.is(200);
    }
    let schedule = async || staff.post("/freight/payments", json!({"loadId": job.load})).await;
    staff.delete(schedule().await.header("location")).await.is(204);
    let path = schedule().await.header("location").to_owned();
    schedule().await.refused(409, "already_exists");
    staff.patch(&path, json!({"amount": "750"})).await.is(200);
    staff.act(&format!("{path}/pay")).await.is(200);
    staff.act(&format!("{path}/pay")).await.refused_naming(409, "wrong_state", "is paid");
    staff.delete(&path).await.refused(409, "wrong_state");

    let note = format!(
        "/freight/notes/{}",
        staff.create("/freight/notes", json!({"orderId": job.order, "body": "Late"})).await
    );
    staff.patch(&note, json!({"body": "On time"})).await.is(200);
    staff.delete(&note).await.is(204);
}

#[tokio::test]
async fn no_party_writes_an_amount_and_no_audience_a_status() {
    let world = World::new().await;
    let writable = "select format('%s %s.%s', write_role, attrelid::regclass, attname)
                    from fence.audiences, pg_attribute join pg_class c on c.oid = attrelid
                    where relnamespace = 'freight'::regnamespace and relkind = 'r'
                      and (attname = 'status' or atttypid = 'numeric'::regtype and kind = ':kind')
                      and has_column_privilege(write_role, attrelid, attnum, 'insert, update')";
    assert_eq!(world.root.column(&writable.replace(":kind", "party")).await, [""; 0]);
    assert!(world.root.run(&writable.replace(":kind", "staff")).await > 0);

    let job = Job::offered(&world).await;
    world.http("carrier_x").patch(&job.for_carrier(""), json!({"rate": "9000"})).await.refused(400, "unwritable_field");
    world.sql("carrier_x", "carrier_write").await.denies("update freight.loads set rate = 9000").await;
    world.sql("customer_a", "customer_write").await.denies("update freight.invoices set amount = 0").await;
    // Under the other party's role, the grant is there and the fence is not passed.
    assert_eq!(world.sql("customer_a", "carrier").await.run("select rate from freight.loads").await, 0);
    assert_eq!(world.sql("carrier_x", "customer").await.run("select price from freight.orders").await, 0);
}
