//! A squatter types somebody else's address. In every order of events, the mailbox's owner ends up alone.

use crate::support::*;

const EMAIL: &str = "victim@mail.example";
const THEIRS: &str = "the squatter's";
const MINE: &str = "the owner's own";

/// What the squatter has made ready: a session, and in an org of their own a key, a sync key and a reporting login.
struct Squatter {
    clients: [Client; 3],
    login: String,
}

impl Squatter {
    async fn settle_in(world: &World) -> Self {
        let session = world.session(EMAIL, THEIRS).await;
        session.create("/orgs", json!({"name": "Nest", "slug": "nest"})).await;
        let sync = session.post("/api-keys", json!({"name": "s", "kind": "sync"})).await.is(201);
        let login = text(&session.post("/reporting-logins", json!({})).await.is(201)["username"]);
        let clients = [world.key_of(&session).await, world.bearer(&text(&sync["token"])), session];
        clients[0].get("/members").await.is(200);
        Self { clients, login }
    }

    async fn first(world: &World) -> Self {
        world.sign_up(EMAIL, THEIRS).await.is(201);
        Self::settle_in(world).await
    }

    async fn assert_evicted(&self, world: &World) {
        for client in &self.clients {
            client.get("/members").await.refused(401, "invalid_token");
        }
        world.sign_in(EMAIL, THEIRS).await.refused(401, "invalid_credentials");
        let login = format!("select from pg_roles where rolname = '{}' and rolcanlogin", self.login);
        assert_eq!(world.root.run(&login).await, 0);
        assert_eq!(world.session(EMAIL, MINE).await.get("/me").await.is(200)["emailVerified"], true);
    }
}

async fn confirm(client: &Client, token: &str) {
    client.post("/auth/verify-email", json!({"token": token})).await.is(204);
}

#[tokio::test]
async fn confirming_an_address_that_was_claimed_twice_evicts_its_holder() {
    for gives_password in [true, false] {
        let world = World::new().await;
        let squatter = Squatter::first(&world).await;
        Factor::enrol(&squatter.clients[2], THEIRS).await;
        let escape = json!({"password": THEIRS, "newEmail": "squatter@mail.example"});
        squatter.clients[2].post("/auth/change-email", escape).await.is(202);
        let escape = json!({"token": world.mailed_token("squatter@mail.example", "Confirm").await});

        world.sign_up(EMAIL, MINE).await.is(201);
        let token = world.mailed_token(EMAIL, "Confirm").await;
        let preview = world.guest().post("/auth/verify-email/preview", json!({"token": token})).await.is(200);
        assert_eq!(preview["endsPassword"], true);
        if gives_password {
            world.guest().post("/auth/verify-email", json!({"token": token, "password": MINE})).await.is(204);
        } else {
            confirm(&world.guest(), &token).await;
            let reset = json!({"token": world.mailed_token(EMAIL, "Reset").await, "password": MINE});
            world.guest().post("/auth/reset-password", reset).await.is(204);
        }
        world.guest().post("/auth/verify-email", escape).await.refused(400, "invalid_link");
        squatter.assert_evicted(&world).await;
    }
}

#[tokio::test]
async fn a_later_squatter_gains_nothing_and_a_plain_sign_up_loses_nothing() {
    let world = World::new().await;
    for (email, is_contested) in [("plain@mail.example", false), (EMAIL, true)] {
        world.sign_up(email, MINE).await.is(201);
        let (own, token) = (world.session(email, MINE).await, world.mailed_token(email, "Confirm").await);
        if is_contested {
            world.sign_up(email, THEIRS).await.is(201);
        }
        // The owner's session proves that the account is theirs.
        confirm(&if is_contested { own.clone() } else { world.guest() }, &token).await;
        world.sign_up(email, THEIRS).await.is(201);
        own.get("/me").await.is(200);
        world.sign_in(email, MINE).await.is(200);
        world.sign_in(email, THEIRS).await.is(401);
    }
}

#[tokio::test]
async fn a_reset_evicts_a_squatter() {
    let world = World::new().await;
    let squatter = Squatter::first(&world).await;
    world.reset_password(EMAIL, MINE).await;
    squatter.assert_evicted(&world).await;
}

#[tokio::test]
async fn an_invite_or_a_mirror_goes_to_the_mailbox_and_not_to_the_squatter() {
    for is_mirrored in [false, true] {
        let world = World::new().await;
        let squatter = Squatter::first(&world).await;
        if is_mirrored {
            let member = json!([{"externalId": "E1", "name": "V", "email": EMAIL, "roles": ["dispatcher"]}]);
            world.sync().put("/sync/members", member).await.is(200);
        } else {
            world.http("admin").create("/invites", json!({"email": EMAIL})).await;
        }
        let invite = world.root.value(&format!("select id from core.invites where email = '{EMAIL}'")).await;
        assert!(squatter.clients[2].list("/me/invites").await.is_empty());
        squatter.clients[2].act(&format!("/me/invites/{invite}/accept")).await.is(404);
        squatter.clients[2].in_org("acme").get("/members").await.refused(403, "not_a_member");

        let acceptance = json!({"token": world.mailed_token(EMAIL, "Join").await, "password": MINE});
        let accepted = world.guest().post("/invites/accept", acceptance).await.is(200);
        world.bearer(&text(&accepted["token"])).in_org("acme").get("/permissions").await.is(200);
        squatter.assert_evicted(&world).await;
    }
}

#[tokio::test]
async fn naming_a_super_admin_evicts_a_squatter() {
    let world = World::new().await;
    let squatter = Squatter::first(&world).await;
    Factor::enrol(&squatter.clients[2], THEIRS).await;
    let mut setup = crate::commands::rowfence_on(&world.database.urls, &["setup", "--admin-email", EMAIL]);
    crate::commands::printed(setup.env("ROWFENCE_ADMIN_PASSWORD", MINE).output().await);
    squatter.assert_evicted(&world).await;
}

#[tokio::test]
async fn raw_sql_confirms_nothing() {
    let world = World::new().await;
    world.sign_up(EMAIL, THEIRS).await.is(201);
    let sql = world.sql_with_token(&text(&world.sign_in(EMAIL, THEIRS).await.is(200)["token"]), "user").await;
    assert_eq!(sql.value("select core.me() ->> 'email'").await, EMAIL);
    for statement in [
        "update core.users set email_verified_at = now()",
        "select core.mark_confirmed(fence.user_id())",
        "select core.verify_email('')",
        "delete from core.rival_claims",
    ] {
        sql.denies(statement).await;
    }
}

#[tokio::test]
async fn an_eviction_ends_a_link_that_is_being_mailed() {
    let world = World::new().await;
    let squatter = Squatter::first(&world).await;
    world.sign_up(EMAIL, MINE).await.is(201);
    let confirmation = json!({"token": world.mailed_token(EMAIL, "Confirm").await, "password": MINE});
    let queue = format!(
        "insert into core.outbox (kind, user_id, recipient, next_attempt_at)
         select 'new_email', id, 'away@mail.example', 'infinity' from core.users where email = '{EMAIL}'"
    );
    world.root.run(&queue).await;
    let sender = Sql::connect(&world.database.urls.superuser_url).await;
    sender
        .run("begin; update core.outbox set next_attempt_at = '-infinity', priority = 0 where kind = 'new_email'")
        .await;
    assert_eq!(sender.value("select kind from core.take_mail('proof')").await, "new_email");

    let guest = world.guest();
    let (confirmed, _) = tokio::join!(guest.post("/auth/verify-email", confirmation), async {
        let waiting = "select from pg_stat_activity where datname = current_database() and wait_event_type = 'Lock'";
        eventually("the eviction waits", async || (world.root.run(waiting).await > 0).then_some(())).await;
        sender.run("commit").await
    });
    confirmed.is(204);
    assert_eq!(world.root.run("select from core.link_tokens where kind = 'new_email'").await, 0);
    squatter.assert_evicted(&world).await;
}

#[tokio::test]
async fn a_factor_neither_keeps_an_address_from_its_owner_nor_yields_its_orgs_to_the_mailbox() {
    for signs_up in [true, false] {
        let world = World::new().await;
        let squatter = Squatter::first(&world).await;
        Factor::enrol(&squatter.clients[2], THEIRS).await;
        if signs_up {
            world.sign_up(EMAIL, MINE).await.is(201);
            world.reset_password(EMAIL, MINE).await;
        } else {
            for _ in 0..2 {
                world.reset_password(EMAIL, MINE).await;
                world.sign_in(EMAIL, MINE).await.refused(401, "second_factor_required");
            }
            let confirmation = json!({"token": world.mailed_token(EMAIL, "Confirm").await, "password": MINE});
            world.guest().post("/auth/verify-email", confirmation).await.is(204);
        }
        squatter.assert_evicted(&world).await;
        let token = text(&world.sign_in(EMAIL, MINE).await.is(200)["token"]);
        let (owner, sql) = (world.bearer(&token), world.sql_with_token(&token, "staff").await);
        owner.get("/members").await.refused(403, "member_suspended");
        assert_eq!(sql.run("select from core.members").await, 0);

        let operator = world.http("super_admin").in_org("nest");
        operator.act(&format!("/members/{}/restore", operator.column("/members", "id").await[0])).await.is(200);
        assert_eq!((owner.list("/members").await.len(), sql.run("select from core.members").await), (1, 1));
    }
}
