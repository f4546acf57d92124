use crate::commands::{printed, rowfence_on};
use crate::support::*;

#[tokio::test]
async fn enrolling_changes_nothing_until_a_code_confirms_it() {
    let world = World::new().await;
    let (caller, account) = (world.http("editor"), world.account("editor"));
    let confirm = async |code: &str| caller.post("/auth/totp/confirm", json!({"code": code})).await;
    confirm("123456").await.refused(409, "wrong_state");
    caller.post("/auth/totp", json!({"password": "a guess"})).await.refused(403, "wrong_password");
    world.key_of(&caller).await.post("/auth/totp", json!({"password": account.password})).await.is(403);
    let started = caller.post("/auth/totp", json!({"password": account.password})).await.is(200);
    let url = text(&started["otpauthUrl"]);
    assert!(url.starts_with("otpauth://totp/Rowfence:editor") && url.contains(&text(&started["secret"])));
    confirm(&Factor::code_of(&url, 600)).await.refused(400, "invalid_code");
    let older = world.session(&account.email, &account.password).await;

    let factor = Factor::enrol(&caller, &account.password).await;
    world.mailed_link(&account.email, "second factor is on").await;
    assert_eq!(caller.get("/me").await.is(200)["hasSecondFactor"], true);
    let secret = hex::encode(totp_rs::Secret::try_from_base32(&factor.secret).unwrap().as_bytes());
    let recovery = &factor.recovery_codes[0];
    let usable = [&factor.secret, &secret, recovery, &recovery.replace('-', "")].map(String::as_str).join("|");
    assert_eq!(world.tables_matching(&usable).await, [""; 0]);

    for (route, body) in [
        ("/auth/totp", json!({"password": account.password})),
        ("/auth/totp/disable", json!({"password": account.password})),
        ("/auth/delete-account", json!({"password": account.password})),
        ("/auth/change-email", json!({"password": account.password, "newEmail": "thief@mail.example"})),
        ("/auth/change-password", json!({"currentPassword": account.password, "newPassword": "the thief's own"})),
    ] {
        older.post(route, body).await.refused(403, "second_factor_required");
    }
    // A replacement that is given up halfway leaves the first in force.
    caller.post("/auth/totp", json!({"password": account.password})).await.is(200);
    world.sign_in_with_code(&account.email, &account.password, &factor.next_code).await.is(200);
    caller.post("/auth/totp/disable", json!({"password": account.password})).await.is(204);
    world.sign_in(&account.email, &account.password).await.is(200);
}

#[tokio::test]
async fn a_code_works_once_and_guesses_are_throttled() {
    let world = World::new().await;
    let account = world.account("editor");
    let factor = Factor::enrol(&world.http("editor"), &account.password).await;
    let sign_in = async |code: &str| world.sign_in_with_code(&account.email, &account.password, code).await;
    let asked = world.sign_in(&account.email, &account.password).await;
    asked.refused(401, "second_factor_required");
    world.bearer(asked.header("rowfence-challenge")).get("/me").await.is(401);
    world.sign_in_with_code(&account.email, "a guess", &factor.next_code).await.refused(401, "invalid_credentials");
    sign_in(&factor.used_code).await.refused(401, "invalid_code");

    let spaced = format!("{} {}", &factor.next_code[..3], &factor.next_code[3..]);
    for code in [spaced, factor.recovery_codes[0].to_uppercase()] {
        let (first, second) = tokio::join!(sign_in(&code), sign_in(&code));
        assert_eq!((first.status.min(second.status), first.status.max(second.status)), (200, 401));
    }
    let answer = |code: &str| json!({"challenge": asked.header("rowfence-challenge"), "code": code});
    world.guest().post("/auth/totp/verify", answer(&factor.recovery_codes[1])).await.is(200);
    world.guest().post("/auth/totp/verify", answer(&factor.recovery_codes[2])).await.refused(401, "invalid_challenge");

    for _ in 0..7 {
        sign_in("no code").await.refused(401, "invalid_code");
    }
    sign_in(&factor.recovery_codes[2]).await.refused(429, "throttled");
}

#[tokio::test]
async fn no_other_door_skips_it_and_an_operator_can_clear_it() {
    let world = World::new().await;
    let account = world.account("loner");
    let factor = Factor::enrol(&world.http("loner"), &account.password).await;
    let sql = world.sql("loner", "user").await;
    for statement in [
        "select from core.second_factors",
        "update core.sessions set has_second_factor = true",
        "select core.drop_second_factor(fence.user_id())",
        "select core.finish_challenge('', 1, '', '', '1 day')",
    ] {
        sql.denies(statement).await;
    }
    world.reset_password(&account.email, "brand new one").await;
    world.sign_in(&account.email, "brand new one").await.refused(401, "second_factor_required");
    world.http("admin").create("/invites", json!({"email": account.email})).await;
    let acceptance = json!({"token": world.mailed_token(&account.email, "Join").await, "password": "one more again"});
    world.guest().post("/invites/accept", acceptance).await.refused(401, "sign_in_required");

    let session = world.sign_in_with_code(&account.email, "brand new one", &factor.next_code).await.is(200);
    let clear = format!("/platform/users/{}/clear-second-factor", account.user_id);
    world.http("admin").act(&clear).await.refused(403, "wrong_audience");
    world.http("super_admin").act(&clear).await.is(200);
    world.bearer(&text(&session["token"])).get("/me").await.is(401);
    world.mailed_link(&account.email, "was cleared").await;
    let entries = world.http("super_admin").column("/platform/audit?action=user_clear_second_factor", "userId").await;
    assert_eq!(entries, [world.account("super_admin").user_id.to_string()]);

    Factor::enrol(&world.session(&account.email, "brand new one").await, "brand new one").await;
    printed(rowfence_on(&world.database.urls, &["clear-second-factor", &account.email]).output().await);
    world.sign_in(&account.email, "brand new one").await.is(200);
}

#[tokio::test]
async fn the_fence_keeps_a_session_without_the_factor_from_an_org_that_requires_it() {
    let world = World::new().await;
    let (org, account) = (format!("/orgs/{}", world.org_id("admin")), world.account("dispatcher"));
    let (member, sql) = (world.http("dispatcher"), world.sql("dispatcher", "staff").await);
    let (key, older) = (world.key_of(&member).await, world.session(&account.email, &account.password).await);
    let analyst = text(&world.reporting_login("dispatcher").await["url"]);
    let rows = "select from freight.orders union all select from core.members";
    assert!(sql.run(rows).await > 0);

    let require = json!({"requiresSecondFactor": true, "name": "Acme Two"});
    member.patch(&org, require.clone()).await.refused(403, "owner_only");
    world.http("rival_admin").patch(&org, require.clone()).await.refused(404, "not_found");
    for statement in ["update core.orgs set name = 'Mine'", "select from core.orgs for update"] {
        world.sql("dispatcher", "user").await.refuses(statement, "owner_only").await;
    }
    assert_eq!(world.http("admin").patch(&org, require).await.is(200)["name"], "Acme Two");

    assert_eq!(sql.run(rows).await, 0);
    for client in [&member, &key, &world.http("super_admin").in_org("acme")] {
        client.get("/permissions").await.refused_naming(403, "second_factor_required", "/auth/totp");
    }
    member.get("/export").await.refused(403, "second_factor_required");
    world
        .http("admin")
        .patch(&org, json!({"requiresSecondFactor": false}))
        .await
        .refused(403, "second_factor_required");
    assert!(world.browser("dispatcher").get("/org/acme").await.text().contains("/dashboard/second-factor"));
    assert!(rowfence::db::connect(&analyst).await.is_err());
    world.sync().put("/sync/members", json!([])).await.is(200);
    world.http("rival_admin").get("/members").await.is(200);

    let factor = Factor::enrol(&member, &account.password).await;
    let newer = world.sign_in_with_code(&account.email, &account.password, &factor.next_code).await.is(200);
    assert!(sql.run(rows).await > 0 && Sql::connect(&analyst).await.run(rows).await > 0);
    for client in [&key, &world.bearer(&text(&newer["token"]))] {
        assert!(!client.list("/freight/orders").await.is_empty());
    }
    older.get("/freight/orders").await.refused(403, "second_factor_required");
    assert_eq!(world.root.run("select core.orgs_out_of_step()").await, 0);

    member.post("/auth/totp/disable", json!({"password": account.password})).await.is(204);
    assert_eq!(sql.run(rows).await, 0);
}

#[tokio::test]
async fn a_server_with_no_key_or_another_says_what_to_set() {
    let world = World::new().await;
    let account = world.account("editor");
    let factor = Factor::enrol(&world.http("editor"), &account.password).await;
    let builder = |key: &str| {
        let settings = clap::Parser::parse_from(["serve", "--listen", "127.0.0.1:0"]);
        rowfence::Rowfence::builder(world.database.urls.logins(), settings)
            .modules(rowfence::modules::built_in())
            .secret_key(key)
    };
    assert!(builder("short").bind().await.err().unwrap().to_string().contains("ROWFENCE_SECRET_KEY needs at least"));
    let other_key = "another key, which is long enough too";
    for (key, code, recovery) in [("", "secret_key_missing", 0), (other_key, "secret_key_changed", 1)] {
        let server = builder(key).bind().await.unwrap();
        let client = Client::new(&format!("http://{}", server.address()));
        tokio::spawn(server.run(std::future::pending()));
        let sign_in = async |code: &str| {
            let body = json!({"email": account.email, "password": account.password, "code": code});
            client.post("/auth/sign-in", body).await
        };
        sign_in(&factor.next_code).await.refused_naming(503, code, "ROWFENCE_SECRET_KEY");
        sign_in(&factor.recovery_codes[recovery]).await.is(200);
    }
}
