use super::*;

#[tokio::test]
async fn invites_count_for_a_day_however_they_are_sent() {
    let world = World::new().await;
    let admin = world.http("admin");
    leave_room(&world, "mails_per_day", 4).await;
    let resend = format!("/invites/{}/resend", admin.create("/invites", json!({"email": "new@mail.example"})).await);
    world.sync().put("/sync/members", staff(0..2)).await.is(200);
    world.sync().put("/sync/members", staff(0..4)).await.refused_naming(429, "limit_reached", "mails_per_day");
    // No wait would help a call that is larger than the limit.
    world.sync().put("/sync/members", staff(0..20)).await.refused(409, "limit_reached");
    admin.act(&resend).await.is(200);

    let refusal = admin.act(&resend).await;
    refusal.refused_naming(429, "limit_reached", "Try again in 24 hours");
    assert!((80_000..=86_400).contains(&refusal.header("retry-after").parse::<u32>().unwrap()));
    world.sql("admin", "staff_write").await.refuses("select core.invite('raw@mail.example')", "limit_reached").await;
    world.reset_password("admin@acme.example", PASSWORD).await;

    world.root.run("update core.usage set expires_at = now() where isfinite(expires_at)").await;
    let admin = world.session("admin@acme.example", PASSWORD).await;
    admin.act(&resend).await.is(200);
}

#[tokio::test]
async fn one_address_gets_twenty_invites_a_day_from_one_org() {
    let world = World::new().await;
    let (admin, invite) = (world.http("admin"), json!({"email": "victim@mail.example"}));
    let resend = format!("/invites/{}/resend", admin.create("/invites", invite.clone()).await);
    for _ in 1..20 {
        admin.act(&resend).await.is(200);
    }
    admin.act(&resend).await.refused_naming(429, "throttled", "20 invites a day to one address");
    world.http("rival_admin").create("/invites", invite).await;
}

#[tokio::test]
async fn awaited_mail_goes_first_and_owners_take_turns_at_the_rest() {
    let database = Scratch::seeded().await;
    // With no transport, this server leaves the outbox alone.
    let base_url = start_server(&database.urls.logins(), &[]).await;
    let root = Sql::connect(&database.urls.superuser_url).await;
    let world = World { database, base_url, root, mail: tempfile::tempdir().unwrap() };
    let stranger = Stranger::with_orgs(&world, &["one", "two"]).await.client;
    for (org, numbers) in [("one", 0..3), ("two", 3..6)] {
        let key = stranger.in_org(org).post("/api-keys", json!({"name": "k", "kind": "sync"})).await.is(201);
        world.bearer(&text(&key["token"])).put("/sync/members", staff(numbers)).await.is(200);
    }
    world.sync().put("/sync/members", staff(8..10)).await.is(200);
    world.http("rival_admin").create("/invites", json!({"email": "invited@mail.example"})).await;
    world.guest().post("/auth/forgot-password", json!({"email": "editor@acme.example"})).await.is(202);

    let (auth, mut order) = (Sql::connect(&world.database.urls.auth_url).await, Vec::new());
    let take = "set role rowfence_auth; select split_part(recipient, '@', 1) from core.take_mail(random()::text)";
    while let Some(recipient) = auth.column(take).await.pop() {
        order.push(recipient);
    }
    assert_eq!(order.join(" "), "one editor invited e0 e8 e1 e9 e2 e3 e4 e5");
}
