use crate::support::*;

fn path(world: &World, name: &str, rest: &str) -> String {
    format!("/members/{}{rest}", world.member_id(name))
}

/// Brings a second person into customer_a's party, and gives their member id and their client.
async fn colleague_of_customer_a(world: &World) -> (String, Client) {
    let role = world.role_id("customer_viewer").await;
    world.http("customer_a").create("/invites", json!({"email": "two@alder.example", "roleIds": [role]})).await;
    let token = world.mailed_token("two@alder.example", "Join").await;
    let accepted =
        world.guest().post("/invites/accept", json!({"token": token, "password": "long enough"})).await.is(200);
    (text(&accepted["memberId"]), world.bearer(&text(&accepted["token"])))
}

#[tokio::test]
async fn an_administrator_changes_suspends_restores_and_removes() {
    let world = World::new().await;
    let (admin, dispatcher, member) = (world.http("admin"), world.http("dispatcher"), path(&world, "dispatcher", ""));
    let attributes = json!({"department": "IT", "level": 4});
    assert_eq!(admin.patch(&member, json!({"attributes": attributes})).await.is(200)["attributes"], attributes);
    admin.patch(&member, json!({"attributes": [1]})).await.refused(400, "invalid_value");
    world
        .sql("dispatcher", "staff_write")
        .await
        .refuses("update core.members set attributes = '{}'", "missing_permission")
        .await;

    assert_eq!(admin.act(&format!("{member}/suspend")).await.is(200)["status"], "suspended");
    admin.act(&format!("{member}/suspend")).await.refused_naming(409, "wrong_state", "suspended");
    dispatcher.get("/freight/orders").await.refused(403, "member_suspended");
    admin.act(&format!("{member}/restore")).await.is(200);
    dispatcher.get("/freight/orders").await.is(200);

    admin.delete(&member).await.is(204);
    dispatcher.get("/freight/orders").await.refused(403, "not_a_member");
    admin.act(&format!("{member}/restore")).await.refused(404, "not_found");
    admin.patch(&member, json!({"name": "Back"})).await.refused(404, "not_found");

    world.http("customer_b").act("/members/leave").await.is(204);
    assert!(world.http("customer_b").list("/orgs").await.is_empty());
}

#[tokio::test]
async fn a_partys_administrator_sees_and_manages_that_party_alone() {
    let world = World::new().await;
    let (colleague, their_client) = colleague_of_customer_a(&world).await;
    let (caller, sql) = (world.http("customer_a"), world.sql("customer_a", "customer_write").await);
    let party = world.party_id("customer_a");
    assert_eq!(caller.column("/members", "partyId").await, [party.as_str(); 2]);
    assert_eq!(caller.column("/parties", "id").await, [party.as_str()]);
    assert!(caller.column("/roles", "audience").await.iter().all(|audience| audience == "customer"));
    for (table, rows) in [
        ("members", 2),
        ("member_roles", 2),
        ("parties", 1),
        ("teams", 0),
        ("team_members", 0),
        ("api_keys", 0),
        ("invites", 1),
    ] {
        assert_eq!(sql.run(&format!("select from core.{table}")).await, rows, "{table}");
    }
    their_client.get("/members").await.refused(403, "missing_permission");

    for other in ["customer_b", "technician"] {
        caller.act(&path(&world, other, "/suspend")).await.refused(404, "not_found");
        sql.refuses(&format!("select core.remove_member('{}')", world.member_id(other)), "not_found").await;
    }
    caller.patch(&format!("/members/{colleague}"), json!({"name": "Two"})).await.is(200);
    caller
        .patch(&format!("/members/{colleague}"), json!({"attributes": {"level": 9}}))
        .await
        .refused(403, "staff_only");
    let staff_role = json!({"roleIds": [world.role_id("dispatcher").await]});
    caller.put(&format!("/members/{colleague}/roles"), staff_role).await.refused(400, "unknown_reference");
    caller.delete(&format!("/members/{colleague}")).await.is(204);
}

#[tokio::test]
async fn no_audience_writes_membership_directly() {
    let world = World::new().await;
    let sql = world.sql("admin", "staff_write").await;
    for statement in [
        "update core.members set status = 'active'",
        "update core.members set permissions = '{}'",
        "update core.members set user_id = null",
        "insert into core.members (name) values ('x')",
        "delete from core.members",
        "delete from core.member_roles",
        "update core.invites set role_ids = '{}'",
        "update core.api_keys set permissions = null",
        "update core.roles set is_system = false",
    ] {
        sql.denies(statement).await;
    }
    assert_eq!(sql.run("update core.members set name = 'Me' where id = fence.member_id()").await, 1);
}

#[tokio::test]
async fn nobody_changes_a_member_who_outranks_them() {
    let world = World::new().await;
    world.give_only("editor", &["members.manage"]).await;
    world.give_role("underwriter", "admin").await;
    for (caller, target) in [("editor", "dispatcher"), ("underwriter", "admin")] {
        let http = world.http(caller);
        http.patch(&path(&world, target, ""), json!({"name": "x"})).await.refused(403, "outranked");
        http.act(&path(&world, target, "/suspend")).await.refused(403, "outranked");
        http.delete(&path(&world, target, "")).await.refused(403, "outranked");
        http.put(&path(&world, target, "/roles"), json!({"roleIds": []})).await.refused(403, "outranked");
        http.put(&path(&world, target, "/permissions"), json!({"permissions": []})).await.refused(403, "outranked");
        let disguised = format!(
            "update core.members set name = set_config('role', 'rowfence_user', true) where id = '{}'",
            world.member_id(target)
        );
        world.sql(caller, "staff_write").await.refuses(&disguised, "outranked").await;
        http.patch(&path(&world, "technician", ""), json!({"name": caller})).await.is(200);
    }
}

#[tokio::test]
async fn the_last_owner_stays() {
    let world = World::new().await;
    let (admin, own) = (world.http("admin"), path(&world, "admin", ""));
    admin.act("/members/leave").await.refused(409, "last_owner");
    admin.act(&format!("{own}/suspend")).await.refused(409, "last_owner");
    admin.put(&format!("{own}/roles"), json!({"roleIds": []})).await.refused(409, "last_owner");
    admin
        .post("/auth/delete-account", json!({"password": world.account("admin").password}))
        .await
        .refused(409, "last_owner");
    world.http("super_admin").in_org("acme").delete(&own).await.refused(409, "last_owner");
    world.give_role("editor", "owner").await;
    admin.act("/members/leave").await.is(204);
}

#[tokio::test]
async fn of_two_owners_who_remove_each_other_one_remains() {
    for isolation in ["read committed", "repeatable read"] {
        let world = World::new().await;
        world.give_role("editor", "owner").await;
        let (first, second) = (world.sql("admin", "staff_write").await, world.sql("editor", "staff_write").await);
        let remove = |name| format!("select core.remove_member('{}')", world.member_id(name));
        second.run(&format!("begin isolation level {isolation}; select from core.members")).await;
        first.run(&format!("begin; {}", remove("editor"))).await;
        let (counter, code) =
            (remove("admin"), if isolation == "read committed" { "missing_permission" } else { "40001" });
        tokio::join!(second.refuses(&counter, code), async {
            world.until_a_lock_is_awaited().await;
            first.run("commit").await
        });
        world.http("admin").get("/members").await.is(200);
    }
}
