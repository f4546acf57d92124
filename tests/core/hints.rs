//! What `allowed=true` stands on, in raw SQL.

use crate::support::*;

#[tokio::test]
async fn a_hints_function_answers_only_whom_its_action_would() {
    let world = World::new().await;
    world.give_only("technician", &["members.manage", "roles.manage"]).await;
    world.give_only("editor", &[]).await;
    let ask =
        async |name: &str, role: &str, call: String| world.sql(name, role).await.value(&format!("select {call}")).await;
    let under = |name: &str| format!("core.is_under_caller('{}')", world.member_id(name));
    for (caller, role, member, answer) in [
        ("admin", "staff", "technician", "t"),
        ("technician", "staff", "editor", "t"),
        ("technician", "staff", "admin", "f"),
        ("editor", "staff", "editor", "f"),
        ("rival_admin", "staff", "editor", "f"),
        ("customer_a", "customer", "customer_a", "t"),
        ("customer_a", "customer", "customer_b", "f"),
        ("customer_a", "staff", "editor", "f"),
    ] {
        assert_eq!(ask(caller, role, under(member)).await, answer, "{caller} about {member}");
    }
    for (caller, arguments, answer) in [
        ("admin", "'{orders.view}', true", "t"),
        ("technician", "'{roles.manage}', false", "t"),
        ("technician", "'{roles.manage}', true", "f"),
        ("technician", "'{orders.view}', false", "f"),
        ("dispatcher", "'{orders.view}', false", "f"),
    ] {
        assert_eq!(ask(caller, "staff", format!("core.is_under_ceiling({arguments})")).await, answer, "{caller}");
    }
    let owns = format!("core.is_org_owner('{}')", world.org_id("admin"));
    for (caller, answer) in [("admin", "t"), ("technician", "f"), ("customer_a", "f"), ("rival_admin", "f")] {
        assert_eq!(ask(caller, "user", owns.clone()).await, answer, "{caller}");
    }
    let guest = world.sql("admin", "guest").await;
    for call in [under("editor"), "core.is_under_ceiling('{}', false)".to_owned(), owns] {
        guest.denies(&format!("select {call}")).await;
    }
}

#[tokio::test]
async fn no_caller_reads_or_changes_what_is_declared() {
    let world = World::with_tracker().await;
    let sql = world.sql("admin", "staff_write").await;
    for table in ["fence.hints", "fence.labels", "fence.lone_functions"] {
        assert!(world.root.run(&format!("select from {table}")).await > 0);
        sql.denies(&format!("select from {table}")).await;
        sql.denies(&format!("delete from {table}")).await;
    }
    sql.denies("call fence.offer_when('/tracker/tasks', '{update}', 'true')").await;
    sql.denies("call fence.run_alone('tracker.finish')").await;
    sql.denies("call fence.expose_label('tracker.tasks', 'staff', 'title', '{tasks.view}', 'Mine.', 'true')").await;
}
