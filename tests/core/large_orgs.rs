//! What everyday work costs as an org grows, in calls of functions and in rows read.

use crate::support::*;

async fn world() -> World {
    let world = World::new().await;
    world.root.run(&format!("alter database {} set track_functions = 'all'", world.database.name)).await;
    world
}

/// Runs a statement on a new connection, and gives the calls of the functions that match, and the rows read.
async fn cost(sql: Sql, statement: &str, functions: &str) -> (u64, u64) {
    sql.run(&format!("begin; {statement}")).await;
    let calls =
        format!("select coalesce(sum(calls), 0) from pg_stat_xact_user_functions where funcname ~ '{functions}'");
    let rows =
        "select sum(pg_stat_get_xact_tuples_returned(oid)) from pg_class where relnamespace = 'core'::regnamespace";
    let cost = (sql.value(&calls).await.parse().unwrap(), sql.value(rows).await.parse().unwrap());
    sql.run("commit").await;
    cost
}

#[tokio::test]
async fn editing_a_role_calls_no_function_for_each_holder() {
    let world = world().await;
    let role = world.http("admin").create("/roles", json!({"name": "held"})).await;
    let mut costs = Vec::new();
    for holders in [5, 500] {
        world
            .root
            .run(&format!(
                "with people as (insert into core.users (email, name) select n || '@{holders}.example', 'H' from generate_series(1, {holders}) n returning *)
                 insert into core.members (org_id, user_id, audience, name, email) select '{}', id, 'staff', name, email from people;
                 insert into core.member_roles select org_id, id, '{role}', 'staff' from core.members where name = 'H' on conflict do nothing",
                world.org_id("admin")
            ))
            .await;
        for change in [&format!("description = '{holders}'"), "permissions = '{teams.view}'", "permissions = '{}'"] {
            let edit = format!("update core.roles set {change} where id = '{role}'");
            costs.push(cost(world.sql("admin", "member_write").await, &edit, "caller|rank|derive|lock_org").await);
        }
    }
    let (few, many) = costs.split_at(3);
    assert!(few.iter().zip(many).all(|(few, many)| few.0 > 0 && few.0 == many.0), "{costs:?}");
    assert_eq!(world.root.column("select core.orgs_out_of_step()").await, [""; 0]);
}

#[tokio::test]
async fn a_member_sync_reads_in_proportion_to_its_size() {
    let mut costs = Vec::new();
    for size in [200, 800] {
        let world = world().await;
        for role in ["dispatcher", "dispatcher", "admin"] {
            let sync = format!(
                "select core.sync_members(jsonb_agg(jsonb_build_object(
                   'externalId', 'e' || n, 'name', 'N', 'email', n || '@mail.example', 'roles', array['{role}']))) from generate_series(1, {size}) n"
            );
            costs.push(
                cost(world.sql_with_token(&shared().manifest.sync_key, "sync").await, &sync, "derive_standings").await,
            );
        }
        let held = format!(
            "select from core.member_roles where role_id = '{}' and member_id in (select id from core.members where name = 'N')",
            world.role_id("admin").await
        );
        assert_eq!(world.root.run(&held).await, size);
        assert_eq!(world.root.run("select from core.invites where email ~ '^[0-9]+@'").await, size);
    }
    let (small, large) = costs.split_at(3);
    assert!(small.iter().zip(large).all(|(small, large)| small.0 == large.0 && large.1 < 5 * small.1), "{costs:?}");
}

#[tokio::test]
async fn counting_or_sorting_the_audit_log_judges_only_the_records_shown() {
    let world = world().await;
    let orders = "insert into freight.orders (origin) select 'Erie' from generate_series(1, 3000)";
    world.sql("admin", "staff_write").await.run(orders).await;
    world.root.run("analyze").await;
    let judged = async |query: &str| cost(world.sql("admin", "staff").await, query, "sees_audited").await.0;
    assert_eq!(judged("select count(*) from (select * from core.audit) as t").await, 0);
    assert_eq!(judged("select * from core.audit order by created_at desc, id desc limit 51").await, 51);
}
