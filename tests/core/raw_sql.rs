//! What someone can do who runs any statement as the API's login.

use rowfence::secret::proof;

use crate::support::*;

async fn assert_shut_out(sql: &Sql) {
    assert_eq!(sql.run("select from freight.orders").await, 0);
    assert_eq!(sql.run("update freight.orders set origin = 'Taken'").await, 0);
    sql.denies("insert into freight.orders (origin) values ('Planted')").await;
}

#[tokio::test]
async fn without_a_live_proof_there_are_no_rows() {
    let world = World::new().await;
    for (name, role) in [("customer_a", "customer_write"), ("admin", "staff_write")] {
        let (account, sql) = (world.account(name), Sql::connect(&world.database.urls.api_url).await);
        sql.denies("select from freight.orders").await;
        sql.run(&format!("set role rowfence_{role}")).await;
        assert_shut_out(&sql).await;

        let stored = world.root.value("select encode(hash, 'hex') from core.credentials limit 1").await;
        for forged in ["", "made up", &proof("made up"), &account.token, &account.user_id.to_string(), &stored] {
            sql.run(&format!("set fence.proof = '{forged}'")).await;
            assert_shut_out(&sql).await;
        }
        sql.run(&format!("set fence.proof = '{}'", proof(&account.token))).await;
        assert!(sql.run("select from freight.orders").await > 0);
        if name == "admin" {
            world.http(name).act("/auth/sign-out").await.is(204);
        } else {
            world
                .root
                .run(&format!("update core.sessions set expires_at = now() where user_id = '{}'", account.user_id))
                .await;
        }
        assert_shut_out(&sql).await;
    }
}

#[tokio::test]
async fn a_proof_works_only_under_its_own_audience_and_org() {
    let world = World::new().await;
    assert_shut_out(&world.sql("customer_a", "staff_write").await).await;
    assert_shut_out(&world.sql("admin", "customer_write").await).await;

    let sql = world.sql("rival_admin", "staff_write").await;
    for org in ["acme", &world.org_id("admin"), "no such org"] {
        sql.run(&format!("set fence.org = '{org}'")).await;
        assert_shut_out(&sql).await;
    }
    sql.run("set fence.org = 'globex'").await;
    assert_eq!(sql.column("select distinct org_id from freight.orders").await, [world.org_id("rival_admin")]);
}

#[tokio::test]
async fn a_super_admin_sees_no_business_records() {
    let world = World::new().await;
    let sql = world.sql("super_admin", "staff_write").await;
    sql.run("set fence.org = 'acme'").await;
    assert_eq!(sql.value("select fence.org_with('orders.view')").await, world.org_id("admin"));
    assert_shut_out(&sql).await;
    let caller = world.http("super_admin").in_org("acme");
    assert!(caller.list("/freight/orders").await.is_empty());
    caller.post("/freight/orders", json!({"origin": "NYC"})).await.is(403);
}

#[tokio::test]
async fn switching_role_or_proof_in_mid_statement_gains_nothing() {
    let world = World::new().await;
    let rival = proof(&world.account("rival_admin").token);
    let switching = |variable: &str, value: &str| {
        format!(
            "select seen from (select set_config('{variable}', '{value}', true) as switched offset 0) s,
                 lateral (select customer_id as seen from freight.orders where switched is not null offset 0) o"
        )
    };
    let as_staff = world.sql("customer_a", "staff").await;
    assert_eq!(as_staff.run(&switching("role", "rowfence_customer")).await, 0);
    let as_customer = world.sql("customer_a", "customer").await;
    let seen = as_customer.column(&switching("role", "rowfence_staff")).await;
    assert!(!seen.is_empty() && seen.iter().all(|party| *party == world.party_id("customer_a")));
    assert_eq!(as_customer.run(&switching("fence.proof", &rival)).await, 0);

    // Sight in one org, with the permission to write borrowed from another.
    world.give_only("dispatcher", &["orders.view"]).await;
    let borrow = format!(
        "update freight.orders set origin = left(set_config('fence.proof', '{rival}', true), 5) where status = 'draft'"
    );
    world.sql("dispatcher", "staff_write").await.denies(&borrow).await;
}

#[tokio::test]
async fn a_careless_policy_widens_nobodys_sight() {
    let world = World::new().await;
    world
        .root
        .run("create policy careless on freight.orders using (true); grant select on freight.orders to rowfence_guest")
        .await;
    let sql = world.sql("customer_a", "customer").await;
    assert_eq!(sql.column("select distinct customer_id from freight.orders").await, [world.party_id("customer_a")]);
    assert_eq!(world.sql("admin", "guest").await.run("select from freight.orders").await, 0);
}

#[tokio::test]
async fn a_write_without_its_permission_is_an_error() {
    let world = World::new().await;
    let sql = world.sql("customer_a", "customer_write").await;
    sql.run("insert into freight.orders (origin) values ('Mine')").await;
    let (update, delete) = (
        "update freight.orders set commodity = 'Tea' where origin = 'Mine'",
        "delete from freight.orders where origin = 'Mine'",
    );
    world.give_only("customer_a", &["orders.view"]).await;
    sql.denies(update).await;
    sql.refuses(delete, "missing_permission").await;
    world.give_only("customer_a", &["orders.view", "orders.update", "orders.delete"]).await;
    assert_eq!((sql.run(update).await, sql.run(delete).await), (1, 1));
}

#[tokio::test]
async fn the_api_login_cannot_mint_a_session_or_leave_the_fence() {
    let world = World::new().await;
    let user = world.account("admin").user_id;
    for role in ["staff_write", "user", "platform", "guest"] {
        let sql = world.sql("super_admin", role).await;
        for statement in [
            &format!("select core.open_session('{user}', 'mine', '1 day')"),
            &format!("select core.finish_sign_in('{user}', '', '', 'mine', '1 day')"),
            "select core.begin_sign_in('admin@acme.example', '')",
            "select core.sign_up_mode()",
            "select core.install_super_admin('me@mail.example', '')",
            "select from core.passwords",
            "select from core.credentials",
            "delete from fence.logins",
            "set role rowfence_owner",
            "set role rowfence_core",
            "set role rowfence_auth",
            "create temporary table bait ()",
            "create table public.bait ()",
            "truncate freight.orders",
        ] {
            sql.denies(statement).await;
        }
    }
    let auth = Sql::connect(&world.database.urls.auth_url).await;
    auth.run("set role rowfence_auth; select core.begin_sign_in('admin@acme.example', '')").await;
    assert_eq!(auth.value("select core.sign_up_mode()").await, "open");
    auth.denies("select from freight.orders").await;
}

#[tokio::test]
async fn the_identity_type_and_the_turnstile_lend_no_right() {
    let world = World::new().await;
    let assume = |role: &str, name: &str, org: &str| {
        let proof = proof(&world.account(name).token);
        format!("select array['rowfence_{role}', '{proof}', '{org}', '', '10s', 'off', 'on']::fence.identity")
    };
    let api = Sql::connect(&world.database.urls.api_url).await;
    api.run("set role rowfence_guest").await;
    let analyst = Sql::connect(&text(&world.reporting_login("customer_b").await["url"])).await;
    analyst.run("set default_transaction_read_only = off").await;
    let customers = async |sql: &Sql, assumption: String| {
        sql.run(&format!("begin; {assumption}")).await;
        let seen = sql.column("select distinct customer_id from freight.orders").await;
        sql.run("commit").await;
        seen
    };
    assert_eq!(customers(&api, assume("customer", "customer_a", "")).await, [world.party_id("customer_a")]);
    assert_eq!(customers(&api, assume("staff", "customer_a", "")).await, [""; 0]);
    assert_eq!(customers(&api, assume("staff", "rival_admin", "acme")).await, [""; 0]);
    assert_eq!(customers(&analyst, assume("customer", "customer_a", "")).await, [world.party_id("customer_b")]);
    assert_eq!(api.value("select current_user || current_setting('fence.proof')").await, "rowfence_guest");

    analyst.denies(&assume("staff", "admin", "")).await;
    for sql in [&api, &analyst] {
        for role in ["owner", "core", "auth"] {
            sql.denies(&assume(role, "admin", "")).await;
        }
        sql.denies("alter sequence fence.turnstile owned by none").await;
        sql.denies("select nextval('fence.turnstile')").await;
        sql.denies("call fence.narrow('/members', 'id', 'select null::uuid', 'false')").await;
    }
}

#[tokio::test]
async fn an_unregistered_login_is_nobody() {
    let world = World::new().await;
    let sql = world.sql("admin", "staff_write").await;
    assert!(sql.run("select from freight.orders").await > 0);
    // As after a restore into another cluster, where the name is the same and the role is not.
    world.root.run("update fence.logins set role_oid = 1").await;
    assert_shut_out(&sql).await;
}

#[tokio::test]
async fn new_ids_are_version_7_and_carry_their_time_in_order() {
    let world = World::new().await;
    let api = Sql::connect(&world.database.urls.api_url).await;
    api.run("set role rowfence_staff").await;
    let clock = "select floor(extract(epoch from clock_timestamp()) * 1000)";
    let now = async || api.value(clock).await.parse::<u128>().unwrap();

    let start = now().await;
    let ids = api.column("select fence.new_id() from generate_series(1, 2000)").await;
    // The function's arithmetic rounds, which can carry an id into the next millisecond.
    let span = start..=now().await + 1;

    let ids: Vec<uuid::Uuid> = ids.iter().map(|id| id.parse().unwrap()).collect();
    for id in &ids {
        assert_eq!((id.get_version_num(), id.get_variant()), (7, uuid::Variant::RFC4122));
        assert!(span.contains(&(id.as_u128() >> 80)), "{id}");
    }
    let mut times: Vec<_> = ids.iter().map(|id| id.as_u64_pair().0).collect();
    assert!(times.is_sorted());
    times.dedup();
    assert!(times.windows(2).any(|pair| pair[0] >> 16 == pair[1] >> 16), "no fraction of a millisecond");
    assert_eq!(ids.iter().collect::<std::collections::HashSet<_>>().len(), 2000);
}

#[tokio::test]
async fn no_caller_reaches_what_keeps_limits_logins_and_mirrored_members() {
    let world = World::new().await;
    let (org, login) = (world.org_id("admin"), text(&world.reporting_login("admin").await["username"]));
    let verifier = rowfence::db::ReportingPassword::random().verifier();
    let statements = [
        "table core.platform_limits".to_owned(),
        "table core.limit_values".to_owned(),
        "table core.limit_locks".to_owned(),
        "table core.limit_state".to_owned(),
        "table fence.annotations".to_owned(),
        "call fence.declare_schema('Mine', '{}')".to_owned(),
        "select core.introduce_limits()".to_owned(),
        "select core.extend_search_paths()".to_owned(),
        "call core.refresh_statistics('core.members', 0)".to_owned(),
        format!("select core.change_limit('{org}', false, 'members', 'none')"),
        format!("select core.limits_of('{org}')"),
        format!("select core.share_of('{org}')"),
        format!("select core.require_room('{org}', 'members', 1)"),
        format!("select core.set_mirrored_roles('{org}', '{{}}')"),
        format!("select core.invite_mirrored('{org}', '{{}}')"),
        format!("select core.require_own_emails('{org}', '{{}}')"),
        format!("select core.give_password('{login}', '{verifier}')"),
        format!("select fence.extend_search_path('{login}', '{{core}}')"),
        format!("select fence.limit_login('{login}', 1)"),
        format!("select fence.end_backends('{login}', '{{}}')"),
    ];
    let auth = Sql::connect(&world.database.urls.auth_url).await;
    auth.run("set role rowfence_auth").await;
    assert_eq!(auth.value("select core.takes_plain_passwords()").await, "f");
    let analyst = Sql::connect(&text(&world.reporting_login("officer_a").await["url"])).await;
    analyst.run("set default_transaction_read_only = off").await;
    let sync = world.sql_with_token(&shared().manifest.sync_key, "sync").await;
    let mut others = vec![Sql::connect(&world.database.urls.api_url).await, analyst, sync];
    for (name, role) in [
        ("admin", "staff_write"),
        ("admin", "guest"),
        ("rival_admin", "staff_write"),
        ("customer_a", "customer_write"),
        ("super_admin", "platform"),
    ] {
        others.push(world.sql(name, role).await);
    }
    for statement in &statements {
        for caller in others.iter().chain([&auth]) {
            caller.denies(statement).await;
        }
        world.root.run(&format!("begin; {statement}; rollback")).await;
    }
    for caller in &others {
        caller.denies("select core.takes_plain_passwords()").await;
    }
}
