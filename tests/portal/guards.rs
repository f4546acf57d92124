use crate::support::*;

const EVERYONE: [&str; 7] = ["", "loner", "customer_a", "dispatcher", "admin", "rival_admin", "super_admin"];

#[tokio::test]
async fn each_portal_opens_for_those_whom_it_is_for() {
    let world = World::new().await;
    world.http("admin").create("/invites", json!({"email": "new@mail.example"})).await;
    let invite = format!("/org/invites/{}", world.mailed_token("new@mail.example", "Join").await);
    let admin_pages = ["/teams", "/audit", "/limits"].map(|tab| format!("/org/acme/admin{tab}"));
    let portals: [(&[&str], &[&str]); 7] = [
        (&["/", "/sign-in", "/sign-up", "/forgot-password", "/reset-password", "/waitlist", &invite], &EVERYONE),
        (&["/dashboard"], &EVERYONE[1..]),
        (&["/org"], &EVERYONE[2..]),
        (&["/org/acme", "/org/acme/app"], &["customer_a", "dispatcher", "admin", "super_admin"]),
        (&admin_pages.each_ref().map(String::as_str), &["admin", "super_admin"]),
        (&["/super-admin", "/super-admin/users", "/super-admin/waitlist"], &["super_admin"]),
        (&["/org/no-such-org", "/org/no-such-org/admin", "/unlisted"], &[]),
    ];
    for (paths, allowed) in portals {
        for (path, name) in paths.iter().flat_map(|path| EVERYONE.map(|name| (path, name))) {
            let page = world.browser(name).get(path).await;
            let verdict = world.browser(name).header("x-original-uri", path).get("/api/v1/guard").await;
            match (allowed.contains(&name), name) {
                (true, _) => {
                    assert_eq!((page.status, verdict.status), (200, 200), "{name} at {path}: {}", page.text());
                    assert!(page.header("content-security-policy").starts_with("default-src 'none'"));
                }
                (false, "") => assert_eq!(
                    (page.header("location"), verdict.status),
                    (&*format!("/waitlist?next={}", path.replace('/', "%2F")), 401)
                ),
                (false, _) => assert_eq!(
                    (page.header("location"), verdict.status),
                    ("/dashboard?notice=forbidden", 403),
                    "{name} at {path}"
                ),
            }
        }
    }
    assert_eq!(
        world.browser("").get("/org/invites/made-up").await.header("location"),
        "/waitlist?notice=invalid-invite"
    );
    assert!(
        world
            .http("admin")
            .column("/audit?action=access_denied", "detail")
            .await
            .contains(&"/org/acme/admin/teams".to_owned())
    );

    let sql = world.sql("dispatcher", "user").await;
    sql.run("select core.enter('org', null)").await;
    sql.refuses("select core.enter('org-admin', null)", "access_denied").await;
}

#[tokio::test]
async fn navigation_and_me_show_only_what_may_be_entered() {
    let world = World::new().await;
    for (name, links) in [
        ("loner", [false; 3]),
        ("dispatcher", [true, false, false]),
        ("admin", [true, true, false]),
        ("super_admin", [true; 3]),
    ] {
        let page = world.browser(name).get(if name == "loner" { "/dashboard" } else { "/org/acme" }).await.text();
        assert_eq!(
            ["/org", "/org/acme/admin", "/super-admin"].map(|path| page.contains(&format!("href=\"{path}\""))),
            links,
            "{name}"
        );
    }
    for (name, flags) in
        [("admin", [true; 3]), ("dispatcher", [false, false, true]), ("customer_a", [false, false, true])]
    {
        let membership = &world.http(name).get("/me").await.is(200)["memberships"][0];
        assert_eq!(["isOrgAdmin", "hasManagerRole", "isParticipant"].map(|flag| membership[flag] == true), flags);
    }
}

#[tokio::test]
async fn no_spelling_of_a_path_slips_past_its_pattern() {
    let table = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(
        &table,
        "\u{feff}# Ours\r\n/admin/** platform\r\n/o/{org}/books/*  permission invoices.view\r\n/** public\r\n",
    )
    .unwrap();
    let world = World::with_flags(&["--guard-file", table.path().to_str().unwrap(), "--landing", "/sign-in"]).await;
    let ask =
        async |name: &str, path: &str| world.browser(name).header("x-forwarded-uri", path).get("/api/v1/guard").await;
    for path in [
        "/admin",
        "/admin/",
        "/ADMIN/x",
        "/%61dmin",
        "/x/../admin",
        "/x/%2e%2E/admin",
        "//admin",
        "/./admin",
        "/admin%2fx",
        "/%2561dmin",
        "/x\\..\\admin",
        "/admin;x",
        "/admin.",
        "/admin%00",
        "/admin?/../x",
        "/admin#",
        "admin",
        "http://host/admin",
        "/%c0%aedmin",
    ] {
        ask("admin", path).await.is(403);
    }
    ask("super_admin", "/admin/x?a=b").await.is(200);
    ask("", "/administration/r%C3%A9sum%C3%A9.pdf").await.is(200);
    assert_eq!(ask("customer_a", "/o/acme/books/1").await.header("x-rowfence-member"), world.member_id("customer_a"));
    for name in ["carrier_x", "rival_admin"] {
        ask(name, "/o/acme/books/1").await.is(403);
    }
    world.guest().header("x-original-uri", "/admin").header("x-forwarded-uri", "/").get("/guard?path=/").await.is(401);
    world.guest().get("/guard").await.refused(400, "required");
    assert_eq!(world.browser("").get("/org").await.header("location"), "/sign-in?next=%2Forg");
}

#[tokio::test]
async fn a_write_by_cookie_must_come_from_this_site_or_a_listed_one() {
    let world = World::with_flags(&["--cors-origins", "https://app.example"]).await;
    let (admin, team) = (world.browser("admin"), |name: &str| json!({"name": name}));
    for (header, value) in [
        ("origin", "https://evil.example"),
        ("origin", "null"),
        ("sec-fetch-site", "same-site"),
        ("content-type", "text/plain"),
    ] {
        let stranger = admin.header(header, value);
        let reply = stranger.post("/api/v1/teams", team("Planted")).await;
        reply.refused(403, "cross_site");
        assert!(!reply.headers.contains_key("access-control-allow-origin"));
        stranger.send("POST", "/org/acme/admin/teams", "action=create-team&name=Planted").await.is(403);
    }
    world
        .browser("")
        .header("origin", "https://evil.example")
        .send("POST", "/sign-in", "email=a&password=b")
        .await
        .is(403);
    assert!(world.http("admin").list("/teams?name=Planted").await.is_empty());

    admin.header("origin", &world.base_url).post("/api/v1/teams", team("Own")).await.is(201);
    let page = admin.get("/org/acme/admin/teams").await.text();
    let token = &page.split("name=\"csrf\" value=\"").nth(1).unwrap()[..64];
    admin
        .send("POST", "/org/acme/admin/teams", format!("action=create-team&name=Old+browser&csrf={token}"))
        .await
        .is(303);
    let front_end = admin.header("origin", "https://app.example");
    assert_eq!(
        front_end.send("OPTIONS", "/api/v1/teams", "").await.header("access-control-allow-origin"),
        "https://app.example"
    );
    front_end.post("/api/v1/teams", team("Listed")).await.is(201);
}
