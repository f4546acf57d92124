//! Seeded damage to what each parser reads. The answer is a result or a refusal, and never a fault.

use crate::support::*;

#[track_caller]
fn assert_is_no_fault(reply: &Reply, input: &[u8]) {
    let input = String::from_utf8_lossy(input);
    assert!(reply.status < 500, "{}: {} for {input}", reply.request, reply.text());
}

#[tokio::test]
async fn a_damaged_filter_or_cursor_gives_the_callers_rows_or_a_refusal() {
    let (world, mut random) = (World::new().await, seeded_random());
    let (customer, orders) = (world.http("customer_a"), "/customer-portal/orders");
    let own = customer.column(orders, "id").await;
    let first = customer.get(&format!("{orders}?limit=1&sort=-pickupDate,origin")).await;
    let next = first.header("link").split(['?', '>']).nth(1).unwrap();
    let queries = [
        next,
        "status[in]=draft,booked&weightLbs[gte]=100",
        "pickupDate[lt]=2030-01-31&q=a",
        "price[gt]=1.5&sort=-createdAt&count=true",
    ];
    let pieces = ["[", "]", ",", "&", "=", "-", "%00", "%27", "%FF", "%5C", "[null]", "9999999999999", "e9", "A", "."];
    let mut statuses = std::collections::BTreeSet::new();
    for round in 0..600 {
        let query = damage(&mut random, queries[round % queries.len()].as_bytes(), &pieces);
        let reply = customer.get(&format!("{orders}?{}", String::from_utf8_lossy(&query))).await;
        assert_is_no_fault(&reply, &query);
        if reply.status == 200 {
            assert!(reply.is(200).as_array().unwrap().iter().all(|row| own.contains(&text(&row["id"]))));
        }
        statuses.insert(reply.status);
    }
    assert_eq!(Vec::from_iter(statuses), [200, 400]);
}

#[tokio::test]
async fn a_damaged_report_or_loan_file_is_read_or_refused() {
    let (world, mut random) = (World::new().await, seeded_random());
    let report = format!("/lending/reports/active-pipeline?force=true&member={}", world.member_id("officer_a"));
    let pieces =
        ["\"", ",", "\n", "\r", "\0", "<", ">", "&", "&#0;", "</", "-", "99999999999999", "e", "é", "%", "/", "."];
    for (client, method, path, file) in [
        (world.sync(), "PUT", report.as_str(), &include_bytes!("../fixtures/lending/report.csv")[..]),
        (world.http("officer_a"), "POST", "/lending/loans/import", include_bytes!("../fixtures/lending/loan.xml")),
    ] {
        let mut accepted = 0;
        for _ in 0..150 {
            let damaged = damage(&mut random, file, &pieces);
            let reply = client.send(method, path, damaged.clone()).await;
            assert_is_no_fault(&reply, &damaged);
            accepted += usize::from(reply.status < 300);
        }
        assert!((1..150).contains(&accepted), "{path} took {accepted}");
    }
}
