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
    for cursor in ["''", "null", "'0123456789abcdef.1.9:3:.0.0'", "'0123456789abcdef.1.3:3:.0.99999999999999999999'"] {
        sql.refuses(&format!("select fence.changes({cursor})"), "invalid_cursor").await;
    }
    sql.refuses(&format!("select fence.changes('{cursor}', '{{{ORDERS}}}')"), "unknown_resource").await;
    sql.refuses(&format!("select fence.changes('{cursor}', max_changes => 0)"), "invalid_value").await;
    for closed in [
        "table core.change_log",
        "table core.change_entries",
        "table core.cursor_keys",
        "table core.webhook_senders",
        "table fence.feed_steps",
        "select core.cursor_key()",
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
async fn a_forged_cursor_reaches_nothing_from_before_the_callers_rights() {
    let world = World::new().await;
    world.give_only("dispatcher", &[]).await;
    let before = world.root.value("select pg_current_xact_id()").await;
    let line = order(&world, "customer_a").await;
    world.http("admin").delete(&format!("/freight/orders/{}", id_in(&line))).await.is(204);
    world.give_only("dispatcher", &["orders.view"]).await;
    for (name, expected) in [("admin", format!("gone{}", id_in(&line))), ("dispatcher", "reset".to_owned())] {
        let sql = world.sql(name, "staff").await;
        let own = sql.value("select fence.change_cursor()").await;
        let forged = format!("{}.{before}:{before}:.0.0", own.split('.').take(2).collect::<Vec<_>>().join("."));
        let read = format!("select concat(kind, id) from fence.changes('{forged}', '{{/freight/orders}}')");
        assert_eq!(sql.column(&read).await, [expected]);
    }
    world.sql_with_token("nobody", "staff").await.refuses("select fence.change_cursor()", "invalid_token").await;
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
