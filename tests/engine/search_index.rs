//! `fence.index_search`: the same answers as a scan, from few buffers, and no word of a hidden match.

use rowfence::inspect::check::check;
use rowfence::migrate::{Module, SqlFile, migrate};

use super::ORDERS;
use crate::support::*;

const BOTH: &str = "call fence.index_search('/customer-portal/orders'); call fence.index_search('/freight/orders');";

async fn declare(world: &World, sql: &str) -> anyhow::Result<()> {
    let mut modules = Module::all_built_in().unwrap();
    let definitions = vec![SqlFile { name: "search.sql".to_owned(), text: sql.to_owned() }];
    modules.push(Module { name: "search".to_owned(), migrations: Vec::new(), definitions });
    migrate(&world.database.urls.migrate_url, &modules).await.map(drop)
}

async fn add(world: &World, customer: &str, count: usize, origin: &str) {
    let rows = format!("insert into freight.orders (origin) select {origin} from generate_series(1, {count}) n");
    world.sql(customer, "customer_write").await.run(&rows).await;
}

async fn indexes(world: &World) -> Vec<String> {
    world.root.column("select oid from pg_class where relname like 'fence\\_search\\_%' order by 1").await
}

#[tokio::test]
async fn an_indexed_search_finds_what_a_scan_does() {
    let world = World::new().await;
    add(&world, "customer_a", 1200, "'Depot ' || n").await;
    add(&world, "customer_b", 30, "'Depot ' || n || ' Zürich'").await;
    let scanning = world.http("customer_a");
    for origin in ["ZÜRICH Hbf", "50%_off\\", "O'Hare \"North\"", "東京都 港区", "a,b {c}", "tab\there"] {
        scanning.create(ORDERS, json!({"origin": origin, "commodity": "Steel coils"})).await;
    }
    let queries = [
        "zürich",
        "üRi",
        "ü",
        "0%_o",
        "%",
        "f\\",
        "o'hare \"no",
        "東京都",
        "港区",
        "a,b {c}",
        "here",
        "hbf coil",
        "hbfsteel",
        "depot",
        "depot 11",
        "117",
        "epot 1170",
        "unobtainium",
        "booked",
    ];
    let answers = async |server: &Client| {
        let mut answers = Vec::new();
        for (name, path) in [("customer_a", ORDERS), ("customer_b", ORDERS), ("admin", "/freight/orders")] {
            let client = server.header("authorization", &format!("Bearer {}", world.account(name).token));
            for (query, more) in
                queries.iter().flat_map(|query| ["", "&sort=origin&status=draft"].map(|more| (query, more)))
            {
                let words: String = form_urlencoded::byte_serialize(query.as_bytes()).collect();
                let first = client.get(&format!("{path}?q={words}&count=true&limit=3{more}")).await;
                let next = first.headers.get("link").and_then(|link| link.to_str().unwrap().split(['<', '>']).nth(1));
                let second = client.get(next.map_or(path, |next| next.trim_start_matches("/api/v1"))).await.is(200);
                answers.push((name, query, first.header("x-total-count").to_owned(), first.is(200), second));
            }
        }
        answers
    };
    let scanned = answers(&world.guest()).await;
    assert!(scanned.iter().filter(|answer| answer.2 != "0").count() > 50);
    declare(&world, BOTH).await.unwrap();
    assert_eq!(check(&world.database.urls.migrate_url, &[]).await.unwrap(), []);
    let indexed = Client::new(&world.another_server(&[]).await);
    for (found, expected) in answers(&indexed).await.iter().zip(&scanned) {
        assert_eq!(found, expected);
    }

    let customer = indexed.header("authorization", &format!("Bearer {}", world.account("customer_a").token));
    let order = customer.create(ORDERS, json!({"origin": "Quito"})).await;
    customer.patch(&format!("{ORDERS}/{order}"), json!({"origin": "Lhasa"})).await.is(200);
    assert_eq!(customer.column(&format!("{ORDERS}?q=lhasa"), "id").await, [order]);
    assert_eq!(customer.list(&format!("{ORDERS}?q=quito")).await.len(), 0);

    let built = indexes(&world).await;
    declare(&world, &format!("{BOTH} -- Changed.")).await.unwrap();
    assert_eq!((built.len(), &built), (2, &indexes(&world).await));
    declare(&world, "select").await.unwrap();
    assert_eq!(indexes(&world).await.len(), 0);
    assert_eq!(customer.list(&format!("{ORDERS}?q=lhasa")).await.len(), 1);
}

#[tokio::test]
async fn a_search_reads_no_more_for_hidden_matches_or_for_rows_that_do_not_match() {
    let world = World::new().await;
    declare(&world, BOTH).await.unwrap();
    world.root.run("alter table freight.orders set (autovacuum_enabled = off)").await;
    let sql = world.sql("customer_a", "customer").await;
    let buffers = async |word: &str| {
        let explain =
            format!("explain (analyze, buffers, format json) select fence.search_candidates('{ORDERS}', '{{{word}}}')");
        sql.run(&explain).await;
        let plan: Value = serde_json::from_str(&sql.value(&explain).await).unwrap();
        plan[0]["Plan"]["Shared Hit Blocks"].as_u64().unwrap()
    };
    world.root.run("vacuum analyze freight.orders").await;
    let at_first = buffers("hidden").await;
    add(&world, "customer_a", 8000, "'Depot ' || n").await;
    add(&world, "customer_b", 8000, "'Hidden ' || n").await;
    world.root.run("vacuum analyze freight.orders").await;
    let (hidden, missing) = (buffers("hidden").await, buffers("absent").await);
    assert!(hidden == missing && missing < at_first + 20, "{at_first}, {hidden} and {missing}");
}

#[tokio::test]
async fn the_candidates_are_the_callers_own_or_none() {
    let world = World::new().await;
    declare(&world, BOTH).await.unwrap();
    add(&world, "customer_a", 2, "'Quito'").await;
    add(&world, "customer_b", 3, "'Quito'").await;
    let found = async |name: &str, role: &str, path: &str| {
        let query =
            format!("select coalesce(cardinality(fence.search_candidates('{path}', '{{quito}}'))::text, 'none')");
        world.sql(name, role).await.value(&query).await
    };
    for (name, role, path, expected) in [
        ("customer_a", "customer", ORDERS, "2"),
        ("admin", "staff", "/freight/orders", "5"),
        ("rival_admin", "staff", "/freight/orders", "0"),
        ("customer_a", "staff", "/freight/orders", "none"),
        ("carrier_x", "customer", ORDERS, "none"),
        ("editor", "staff", "/freight/orders", "none"),
        ("super_admin", "staff", "/freight/orders", "none"),
        ("admin", "staff", "/freight/quotes", "none"),
    ] {
        assert_eq!(found(name, role, path).await, expected, "{name} at {path}");
    }

    let customer = Client::new(&world.another_server(&[]).await)
        .header("authorization", &format!("Bearer {}", world.account("customer_a").token));
    let index = world.root.value(&format!("select index_name from fence.search_indexes where path = '{ORDERS}'")).await;
    for (change, rows) in [
        ("create policy placed on freight.orders as restrictive to rowfence_customer using (status <> 'draft')", 0),
        (&format!("drop policy placed on freight.orders; drop index freight.{index}"), 2),
    ] {
        world.root.run(change).await;
        assert_eq!(found("customer_a", "customer", ORDERS).await, "none");
        assert_eq!(customer.list(&format!("{ORDERS}?q=quito")).await.len(), rows);
    }
}

#[tokio::test]
async fn a_route_whose_index_could_tell_of_hidden_rows_is_refused() {
    let world = World::new().await;
    for (path, cause) in [
        ("/customer-portal/invoices", "would tell of hidden rows"),
        ("/lending/borrowers", "would tell of hidden rows"),
        ("/lending/loans", "a protected table"),
        ("/nowhere", "must be exposed first"),
    ] {
        let error = declare(&world, &format!("call fence.index_search('{path}');")).await.unwrap_err();
        assert!(format!("{error:#}").contains(cause), "{error:#}");
    }
    assert_eq!(indexes(&world).await.len(), 0);
}
