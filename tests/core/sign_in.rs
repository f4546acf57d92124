use crate::support::*;

fn credentials(email: &str, password: &str) -> Value {
    json!({"email": email, "password": password})
}

#[tokio::test]
async fn a_user_signs_up_in_and_out() {
    let world = World::new().await;
    let guest = world.guest();
    guest.post("/auth/sign-up", credentials(" New@Mail.Example ", "long enough")).await.is(201);
    let token =
        text(&guest.post("/auth/sign-in", credentials("NEW@mail.example\t", "long enough")).await.is(200)["token"]);
    let caller = world.bearer(&token);
    let me = caller.get("/me").await.is(200);
    assert_eq!((&me["email"], &me["memberships"]), (&json!("new@mail.example"), &json!([])));

    let stored = world
        .root
        .column("select p::text from core.passwords p union all select c::text from core.credentials c")
        .await
        .concat();
    assert!(stored.contains("$argon2id$"));
    assert!(["long enough", &token, &rowfence::secret::proof(&token)].iter().all(|secret| !stored.contains(secret)));

    caller.act("/auth/sign-out").await.is(204);
    caller.get("/me").await.refused(401, "invalid_token");
}

#[tokio::test]
async fn me_gives_memberships_and_the_permissions_of_roles_plus_direct_ones() {
    let world = World::new().await;
    let give = format!(
        "update core.members set permissions = '{{customers.delete}}' where id = '{}'",
        world.member_id("dispatcher")
    );
    world.root.run(&give).await;
    let me = world.http("dispatcher").get("/me").await.is(200);
    assert_eq!(me["memberships"][0]["orgSlug"], "acme");
    assert_eq!(me["memberships"][0]["roles"], json!(["dispatcher"]));
    let holds = |key: &str| me["permissions"].as_array().unwrap().contains(&json!(key));
    assert!(holds("orders.view") && holds("customers.delete") && !holds("customers.create"));
}

#[tokio::test]
async fn no_answer_tells_a_known_email_from_an_unknown_one() {
    let world = World::new().await;
    let (guest, known) = (world.guest(), world.account("admin"));
    let wrong = async |email| {
        guest.post("/auth/sign-in", credentials(email, "not it at all")).await.refused(401, "invalid_credentials")
    };
    assert_eq!(wrong(&known.email).await, wrong("nobody@mail.example").await);

    let sign_up = async |email| guest.post("/auth/sign-up", credentials(email, "not it at all")).await.is(201);
    assert_eq!(sign_up(&known.email).await, sign_up("nobody@mail.example").await);
    wrong(&known.email).await;
    guest.post("/auth/sign-in", credentials(&known.email, &known.password)).await.is(200);
}

#[tokio::test]
async fn guessing_is_throttled_by_the_real_client() {
    for (flags, other_client_status) in [(&["--trusted-proxies", "127.0.0.0/8"][..], 200), (&[], 429)] {
        let world = World::with_flags(flags).await;
        let account = world.account("admin");
        let attempt = async |hops: &str, password: &str| {
            world
                .guest()
                .header("x-forwarded-for", hops)
                .post("/auth/sign-in", credentials(&account.email, password))
                .await
        };
        for guess in 0..10 {
            attempt(&format!("192.0.2.{guess}, 2001:db8::{guess}"), "a guess")
                .await
                .refused(401, "invalid_credentials");
        }
        let throttled = attempt("2001:db8::ffff", &account.password).await;
        throttled.refused(429, "throttled");
        assert!(throttled.header("retry-after").parse::<u32>().unwrap() > 0);
        attempt("198.51.100.7", &account.password).await.is(other_client_status);

        world
            .root
            .run("update core.throttles set hits = array(select h - interval '16 minutes' from unnest(hits) h)")
            .await;
        attempt("2001:db8::ffff", &account.password).await.is(200);
    }
}

#[tokio::test]
async fn successful_sign_ins_are_not_throttled() {
    let world = World::new().await;
    let account = world.account("admin");
    for _ in 0..12 {
        world.guest().post("/auth/sign-in", credentials(&account.email, &account.password)).await.is(200);
    }
}

#[tokio::test]
async fn a_loss_of_access_applies_at_the_next_request_and_statement() {
    let world = World::new().await;
    for (name, role, path, loss, status) in [
        (
            "customer_a",
            "customer",
            "/customer-portal/orders",
            "delete from core.member_roles where member_id = ':member'",
            403,
        ),
        (
            "customer_b",
            "customer",
            "/customer-portal/orders",
            "update core.members set status = 'suspended' where id = ':member'",
            403,
        ),
        (
            "dispatcher",
            "staff",
            "/freight/orders",
            "update core.sessions set expires_at = now() where user_id = ':user'",
            401,
        ),
    ] {
        let (caller, sql) = (world.http(name), world.sql(name, role).await);
        sql.run("begin").await;
        assert!(!caller.list(path).await.is_empty());
        assert!(sql.run("select from freight.orders").await > 0);
        let user = world.account(name).user_id.to_string();
        world.root.run(&loss.replace(":member", &world.member_id(name)).replace(":user", &user)).await;
        caller.get(path).await.is(status);
        assert_eq!(sql.run("select from freight.orders").await, 0);
    }
}
