use crate::commands::{printed, rowfence_on};
use crate::support::*;

#[tokio::test]
async fn the_waitlist_answers_alike_and_is_throttled() {
    let world = World::new().await;
    let join = async |email: &str| world.guest().post("/waitlist", json!({"email": email})).await;
    let first = join("new@mail.example").await.is(202);
    for email in [" New@mail.example", "admin@acme.example"].repeat(10).iter().skip(1) {
        assert_eq!(join(email).await.is(202), first);
    }
    join("more@mail.example").await.refused(429, "throttled");
    assert_eq!(world.http("super_admin").list("/platform/waitlist").await.len(), 3);
    assert_eq!(world.sql("admin", "platform").await.run("select from core.waitlist").await, 0);
}

#[tokio::test]
async fn sign_up_is_open_by_approval_or_by_invite() {
    let world = World::new().await;
    let set =
        async |mode: &str| printed(rowfence_on(&world.database.urls, &["settings", "--sign-up", mode]).output().await);
    let sign_up = async |email: &str| {
        world.guest().post("/auth/sign-up", json!({"email": email, "password": "long enough"})).await
    };
    let email = "early.bird@mail.example";
    world.browser("").get("/sign-up").await.never_says("approv");
    assert!(set("waitlist").await.contains("sign-up waitlist"));
    world.browser("").get("/sign-up").await.says("Sign-up is by approval").says("Join the waitlist");
    assert_eq!(
        sign_up(email).await.refused(403, "sign_up_closed"),
        sign_up("admin@acme.example").await.refused(403, "sign_up_closed")
    );

    let entry = world.http("super_admin").column("/platform/waitlist", "id").await.remove(0);
    world
        .sql("admin", "platform")
        .await
        .refuses(&format!("select core.approve_waiting('{entry}')"), "wrong_audience")
        .await;
    world
        .browser("super_admin")
        .submit("/super-admin/waitlist", &[("action", "approve"), ("id", &entry)])
        .await
        .is(303);
    assert!(world.mailed_link(email, "waitlist").await.ends_with("/sign-up"));
    sign_up(email).await.is(201);
    world.sign_in(email, "long enough").await.is(200);

    set("invite").await;
    assert_eq!(world.guest().get("/auth/sign-up/mode").await.is(200), json!({"mode": "invite"}));
    world.browser("").get("/sign-up").await.says("Sign-up is by invite").never_says("Join the waitlist");
    world.http("admin").create("/invites", json!({"email": "guest@mail.example"})).await;
    sign_up("guest@mail.example").await.refused_naming(403, "sign_up_closed", "invite");
    let link = format!("/org/invites/{}", world.mailed_token("guest@mail.example", "Join").await);
    let joined = world.browser("").submit(&link, &[("name", "Guest"), ("password", "long enough")]).await;
    assert_eq!(joined.header("location"), "/org/acme?notice=joined");
}
