use crate::commands::{printed, rowfence_on};
use crate::support::*;

#[tokio::test]
async fn an_email_is_confirmed_by_its_link_and_may_be_required() {
    let world = World::new().await;
    printed(rowfence_on(&world.database.urls, &["settings", "--require-verified-email", "on"]).output().await);
    let (guest, email) = (world.guest(), "new@mail.example");
    guest.post("/auth/sign-up", json!({"email": email, "password": "long enough"})).await.is(201);
    let unverified = world.sign_in(email, "long enough").await.refused(403, "email_not_verified");
    world.sign_in(email, "a wrong one").await.refused(401, "invalid_credentials");
    // A sign-up and then a sign-in tell nobody that an email has an account.
    world.sign_up("admin@acme.example", "long enough").await.is(201);
    assert_eq!(unverified, world.sign_in("admin@acme.example", "long enough").await.refused(403, "email_not_verified"));
    world.mailed_link("admin@acme.example", "You have an account").await;
    world.sign_in("admin@acme.example", &world.account("admin").password).await.is(200);
    let page = world.browser("").submit("/sign-in", &[("email", email), ("password", "long enough")]).await;
    assert!(page.status == 403 && page.text().contains("href=\"/verify-email\""));

    world.mailed_token(email, "Confirm").await;
    guest.post("/auth/resend-verification", json!({"email": email})).await.is(202);
    let token = world.mailed_token(email, "Confirm").await;
    guest
        .post("/auth/reset-password", json!({"token": token, "password": "another one"}))
        .await
        .refused(400, "invalid_link");
    guest.post("/auth/verify-email", json!({"token": token})).await.is(204);
    guest.post("/auth/verify-email", json!({"token": token})).await.refused(400, "invalid_link");
    world.sign_in(email, "long enough").await.is(200);
}

#[tokio::test]
async fn a_reset_works_once_and_ends_every_session_and_key() {
    let world = World::new().await;
    let (guest, account) = (world.guest(), world.account("admin"));
    let key = text(&world.http("admin").post("/api-keys", json!({"name": "k"})).await.is(201)["token"]);
    let forgot = async |email: &str| guest.post("/auth/forgot-password", json!({"email": email})).await;
    let reset = async |token: &str| {
        guest.post("/auth/reset-password", json!({"token": token, "password": "brand new one"})).await
    };
    assert_eq!(forgot(&account.email).await.is(202), forgot("nobody@mail.example").await.is(202));
    let expired = world.mailed_token(&account.email, "Reset").await;
    world.root.run("update core.link_tokens set expires_at = now()").await;
    reset(&expired).await.refused(400, "invalid_link");

    forgot(&account.email).await.is(202);
    let token = world.mailed_token(&account.email, "Reset").await;
    reset(&token).await.is(204);
    reset(&token).await.refused(400, "invalid_link");
    world.http("admin").get("/me").await.is(401);
    world.bearer(&key).get("/me").await.is(401);
    world.sign_in(&account.email, &account.password).await.is(401);
    world.sign_in(&account.email, "brand new one").await.is(200);

    for _ in 0..4 {
        forgot("nobody@mail.example").await.is(202);
    }
    forgot("nobody@mail.example").await.refused(429, "throttled");
}

#[tokio::test]
async fn sessions_are_listed_revoked_and_ended_by_a_new_password() {
    let world = World::new().await;
    let (caller, account) = (world.http("editor"), world.account("editor"));
    let another =
        async || world.bearer(&text(&world.sign_in(&account.email, &account.password).await.is(200)["token"]));
    let second = another().await;
    let path = format!("/sessions/{}", caller.column("/sessions?isCurrent=false", "id").await[0]);
    assert_eq!(world.sql("editor", "user").await.run("select from core.sessions").await, 2);
    world.http("admin").delete(&path).await.refused(404, "not_found");
    caller.delete(&path).await.is(204);
    second.get("/me").await.is(401);

    let third = another().await;
    let change = async |current: &str| {
        caller.post("/auth/change-password", json!({"currentPassword": current, "newPassword": "brand new one"})).await
    };
    change("a guess").await.refused(403, "wrong_password");
    change(&account.password).await.is(204);
    third.get("/me").await.is(401);
    caller.get("/me").await.is(200);
    world.sign_in(&account.email, "brand new one").await.is(200);
}

#[tokio::test]
async fn deleting_an_account_ends_its_sessions_and_memberships() {
    let world = World::new().await;
    let (caller, account) = (world.http("dispatcher"), world.account("dispatcher"));
    caller.post("/auth/delete-account", json!({"password": "a guess"})).await.refused(403, "wrong_password");
    caller.post("/auth/delete-account", json!({"password": account.password})).await.is(204);
    caller.get("/me").await.is(401);
    world.sign_in(&account.email, &account.password).await.is(401);
    assert!(!world.http("admin").column("/members", "email").await.contains(&account.email));
}

#[tokio::test]
async fn a_reset_lifts_the_lockout() {
    let (world, email) = (World::new().await, "editor@acme.example");
    for _ in 0..10 {
        world.sign_in(email, "a guess").await.is(401);
    }
    world.sign_in(email, &world.account("editor").password).await.refused(429, "throttled");
    world.reset_password(email, "brand new one").await;
    world.sign_in(email, "brand new one").await.is(200);
}

#[tokio::test]
async fn an_email_changes_when_the_new_address_confirms() {
    let world = World::new().await;
    let (caller, account, new) = (world.http("editor"), world.account("editor"), "moved@mail.example");
    let change = async |password: &str, email: &str| {
        caller.post("/auth/change-email", json!({"password": password, "newEmail": email})).await
    };
    let confirm = async |token: &str| world.guest().post("/auth/verify-email", json!({"token": token})).await;
    change("a guess", new).await.refused(403, "wrong_password");
    assert_eq!(change(&account.password, "no address").await.refused(400, "invalid_value")["field"], "newEmail");
    let for_a_taken_one = change(&account.password, "admin@acme.example").await.is(202);
    assert!(!world.mailed_link("admin@acme.example", "You have an account").await.contains("token"));
    change(&account.password, "typo@mail.example").await.is(202);
    let replaced = world.mailed_token("typo@mail.example", "Confirm").await;
    assert_eq!(change(&account.password, " Moved@mail.example").await.is(202), for_a_taken_one);
    confirm(&replaced).await.refused(400, "invalid_link");

    world.guest().post("/auth/forgot-password", json!({"email": account.email})).await.is(202);
    let old_reset = json!({"token": world.mailed_token(&account.email, "Reset").await, "password": "from the old one"});
    world.mailed_link(&account.email, "about to change").await;
    world.sign_in(new, &account.password).await.is(401);
    confirm(&world.mailed_token(new, "Confirm").await).await.is(204);
    world.mailed_link(&account.email, "has changed").await;
    world.guest().post("/auth/reset-password", old_reset).await.refused(400, "invalid_link");
    world.sign_in(&account.email, &account.password).await.is(401);
    assert_eq!(world.session(new, &account.password).await.get("/me").await.is(200)["email"], new);
    assert!(world.http("admin").column("/members", "email").await.contains(&new.to_owned()));

    let sql = world.sql("editor", "user").await;
    sql.denies("update core.users set email = 'mine@mail.example'").await;
    sql.denies("select core.change_email('', '', 'mine@mail.example')").await;
}
