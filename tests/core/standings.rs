//! The rows that the vocabulary reads follow their sources, whichever of two changes lands first.

use crate::support::*;

async fn assert_in_step(world: &World, after: &str) {
    assert_eq!(world.root.column("select core.orgs_out_of_step()").await, [""; 0], "after {after}");
}

#[tokio::test]
async fn each_change_reaches_an_open_connection_at_its_next_statement() {
    let world = World::new().await;
    let (member, org) = (world.member_id("dispatcher"), world.org_id("admin"));
    let user = format!("(select user_id from core.members where id = '{member}')");
    let sql = world.sql("dispatcher", "staff").await;
    sql.run("set fence.org = 'acme'; begin").await;
    let own_roles = format!("id in (select role_id from core.member_roles where member_id = '{member}')");
    for (table, rows, taking, restoring) in [
        ("members", format!("id = '{member}'"), "status = 'suspended'", "status = 'active'"),
        ("orgs", format!("id = '{org}'"), "status = 'suspended'", "status = 'active'"),
        ("orgs", format!("id = '{org}'"), "slug = 'renamed'", "slug = 'acme'"),
        ("users", format!("id = {user}"), "status = 'suspended'", "status = 'active'"),
        ("sessions", format!("user_id = {user}"), "expires_at = now()", "expires_at = 'infinity'"),
        ("roles", own_roles, "permissions = '{}'", "permissions = '{orders.view}'"),
    ] {
        for (change, sees) in [(taking, false), (restoring, true)] {
            world.root.run(&format!("update core.{table} set {change} where {rows}")).await;
            assert_eq!(sql.run("select from freight.orders").await > 0, sees, "{table} {change}");
            let status = world.http("dispatcher").header("rowfence-org", "acme").get("/freight/orders").await.status;
            assert_eq!(status == 200, sees, "{table} {change}");
            assert_in_step(&world, change).await;
        }
    }
}

#[tokio::test]
async fn no_caller_may_read_or_rewrite_a_standing() {
    let world = World::new().await;
    let org = world.org_id("admin");
    let statements = [
        "select from core.standings",
        "select from core.passes",
        "select from core.due_standings",
        "select from core.due_passes",
        &format!("select core.derive_permissions('{org}', '{{}}')"),
        "select core.orgs_out_of_step()",
        "select core.mend_standings()",
        &format!("select core.derive_standings('{org}')"),
        "insert into core.standings select * from core.standings limit 0",
        "insert into core.passes select * from core.passes limit 0",
        "delete from core.passes",
        "delete from core.standings",
    ];
    let auth = Sql::connect(&world.database.urls.auth_url).await;
    auth.run("set role rowfence_auth").await;
    let analyst = Sql::connect(&text(&world.reporting_login("admin").await["url"])).await;
    analyst.run("set default_transaction_read_only = off").await;
    let mut callers = vec![Sql::connect(&world.database.urls.api_url).await, auth, analyst];
    for (name, role) in [
        ("admin", "staff_write"),
        ("admin", "member_write"),
        ("admin", "user"),
        ("admin", "guest"),
        ("rival_admin", "staff_write"),
        ("customer_a", "customer_write"),
        ("carrier_x", "carrier_write"),
        ("super_admin", "platform"),
    ] {
        callers.push(world.sql(name, role).await);
    }
    for caller in &callers {
        for statement in statements {
            caller.denies(statement).await;
        }
        caller.denies("update core.standings set permissions = '{members.manage}'").await;
        caller.denies("update core.passes set is_super_admin = true").await;
    }

    world.root.run("begin; set local role rowfence_core").await;
    assert!(world.root.run("select from core.passes").await > 10);
    for statement in statements {
        world.root.run(statement).await;
    }
}

#[tokio::test]
async fn two_changes_at_once_leave_no_stale_permission() {
    let world = World::new().await;
    let (member, org, role) = (world.member_id("editor"), world.org_id("admin"), world.role_id("dispatcher").await);
    let give = format!("insert into core.member_roles values ('{org}', '{member}', '{role}', 'staff')");
    let empty = format!("update core.roles set permissions = '{{}}' where id = '{role}'");
    let suspend = format!("update core.orgs set status = 'suspended' where id = '{org}'");
    let undo = format!(
        "delete from core.member_roles where (member_id, role_id) = ('{member}', '{role}');
         update core.roles set permissions = '{{orders.view}}' where id = '{role}'; update core.orgs set status = 'active'"
    );
    let url = &world.database.urls.superuser_url;
    let (one, other) = (Sql::connect(url).await, Sql::connect(url).await);
    for isolation in ["read committed", "repeatable read"] {
        for (first, second) in [(&give, &empty), (&empty, &give), (&give, &suspend), (&suspend, &give)] {
            world.root.run(&undo).await;
            one.run(&format!("begin; {first}")).await;
            let script = format!("begin isolation level {isolation}; {second}");
            let (outcome, ()) = tokio::join!(other.0.batch_execute(&script), async {
                world.until_a_lock_is_awaited().await;
                one.run("commit").await;
            });
            other.run("commit").await;
            let state = outcome.err().map(|error| error.code().unwrap().code().to_owned());
            assert_eq!(state.as_deref(), (isolation == "repeatable read").then_some("40001"));
            assert_in_step(&world, &format!("{first}, and {script}")).await;
        }
    }
}

#[tokio::test]
async fn a_sign_in_beside_a_change_gets_a_true_pass() {
    let world = World::new().await;
    let member = world.member_id("dispatcher");
    let user = world.root.value(&format!("select user_id from core.members where id = '{member}'")).await;
    let sign_in = format!("select core.open_session('{user}', gen_random_uuid()::text, '1 day')");
    let url = &world.database.urls.superuser_url;
    let (one, other) = (Sql::connect(url).await, Sql::connect(url).await);
    let changes = [
        format!("update core.orgs set slug = slug || 'x' where id = '{}'", world.org_id("admin")),
        format!("update core.users set is_super_admin = not is_super_admin where id = '{user}'"),
    ];
    for (change, isolation) in
        changes.iter().flat_map(|change| [(change, "read committed"), (change, "repeatable read")])
    {
        for (first, second) in [(&sign_in, change), (change, &sign_in)] {
            one.run(&format!("begin; {first}")).await;
            let script = format!("begin isolation level {isolation}; {second}");
            if *first == changes[0] {
                // A sign-in does not wait for an org's change.
                other.run(&format!("{script}; commit")).await;
                one.run("commit").await;
            } else {
                let (outcome, ()) = tokio::join!(other.0.batch_execute(&script), async {
                    world.until_a_lock_is_awaited().await;
                    one.run("commit").await;
                });
                other.run("commit").await;
                assert!(outcome.is_ok() || isolation == "repeatable read", "{first}, and {script}: {outcome:?}");
            }
            assert_in_step(&world, &format!("{first}, and {script}")).await;
        }
    }
}

#[tokio::test]
async fn a_change_of_permissions_holds_up_no_sign_out() {
    let world = World::new().await;
    let (account, member) = (world.account("dispatcher"), world.member_id("dispatcher"));
    let role = world.http("admin").create("/roles", json!({"name": "held"})).await;
    world.give_role("dispatcher", "held").await;
    let admin = world.sql("admin", "member_write").await;
    for change in [
        format!("update core.roles set permissions = '{{audit.view}}' where id = '{role}'"),
        format!("select core.set_member_permissions('{member}', '{{teams.view}}')"),
        format!("delete from core.roles where id = '{role}'"),
    ] {
        let session = world.session(&account.email, &account.password).await;
        admin.run(&format!("begin; {change}")).await;
        session.act("/auth/sign-out").await.is(204);
        session.get("/freight/orders").await.is(401);
        admin.run("commit").await;
        assert_in_step(&world, &change).await;
    }
}

#[tokio::test]
async fn a_change_under_way_holds_up_no_sign_in_and_no_clean_up() {
    let world = World::new().await;
    let (account, member) = (world.account("dispatcher"), world.member_id("dispatcher"));
    world.root.run(&format!("update core.sessions set expires_at = now() where user_id = (select user_id from core.members where id = '{member}')")).await;
    let admin = world.sql("admin", "member_write").await;
    admin.run(&format!("begin; select core.set_member_permissions('{member}', '{{audit.view}}')")).await;
    world.root.run("set lock_timeout = '10s'; select core.clean_up()").await;
    let session = world.bearer(&text(&world.sign_in(&account.email, &account.password).await.is(200)["token"]));
    session.get("/audit").await.is(403);
    admin.run("commit").await;
    session.get("/audit").await.is(200);
    assert_in_step(&world, "both").await;
}

#[tokio::test]
async fn an_old_snapshot_cannot_miss_a_session_and_migrate_mends_what_triggers_missed() {
    let world = World::new().await;
    let (account, member) = (world.account("dispatcher"), world.member_id("dispatcher"));
    let set = |status: &str| format!("update core.members set status = '{status}' where id = '{member}'");
    world.root.run(&format!("set session_replication_role = replica; {}; reset all", set("suspended"))).await;
    world.http("dispatcher").get("/freight/orders").await.is(200);
    let modules = rowfence::migrate::Module::all_built_in().unwrap();
    assert!(!rowfence::migrate::migrate(&world.database.urls.migrate_url, &modules).await.unwrap().reapplied);
    world.http("dispatcher").get("/freight/orders").await.refused(403, "member_suspended");

    world.root.run("begin isolation level repeatable read; select").await;
    world.sign_in(&account.email, &account.password).await.is(200);
    assert_eq!(world.root.0.batch_execute(&set("active")).await.unwrap_err().code().unwrap().code(), "40001");
}
