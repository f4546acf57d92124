use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;

use super::{free_port, in_repository, serve};
use crate::support::*;

struct Setting {
    world: World,
    port: u16,
    provider: Option<tokio::process::Child>,
}

impl Setting {
    async fn new() -> Self {
        let port = free_port();
        let issuer = format!("http://127.0.0.1:{port}");
        let flags = [
            "--oidc-issuer",
            &issuer,
            "--oidc-client-id",
            "portal",
            "--oidc-client-secret",
            "shared",
            "--oidc-audiences",
            "app",
        ];
        Self { world: World::with_flags(&flags).await, port, provider: None }
    }

    /// Each start has a new key.
    async fn start_provider(&mut self) {
        if let Some(mut earlier) = self.provider.take() {
            earlier.kill().await.unwrap();
        }
        let arguments = [
            in_repository("tests/outside/node/provider.js"),
            self.port.to_string(),
            format!("{}/sign-in/callback", self.world.base_url),
        ];
        self.provider = Some(serve(tokio::process::Command::new("node").args(arguments), self.port).await);
    }

    async fn mint(&self, claims: Value) -> String {
        Client::new(&format!("http://127.0.0.1:{}", self.port)).at_root().post("/mint", claims).await.text()
    }

    async fn exchange(&self, token: &str) -> Reply {
        self.world.guest().post("/auth/exchange", json!({"token": token})).await
    }

    async fn me(&self, claims: Value) -> Value {
        let session = self.exchange(&self.mint(claims).await).await.is(200);
        self.world.bearer(&text(&session["token"])).get("/me").await.is(200)
    }

    /// Follows a sign-in as far as the callback, and gives that path and the browser's cookie.
    async fn until_callback(&self, email: &str) -> (String, String) {
        let start = self.world.browser("").get("/sign-in/provider?next=%2Forg").await;
        let (mut target, mut cookies) = (start.header("location").to_owned(), Vec::new());
        assert!(["code_challenge_method=S256", "nonce=", "state="].iter().all(|part| target.contains(part)));
        let issuer = format!("http://127.0.0.1:{}", self.port);
        while !target.starts_with(&self.world.base_url) {
            let reply = Client::new(&issuer)
                .at_root()
                .header("x-login", email)
                .header("cookie", &cookies.join("; "))
                .get(target.trim_start_matches(&issuer))
                .await;
            cookies.extend(
                reply
                    .headers
                    .get_all("set-cookie")
                    .iter()
                    .map(|cookie| cookie.to_str().unwrap().split(';').next().unwrap().to_owned()),
            );
            reply.header("location").clone_into(&mut target);
        }
        (target.replace(&self.world.base_url, ""), start.header("set-cookie").split(';').next().unwrap().to_owned())
    }
}

#[tokio::test]
#[ignore = "needs node"]
async fn the_code_flow_signs_in_only_the_browser_that_began_it() {
    let mut setting = Setting::new().await;
    let down = setting.world.browser("").get("/sign-in/provider").await;
    assert!(down.status == 503 && down.text().contains("provider cannot be reached"));
    setting.world.sign_in("admin@acme.example", &setting.world.account("admin").password).await.is(200);
    setting.start_provider().await;
    let world = &setting.world;
    eventually("the provider is found", async || {
        (world.browser("").get("/sign-in/provider").await.status == 303).then_some(())
    })
    .await;

    let (callback, cookie) = setting.until_callback("admin@acme.example").await;
    let (other_callback, other_cookie) = setting.until_callback("other@mail.example").await;
    let browser = |cookie: &str| world.guest().at_root().header("cookie", cookie);
    browser(&other_cookie).get(&callback).await.is(400);
    // A stolen code is no use with another browser's state, since the PKCE verifier differs.
    let code = |callback: &str| callback.split(['?', '&']).find(|part| part.starts_with("code=")).unwrap().to_owned();
    browser(&cookie).get(&callback.replace(&code(&callback), &code(&other_callback))).await.is(401);

    let reply = browser(&cookie).get(&callback).await;
    assert_eq!(reply.header("location"), "/org", "{}", reply.text());
    let session =
        reply.headers.get_all("set-cookie").iter().next_back().unwrap().to_str().unwrap().split(';').next().unwrap();
    assert_eq!(browser(session).get("/api/v1/me").await.is(200)["id"], world.account("admin").user_id.to_string());
    browser(&cookie).get(&callback).await.is(401);
}

#[tokio::test]
#[ignore = "needs node"]
async fn an_exchange_checks_the_token_and_takes_only_who_it_is_from() {
    let mut setting = Setting::new().await;
    setting.start_provider().await;
    let grasping = json!({"sub": "1", "aud": ["app", "more"], "email": "new@mail.example", "email_verified": true, "is_super_admin": true, "roles": ["owner"], "org": "acme"});
    let me = setting.me(grasping).await;
    assert_eq!(
        (&me["isSuperAdmin"], &me["memberships"], &me["emailVerified"]),
        (&json!(false), &json!([]), &json!(true))
    );
    assert_eq!(
        setting.me(json!({"sub": "1", "email": "admin@acme.example", "email_verified": true})).await["id"],
        me["id"]
    );

    for (claim, value, words) in [
        ("aud", json!("other"), "audience"),
        ("iss", json!("https://other.example"), "issuer"),
        ("exp", json!(1), "expired"),
        ("nbf", json!(4e9), "not valid yet"),
        ("iat", json!(4e9), "not valid yet"),
    ] {
        setting.exchange(&setting.mint(json!({"sub": "1", claim: value})).await).await.refused_naming(
            401,
            "invalid_provider_token",
            words,
        );
    }
    let (good, other) = (setting.mint(json!({"sub": "1"})).await, setting.mint(json!({"sub": "2"})).await);
    let ([head, claims, signature], other_claims) =
        (good.split('.').collect::<Vec<_>>().try_into().unwrap(), other.split('.').nth(1).unwrap());
    let with_algorithm = |name: &str, signature: &str| {
        format!("{}.{claims}.{signature}", URL_SAFE_NO_PAD.encode(json!({"alg": name}).to_string()))
    };
    for forged in [
        format!("{head}.{other_claims}.{signature}"),
        with_algorithm("none", ""),
        with_algorithm("HS256", signature),
        "a.b".to_owned(),
    ] {
        setting.exchange(&forged).await.refused(401, "invalid_provider_token");
    }

    for (email, is_own_click, status) in [("typed@mail.example", false, 401), ("mine@mail.example", true, 200)] {
        let claims = json!({"sub": email, "email": email, "email_verified": false});
        let session = setting.exchange(&setting.mint(claims).await).await.is(200);
        let (world, link) = (&setting.world, setting.world.mailed_token(email, "Confirm").await);
        let holder = world.bearer(&text(&session["token"]));
        let reader = if is_own_click { holder.clone() } else { world.guest() };
        reader.post("/auth/verify-email", json!({"token": link})).await.is(204);
        holder.get("/me").await.is(status);
    }

    setting.world.root.run("update core.users set email_verified_at = null where email = 'loner@mail.example'").await;
    for (email, is_verified) in [("admin@acme.example", false), ("loner@mail.example", true)] {
        let token = setting.mint(json!({"sub": "2", "email": email, "email_verified": is_verified})).await;
        setting.exchange(&token).await.refused(409, "email_not_verified");
    }
    setting
        .world
        .sql("admin", "user")
        .await
        .denies("select core.sign_in_by_provider('', '', '', true, '', '', '1 day')")
        .await;

    setting.start_provider().await;
    assert_eq!(setting.me(json!({"sub": "1"})).await["id"], me["id"]);
    setting.exchange(&good).await.refused(401, "invalid_provider_token");
}
