use super::ORDERS;
use crate::support::*;

/// Gives both customers the same 120 orders, with ties and nulls in the sortable fields.
async fn world_with_orders() -> World {
    let world = World::new().await;
    for customer in ["customer_a", "customer_b"] {
        let sql = "insert into freight.orders (origin, reference, weight_lbs, commodity)
                   select 'Depot ' || n % 7, 'bulk', nullif(n % 5, 0), 'item ' || n from generate_series(1, 120) as n";
        world.sql(customer, "customer_write").await.run(sql).await;
    }
    world
}

async fn follow_links(caller: &Client, first: &str) -> Vec<String> {
    let (mut ids, mut next) = (Vec::new(), Some(first.to_owned()));
    while let Some(path) = next {
        let reply = caller.get(&path).await;
        ids.extend(reply.is(200).as_array().unwrap().iter().map(|order| text(&order["id"])));
        next = reply.headers.get("link").map(|link| {
            link.to_str().unwrap().strip_prefix('<').unwrap().strip_suffix(">; rel=\"next\"").unwrap().to_owned()
        });
    }
    ids
}

#[tokio::test]
async fn paging_visits_each_row_once_in_any_order() {
    let world = world_with_orders().await;
    let (caller, party) = (world.http("customer_a"), world.party_id("customer_a"));
    assert_eq!(caller.list(ORDERS).await.len(), 50);
    for (sort, order) in [
        ("", "id desc"),
        ("&sort=createdAt", "created_at, id"),
        ("&sort=-origin", "origin desc, id desc"),
        ("&sort=weightLbs", "weight_lbs, id"),
        ("&sort=-weightLbs,origin", "weight_lbs desc, origin, id"),
    ] {
        let expected = format!(
            "select id from freight.orders where customer_id = '{party}' and reference = 'bulk' order by {order}"
        );
        let paged = follow_links(&caller, &format!("{ORDERS}?reference=bulk&limit=12{sort}")).await;
        assert_eq!(paged, world.root.column(&expected).await, "{sort}");
    }
}

#[tokio::test]
async fn filters_search_and_counts_cover_own_rows_alone() {
    let world = world_with_orders().await;
    let caller = world.http("customer_a");
    let rival = format!("customerId={}", world.party_id("customer_b"));
    for (filter, expected) in [
        ("status=draft", 120),
        ("status[in]=booked,cancelled", 0),
        ("weightLbs=1", 24),
        ("weightLbs[ne]=1", 96),
        ("weightLbs[gte]=2&weightLbs[lt]=4", 48),
        ("weightLbs[gt]=3", 24),
        ("weightLbs[lte]=1", 24),
        ("weightLbs[in]=1,4", 48),
        ("weightLbs[null]=true", 24),
        ("createdAt[gte]=2020-01-01T00:00:00+00:00", 120),
        ("createdAt[lt]=2020-01-01", 0),
        ("q=ITEM+120", 1),
        ("q=%25", 0),
        ("q=it_m", 0),
        ("origin=' or '1'='1", 0),
        (&rival, 0),
    ] {
        let reply = caller.get(&format!("{ORDERS}?reference=bulk&count=true&limit=5&{filter}")).await;
        assert_eq!(reply.is(200).as_array().unwrap().len(), expected.min(5), "{filter}");
        assert_eq!(reply.header("x-total-count"), expected.to_string(), "{filter}");
    }
}

#[tokio::test]
async fn csv_has_every_own_row_and_no_formula() {
    let world = world_with_orders().await;
    let caller = world.http("customer_a");
    let formulas = ["=1+1", "+1", "-1", "@SUM(A1)", "\t=1", " =HYPERLINK(\"x\")"];
    let plain = ["a,\"b\"\r\nc", "Zürich;=1"];
    for origin in formulas.iter().chain(&plain) {
        caller.create(ORDERS, json!({"origin": origin, "reference": "bulk"})).await;
    }
    let big =
        "insert into freight.orders (origin, reference) select repeat('x', 400), 'bulk' from generate_series(1, 1000)";
    world.sql("customer_a", "customer_write").await.run(big).await;

    let reply = caller.header("accept", "text/csv").get(&format!("{ORDERS}?reference=bulk&sort=id")).await;
    assert_eq!(reply.header("content-type"), "text/csv; charset=utf-8");
    let mut reader = csv::Reader::from_reader(&reply.bytes[..]);
    let origin = reader.headers().unwrap().iter().position(|name| name == "origin").unwrap();
    let origins: Vec<_> = reader.records().map(|record| record.unwrap()[origin].to_owned()).collect();
    assert_eq!(origins.len(), 1128);
    assert_eq!(origins[120..126], formulas.map(|formula| format!("'{formula}")));
    assert_eq!(origins[126..128], plain);

    world.http("loner").header("accept", "text/csv").get(ORDERS).await.refused(403, "not_a_member");
    assert!(caller.header("accept", "text/csv;q=0.5, application/json").get(ORDERS).await.is(200).is_array());
}

#[tokio::test]
async fn no_hint_for_speed_hides_a_row_that_the_policies_show() {
    let world = World::new().await;
    world.give_only("editor", &[]).await;
    let team = world.http("admin").create("/teams", json!({"name": "Editors"})).await;
    let members = json!({"memberIds": [world.member_id("editor")]});
    world.http("admin").put(&format!("/teams/{team}/members"), members).await.is(200);
    world
        .root
        .run(&format!(
            "update core.users set is_super_admin = true where email = '{}'",
            world.account("carrier_y").email
        ))
        .await;

    let loan = world.http("admin").create("/lending/loans", json!({})).await;
    world.http("admin").delete(&format!("/lending/loans/{loan}")).await.is(204);

    let hinted = "select concat_ws(' ', path, relation, audience) from fence.resources where narrowing is not null or grants is not null";
    for resource in world.root.column(hinted).await {
        let [path, relation, audience] = resource.split(' ').collect::<Vec<_>>()[..] else { panic!("{resource}") };
        let mut sizes = std::collections::BTreeSet::new();
        for name in ["admin", "editor", "officer_a", "officer_b", "customer_a", "carrier_y"] {
            let reply = world.http(name).get(&format!("{path}?limit=1000&sort=id")).await;
            if reply.status == 200 {
                let listed: Vec<_> = reply.is(200).as_array().unwrap().iter().map(|row| text(&row["id"])).collect();
                let seen =
                    world.sql(name, audience).await.column(&format!("select id from {relation} order by id")).await;
                assert_eq!(listed, seen, "{path} for {name}");
                sizes.insert(seen.len());
            }
        }
        assert!(sizes.len() > 1, "everyone sees the same of {path}");
    }
}

#[tokio::test]
async fn each_value_is_written_as_postgres_would_write_it() {
    let world = World::new().await;
    let moments = "select (array['infinity', '-infinity', '0044-03-15 12:00 BC', '0001-01-01', '12345-02-28 23:59:59.5', '2000-02-29',
                                 '1999-12-31 23:59:59.999999', '2100-03-01 00:00:10'])[n]::timestamptz from generate_series(1, 8) n
                   union all select '1600-01-01'::timestamptz + n * interval '1234 days 07:31:07.00013' from generate_series(1, 300) n";
    let customer = world.party_id("customer_a");
    world.root.run(&format!(
        r#"set timezone = 'UTC'; set session_replication_role = replica;
           insert into freight.orders (org_id, customer_id, origin, commodity, created_at, pickup_date, weight_lbs, price)
           select '{}', '{customer}', 'Odd', E'"a"\\ \n\x01 é 🚚', moment, moment, 2147483647, 0.10 from ({moments}) as m (moment)"#,
        world.org_id("admin")
    )).await;
    let expected = "select json_build_array(id, commodity, created_at, pickup_date, weight_lbs, price::text, reference)
                    from freight.orders where origin = 'Odd' order by id";
    let expected: Vec<Value> = world.root.column(expected).await.iter().map(|json| json.parse().unwrap()).collect();
    let rows = world.http("customer_a").list("/customer-portal/orders?origin=Odd&sort=id&limit=1000").await;
    let fields = ["id", "commodity", "createdAt", "pickupDate", "weightLbs", "price", "reference"];
    assert_eq!(rows.iter().map(|row| json!(fields.map(|field| &row[field]))).collect::<Vec<_>>(), expected);
    assert_eq!(rows.len(), 308);
}
