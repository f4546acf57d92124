//! What a cursor shows, and when it can no longer be gone on from.

use super::*;
use crate::commands::{printed, rowfence_on};

const RESET: [&str; 1] = ["reset /customer-portal/orders"];

#[tokio::test]
async fn a_cursor_looks_the_same_whatever_others_do_and_cannot_be_altered() {
    let world = World::new().await;
    let mut follower = Follower::start(world.http("customer_a"), ORDERS).await;
    let quiet = follower.cursor.clone();
    let mut open = Vec::new();
    for _ in 0..8 {
        open.push(world.sql("customer_b", "customer_write").await);
        open.last().unwrap().run("begin; insert into freight.orders (origin) values ('Open')").await;
    }
    order(&world, "customer_b").await;
    assert_eq!(follower.next().await, NOTHING);
    assert_eq!(follower.cursor.len(), quiet.len());
    let alike = quiet.bytes().zip(follower.cursor.bytes()).filter(|(one, other)| one == other).count();
    assert!(alike < quiet.len() / 8, "{quiet} is like {}", follower.cursor);

    let flipped = format!("{}{}", if quiet.starts_with('A') { 'B' } else { 'A' }, &quiet[1..]);
    for cursor in [&flipped, &quiet[..40], "", "%00", "1"] {
        follower.http.get(&format!("/changes?cursor={cursor}")).await.refused_naming(400, "invalid_cursor", "cursor");
    }
}

#[tokio::test]
async fn a_cursor_in_sql_does_not_show_whether_others_wrote_and_serves_over_http() {
    let world = World::new().await;
    let sql = world.sql("customer_a", "customer").await;
    let take = async || sql.value("select fence.change_cursor()").await;
    let (first, quiet) = (take().await, take().await);
    order(&world, "customer_b").await;
    let busy = take().await;
    for other in [&quiet, &busy] {
        let alike = first.bytes().zip(other.bytes()).filter(|(one, other)| one == other).count();
        assert!(other.len() == first.len() && alike < first.len() / 8, "{first} is like {other}");
    }

    let password = world.root.value("select core.digest_password()").await;
    let digest = async |cursor: &str, password: &str| {
        sql.value(&format!("select coalesce(fence.cursor_digest('{cursor}', '{password}'), 'none')")).await
    };
    assert_eq!(digest(&first, &password).await, digest(&quiet, &password).await);
    assert_ne!(digest(&first, &password).await, digest(&busy, &password).await);
    assert_eq!(digest(&first, "a guess").await, "none");

    let line = order(&world, "customer_a").await;
    let mut follower = Follower::start(world.http("customer_a"), ORDERS).await;
    follower.cursor = first;
    assert_eq!(follower.next().await, [line]);
}

#[tokio::test]
async fn a_position_of_any_length_comes_back_from_its_cursor() {
    let world = World::new().await;
    let kept = "select from (select generate_series(1, 800) union select 900000) as sizes (n),
                  left(repeat('12345,', n), n) as plain
                where core.decrypt_cursor(core.encrypt_cursor(plain)) = plain";
    assert_eq!(world.root.run(kept).await, 801);
}

#[tokio::test]
async fn a_cursor_serves_its_member_on_any_server_and_resets_anyone_else() {
    let world = World::new().await;
    let mut follower = Follower::start(world.http("customer_a"), ORDERS).await;
    let (start, line) = (follower.cursor.clone(), order(&world, "customer_a").await);
    let key = async |body: Value| text(&world.http("customer_a").post("/api-keys", body).await.is(201)["token"]);
    let whole = format!("Bearer {}", key(json!({"name": "All"})).await);
    follower.http = Client::new(&world.another_server(&[]).await).header("authorization", &whole);
    assert_eq!(follower.next().await, [line]);

    let narrow = world.bearer(&key(json!({"name": "Less", "permissions": ["orders.view"]})).await);
    for http in [narrow, world.http("customer_b"), world.http("rival_customer")] {
        (follower.http, follower.cursor) = (http, start.clone());
        assert_eq!(follower.next().await, RESET);
    }
}

#[tokio::test]
async fn old_entries_are_pruned_and_whoever_has_not_read_them_is_reset() {
    let world = World::new().await;
    let mut behind = Follower::start(world.http("customer_a"), ORDERS).await;
    let old = order(&world, "customer_a").await;
    world.http("admin").delete(&format!("/freight/orders/{}", id_in(&old))).await.is(204);
    let mut ahead = Follower::start(world.http("customer_a"), ORDERS).await;
    world.root.run("update core.change_log set created_at = now() - interval '9 days'").await;
    let fresh = order(&world, "customer_a").await;
    world.root.run("set role rowfence_core; select core.prune_change_log(); reset role").await;
    let kept = format!("select relation from core.change_log where org_id = '{}' order by 1", world.org_id("admin"));
    assert_eq!(world.root.column(&kept).await, [""]);
    assert_eq!((behind.next().await, ahead.next().await), (RESET.map(String::from).into(), vec![fresh]));

    // A new row's entry is the audit log's, which has a retention of its own.
    order(&world, "customer_a").await;
    let mut later = Follower::start(world.http("customer_a"), ORDERS).await;
    let prune = "update core.settings set audit_days = -1; set role rowfence_core; select core.prune_audit_log()";
    world.root.run(&format!("begin; {prune}; reset role; update core.settings set audit_days = null; commit")).await;
    assert_eq!((ahead.next().await, later.next().await), (RESET.map(String::from).into(), vec![]));

    let sql = world.sql("customer_a", "customer").await;
    let cursor = sql.value("select fence.change_cursor()").await;
    let position = world.root.value(&format!("select core.decrypt_cursor('{cursor}')")).await;
    let mut parts: Vec<_> = position.split('.').map(String::from).collect();
    let hour: u32 = parts[1].parse().unwrap();
    for (hours, expected) in [(7 * 24 - 1, &NOTHING[..]), (7 * 24 + 1, &["reset"])] {
        parts[1] = (hour - hours).to_string();
        let aged = world.root.value(&format!("select core.encrypt_cursor('{}')", parts.join("."))).await;
        let read = format!("select kind from fence.changes('{aged}', '{{{ORDERS}}}')");
        assert_eq!(sql.column(&read).await, expected);
    }
}

#[tokio::test]
async fn entries_restored_from_another_cluster_are_never_heard() {
    let world = World::new().await;
    order(&world, "customer_a").await;
    let mut follower = Follower::start(world.http("customer_a"), ORDERS).await;
    let copy = |ahead: u32| {
        format!(
            "insert into core.change_log (org_id, transaction_id, relation, version)
             select org_id, (pg_current_xact_id()::text::bigint + {ahead})::text::xid8, relation, version
             from core.change_entries where relation = 'freight.orders' order by place desc limit 1"
        )
    };
    assert_eq!(world.root.run(&format!("set role rowfence_core; {}; {}", copy(1), copy(1_000_000))).await, 1);
    let line = order(&world, "customer_a").await;
    assert_eq!(follower.next().await, [line]);
    world.root.run("set role rowfence_core; select core.prune_change_log(); reset role").await;
    assert_eq!(world.root.run("select from core.change_log where transaction_id > pg_current_xact_id()").await, 0);
}

#[tokio::test]
async fn a_migrate_resets_followers_only_if_it_changes_something() {
    let world = World::new().await;
    let mut follower = Follower::start(world.http("customer_a"), ORDERS).await;
    let modules = rowfence::migrate::Module::all_built_in().unwrap();
    let migrate = async || rowfence::migrate::migrate(&world.database.urls.migrate_url, &modules).await.unwrap();
    migrate().await;
    assert_eq!(follower.next().await, NOTHING);

    // A policy added by hand is not in the plan. Until the next migrate, no id is given that it might hide.
    let policy = "create policy by_hand on freight.orders as restrictive for select to rowfence_customer";
    world.root.run(&format!("{policy} using (origin <> 'NYC')")).await;
    let raw = world.sql("customer_a", "customer_write").await;
    let insert = "insert into freight.orders (origin) values ('NYC')";
    raw.run(insert).await;
    assert_eq!(follower.next().await, RESET);
    world.root.run("alter table freight.orders disable trigger fence_audit_insert").await;
    migrate().await;
    assert_eq!(follower.next().await, RESET);
    world.root.run("alter table freight.orders disable trigger fence_feed_update").await;
    let said = printed(rowfence_on(&world.database.urls, &["migrate"]).output().await);
    assert!(said.contains("Planned the change feed again"), "{said}");
    assert_eq!(follower.next().await, RESET);
    raw.run(insert).await;
    let shown = world.http("customer_a").create(ORDERS, json!({"origin": "Troy"})).await;
    assert_eq!(follower.next().await, [format!("changed {ORDERS}/{shown}")]);
}

#[tokio::test]
async fn erasing_a_person_clears_the_log_of_their_org_alone() {
    let world = World::new().await;
    let mut follower = Follower::start(world.http("customer_a"), ORDERS).await;
    let mut rival = Follower::start(world.http("rival_customer"), ORDERS).await;
    let path = format!("/members/{}", world.member_id("technician"));
    world.http("admin").patch(&path, json!({"attributes": {"desk": 4}})).await.is(200);
    let email = &world.account("technician").email;
    let traces = format!("select from core.change_log where version::text like '%{email}%'");
    assert!(world.root.run(&traces).await > 0);
    Sql::connect(&world.database.urls.migrate_url)
        .await
        .run(&format!("call core.erase_user('{email}', null, null)"))
        .await;
    assert_eq!(world.root.run(&traces).await, 0);
    assert_eq!((follower.next().await, rival.next().await), (RESET.map(String::from).into(), vec![]));
}

#[tokio::test]
async fn a_late_commit_that_is_pruned_from_the_audit_log_resets() {
    let world = World::new().await;
    let late = world.sql("customer_a", "customer_write").await;
    late.run("begin; insert into freight.orders (origin) values ('Late')").await;
    order(&world, "customer_a").await;
    let mut follower = Follower::start(world.http("customer_a"), ORDERS).await;
    late.run("commit").await;
    let prune = "update core.settings set audit_days = -1; set role rowfence_core; select core.prune_audit_log()";
    world.root.run(&format!("begin; {prune}; reset role; update core.settings set audit_days = null; commit")).await;
    assert_eq!(follower.next().await, RESET);
}

#[tokio::test]
async fn new_statistics_are_not_taken_for_a_changed_policy() {
    let world = World::new().await;
    let changed = "select from fence.feed_steps s join fence.audiences a on a.name = s.audience
                   where digest <> fence.digest_of(definitions, read_role)";
    for step in ["analyze pg_policy", "set enable_seqscan = off", "set enable_seqscan = on; set enable_indexscan = off"]
    {
        world.root.run(step).await;
        assert_eq!(world.root.run(changed).await, 0, "{step}");
    }
    world.root.run("create policy by_hand on freight.orders as restrictive to rowfence_customer using (false)").await;
    assert!(world.root.run(changed).await > 0);
}
