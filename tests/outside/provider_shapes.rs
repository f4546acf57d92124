//! The claims that each common provider documents, from a stand-in on loopback.

use super::{free_port, in_repository, serve};
use crate::support::*;

struct Setting {
    world: World,
    issuer: String,
    _provider: tokio::process::Child,
}

impl Setting {
    async fn new(advertised: &str, accepted: &str) -> Self {
        let (port, script) = (free_port(), in_repository("tests/outside/node/provider-shapes.js"));
        let mut node = tokio::process::Command::new("node");
        let _provider = serve(node.args([&script, &port.to_string(), advertised, accepted]), port).await;
        let issuer = format!("http://127.0.0.1:{port}");
        let flags = ["--oidc-issuer", &issuer, "--oidc-client-id", "portal", "--oidc-client-secret", "sh@red"];
        Self { world: World::with_flags(&flags).await, issuer, _provider }
    }

    async fn mint(&self, shape: Value) -> Value {
        Client::new(&self.issuer).at_root().post("/mint", shape).await.is(200)
    }

    async fn exchange(&self, shape: Value) -> Reply {
        self.world.guest().post("/auth/exchange", self.mint(shape).await).await
    }

    /// The code flow, as far as the callback's answer.
    async fn browse(&self, mut shape: Value, next: &str) -> Reply {
        let start = self.world.browser("").get(&format!("/sign-in/provider?next={next}")).await;
        let target = url::Url::parse(start.header("location")).unwrap();
        let parameter = |name: &str| target.query_pairs().find(|(key, _)| key == name).unwrap().1.into_owned();
        shape["claims"]["nonce"] = parameter("nonce").into();
        let code = text(&self.mint(shape).await["accessToken"]);
        let browser =
            self.world.guest().at_root().header("cookie", start.header("set-cookie").split(';').next().unwrap());
        browser.get(&format!("/sign-in/callback?code={code}&state={}", parameter("state"))).await
    }

    fn session_in(&self, reply: &Reply) -> Option<Client> {
        let cookies = reply.headers.get_all("set-cookie").iter().map(|cookie| cookie.to_str().unwrap());
        let token = cookies.filter_map(|cookie| cookie.split(';').next()?.strip_prefix("rowfence_session=")).next();
        token.map(|token| self.world.bearer(token))
    }
}

#[tokio::test]
#[ignore = "needs node"]
async fn each_common_provider_links_a_confirmed_account() {
    let setting = Setting::new("basic,post", "basic").await;
    let bare_issuer = setting.issuer.trim_start_matches("http://");
    let shapes = |suffix: &str, email: &str, is_verified: bool| {
        let sub = |provider: &str| format!("{provider}|{suffix}");
        [
            json!({"claims": {"sub": sub("auth0"), "nickname": "ed", "name": email, "picture": "https://mail.example/a.png",
                "updated_at": "2024-03-01T09:30:00.123Z", "sid": "s", "email": email, "email_verified": is_verified}}),
            json!({"claims": {"sub": sub("okta"), "ver": 1, "jti": "ID.1", "amr": ["pwd"], "idp": "00o", "auth_time": 1,
                    "preferred_username": email, "email": email},
                "userinfo": {"sub": sub("okta"), "locale": "en_US", "zoneinfo": "America/Los_Angeles", "updated_at": 1_700_000_000,
                    "email": email, "email_verified": is_verified}}),
            json!({"claims": {"sub": sub("entra"), "ver": "2.0", "tid": MISSING, "oid": MISSING, "nbf": 1, "aio": "x", "rh": "0.A",
                    "preferred_username": email, "email": email, "xms_edov": is_verified},
                "userinfo": {"sub": sub("entra"), "email": email}}),
            json!({"claims": {"sub": sub("google"), "iss": bare_issuer, "azp": "portal", "hd": "acme.example", "at_hash": "x",
                "email": email, "email_verified": is_verified.to_string()}}),
        ]
    };
    let editor = setting.world.account("editor");
    for shape in shapes("unverified", &editor.email, false) {
        setting.exchange(shape.clone()).await.refused(409, "email_not_verified");
        assert_eq!(setting.browse(shape, "").await.status, 409);
    }
    for (by_token, by_browser) in
        shapes("token", &editor.email, true).into_iter().zip(shapes("browser", &editor.email, true))
    {
        let exchanged = setting.world.bearer(&text(&setting.exchange(by_token).await.is(200)["token"]));
        for session in [exchanged, setting.session_in(&setting.browse(by_browser, "").await).unwrap()] {
            assert_eq!(session.get("/me").await.is(200)["id"], editor.user_id.to_string());
        }
    }
    // Userinfo vouches only for its own subject, and for its own email.
    let claims = json!({"sub": "x", "email": "admin@acme.example"});
    let about = |sub: &str, email: &str| json!({"claims": claims, "userinfo": {"sub": sub, "email": email, "email_verified": true}});
    setting.exchange(about("y", "admin@acme.example")).await.refused(409, "email_not_verified");
    let session = setting.exchange(about("x", "x@mail.example")).await.is(200);
    assert_eq!(setting.world.bearer(&text(&session["token"])).get("/me").await.is(200)["email"], "x@mail.example");
}

#[tokio::test]
#[ignore = "needs node"]
async fn every_algorithm_and_either_way_of_sending_the_secret_work() {
    let claims = json!({"sub": "1", "email": "new@mail.example", "email_verified": true});
    for advertised in ["post", "basic,post"] {
        let setting = Setting::new(advertised, "post").await;
        assert_eq!(setting.browse(json!({"claims": claims}), "").await.header("location"), "/dashboard");
    }
    let setting = Setting::new("basic", "basic").await;
    for alg in ["RS256", "RS384", "RS512", "PS256", "PS384", "PS512", "ES256", "ES384", "ES512", "EdDSA"] {
        setting.exchange(json!({"alg": alg, "claims": claims})).await.is(200);
    }
    let [first, second] =
        [claims, json!({"sub": "2"})].map(|claims| setting.mint(json!({"alg": "ES512", "claims": claims})));
    let [first, second] = [text(&first.await["token"]), text(&second.await["token"])];
    let forged = format!("{}.{}", first.rsplit_once('.').unwrap().0, second.rsplit_once('.').unwrap().1);
    setting.world.guest().post("/auth/exchange", json!({"token": forged})).await.refused(401, "invalid_provider_token");

    for (seconds_ago, status) in [(1, 200), (120, 401)] {
        let expiry = std::time::UNIX_EPOCH.elapsed().unwrap().as_secs() - seconds_ago;
        setting.exchange(json!({"claims": {"sub": "1", "exp": expiry}})).await.is(status);
    }
}

#[tokio::test]
#[ignore = "needs node"]
async fn a_provider_skips_no_second_factor_and_captures_no_account() {
    let setting = Setting::new("basic", "basic").await;
    let (world, editor) = (&setting.world, setting.world.account("editor"));
    let person = |sub: &str, email: &str, is_verified: bool| json!({"claims": {"sub": sub, "email": email, "email_verified": is_verified}});
    let factor = Factor::enrol(&world.http("editor"), &editor.password).await;
    setting.exchange(person("1", &editor.email, true)).await.refused(401, "second_factor_required");
    let mut with_code = setting.mint(person("1", &editor.email, true)).await;
    with_code["code"] = factor.next_code.into();
    world.guest().post("/auth/exchange", with_code).await.is(200);

    let asked = setting.browse(person("1", &editor.email, true), "/org").await;
    assert!(setting.session_in(&asked).is_none());
    let challenge = asked.text().split("name=\"challenge\" value=\"").nth(1).unwrap()[..64].to_owned();
    let form = [("action", "code"), ("challenge", &challenge), ("next", "/org"), ("code", &factor.recovery_codes[0])];
    let finished = world.browser("").submit("/sign-in/callback", &form).await;
    assert!(finished.header("location") == "/org" && setting.session_in(&finished).is_some());

    // A squatter with a password, and the owner with a provider.
    world.sign_up("owner@mail.example", "the squatter's").await.is(201);
    let squatter = world.session("owner@mail.example", "the squatter's").await;
    setting.exchange(person("2", "owner@mail.example", true)).await.refused(409, "email_not_verified");
    let token = world.mailed_token("owner@mail.example", "Confirm").await;
    world.guest().post("/auth/verify-email", json!({"token": token})).await.is(204);
    setting.exchange(person("2", "owner@mail.example", true)).await.is(200);
    squatter.get("/me").await.is(401);
    world.sign_in("owner@mail.example", "the squatter's").await.is(401);

    // A squatter with a provider that checks no email, and the owner with a password.
    let squatter = setting.exchange(person("3", "typed@mail.example", false)).await.is(200);
    world.reset_password("typed@mail.example", "the owner's own").await;
    world.bearer(&text(&squatter["token"])).get("/me").await.is(401);
    setting.exchange(person("3", "typed@mail.example", false)).await.refused(409, "email_not_verified");
}

#[tokio::test]
#[ignore = "needs node"]
async fn an_invited_person_comes_in_by_a_provider_in_invite_mode() {
    let setting = Setting::new("basic", "basic").await;
    let world = &setting.world;
    world.root.run("update core.settings set sign_up = 'invite'").await;
    let person = |email: &str, is_verified: Option<bool>| json!({"claims": {"sub": email, "email": email, "email_verified": is_verified}});
    setting.exchange(person("first@mail.example", Some(true))).await.refused(403, "sign_up_closed");
    for email in ["first@mail.example", "second@mail.example"] {
        world.http("admin").create("/invites", json!({"email": email})).await;
    }
    setting.exchange(person("first@mail.example", Some(true))).await.is(200);

    // This provider does not vouch for emails, so the invite's link must.
    let (token, second) =
        (world.mailed_token("second@mail.example", "Join").await, person("second@mail.example", None));
    let page = format!("/org/invites/{token}");
    assert!(world.browser("").get(&page).await.text().contains("/sign-in/provider?next="));
    assert_eq!(setting.browse(second.clone(), "").await.status, 403);
    assert_eq!(setting.browse(person("third@mail.example", None), &page).await.status, 403);
    let session = setting.session_in(&setting.browse(second, &page).await).unwrap();
    session.post("/invites/accept", json!({"token": token})).await.is(200);
}
