//! Whoever is kept out, or kept waiting, is told the truth about it.

use crate::support::*;

#[tokio::test]
async fn a_suspension_is_told_to_those_whom_it_hits_and_to_nobody_else() {
    let world = World::new().await;
    let (member, account) = (world.http("dispatcher"), world.account("dispatcher"));
    let (key, sql) = (world.key_of(&member).await, world.sql("dispatcher", "staff").await);
    let outsider =
        async |org: &str| world.http("rival_admin").in_org(org).get("/members").await.refused(403, "not_a_member");
    for (actor, record, code) in [
        ("super_admin", format!("/platform/orgs/{}", world.org_id("admin")), "org_suspended"),
        ("admin", format!("/members/{}", world.member_id("dispatcher")), "member_suspended"),
        ("super_admin", format!("/platform/users/{}", account.user_id), "account_suspended"),
    ] {
        world.http(actor).act(&format!("{record}/suspend")).await.is(200);
        for client in [&member, &member.in_org("acme"), &key] {
            client.get("/freight/orders").await.refused_naming(403, code, "suspended");
        }
        assert_eq!(sql.run("select from freight.orders").await, 0);
        sql.refuses("select fence.admit('staff')", code).await;
        for path in ["/dashboard", "/org", "/org/acme"] {
            assert!(world.browser("dispatcher").get(path).await.text().contains("is suspended"), "{code} {path}");
        }
        if code != "account_suspended" {
            assert_eq!(member.get("/me").await.is(200)["blockedMemberships"][0]["code"], code);
        }
        assert_eq!(outsider("acme").await, outsider("missing").await);
        world.mailed_link(&account.email, "is suspended").await;

        world.http(actor).act(&format!("{record}/restore")).await.is(200);
        world.mailed_link(&account.email, "is restored").await;
        key.get("/freight/orders").await.is(200);
    }
    member.get("/me").await.refused(401, "invalid_token");
}

#[tokio::test]
async fn an_invite_that_cannot_be_accepted_does_not_read_pending() {
    let world = World::new().await;
    let admin = world.http("admin");
    world.give_role("editor", "admin").await;
    let invite =
        format!("/invites/{}", world.http("editor").create("/invites", json!({"email": "a@mail.example"})).await);
    let assert_state = async |state: &str| {
        assert_eq!(admin.get(&invite).await.is(200)["status"], state);
        let listed = admin.column(&format!("/invites?status={state}"), "email").await;
        assert!(listed.contains(&"a@mail.example".to_owned()));
    };
    assert_state("pending").await;
    admin.act(&format!("/members/{}/suspend", world.member_id("editor"))).await.is(200);
    assert_state("blocked").await;
    world.root.run("update core.invites set expires_at = now()").await;
    assert_state("expired").await;
    admin.act(&format!("{invite}/resend")).await.is(200);
    assert_state("pending").await;
    assert_eq!(
        world.sql("rival_admin", "staff").await.run("select from core.invite_list where email ~ '^a@'").await,
        0
    );
    let (acme, id) = (world.org_id("admin"), invite.trim_start_matches("/invites/"));
    let state = format!("select where core.state_of_invite('{acme}', '{id}') = 'pending'");
    for (name, role, rows) in
        [("admin", "staff", 1), ("dispatcher", "staff", 0), ("customer_a", "customer", 0), ("rival_admin", "staff", 0)]
    {
        assert_eq!(world.sql(name, role).await.run(&state).await, rows, "{name}");
    }
}

#[tokio::test]
async fn the_waitlist_keeps_its_promise_in_every_mode() {
    let world = World::new().await;
    world.root.run("update core.settings set sign_up = 'invite'").await;
    let operator = world.http("super_admin");
    let approve = async |email: &str| {
        world.guest().post("/waitlist", json!({"email": email})).await.is(202);
        let id = &operator.column(&format!("/platform/waitlist?email={email}"), "id").await[0];
        operator.act(&format!("/platform/waitlist/{id}/approve")).await.is(200);
    };
    world.sign_up("new@mail.example", "long enough").await.refused(403, "sign_up_closed");
    approve("new@mail.example").await;
    assert!(world.mailed_link("new@mail.example", "waitlist").await.ends_with("/sign-up"));
    world.sign_up("new@mail.example", "long enough").await.is(201);

    // Someone who has left can wait again, and someone who has an account is told so.
    let leaver = world.session("new@mail.example", "long enough").await;
    let escape = json!({"password": "long enough", "newEmail": "other@mail.example"});
    leaver.post("/auth/change-email", escape).await.refused(403, "email_not_verified");
    leaver.post("/auth/delete-account", json!({"password": "long enough"})).await.is(204);
    approve("new@mail.example").await;
    world.mailed_link("new@mail.example", "waitlist").await;
    approve("editor@acme.example").await;
    assert!(world.mailed_link("editor@acme.example", "You have an account").await.ends_with("/sign-in"));
}

#[tokio::test]
async fn a_custom_role_cannot_pass_for_a_built_in_one() {
    let world = World::new().await;
    let admin = world.http("admin");
    let role = admin.create("/roles", json!({"name": "mine", "displayName": "Owner's deputy"})).await;
    for name in ["Owner", " oWNER ", "Own\u{200b}er", "Ｏwner"] {
        admin.post("/roles", json!({"name": "other", "displayName": name})).await.refused(409, "already_exists");
        admin.patch(&format!("/roles/{role}"), json!({"displayName": name})).await.refused(409, "already_exists");
    }
    let rename = "update core.roles set display_name = 'Owner' where name = 'mine'";
    world.sql("admin", "staff_write").await.refuses(rename, "already_exists").await;
}
