use futures_util::future::join_all;

use super::*;

#[tokio::test]
async fn files_count_by_their_bytes_and_a_delete_frees_them() {
    let world = World::new().await;
    let (admin, before) = (world.http("admin"), used(&world, "file_bytes").await);
    let stored = format!("select sum(size_bytes) from freight.documents where org_id = '{}'", world.org_id("admin"));
    assert_eq!(before.to_string(), world.root.value(&stored).await);
    leave_room(&world, "file_bytes", 1000).await;

    let first = text(&upload(&admin, 600).await.is(201)["id"]);
    upload(&admin, 401).await.refused_naming(409, "limit_reached", "the limit file_bytes");
    world.http("customer_a").upload("/customer-portal/documents", "", &[0; 401]).await.refused(409, "limit_reached");
    let raw = "insert into freight.documents (file_name, content_type, size_bytes, sha256)
               values ('a', 'a/b', 401, repeat('0', 64))";
    world.sql("admin", "staff_write").await.refuses(raw, "limit_reached").await;
    let understated = "begin; set constraints all immediate;
        insert into freight.documents (file_name, content_type, size_bytes, sha256) values ('a', 'a/b', 0, repeat('0', 64));
        insert into freight.document_chunks (record_id, position, bytes) values (current_setting('fence.outcome')::uuid, 0, 'x')";
    world.sql("admin", "staff_write").await.refuses(understated, "incomplete_file").await;
    upload(&world.http("rival_admin"), 5000).await.is(201);
    upload(&admin, 400).await.is(201);
    admin.delete(&format!("/freight/documents/{first}")).await.is(204);
    assert_eq!(used(&world, "file_bytes").await, before + 400);

    world.root.run("select core.fold_usage()").await;
    assert_eq!(world.root.run("select from core.usage group by org_id, name, expires_at having count(*) > 1").await, 0);
    assert_eq!(used(&world, "file_bytes").await, before + 400);
}

#[tokio::test]
async fn members_are_counted_at_the_invite_the_acceptance_and_the_sync() {
    let world = World::new().await;
    let admin = world.http("admin");
    leave_room(&world, "members", 2).await;
    admin.create("/invites", json!({"email": "late@mail.example"})).await;
    world.sync().put("/sync/members", staff(0..3)).await.refused_naming(409, "limit_reached", "members");
    assert_eq!(world.sync().put("/sync/members", staff(0..2)).await.is(200)["created"], 2);
    assert_eq!(world.sync().put("/sync/members", staff(0..2)).await.is(200)["updated"], 2);

    admin.post("/invites", json!({"email": "more@mail.example"})).await.refused(409, "limit_reached");
    world.sql("admin", "staff_write").await.refuses("select core.invite('more@mail.example')", "limit_reached").await;
    let acceptance = json!({"token": world.mailed_token("late@mail.example", "Join").await, "password": PASSWORD});
    world.guest().post("/invites/accept", acceptance.clone()).await.refused(409, "limit_reached");
    admin.delete(&format!("/members/{}", world.member_id("editor"))).await.is(204);
    world.guest().post("/invites/accept", acceptance).await.is(200);
}

#[tokio::test]
async fn racing_writes_stop_at_the_limit_and_far_from_it_they_share_no_row() {
    let world = World::new().await;
    let admin = world.http("admin");
    let (open, other) = (world.sql("admin", "staff_write").await, world.sql("admin", "staff_write").await);
    open.run("begin; insert into pages.pages (title, slug) values ('A', 'a')").await;
    other.run("set lock_timeout = '1ms'; insert into pages.pages (title, slug) values ('B', 'b')").await;
    open.run("commit").await;

    leave_room(&world, "pages", 1).await;
    open.run("begin isolation level repeatable read; table pages.pages").await;
    other.run("insert into pages.pages (title, slug) values ('C', 'c')").await;
    world.root.run("select core.fold_usage()").await;
    open.refuses("insert into pages.pages (title, slug) values ('D', 'd')", "40001").await;

    leave_room(&world, "api_keys", 5).await;
    let replies = join_all((0..20).map(|_| make_key(&admin))).await;
    assert_eq!([201, 409].map(|status| replies.iter().filter(|reply| reply.status == status).count()), [5, 15]);
}

#[tokio::test]
async fn an_unconfirmed_owner_has_lower_limits_for_all_their_orgs_together() {
    let world = World::new().await;
    let lower = json!({"name": "api_keys", "value": "2", "unconfirmed": true});
    world.http("super_admin").put("/platform/limits", lower).await.is(204);
    let stranger = Stranger::with_orgs(&world, &["one", "two"]).await.client;
    let (one, two) = (stranger.in_org("one"), stranger.in_org("two"));
    make_key(&one).await.is(201);
    make_key(&two).await.is(201);
    make_key(&two).await.refused_naming(409, "limit_reached", "together. It rises when its first owner");
    let shown = limit(&stranger, "one", "api_keys").await;
    assert_eq!(
        json!([shown["limit"], shown["used"], shown["source"], shown["isShared"]]),
        json!([2, 1, "unconfirmed", true])
    );
    make_key(&Stranger::with_orgs(&world, &["other"]).await.client).await.is(201);

    let token = world.mailed_token("one@mail.example", "Confirm").await;
    world.guest().post("/auth/verify-email", json!({"token": token})).await.is(204);
    make_key(&two).await.is(201);
    assert_eq!(limit(&stranger, "two", "api_keys").await["source"], "standard");
}

#[tokio::test]
async fn requests_beyond_the_rate_get_429_and_counting_them_writes_nothing() {
    let world = World::new().await;
    let admin = world.http("admin");
    admin.get("/teams").await.is(200);
    assert!(used(&world, "requests_per_second").await >= 1);
    set_limit(&world, "requests_per_second", 1).await;
    let refusal =
        eventually("the rate applies", async || Some(admin.get("/teams").await).filter(|reply| reply.status != 200));
    let refusal = refusal.await;
    refusal.refused_naming(429, "limit_reached", "requests_per_second, which is 1");
    assert_eq!(refusal.header("retry-after"), "1");
    let (colleague, guest) = (world.http("customer_a"), world.bearer("rf_session_wrong").in_org("acme"));
    assert!(join_all((0..20).map(|_| colleague.get("/me"))).await.iter().any(|reply| reply.status == 429));
    guest.get("/teams").await.refused(401, "invalid_token");
    world.http("rival_admin").get("/teams").await.is(200);
    admin.get("/healthz").await.is(200);

    // A transaction that writes gets an id.
    let lookup = world.sql("admin", "guest").await;
    assert_eq!(
        lookup.value("select concat(requests_per_second, pg_current_xact_id_if_assigned()) from fence.tenant()").await,
        "1"
    );
    set_limit(&world, "requests_per_second", "none").await;
    eventually("the rate is lifted", async || {
        join_all((0..10).map(|_| admin.get("/teams"))).await.iter().all(|reply| reply.status == 200).then_some(())
    })
    .await;
}

#[tokio::test]
async fn only_an_orgs_administrators_see_its_use_and_no_member_changes_it() {
    let world = World::new().await;
    assert!(used(&world, "members").await > 5);
    assert_eq!(limit(&world.http("super_admin"), "acme", "members").await["used"], used(&world, "members").await);
    assert_eq!(world.sql("admin", "staff").await.run("select from core.own_limits()").await, 11);
    for (name, code) in
        [("editor", "missing_permission"), ("customer_a", "wrong_audience"), ("rival_admin", "not_a_member")]
    {
        world.http(name).get("/orgs/acme/limits").await.refused(403, code);
        world.sql(name, "staff").await.refuses("set fence.org = 'acme'; select core.own_limits()", code).await;
    }

    let (acme, change) = (world.org_id("admin"), json!({"name": "members", "value": "none"}));
    for path in ["/platform/limits".to_owned(), format!("/platform/orgs/{acme}/limits")] {
        world.http("admin").put(&path, change.clone()).await.refused(403, "wrong_audience");
    }
    let raw = format!("select core.set_org_limit('{acme}', 'members', 'none')");
    world.sql("admin", "platform").await.refuses(&raw, "wrong_audience").await;
    world.sql("super_admin", "platform").await.run(&raw).await;
    let sql = world.sql("admin", "staff_write").await;
    for statement in ["delete from core.usage", "table core.org_limits", "select fence.spend('mails_per_day')"] {
        sql.denies(statement).await;
    }
}

#[tokio::test]
async fn an_org_that_is_handed_over_spends_nothing_of_its_new_owners() {
    let world = World::new().await;
    let tenant_of = async |slug: &str| {
        world
            .root
            .value(&format!(
                "select (t.id, is_confirmed) from core.orgs o, core.tenant_of(o.id) t where slug = '{slug}'"
            ))
            .await
    };
    let mut handed_over = Vec::new();
    for slug in ["one", "two"] {
        let stranger = Stranger::with_orgs(&world, &[slug]).await.client;
        let (own, owner) = (tenant_of(slug).await, stranger.column("/roles?name=owner", "id").await);
        stranger.create("/invites", json!({"email": "admin@acme.example", "roleIds": owner})).await;
        let token = world.mailed_token("admin@acme.example", "Join").await;
        world.http("admin").post("/invites/accept", json!({"token": token})).await.is(200);
        assert!(own.ends_with(",f)") && tenant_of(slug).await == own);

        let founder = stranger.column(&format!("/members?name={slug}"), "id").await.remove(0);
        let admin = stranger.column("/roles?name=admin", "id").await;
        stranger.put(&format!("/members/{founder}/roles"), json!({"roleIds": admin})).await.is(200);
        handed_over.push(tenant_of(slug).await);
    }
    assert!(handed_over[0].ends_with(",t)") && handed_over[0] == handed_over[1]);
    assert_ne!(handed_over[0], tenant_of("acme").await);
}
