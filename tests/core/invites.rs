use crate::support::*;

const NEW: &str = "new@mail.example";

async fn invite(world: &World, inviter: &str, email: &str, role: &str) -> (String, String) {
    let id =
        world.http(inviter).create("/invites", json!({"email": email, "roleIds": [world.role_id(role).await]})).await;
    (format!("/invites/{id}"), world.mailed_token(email, "Join").await)
}

async fn accept_as_new(world: &World, token: &str) -> Reply {
    world.guest().post("/invites/accept", json!({"token": token, "password": "long enough"})).await
}

#[tokio::test]
async fn someone_with_no_account_accepts_once_after_a_scanner_opened_the_link() {
    let world = World::new().await;
    let sent = json!({"email": " New@Mail.Example", "partyId": world.party_id("customer_a"), "roleIds": [world.role_id("customer_viewer").await]});
    let id = world.http("admin").create("/invites", sent.clone()).await;
    world.http("admin").post("/invites", sent).await.refused(409, "already_invited");
    let link = world.mailed_link(NEW, "Join Acme").await;
    assert_eq!(reqwest::Client::builder().no_proxy().build().unwrap().get(&link).send().await.unwrap().status(), 200);
    let token = link.rsplit('/').next().unwrap();
    assert_eq!(world.guest().post("/invites/preview", json!({"token": token})).await.is(200)["orgName"], "Acme");
    world.guest().post("/invites/accept", json!({"token": token})).await.refused_naming(400, "required", "password");

    let (first, second) = tokio::join!(accept_as_new(&world, token), accept_as_new(&world, token));
    let (won, lost) = if first.status == 200 { (first, second) } else { (second, first) };
    lost.refused(400, "invalid_link");
    let caller = world.bearer(&text(&won.is(200)["token"]));
    assert_eq!(caller.get("/me").await.is(200)["emailVerified"], true);
    assert_eq!(
        caller.list("/customer-portal/orders").await,
        world.http("customer_a").list("/customer-portal/orders").await
    );
    assert_eq!(world.http("admin").get(&format!("/invites/{id}")).await.is(200)["status"], "accepted");
}

#[tokio::test]
async fn an_invite_is_bound_to_its_email() {
    let world = World::new().await;
    let loner = world.account("loner");
    let (_, token) = invite(&world, "admin", &loner.email, "dispatcher").await;
    let body = json!({"token": token});
    world.http("rival_admin").post("/invites/accept", body.clone()).await.refused(403, "wrong_email");
    accept_as_new(&world, &token).await.refused(401, "sign_in_required");
    world.sign_in(&loner.email, "long enough").await.is(401);
    let steal = format!("select core.accept_invite('{}', null, null, '', '1 day')", rowfence::secret::proof(&token));
    world.sql("loner", "user").await.denies(&steal).await;
    world.sql("admin", "staff_write").await.denies("select core.take_mail('mine')").await;

    world.http("loner").post("/invites/accept", body).await.is(200);
    world.http("loner").get("/freight/orders").await.is(200);
    world.http("admin").post("/invites", json!({"email": loner.email})).await.refused(409, "already_member");
}

#[tokio::test]
async fn a_link_dies_when_it_expires_is_resent_or_is_revoked() {
    let world = World::new().await;
    let admin = world.http("admin");
    let (path, first) = invite(&world, "admin", NEW, "dispatcher").await;
    world.root.run("update core.invites set expires_at = now()").await;
    accept_as_new(&world, &first).await.refused(400, "invalid_link");

    admin.act(&format!("{path}/resend")).await.is(200);
    let second = json!({"token": world.mailed_token(NEW, "Join").await});
    accept_as_new(&world, &first).await.refused(400, "invalid_link");
    world.guest().post("/invites/preview", second.clone()).await.is(200);

    assert_eq!(admin.act(&format!("{path}/revoke")).await.is(200)["status"], "revoked");
    world.guest().post("/invites/preview", second).await.refused(400, "invalid_link");
    admin.delete(&path).await.refused_naming(409, "wrong_state", "revoked");
}

#[tokio::test]
async fn accepting_checks_the_ceiling_again() {
    let world = World::new().await;
    let admin = world.http("admin");
    let role =
        format!("/roles/{}", admin.create("/roles", json!({"name": "clerk", "permissions": ["orders.view"]})).await);
    world.give_only("editor", &["members.invite", "orders.view"]).await;
    let (_, token) = invite(&world, "editor", NEW, "clerk").await;

    admin.patch(&role, json!({"permissions": ["audit.view"]})).await.is(200);
    accept_as_new(&world, &token).await.refused(403, "above_ceiling");
    admin.patch(&role, json!({"permissions": ["orders.view"]})).await.is(200);
    let inviter = format!("/members/{}", world.member_id("editor"));
    admin.act(&format!("{inviter}/suspend")).await.is(200);
    accept_as_new(&world, &token).await.refused(403, "above_ceiling");
    admin.act(&format!("{inviter}/restore")).await.is(200);
    accept_as_new(&world, &token).await.is(200);
}

#[tokio::test]
async fn a_party_invites_to_itself_alone_and_learns_of_no_other() {
    let world = World::new().await;
    let caller = world.http("customer_a");
    caller.post("/invites", json!({"email": NEW, "audience": "staff"})).await.refused(403, "wrong_audience");
    for email in [NEW, &world.account("customer_b").email, &world.account("admin").email] {
        let invite =
            caller.post("/invites", json!({"email": email, "partyId": world.party_id("customer_b")})).await.is(201);
        assert_eq!(invite["partyId"], world.party_id("customer_a"));
        world.http("customer_b").delete(&format!("/invites/{}", text(&invite["id"]))).await.refused(404, "not_found");
    }
    assert!(world.http("customer_b").list("/invites").await.is_empty());
    let foreign = json!({"email": NEW, "partyId": world.party_id("customer_a")});
    world.http("rival_admin").post("/invites", foreign).await.refused(400, "unknown_reference");
}

#[tokio::test]
async fn a_removed_member_comes_back_with_nothing_of_before() {
    let world = World::new().await;
    let (old_id, email) = (world.member_id("dispatcher"), &world.account("dispatcher").email);
    world.http("admin").delete(&format!("/members/{old_id}")).await.is(204);
    world.http("admin").create("/invites", json!({"email": email})).await;
    let body = json!({"token": world.mailed_token(email, "Join").await});
    assert_ne!(world.http("dispatcher").post("/invites/accept", body).await.is(200)["memberId"], old_id);
    assert_eq!(world.http("dispatcher").get("/me").await.is(200)["permissions"], json!([]));
}
