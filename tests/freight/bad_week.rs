//! One order through a week in which everything goes wrong. After each step, each party's sight is checked both ways.

use crate::support::*;

/// Each list, its table, and the column that tells its rows apart.
const LISTS: [(&str, &str, &str); 8] = [
    ("quotes", "quotes", "status"),
    ("orders", "orders", "status"),
    ("shipments", "shipments", "status"),
    ("invoices", "invoices", "status"),
    ("invoice-entries", "invoice_entries", "kind"),
    ("loads", "loads", "status"),
    ("payments", "payments", "kind"),
    ("documents", "documents", "kind"),
];
const VIEWERS: [(&str, &str, &str); 7] = [
    ("customer_a", "customer", "customer-portal"),
    ("carrier_x", "carrier", "carrier-portal"),
    ("carrier_y", "carrier", "carrier-portal"),
    ("customer_b", "customer", "customer-portal"),
    ("rival_admin", "staff", "freight"),
    ("rival_customer", "customer", "customer-portal"),
    ("rival_carrier", "carrier", "carrier-portal"),
];

struct Week<'a> {
    world: &'a World,
    since: String,
    connections: Vec<Sql>,
}

impl Week<'_> {
    /// Asserts what the customer and the two carriers see of the week's rows, oldest first. The others see none.
    async fn expect(&self, expected: [&str; 3]) {
        for (place, ((name, _, portal), sql)) in VIEWERS.iter().zip(&self.connections).enumerate() {
            let (http, mut seen) = (self.world.http(name), Vec::new());
            for (list, table, column) in LISTS {
                let path = format!("/{portal}/{list}?createdAt[gt]={}&sort=id", self.since);
                if http.get(&path).await.status == 404 {
                    sql.denies(&format!("table freight.{table}")).await;
                    continue;
                }
                let shown = http.column(&path, column).await;
                let raw =
                    format!("select {column} from freight.{table} where created_at > '{}' order by id", self.since);
                assert_eq!(sql.column(&raw).await, shown, "{name} in {table}");
                seen.extend((!shown.is_empty()).then(|| format!("{list}:{}", shown.join(","))));
            }
            assert_eq!(seen.join(" "), *expected.get(place).unwrap_or(&""), "{name}");
        }
    }
}

#[tokio::test]
async fn a_bad_week_has_a_way_through_each_day() {
    let world = World::new().await;
    world.give_role("technician", "billing").await;
    let [admin, dispatcher, billing, customer, first, second] =
        ["admin", "dispatcher", "technician", "customer_a", "carrier_x", "carrier_y"].map(|name| world.http(name));
    let since = world.root.value("select to_json(now()) #>> '{}'").await;
    let mut week = Week { world: &world, since, connections: Vec::new() };
    for (name, audience, _) in VIEWERS {
        week.connections.push(world.sql(name, audience).await);
    }

    // A quote is priced at a tenth, and corrected while the customer has it open.
    let quote = customer.create("/customer-portal/quotes", json!({"origin": "NYC", "destination": "Reno"})).await;
    let (own, at_broker) = (format!("/customer-portal/quotes/{quote}"), format!("/freight/quotes/{quote}"));
    dispatcher.post(&format!("{at_broker}/price"), json!({"price": "200"})).await.is(200);
    week.expect(["quotes:priced", "", ""]).await;
    dispatcher.post(&format!("{at_broker}/reprice"), json!({"price": "20000"})).await.is(200);
    customer.act(&format!("{own}/accept")).await.refused(409, "price_changed");
    dispatcher.act(&format!("{at_broker}/withdraw")).await.is(200);
    customer.act(&format!("{own}/accept")).await.refused(409, "wrong_state");
    week.expect(["quotes:requested", "", ""]).await;
    dispatcher.post(&format!("{at_broker}/price"), json!({"price": "2000"})).await.is(200);
    for seen in [json!({}), json!({"price": "200"})] {
        customer.post(&format!("{own}/accept"), seen).await.refused(409, "price_changed");
    }

    // The customer and the first carrier agree by phone.
    let agreed = json!({"price": "2000", "note": "Ann, by phone"});
    billing.post(&format!("{at_broker}/accept"), agreed.clone()).await.refused(403, "missing_permission");
    let order = text(&dispatcher.post(&format!("{at_broker}/accept"), agreed).await.is(200)["orderId"]);
    week.expect(["quotes:accepted orders:booked", "", ""]).await;
    let offer_to = async |name: &str| {
        let load = dispatcher.create("/freight/loads", json!({"orderId": order})).await;
        let offer = json!({"carrierId": world.party_id(name), "rate": "1500"});
        (dispatcher.post(&format!("/freight/loads/{load}/offer"), offer).await, load)
    };
    let (_, load) = offer_to("carrier_x").await;
    dispatcher.post(&format!("/freight/loads/{load}/accept"), json!({"rate": "1500"})).await.is(200);
    week.expect(["quotes:accepted orders:dispatched shipments:dispatched", "loads:accepted", ""]).await;

    // The rate and the date change, and the pickup is reported a day late.
    dispatcher.post(&format!("/freight/loads/{load}/amend"), json!({"rate": "1600", "reason": "Tolls."})).await.is(200);
    assert_eq!(
        first.get(&format!("/carrier-portal/loads/{load}")).await.is(200)["amendment"],
        "The rate was 1500.00. Tolls."
    );
    dispatcher
        .post(&format!("/freight/orders/{order}/reschedule"), json!({"deliveryDate": "2099-01-02"}))
        .await
        .is(200);
    let yesterday = world.root.value("select to_json(date_trunc('second', now() - interval '1 day')) #>> '{}'").await;
    let moving =
        first.post(&format!("/carrier-portal/loads/{load}/pickup"), json!({"pickedUpAt": yesterday})).await.is(200);
    assert_eq!((&moving["deliveryDate"], &text(&moving["pickedUpAt"])[..10]), (&json!("2099-01-02"), &yesterday[..10]));
    week.expect(["quotes:accepted orders:in_transit shipments:in_transit", "loads:in_transit", ""]).await;

    // The truck breaks down, and its carrier gets a fee.
    second.act(&format!("/carrier-portal/loads/{load}/hand-back")).await.is(403);
    first.post(&format!("/carrier-portal/loads/{load}/hand-back"), json!({"reason": "Broke down"})).await.is(200);
    dispatcher.act(&format!("/freight/loads/{load}/hand-back")).await.refused(409, "wrong_state");
    billing.post("/freight/payments", json!({"loadId": load})).await.refused(409, "wrong_state");
    billing.create("/freight/payments", json!({"loadId": load, "kind": "fee", "amount": "250"})).await;
    let broken = "loads:cancelled payments:fee";
    week.expect(["quotes:accepted orders:in_transit shipments:cancelled", broken, ""]).await;

    // The second carrier's insurance has run out, and is renewed.
    let insure = async |until: &str| {
        let path = format!("/freight/carriers/{}", world.party_id("carrier_y"));
        admin.patch(&path, json!({"insuranceExpiresOn": until})).await.is(200);
    };
    dispatcher.put("/freight/settings", json!({"requiresInsurance": true})).await.refused(403, "missing_permission");
    admin.put("/freight/settings", json!({"requiresInsurance": true})).await.is(200);
    insure("2020-01-01").await;
    let (refused, unused) = offer_to("carrier_y").await;
    refused.refused_naming(409, "insurance_expired", "2020-01-01");
    dispatcher.act(&format!("/freight/loads/{unused}/cancel")).await.is(200);
    insure("2099-12-31").await;
    let (_, load) = offer_to("carrier_y").await;
    let path = format!("/carrier-portal/loads/{load}");
    insure("2099-01-01").await;
    second.act(&format!("{path}/accept")).await.refused(409, "insurance_expired");
    insure("2099-12-31").await;
    for step in ["accept", "pickup", "deliver"] {
        second.act(&format!("{path}/{step}")).await.is(200);
    }
    let proof =
        second.upload("/carrier-portal/documents", &format!("loadId={load}&kind=proof_of_delivery"), b"%PDF").await;
    let delivered = "quotes:accepted orders:delivered shipments:cancelled,delivered";
    week.expect([delivered, broken, "loads:delivered documents:proof_of_delivery"]).await;

    // Detention is owed after payment, and the proof of delivery stays.
    let payment = billing.create("/freight/payments", json!({"loadId": load})).await;
    billing.act(&format!("/freight/payments/{payment}/pay")).await.is(200);
    billing.post("/freight/payments", json!({"loadId": load})).await.refused(409, "already_exists");
    billing.create("/freight/payments", json!({"loadId": load, "kind": "detention", "amount": "80"})).await;
    second.delete(proof.header("location")).await.refused(409, "wrong_state");
    let paid = "loads:delivered payments:linehaul,detention documents:proof_of_delivery";
    week.expect([delivered, broken, paid]).await;

    // The customer pays in two parts, and the invoice turns out to be too high.
    let invoice = format!("/freight/invoices/{}", billing.create("/freight/invoices", json!({"orderId": order})).await);
    billing.post("/freight/invoices", json!({"orderId": order})).await.refused(409, "already_invoiced");
    billing.act(&format!("{invoice}/issue")).await.is(200);
    assert_eq!(billing.post(&format!("{invoice}/pay"), json!({"amount": "500"})).await.is(200)["balance"], "1500.00");
    billing.act(&format!("{invoice}/void")).await.refused_naming(409, "wrong_state", "paid in part");
    week.expect([&format!("{delivered} invoices:issued invoice-entries:payment"), broken, paid]).await;
    billing.act(&format!("{invoice}/pay")).await.is(200);
    dispatcher.post(&format!("{invoice}/credit"), json!({"amount": "300"})).await.refused(403, "missing_permission");
    assert_eq!(
        billing.post(&format!("{invoice}/credit"), json!({"amount": "300"})).await.is(200)["balance"],
        "-300.00"
    );
    assert_eq!(billing.act(&format!("{invoice}/refund")).await.is(200)["balance"], "0.00");
    billing.create("/freight/invoices", json!({"orderId": order, "amount": "120", "isExtra": true})).await;
    week.expect([
        &format!("{delivered} invoices:paid invoice-entries:payment,payment,credit_note,refund"),
        broken,
        paid,
    ])
    .await;

    let logged = admin.column(&format!("/audit?createdAt[gt]={}&limit=500", week.since), "action").await;
    let actions = "quote_withdraw quote_record_accepted load_record_accepted load_amend order_reschedule load_hand_back \
                   freight_setting_create invoice_entry_create payment_create";
    assert!(actions.split_whitespace().all(|action| logged.iter().any(|own| own == action)), "{logged:?}");
}
