use crate::support::*;

fn person(email: &str, active: bool) -> Value {
    json!({"externalId": "007", "name": "Mirrored", "email": email, "roles": ["dispatcher"], "active": active})
}

#[tokio::test]
async fn a_sync_mirrors_a_member_and_never_touches_their_account() {
    let world = World::new().await;
    let (sync, loner) = (world.sync(), world.account("loner"));
    let mirror = async |email: &str, active| {
        sync.put("/sync/members", json!({"members": [person(email, active)]})).await.is(200)
    };
    assert_eq!(mirror(&loner.email, true).await, json!({"created": 1, "updated": 0}));
    assert_eq!(mirror(&loner.email, true).await, json!({"created": 0, "updated": 1}));
    world.http("loner").get("/freight/orders").await.refused(403, "not_a_member");

    let token = world.mailed_token(&loner.email, "Join").await;
    world.http("loner").post("/invites/accept", json!({"token": token})).await.is(200);
    world.http("loner").get("/freight/orders").await.is(200);
    world.http("loner").act("/members/leave").await.refused(403, "member_is_mirrored");

    mirror("thief@mail.example", false).await;
    world.http("loner").get("/freight/orders").await.refused(403, "member_suspended");
    assert_eq!(world.http("loner").get("/me").await.is(200)["email"], loner.email);
    mirror(&loner.email, true).await;
    world.http("loner").post("/auth/delete-account", json!({"password": loner.password})).await.is(204);
    assert_eq!(world.http("admin").list("/members?externalId=007").await[0]["userId"], Value::Null);
}

#[tokio::test]
async fn nothing_but_the_sync_changes_a_mirrored_member() {
    let world = World::new().await;
    world.sync().put("/sync/members", json!([person("m@mail.example", false)])).await.is(200);
    let id = &world.http("admin").column("/members?externalId=007", "id").await[0];
    let path = format!("/members/{id}");
    for name in ["admin", "super_admin"] {
        let caller = world.http(name).in_org("acme");
        for reply in [
            caller.patch(&path, json!({"name": "x"})).await,
            caller.act(&format!("{path}/restore")).await,
            caller.delete(&path).await,
            caller.put(&format!("{path}/roles"), json!({"roleIds": []})).await,
            caller.put(&format!("{path}/permissions"), json!({"permissions": []})).await,
        ] {
            reply.refused_naming(403, "member_is_mirrored", "mirrored");
        }
        let sql = world.sql(name, "staff_write").await;
        sql.refuses(
            &format!("set fence.org = 'acme'; update core.members set name = 'x' where id = '{id}'"),
            "member_is_mirrored",
        )
        .await;
        sql.refuses("set fence.org = 'acme'; set role rowfence_sync; select core.sync_members('[]')", "wrong_audience")
            .await;
    }
    world.root.refuses(&format!("delete from core.member_roles where member_id = '{id}'"), "member_is_mirrored").await;
    assert!(world.http("rival_admin").list("/members?externalId=007").await.is_empty());
}

#[tokio::test]
async fn a_bad_batch_names_its_fault_and_changes_nothing() {
    let world = World::new().await;
    let good = person("m@mail.example", true);
    let with = |field: &str, value: Value| {
        let mut bad = json!({"externalId": "8", "name": "Bad", "email": "bad@mail.example"});
        bad[field] = value;
        bad
    };
    for (bad, status, code, words) in [
        (with("roles", json!(["owner"])), 400, "unknown_role", "owner"),
        (with("roles", json!(["customer_admin"])), 400, "unknown_role", "customer_admin"),
        (with("email", json!("nope")), 400, "invalid_value", "members[1].email"),
        (with("name", Value::Null), 400, "invalid_value", "members[1].name"),
        (with("password", json!("chosen")), 400, "unknown_field", "members[1].password"),
        (with("externalId", json!("007")), 400, "invalid_value", "twice"),
        (with("email", json!(world.account("admin").email)), 409, "already_member", "members[1].email"),
        (json!(3), 400, "invalid_value", "members[1]"),
    ] {
        world.sync().put("/sync/members", json!([good, bad])).await.refused_naming(status, code, words);
    }
    assert!(world.http("admin").list("/members?externalId[null]=false").await.is_empty());
}

#[tokio::test]
async fn a_batch_is_judged_by_the_emails_that_it_leaves() {
    let world = World::new().await;
    let mirror = async |emails: &[&str]| {
        let member = |(n, name): (usize, &&str)| json!({"externalId": format!("x{n}"), "name": "M", "email": format!("{name}@mail.example")});
        world.sync().put("/sync/members", emails.iter().enumerate().map(member).collect()).await
    };
    assert_eq!(mirror(&[]).await.is(200), json!({"created": 0, "updated": 0}));
    mirror(&["a", "b", "a"]).await.refused_naming(409, "already_member", "members[2].email");
    mirror(&["a", "b"]).await.is(200);
    mirror(&["b"]).await.refused_naming(409, "already_member", "members[0].email");
    assert_eq!(mirror(&["b", "a", "c"]).await.is(200), json!({"created": 1, "updated": 2}));
    let invites = "select m.external_id || i.email from core.invites i join core.members m on m.id = member_id
                   where i.status = 'pending' and m.name = 'M' order by 1";
    assert_eq!(world.root.column(invites).await, ["x0b@mail.example", "x1a@mail.example", "x2c@mail.example"]);
}
