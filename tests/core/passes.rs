//! The fast lookup: it says what the slow one would, and shows nobody another's pass.

use rowfence::secret::proof;

use crate::support::*;

const WORDS: [&str; 10] = [
    "org_id()",
    "member_id()",
    "party_id()",
    "org_as('staff')",
    "org_as('customer')",
    "org_with('orders.view')",
    "org_with('members.manage')",
    "org_with_any('orders.view', 'members.manage')",
    "org_with_any('audit.view', 'no.such')",
    "org_with_any(variadic '{}')",
];

async fn key(client: &Client, permissions: Value) -> String {
    text(&client.post("/api-keys", json!({"name": "k", "permissions": permissions})).await.is(201)["token"])
}

#[tokio::test]
async fn a_pass_says_what_its_sources_would() {
    let world = World::new().await;
    let mut tokens: Vec<_> = shared().manifest.accounts.values().map(|account| account.token.clone()).collect();
    for (name, permissions) in [
        ("admin", json!(null)),
        ("admin", json!(["orders.view"])),
        ("admin", json!([])),
        ("customer_a", json!(null)),
        ("officer_a", json!(null)),
    ] {
        tokens.push(key(&world.http(name), permissions).await);
    }
    tokens.extend([shared().manifest.sync_key.clone(), "unknown".to_owned()]);
    world.http("officer_a").post("/orgs", json!({"name": "Second", "slug": "second"})).await.is(201);
    world.root.run("update core.users set is_super_admin = true where email like 'admin@acme%'").await;

    let row = |form: &dyn Fn(&str) -> String| format!("row({})", WORDS.map(form).join(", "));
    let (called, inlined) =
        (row(&|word| format!("fence.{word}")), row(&|word| format!("(select * from fence.my_{word})")));
    let others = "row(fence.user_id(), fence.audience(), fence.org_administered(), fence.org_overseen(), fence.session_id(), fence.is_super_admin())";
    let answers = async || {
        let (mut answers, mut passes) = (Vec::new(), 0);
        for token in &tokens {
            let sql = world.sql_with_token(token, "member").await;
            for org in ["", "acme", "ACME", "second", "globex", &world.org_id("admin"), "nowhere"] {
                sql.run(&format!("set fence.org = '{org}'")).await;
                let answer = sql.value(&format!("select {called}")).await;
                assert_eq!(sql.value(&format!("select {inlined}")).await, answer, "{token} in {org}");
                answers.push(format!("{token} in {org}: {answer} {}", sql.value(&format!("select {others}")).await));
                passes += sql.run("select from fence.pass where key_id is not null").await;
            }
        }
        (answers, passes)
    };
    let (with_passes, passes_of_keys) = answers().await;
    assert_eq!(passes_of_keys, 5 * 3);
    world.root.run("delete from core.passes").await;
    assert_eq!(answers().await, (with_passes, 0));
}

#[tokio::test]
async fn nobody_learns_of_another_pass() {
    let world = World::new().await;
    let sql = world.sql("customer_a", "customer").await;
    assert_eq!(sql.column("select member_id from fence.pass").await, [world.member_id("customer_a")]);
    sql.denies("select from core.passes").await;
    // Given another's row, this would divide by zero.
    sql.run("set enable_indexscan = off; set enable_bitmapscan = off").await;
    assert_eq!(sql.run("select from fence.pass where 1 / (audience = 'customer')::int = 1").await, 1);
    sql.run("reset enable_indexscan").await;

    let counts = async |org: &str| {
        let explain = "explain (analyze, timing off, summary off) select from fence.pass";
        sql.column(&format!("{explain} where org_id = '{org}' and audience = 'staff'"))
            .await
            .join("\n")
            .replace(org, "")
    };
    assert_eq!(counts(&world.org_id("rival_admin")).await, counts("00000000-0000-0000-0000-000000000001").await);

    let analyst = Sql::connect(&text(&world.reporting_login("customer_b").await["url"])).await;
    analyst.run(&format!("set fence.proof = '{}'", proof(&world.account("customer_a").token))).await;
    assert_eq!(analyst.run("select from fence.pass").await, 0);
    assert_eq!(analyst.column("select distinct customer_id from freight.orders").await, [world.party_id("customer_b")]);
}

#[tokio::test]
async fn each_change_to_a_key_reaches_its_pass() {
    let world = World::new().await;
    let token = key(&world.http("dispatcher"), json!(null)).await;
    let sql = world.sql_with_token(&token, "staff").await;
    let member = format!("id = '{}'", world.member_id("dispatcher"));
    let user = format!("id = (select user_id from core.members where {member})");
    world.root.run(&format!("update core.users set has_second_factor = true where {user}")).await;
    world.root.run("update core.orgs set requires_second_factor = true").await;
    for (table, rows, taking, restoring) in [
        ("api_keys", "name = 'k'", "permissions = '{audit.view}'", "permissions = null"),
        ("api_keys", "name = 'k'", "expires_at = now()", "expires_at = null"),
        ("members", &member, "status = 'suspended'", "status = 'active'"),
        ("users", &user, "status = 'suspended'", "status = 'active'"),
        ("users", &user, "has_second_factor = false", "has_second_factor = true"),
        ("roles", "name = 'dispatcher'", "permissions = '{}'", "permissions = '{orders.view}'"),
    ] {
        for (change, sees) in [(taking, false), (restoring, true)] {
            world.root.run(&format!("update core.{table} set {change} where {rows}")).await;
            assert_eq!(sql.run("select from freight.orders").await > 0, sees, "{table} {change}");
            assert_eq!(world.bearer(&token).get("/freight/orders").await.status == 200, sees, "{table} {change}");
            assert!(!sees || sql.run("select from fence.pass").await == 1, "{table} {change}");
            assert_eq!(world.root.column("select core.orgs_out_of_step()").await, [""; 0], "{table} {change}");
        }
    }
    world.root.run("delete from core.api_keys where name = 'k'").await;
    assert_eq!(sql.run("select from freight.orders").await, 0);
}

#[tokio::test]
async fn a_session_needs_to_name_its_org_only_while_it_has_two() {
    let world = World::new().await;
    let (sql, http) = (world.sql("dispatcher", "staff").await, world.http("dispatcher"));
    http.post("/orgs", json!({"name": "Second", "slug": "second"})).await.is(201);
    for (status, passes) in [("active", 0), ("suspended", 1), ("active", 0)] {
        world.root.run(&format!("update core.orgs set status = '{status}' where slug = 'second'")).await;
        assert_eq!(sql.run("select from fence.pass").await, passes);
        assert_eq!(sql.run("select from freight.orders limit 1").await, passes);
        assert_eq!(http.get("/freight/orders").await.status, if passes == 1 { 200 } else { 400 });
        assert_eq!(world.root.column("select core.orgs_out_of_step()").await, [""; 0]);
    }
}

#[tokio::test]
async fn two_orgs_that_gain_a_user_at_once_leave_no_default() {
    let world = World::new().await;
    world.http("dispatcher").post("/orgs", json!({"name": "Second", "slug": "second"})).await.is(201);
    world.root.run("update core.orgs set status = 'suspended' where slug in ('acme', 'second')").await;
    let restore = |slug: &str| format!("update core.orgs set status = 'active' where slug = '{slug}'");
    let url = &world.database.urls.superuser_url;
    let (one, other, second) = (Sql::connect(url).await, Sql::connect(url).await, restore("second"));
    one.run(&format!("begin; {}", restore("acme"))).await;
    tokio::join!(other.run(&second), async {
        world.until_a_lock_is_awaited().await;
        one.run("commit").await;
    });
    world.http("dispatcher").get("/freight/orders").await.refused(400, "org_required");
    assert_eq!(world.root.column("select core.orgs_out_of_step()").await, [""; 0]);
}

#[tokio::test]
async fn a_request_calls_few_functions_to_find_its_caller() {
    let world = World::new().await;
    world.root.run(&format!("alter database {} set track_functions = 'all'", world.database.name)).await;
    let order = world.http("customer_a").create("/customer-portal/orders", json!({"origin": "Erie"})).await;
    for token in [world.account("customer_a").token.clone(), key(&world.http("customer_a"), json!(null)).await] {
        for (statement, expected) in [
            ("select * from freight.orders", ""),
            ("insert into freight.orders (origin) values ('Erie') returning *", "audit_actor org_id party_id"),
            (&format!("update freight.orders set reference = now() where id = '{order}' returning *"), "audit_actor"),
        ] {
            let sql = world.sql_with_token(&token, "customer_write").await;
            assert!(sql.run(&format!("begin; {statement}")).await > 0);
            let calls = "select concat(string_agg(funcname, ' ' order by funcname)) from pg_stat_xact_user_functions,
                generate_series(1, calls) where funcname ~ '^(my_|org_|party_|member_|caller|audit_actor|describe_change)'";
            assert_eq!(sql.value(calls).await, expected, "{statement}");
        }
    }
}

#[tokio::test]
async fn a_key_that_is_made_while_its_org_is_locked_waits_for_nothing_and_works_with_no_pass() {
    let world = World::new().await;
    let holder = Sql::connect(&world.database.urls.superuser_url).await;
    holder.run(&format!("begin; select core.lock_org('{}')", world.org_id("admin"))).await;
    let token = key(&world.http("admin"), json!(["orders.view"])).await;
    holder.run("rollback").await;
    let passless = "select from core.credentials join core.api_keys k on k.id = key_id where member_id is not null and not has_passes";
    assert_eq!(world.root.run(passless).await, 1);
    let client = world.guest().header("authorization", &format!("Bearer {token}"));
    client.get("/freight/orders").await.is(200);
    client.get("/freight/invoices").await.is(403);
}
