//! One order from quote to payment. After each step, everyone's sight is checked both ways.

use std::collections::BTreeSet;

use crate::support::*;

const PRICE: &str = "9876.54";
const RATE: &str = "8123.45";
const MARGIN: &str = "1753.09";
const NOTE: &str = "Slow payer";

const TABLES: [&str; 10] =
    ["quotes", "orders", "loads", "shipments", "invoices", "payments", "drivers", "equipment", "documents", "notes"];

/// Each viewer, with their audience, their portal, and what they must never learn.
const VIEWERS: [(&str, &str, &str, &[&str]); 8] = [
    ("admin", "staff", "freight", &[]),
    ("customer_a", "customer", "customer-portal", &[RATE, MARGIN, NOTE]),
    ("carrier_x", "carrier", "carrier-portal", &[PRICE, MARGIN, NOTE]),
    ("carrier_y", "carrier", "carrier-portal", &[PRICE, RATE, MARGIN, NOTE]),
    ("customer_b", "customer", "customer-portal", &[PRICE, RATE, MARGIN, NOTE]),
    ("rival_admin", "staff", "freight", &[PRICE, RATE, MARGIN, NOTE]),
    ("rival_customer", "customer", "customer-portal", &[PRICE, RATE, MARGIN, NOTE]),
    ("rival_carrier", "carrier", "carrier-portal", &[PRICE, RATE, MARGIN, NOTE]),
];

struct Watch<'a> {
    world: &'a World,
    since: String,
}

impl Watch<'_> {
    /// Asserts the tables in which each viewer sees a row of this job. Those not named see none.
    async fn expect(&self, step: &str, expected: &[(&str, &str)]) {
        for (name, audience, portal, secrets) in VIEWERS {
            let (http, sql) = (self.world.http(name), self.world.sql(name, audience).await);
            let mut seen = BTreeSet::new();
            for table in TABLES {
                let path = format!("/{portal}/{table}?createdAt[gt]={}&count=true", self.since);
                let reply = http.get(&path).await;
                if reply.status == 404 {
                    sql.denies(&format!("select from freight.{table}")).await;
                    continue;
                }
                let ids: Vec<_> = reply.is(200).as_array().unwrap().iter().map(|record| text(&record["id"])).collect();
                let raw =
                    format!("select id from freight.{table} where created_at > '{}' order by id desc", self.since);
                assert_eq!(ids, sql.column(&raw).await, "{step}: {name} in {table}");
                assert_eq!(reply.header("x-total-count"), ids.len().to_string());
                assert_eq!(http.header("accept", "text/csv").get(&path).await.text().lines().count(), ids.len() + 1);
                seen.extend(ids.first().map(|_| table));
            }
            let wanted = expected.iter().find(|(viewer, _)| *viewer == name).map_or("", |(_, tables)| tables);
            assert_eq!(seen, wanted.split_whitespace().collect(), "{step}: {name}");

            let readable =
                "select oid::regclass from pg_class where relnamespace::regnamespace::text in ('freight', 'core')
                            and relkind in ('r', 'v') and has_table_privilege(oid, 'select')";
            for relation in sql.column(readable).await.iter().filter(|_| !secrets.is_empty()) {
                let everything = sql.column(&format!("select t::text from {relation} t")).await.concat();
                assert!(
                    secrets.iter().all(|secret| !everything.contains(secret)),
                    "{step}: {name} learns from {relation}"
                );
            }
        }
    }
}

#[tokio::test]
async fn each_party_sees_its_own_side_of_a_job_and_no_more() {
    let world = World::new().await;
    let watch = Watch { world: &world, since: world.root.value("select to_json(now()) #>> '{}'").await };
    let [staff, customer, carrier] = ["admin", "customer_a", "carrier_x"].map(|name| world.http(name));

    let quote = customer.create("/customer-portal/quotes", json!({"origin": "NYC", "destination": "Boston"})).await;
    staff.post(&format!("/freight/quotes/{quote}/price"), json!({"price": PRICE})).await.is(200);
    watch.expect("priced", &[("admin", "quotes"), ("customer_a", "quotes")]).await;
    let order = text(&customer.act(&format!("/customer-portal/quotes/{quote}/accept")).await.is(200)["orderId"]);
    staff.create("/freight/notes", json!({"orderId": order, "body": NOTE})).await;
    let load = staff.create("/freight/loads", json!({"orderId": order})).await;
    let (staff_sees, customer_sees) = ("quotes orders notes loads", ("customer_a", "quotes orders"));
    watch.expect("ordered", &[("admin", staff_sees), customer_sees]).await;

    let offer = async |carrier: &str, rate: &str| {
        staff
            .post(&format!("/freight/loads/{load}/offer"), json!({"carrierId": world.party_id(carrier), "rate": rate}))
            .await
            .is(200)
    };
    let step = |action: &str| format!("/carrier-portal/loads/{load}/{action}");
    offer("carrier_y", "8000").await;
    watch.expect("offered", &[("admin", staff_sees), customer_sees, ("carrier_y", "loads")]).await;
    carrier.act(&step("accept")).await.refused(403, "access_denied");
    world.http("carrier_y").act(&step("decline")).await.is(204);
    watch.expect("declined", &[("admin", staff_sees), customer_sees]).await;

    offer("carrier_x", RATE).await;
    assert_eq!(carrier.act(&step("accept")).await.is(200)["rate"], RATE);
    let (staff_sees, customer_sees) = (format!("{staff_sees} shipments"), "quotes orders shipments");
    watch.expect("accepted", &[("admin", &staff_sees), ("customer_a", customer_sees), ("carrier_x", "loads")]).await;

    let driver = carrier.create("/carrier-portal/drivers", json!({"name": "Night driver"})).await;
    let truck = carrier.create("/carrier-portal/equipment", json!({"unitNumber": "7"})).await;
    assert_eq!(
        carrier.post(&step("assign"), json!({"driverId": driver, "equipmentId": truck})).await.is(200)["driverId"],
        driver
    );
    for (action, status) in [("pickup", "in_transit"), ("deliver", "delivered")] {
        carrier.act(&step(action)).await.is(200);
        assert_eq!(customer.column(&format!("/customer-portal/shipments?orderId={order}"), "status").await, [status]);
        assert_eq!(customer.get(&format!("/customer-portal/orders/{order}")).await.is(200)["status"], status);
    }
    let proof = format!("loadId={load}&kind=proof_of_delivery&visibility=both");
    carrier.upload("/carrier-portal/documents", &proof, b"signed").await.is(201);
    let invoice = staff.post("/freight/invoices", json!({"orderId": order})).await.is(201);
    assert_eq!(invoice["amount"], PRICE);
    let staff_sees = format!("{staff_sees} drivers equipment documents invoices");
    let (customer_sees, carrier_sees) = (format!("{customer_sees} documents"), "loads drivers equipment documents");
    watch
        .expect("delivered", &[("admin", &staff_sees), ("customer_a", &customer_sees), ("carrier_x", carrier_sees)])
        .await;

    staff.act(&format!("/freight/invoices/{}/issue", text(&invoice["id"]))).await.is(200);
    let payment = staff.create("/freight/payments", json!({"loadId": load})).await;
    assert_eq!(staff.act(&format!("/freight/payments/{payment}/pay")).await.is(200)["amount"], RATE);
    assert_eq!(staff.get(&format!("/freight/margins/{order}")).await.is(200)["margin"], MARGIN);
    let all =
        [format!("{staff_sees} payments"), format!("{customer_sees} invoices"), format!("{carrier_sees} payments")];
    watch.expect("paid", &[("admin", &all[0]), ("customer_a", &all[1]), ("carrier_x", &all[2])]).await;
}

#[tokio::test]
async fn the_demo_gives_each_party_rows_in_every_resource_and_each_carrier_an_offer() {
    let world = World::new().await;
    let document = world.guest().get("/openapi.json").await.is(200);
    for (name, audience, portal, _) in VIEWERS {
        let paths = document["paths"].as_object().unwrap().keys().filter(|path| !path.ends_with("/settings"));
        for path in paths.filter(|path| path.starts_with(&format!("/api/v1/{portal}/")) && !path.contains(['{', ':'])) {
            let records = world.http(name).list(path).await;
            let first = records.first().unwrap_or_else(|| panic!("{name} has nothing in {path}"));
            assert_eq!(&world.http(name).get(&format!("{path}/{}", text(&first["id"]))).await.is(200), first);
            if audience != "staff" {
                assert!(records.iter().all(|record| record[format!("{audience}Id")] == world.party_id(name)));
            }
        }
        if audience == "carrier" {
            assert_eq!(world.http(name).list("/carrier-portal/loads?status=offered").await.len(), 1);
        }
    }
}

#[tokio::test]
async fn no_action_works_in_raw_sql_on_anothers_record_or_without_its_permission() {
    let world = World::new().await;
    let snapshot = "select count(*) from core.audit_log";
    let actions = world.root.column(
        "select distinct concat_ws(' ', f.audience, r.relation, p.oid::regproc, repeat(',null', p.pronargs - 1))
         from fence.functions f join fence.resources r on r.path = split_part(f.path, '/{id}', 1)
         join pg_proc p on p.oid = f.signature::regprocedure where f.module = 'freight'",
    );
    let actions = actions.await;
    assert!(actions.len() > 15);
    for name in ["dispatcher", "customer_a", "carrier_x"] {
        world.give_only(name, &[]).await;
    }
    let before = world.root.value(snapshot).await;
    for action in actions {
        let [audience, relation, function, rest] = action.split(' ').collect::<Vec<_>>()[..] else {
            panic!("{action}")
        };
        let (powerless, own_rows, strangers) = match audience {
            "staff" => ("dispatcher", format!("org_id = '{}'", world.org_id("admin")), ["rival_admin", "super_admin"]),
            "customer" => {
                ("customer_a", format!("customer_id = '{}'", world.party_id("customer_a")), ["customer_b", "carrier_y"])
            }
            _ => ("carrier_x", format!("carrier_id = '{}'", world.party_id("carrier_x")), ["carrier_y", "customer_b"]),
        };
        let ids = world.root.column(&format!("select id from {relation} where {own_rows}")).await;
        for name in strangers.into_iter().chain([powerless]) {
            let sql = world.sql(name, &format!("{audience}_write")).await;
            sql.run(if name == "super_admin" { "set fence.org = 'acme'" } else { "select" }).await;
            for id in &ids {
                let error = sql.0.simple_query(&format!("select {function}('{id}'{rest})")).await.expect_err(function);
                assert!(
                    matches!(error.code().unwrap().code(), "RF403" | "RF404"),
                    "{name} calling {function}: {error:?}"
                );
            }
        }
    }
    assert_eq!(world.root.value(snapshot).await, before);
}
