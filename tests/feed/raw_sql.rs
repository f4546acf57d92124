//! The feed for a reporting login, and what raw SQL cannot get out of it.

use super::*;

#[tokio::test]
async fn a_reporting_login_reads_its_own_feed() {
    let world = World::new().await;
    let mut analysts = Vec::new();
    for name in ["officer_a", "officer_b"] {
        let sql = Sql::connect(&text(&world.reporting_login(name).await["url"])).await;
        let cursor = sql.value("select fence.change_cursor()").await;
        analysts.push((sql, cursor));
    }
    let loan = world.http("officer_a").create("/lending/loans", json!({"loanNumber": "R1"})).await;
    for ((sql, cursor), expected) in analysts.iter().zip([vec![format!("changed {loan}")], vec![]]) {
        let read = format!("select kind || ' ' || id from fence.changes('{cursor}', '{{/lending/loans}}')");
        assert_eq!(sql.column(&read).await, expected);
    }

    let (sql, cursor) = &analysts[1];
    for cursor in ["''", "null", &format!("'{}'", &cursor[4..]), &format!("'{}'", "é".repeat(560))] {
        sql.refuses(&format!("select fence.changes({cursor})"), "invalid_cursor").await;
    }
    sql.refuses(&format!("select fence.changes('{cursor}', '{{{ORDERS}}}')"), "unknown_resource").await;
    sql.refuses(&format!("select fence.changes('{cursor}', max_changes => 0)"), "invalid_value").await;
    for closed in [
        "table core.change_log",
        "table core.change_entries",
        "select fence.own_log_since(null, null)",
        "table core.cursor_keys",
        "table core.webhook_senders",
        "table fence.feed_steps",
        "select core.digest_password()",
        "select core.change_position()",
        "select core.encrypt_cursor('')",
        "select core.decrypt_cursor('')",
        "select fence.probed_rows('lending.loans', '{}', 1)",
        "select fence.changes_for_staff('', '{}', 1)",
        "select fence.read_changes('staff', '', '{}', 1)",
        "select core.change_news('{}', pg_current_snapshot())",
        "set role rowfence__feed_staff",
    ] {
        sql.denies(closed).await;
        world.sql("admin", "staff_write").await.denies(closed).await;
    }
}

#[tokio::test]
async fn an_edited_cursor_and_a_varied_limit_tell_nothing_of_hidden_rows() {
    let world = World::new().await;
    let sql = Sql::connect(&text(&world.reporting_login("officer_b").await["url"])).await;
    let loan = world.http("officer_a").create("/lending/loans", json!({"loanNumber": "E1"})).await;
    let (member, honest) = (world.member_id("officer_b"), sql.value("select fence.change_cursor()").await);
    let org = world.org_id("admin");
    let grant =
        format!("insert into lending.loan_grants (org_id, loan_id, member_id) values ('{org}', '{loan}', '{member}')");
    world.root.run(&grant).await;
    world
        .root
        .run(&format!("delete from lending.loan_grants where (loan_id, member_id) = ('{loan}', '{member}')"))
        .await;
    for name in ["Ann", "Ben", "Cy"] {
        world.http("officer_a").create("/lending/borrowers", json!({"loanId": loan, "name": name})).await;
    }

    let read = async |cursor: &str, list: &str, limit: u32| {
        sql.column(&format!("select concat(kind, id) from fence.changes('{cursor}', '{{{list}}}', {limit})")).await
    };
    assert_eq!(read(&honest, "/lending/loans", 1).await, [format!("gone{loan}")]);
    for limit in [1, 2, 3] {
        assert_eq!(read(&honest, "/lending/borrowers", limit).await, NOTHING);
    }
    for at in (0..honest.len()).step_by(7) {
        let edited =
            format!("{}{}{}", &honest[..at], if &honest[at..=at] == "A" { 'B' } else { 'A' }, &honest[at + 1..]);
        sql.refuses(&format!("select fence.changes('{edited}')"), "invalid_cursor").await;
    }
    world.sql_with_token("nobody", "staff").await.refuses("select fence.change_cursor()", "invalid_token").await;
}

#[tokio::test]
async fn a_cursor_from_before_the_callers_rights_reaches_nothing() {
    let world = World::new().await;
    world.give_only("dispatcher", &[]).await;
    let mut callers = Vec::new();
    for name in ["admin", "dispatcher"] {
        let sql = world.sql(name, "staff").await;
        callers.push((sql.value("select fence.change_cursor()").await, sql));
    }
    let line = order(&world, "customer_a").await;
    world.http("admin").delete(&format!("/freight/orders/{}", id_in(&line))).await.is(204);
    world.give_only("dispatcher", &["orders.view"]).await;
    for ((cursor, sql), expected) in callers.iter().zip([format!("gone{}", id_in(&line)), "reset".to_owned()]) {
        let read = format!("select concat(kind, id) from fence.changes('{cursor}', '{{/freight/orders}}')");
        assert_eq!(sql.column(&read).await, [expected]);
    }
}

#[tokio::test]
async fn a_late_commit_is_heard_on_a_standby() {
    let own = OwnCluster::start(&[]).await;
    let (standby, url) = (own.standby().await, &own.manifest.database.superuser_url);
    let login = own.manifest.accounts["officer_b"].reporting_url.as_ref().unwrap();
    let (sql, late, early) =
        (Sql::connect(&on_port(login, standby.port())).await, Sql::connect(url).await, Sql::connect(url).await);
    let loans = sql.column("select id from lending.loans").await;
    let rename = |loan: &str| format!("update lending.loans set borrower_name = 'Renamed' where id = '{loan}'");
    let arrived = async |count: u64| {
        let renamed = "select from lending.loans where borrower_name = 'Renamed'";
        eventually("the standby has caught up", async || (sql.run(renamed).await == count).then_some(())).await;
    };
    late.run(&format!("begin; {}", rename(&loans[0]))).await;
    early.run(&rename(&loans[1])).await;
    arrived(1).await;
    let cursor = sql.value("select fence.change_cursor()").await;
    late.run("commit").await;
    arrived(2).await;
    assert_eq!(
        sql.column(&format!("select id from fence.changes('{cursor}', '{{/lending/loans}}')")).await,
        loans[..1]
    );
}

/// With `debug_print_plan`, which any session may set, Postgres prints the bytes of a query's parameters.
#[tokio::test]
async fn printed_plans_show_no_hidden_row() {
    let world = World::new().await;
    world.give_only("officer_b", &["loans.view", "loans.create", "audit.view", "reporting.connect"]).await;
    let url = text(&world.reporting_login("officer_b").await["url"]);
    let cursor = Sql::connect(&url).await.value("select fence.change_cursor()").await;
    let loan = world.http("officer_b").create("/lending/loans", json!({"loanNumber": "P1"})).await;
    world.root.run(&format!("delete from lending.loan_grants where loan_id = '{loan}'")).await;
    world.root.run(&format!("update lending.loans set borrower_name = 'QQQQQQ' where id = '{loan}'")).await;
    let other = world.http("officer_a").create("/lending/loans", json!({"loanNumber": "P2"})).await;
    world.http("officer_a").create("/lending/borrowers", json!({"loanId": other, "name": "QQQQQQ"})).await;

    let is_printed = async |query: &str| {
        let settings = "set debug_print_plan = on; set debug_pretty_print = off; set client_min_messages = log";
        let mut psql = tokio::process::Command::new("psql");
        let output =
            psql.args(["-X", "-v", "ON_ERROR_STOP=1", &url, "-c", settings, "-c", query]).output().await.unwrap();
        assert!(output.status.success(), "{query} failed");
        let words = String::from_utf8_lossy(&output.stderr).split_whitespace().collect::<Vec<_>>().join(" ");
        words.contains("81 81 81 81 81 81")
    };
    assert!(is_printed("select 'QQQQQQ'::text").await);
    assert!(!is_printed(&format!("select fence.changes('{cursor}')")).await);
    assert!(!is_printed("select after from core.audit_contents where entity_type = 'borrower'").await);
}

#[tokio::test]
async fn a_feed_role_reads_the_log_of_its_callers_org_alone() {
    let world = World::new().await;
    world
        .root
        .run(
            "create function public.entries(org uuid) returns bigint language sql security definer as
                      $$select count(*) from fence.own_log_since((org, '3:3:', '0', 0), 'freight.orders')$$;
                    alter function public.entries owner to rowfence__feed_staff;
                    grant usage on schema public to public; grant execute on function public.entries to public",
        )
        .await;
    for (name, other) in [("admin", "rival_admin"), ("rival_admin", "admin")] {
        let sql = world.sql(name, "staff").await;
        let entries = async |of: &str| sql.value(&format!("select public.entries('{}')", world.org_id(of))).await;
        assert_ne!(entries(name).await, "0");
        assert_eq!(entries(other).await, "0");
    }
}
