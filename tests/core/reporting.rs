use crate::commands::{assert_fails_saying, printed, rowfence_on};
use crate::support::*;

async fn until_closed(sql: &Sql) {
    eventually("the connection is ended", async || sql.0.simple_query("select").await.is_err().then_some(())).await;
}

async fn can_connect(login: &Value) -> bool {
    rowfence::db::connect(&text(&login["url"])).await.is_ok()
}

#[tokio::test]
async fn a_login_reads_what_its_member_reads_and_nothing_widens_that() {
    let world = World::new().await;
    let login = world.reporting_login("customer_a").await;
    let sql = Sql::connect(&text(&login["url"])).await;
    let own = world.http("customer_a").column("/customer-portal/orders", "id").await;
    let orders = "select id from freight.orders order by id desc";
    let proof = rowfence::secret::proof(&world.account("admin").token);
    for widening in
        ["select", &format!("set fence.proof = '{proof}'"), "set fence.org = 'globex'", "set role rowfence_customer"]
    {
        sql.run(widening).await;
        assert_eq!(sql.column(orders).await, own);
    }
    sql.run("reset role; set default_transaction_read_only = off").await;
    for statement in [
        "set role rowfence_staff",
        "set role rowfence_customer_write",
        "set role rowfence_inspector",
        "set session authorization portal_api",
        "set row_security = off; table freight.orders",
        "copy freight.loads to stdout",
        "insert into freight.orders (origin) values ('x')",
        "delete from core.reporting_logins",
        "create temporary view v as select",
        "select fence.end_connections('x', true)",
    ] {
        sql.denies(statement).await;
    }
    let writers = "select oid::regproc from pg_proc where oid >= 16384 and prosecdef and provolatile = 'v' and has_function_privilege(oid, 'execute')";
    assert_eq!(sql.column(writers).await, [""; 0]);

    world.give_only("customer_a", &["invoices.view"]).await;
    assert_eq!(sql.run(orders).await, 0);
    assert!(sql.run("select from freight.invoices").await > 0);
    let role = format!(
        "select rolpassword from pg_authid where rolname = '{}' and rolconnlimit = 5",
        text(&login["username"])
    );
    assert!(world.root.value(&role).await.starts_with("SCRAM-SHA-256$"));
    assert_eq!(sql.value("show statement_timeout").await, "5min");
}

#[tokio::test]
async fn the_password_never_reaches_postgres() {
    let database = Scratch::seeded().await;
    let relay = Relay::to(&database.urls.auth_url).await;
    let logins = rowfence::config::Logins { auth_url: relay.url.clone(), ..database.urls.logins() };
    let world = World::serve(database, &logins, &[]).await;
    let login = world.reporting_login("admin").await;
    assert!(relay.has_carried("SCRAM-SHA-256$4096").await && !relay.has_carried(&text(&login["password"])).await);
    assert!(!world.http("admin").get("/reporting-logins").await.text().contains("password"));
}

#[tokio::test]
async fn rotating_suspending_and_revoking_end_its_connections() {
    let world = World::new().await;
    let (admin, first) = (world.http("admin"), world.reporting_login("dispatcher").await);
    let (path, member) =
        (format!("/reporting-logins/{}", text(&first["id"])), format!("/members/{}", world.member_id("dispatcher")));
    admin.act(&format!("{path}/rotate")).await.refused(404, "not_found");

    let sql = Sql::connect(&text(&first["url"])).await;
    let login = world.http("dispatcher").act(&format!("{path}/rotate")).await.is(200);
    until_closed(&sql).await;
    assert!(!can_connect(&first).await);

    let sql = Sql::connect(&text(&login["url"])).await;
    admin.act(&format!("{member}/suspend")).await.is(200);
    until_closed(&sql).await;
    assert!(!can_connect(&login).await);
    admin.act(&format!("{member}/restore")).await.is(200);

    // Neither an old snapshot nor an object of its own keeps a revoked login alive.
    let sql = Sql::connect(&text(&login["url"])).await;
    sql.run("begin read write; select lo_create(0); commit; begin isolation level repeatable read; select from freight.orders").await;
    admin.delete(&path).await.is(204);
    until_closed(&sql).await;
    assert!(!can_connect(&login).await);
    let role = format!("select from pg_roles where rolname = '{}'", text(&login["username"]));
    eventually("the role is dropped", async || (world.root.run(&role).await == 0).then_some(())).await;
}

#[tokio::test]
async fn a_login_has_a_connection_limit_and_may_expire() {
    let world = World::new().await;
    let admin = world.http("admin");
    admin.post("/reporting-logins", json!({"expiresAt": "2001-01-01T00:00:00Z"})).await.refused(400, "invalid_value");
    admin.post("/reporting-logins", json!({"connectionLimit": 999})).await.refused_naming(
        400,
        "invalid_value",
        "1 to 20",
    );
    let login = admin
        .post("/reporting-logins", json!({"connectionLimit": 1, "expiresAt": "2099-01-01T00:00:00Z"}))
        .await
        .is(201);
    let sql = Sql::connect(&text(&login["url"])).await;
    assert!(!can_connect(&login).await);
    world.root.run("update core.reporting_logins set expires_at = now() where connection_limit = 1").await;
    assert!(
        sql.0.query("select from freight.orders", &[]).await.is_ok_and(|rows| rows.is_empty()) || sql.0.is_closed()
    );
    until_closed(&sql).await;
}

#[tokio::test]
async fn the_command_is_the_routes_twin() {
    let world = World::new().await;
    let run = async |arguments: &[&str]| {
        rowfence_on(&world.database.urls, &[&["reporting-logins"], arguments].concat()).output().await
    };
    assert_fails_saying(run(&["create", "technician@acme.example"]).await, "reporting.connect");
    let first: Value =
        serde_json::from_str(&printed(run(&["create", "Customer_B@birch.example", "--json"]).await)).unwrap();
    let parties =
        Sql::connect(&text(&first["url"])).await.column("select distinct customer_id from freight.orders").await;
    assert_eq!(parties, [world.party_id("customer_b")]);
    let name = text(&first["username"]);
    assert!(printed(run(&["list"]).await).contains(&name));
    let second: Value = serde_json::from_str(&printed(run(&["rotate", &name, "--json"]).await)).unwrap();
    assert!(can_connect(&second).await && !can_connect(&first).await);
    printed(run(&["revoke", &name]).await);
    assert!(!can_connect(&second).await);
    assert_fails_saying(run(&["revoke", &name]).await, "no reporting login");
    let elsewhere = printed(run(&["create", "admin@acme.example", "--reporting-host", "bi.example:6543"]).await);
    assert!(elsewhere.contains("@bi.example:6543/"), "{elsewhere}");
}

#[tokio::test]
async fn each_demo_member_can_select_all_that_is_listed_and_each_column_has_a_comment() {
    let world = World::new().await;
    for (name, account) in shared().manifest.accounts.iter().filter(|(_, account)| account.member_id.is_some()) {
        let sql = Sql::connect(
            &account.reporting_url.as_ref().unwrap().replace("/seeded", &format!("/{}", world.database.name)),
        )
        .await;
        let listed = "from information_schema.tables t, format('%I.%I', table_schema, table_name) as relation
                      where table_schema not in ('pg_catalog', 'information_schema')";
        for relation in sql.column(&format!("select relation {listed}")).await {
            sql.run(&format!("select * from {relation} limit 20")).await;
        }
        let bare = format!(
            "select attrelid::regclass || '.' || attname from pg_attribute where attrelid in (select relation::regclass {listed})
             and attnum > 0 and (col_description(attrelid, attnum) is null or obj_description(attrelid, 'pg_class') is null)"
        );
        assert_eq!(sql.column(&bare).await, [""; 0], "{name}");
    }
}

#[tokio::test]
async fn ready_views_have_the_names_that_their_reader_may_see() {
    let world = World::new().await;
    let name = async |party: &str| {
        world.root.value(&format!("select name from core.parties where id = '{}'", world.party_id(party))).await
    };
    let login = async |name| Sql::connect(&text(&world.reporting_login(name).await["url"])).await;
    let (admin, carrier) = (login("admin").await, login("carrier_x").await);
    assert!(admin.column("select customer_name from receivables").await.contains(&name("customer_a").await));
    assert_eq!(carrier.column("select carrier_name from carrier_performance").await, [name("carrier_x").await]);
    for query in [
        "select from margins where customer_name is not null",
        "select from member_list where 'owner' = any (role_names)",
        "select from member_list where party_name is not null",
        "select from team_list where cardinality(member_names) > 0",
    ] {
        assert!(admin.run(query).await > 0, "{query}");
    }
    world.guest().get("/sites/acme").await.is(200);
    assert!(admin.run("select from analytics where page_title is not null").await > 0);

    world.give_only("technician", &["invoices.view"]).await;
    assert_eq!(login("technician").await.column("select distinct customer_name from receivables").await, ["null"]);
}

#[tokio::test]
async fn a_new_modules_schema_goes_at_the_end_of_a_logins_own_search_path() {
    let own = OwnCluster::start(&[]).await;
    let login = async |name: &str| Sql::connect(own.manifest.accounts[name].reporting_url.as_ref().unwrap()).await;
    let usual = r#""$user", public, freight, lending, pages, core"#;
    assert_eq!(login("officer_b").await.value("show search_path").await, usual);
    let choose = r#"alter role current_user set search_path = lending, 'A "b", c', ''"#;
    let analyst = login("officer_a").await;
    analyst.run("set default_transaction_read_only = off").await;
    analyst.run(choose).await;

    let mut migrate = crate::commands::rowfence_on(&own.manifest.database, &["migrate", "--module", "examples/clinic"]);
    crate::commands::printed(migrate.output().await);
    assert_eq!(login("officer_b").await.value("show search_path").await, format!("{usual}, clinic"));
    let chosen = r#"lending, "A ""b"", c", "", clinic, freight, pages, core"#;
    assert_eq!(login("officer_a").await.value("show search_path").await, chosen);
}

#[tokio::test]
async fn a_partys_name_is_given_only_to_those_who_see_that_party() {
    let world = World::new().await;
    let ask = format!(
        "select freight.party_name('{}', '{}') is not null",
        world.org_id("admin"),
        world.party_id("customer_a")
    );
    for (name, role, is_given) in [
        ("admin", "staff", "t"),
        ("customer_a", "customer", "t"),
        ("customer_a", "staff", "t"),
        ("customer_b", "customer", "f"),
        ("customer_b", "staff", "f"),
        ("carrier_x", "carrier", "f"),
        ("rival_admin", "staff", "f"),
        ("admin", "guest", "f"),
    ] {
        assert_eq!(world.sql(name, role).await.value(&ask).await, is_given, "{name} as {role}");
    }
}
