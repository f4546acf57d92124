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
            costs.push(cost(world.sql_with_token(&shared().manifest.sync_key, "sync").await, &sync, "derive_").await);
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
async fn the_audit_log_judges_records_by_their_kind() {
    let world = world().await;
    let orders = "insert into freight.orders (origin) select 'Erie' from generate_series(1, 3000)";
    world.sql("admin", "staff_write").await.run(orders).await;
    let loans = "insert into lending.loans (borrower_name) select 'Erie' from generate_series(1, 1000)";
    world.sql("admin", "staff_write").await.run(loans).await;
    world.root.run("analyze").await;
    let judged = async |query: &str| cost(world.sql("admin", "staff").await, query, "sees_audited|sight_by").await.0;
    assert_eq!(judged("select count(*) from (select * from core.audit) as t").await, 0);
    assert_eq!(judged("select * from core.audit order by created_at desc, id desc limit 51").await, 1);
    let others = world.root.run("select from core.audit_log where entity_type not in ('order', 'loan')").await;
    assert!(judged("select from core.audit where entity_name ilike '%unobtainium%'").await < others.min(1000));
}

#[tokio::test]
async fn judging_by_kind_shows_what_judging_each_record_would() {
    let world = world().await;
    world.give_only("editor", &["audit.view"]).await;
    world.give_only("officer_b", &["audit.view", "loans.view", "orders.view"]).await;
    world
        .root
        .run("create policy whole_row on freight.notes as restrictive to rowfence_staff using (notes::text ~ 'zz')")
        .await;
    let shown = async || {
        let mut shown = Vec::new();
        for name in ["admin", "editor", "officer_b", "rival_admin", "super_admin"] {
            let sql = world.sql(name, "staff").await;
            sql.run("set fence.org = 'acme'").await;
            shown.push(sql.column("select entity_type || id from core.audit_contents order by 1").await);
        }
        shown
    };
    let by_kind = shown().await;
    assert!(by_kind[0].len() > by_kind[2].len() && by_kind[2].len() > by_kind[1].len() && by_kind[3].is_empty());
    world
        .root
        .run(
            "drop policy instead_for_loan on core.audit_contents; drop policy instead_for_lead on core.audit_contents;
             alter policy seen_record on core.audit_contents using (core.sees_audited(entity_type, coalesce(after, before)))",
        )
        .await;
    assert_eq!(shown().await, by_kind);
}

#[tokio::test]
async fn a_report_sync_and_the_pipeline_call_no_function_for_each_row() {
    let world = world().await;
    let mut costs = Vec::new();
    for size in [200, 2000] {
        let sync = format!(
            "select lending.sync_report('active-pipeline', '{}', json_agg(json_build_object('number', 'N' || n, 'status', 'Processing')), force => true)
             from generate_series(1, {size}) n",
            world.member_id("officer_a")
        );
        let key = world.sql_with_token(&shared().manifest.sync_key, "sync").await;
        let functions = "caller|org_|member_id|audit|describe_change|note_key";
        let pipeline = "select * from lending.pipeline";
        costs.push((
            cost(key, &sync, functions).await.0,
            cost(world.sql("officer_a", "staff").await, pipeline, functions).await.0,
        ));
    }
    assert!(costs[0].0 > 0 && costs[1].0 < costs[0].0 + 50 && costs[1].1 == 0, "{costs:?}");
}
