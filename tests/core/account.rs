use crate::commands::{printed, rowfence_on};
use crate::support::*;

#[tokio::test]
async fn an_email_is_confirmed_by_its_link_and_may_be_required() {
    let world = World::new().await;
    printed(rowfence_on(&world.database.urls, &["settings", "--require-verified-email", "on"]).output().await);
    let (guest, email) = (world.guest(), "new@mail.example");
    guest.post("/auth/sign-up", json!({"email": email, "password": "long enough"})).await.is(201);
    let unverified = world.sign_in(email, "long enough").await.refused(401, "invalid_credentials");
    assert_eq!(unverified, world.sign_in(email, "a wrong one").await.refused(401, "invalid_credentials"));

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
