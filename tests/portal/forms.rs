use crate::support::*;

#[tokio::test]
async fn signing_in_sets_the_cookie_and_returns_only_within_the_site() {
    let world = World::with_flags(&["--public-url", "https://portal.example"]).await;
    let (visitor, account) = (world.browser(""), world.account("admin"));
    assert!(visitor.get("/waitlist?next=%2Forg%2Facme").await.text().contains("href=\"/sign-in?next=%2Forg%2Facme\""));
    let sign_in = async |password: &str, next: &str| {
        visitor
            .submit(
                "/sign-in",
                &[("action", "sign-in"), ("email", &account.email), ("password", password), ("next", next)],
            )
            .await
    };
    let refused = sign_in("not the one", "").await;
    assert!(
        refused.status == 401 && refused.text().contains(&account.email) && !refused.text().contains("not the one")
    );
    for next in [
        "//evil.example",
        "https://evil.example",
        "/\\evil.example",
        "/\t/evil.example",
        "/.//evil.example",
        "javascript:1",
    ] {
        assert_eq!(sign_in(&account.password, next).await.header("location"), "/dashboard");
    }
    let reply = sign_in(&account.password, "/org/acme?q=1").await;
    assert_eq!(reply.header("location"), "/org/acme?q=1");
    let (cookie, attributes) = reply.header("set-cookie").split_once("; ").unwrap();
    assert!(attributes.contains("HttpOnly; SameSite=Lax; Secure"));

    let by_token = world.bearer(cookie.strip_prefix("rowfence_session=").unwrap());
    by_token.get("/me").await.is(200);
    let signed_out = world.guest().at_root().header("cookie", cookie).submit("/sign-out", &[("csrf", "")]).await;
    assert!(signed_out.header("set-cookie").contains("Max-Age=0"));
    by_token.get("/me").await.is(401);
}

#[tokio::test]
async fn the_admin_pages_do_what_the_api_does_and_keep_names_as_text() {
    let world = World::new().await;
    let (admin, api, markup) = (world.browser("admin"), world.http("admin"), "\"><script>alert(1)</script>");
    let send = async |tab: &str, fields: &[(&str, &str)]| admin.submit(&format!("/org/acme/admin{tab}"), fields).await;
    let role = [
        ("action", "create-role"),
        ("audience", "staff"),
        ("name", markup),
        ("permissions", "orders.view"),
        ("permissions", "members.manage"),
    ];
    send("/roles", &role).await.is(303);
    let again = send("/roles", &role).await;
    assert!(again.status == 409 && again.text().contains("value=\"orders.view\" checked"));

    let (member, role) = (world.member_id("technician"), api.column("/roles?isSystem=false", "id").await.remove(0));
    send("", &[("action", "set-roles"), ("id", &member), ("roleIds", &role)]).await.is(303);
    send("/teams", &[("action", "create-team"), ("name", markup)]).await.is(303);
    admin.submit("/dashboard", &[("action", "rename"), ("name", markup)]).await.is(303);
    for tab in ["", "/invites", "/roles", "/teams", "/audit?q=%22%3E%3Cscript%3E"] {
        let page = admin.get(&format!("/org/acme/admin{tab}")).await.text();
        assert!(page.contains("&#60;script") && !page.contains("<script"), "{tab}");
    }

    // An administrator with fewer permissions meets the same ceiling as over the API.
    let junior = world.browser("technician");
    let outranked = junior.submit("/org/acme/admin", &[("action", "suspend"), ("id", &world.member_id("admin"))]).await;
    assert!(
        outranked.status == 403 && outranked.text().contains("outranks you") && !outranked.text().contains("Audit log")
    );
    assert_eq!(junior.get("/org/acme/admin/audit").await.header("location"), "/dashboard?notice=forbidden");
    send("", &[("action", "suspend"), ("id", "../teams")]).await.is(404);
    assert!(
        send("/reporting-logins", &[("action", "create-login"), ("name", "BI")])
            .await
            .text()
            .contains("postgresql://rowfence_report_")
    );
    send("", &[("action", "suspend"), ("id", &member)]).await.is(303);
    let blocked = junior.get("/org/acme").await;
    assert!(blocked.status == 403 && blocked.text().contains("Your membership of Acme is suspended"));
}

#[tokio::test]
async fn the_dashboard_has_keys_and_the_invites_of_a_confirmed_email() {
    let world = World::new().await;
    let invite = world.http("admin").create("/invites", json!({"email": world.account("loner").email})).await;
    let (loner, accept) = (world.browser("loner"), [("action", "accept"), ("id", &invite)]);
    world.browser("rival_admin").submit("/dashboard", &accept).await.is(404);
    world.root.run("update core.users set email_verified_at = null").await;
    assert!(!loner.get("/dashboard").await.text().contains(&invite));
    loner.submit("/dashboard", &accept).await.is(404);

    loner.submit("/dashboard", &[("action", "verify")]).await.is(303);
    let token = world.mailed_token("loner@mail.example", "Confirm").await;
    loner.submit("/verify-email", &[("token", &token)]).await.is(303);
    assert!(loner.get("/dashboard").await.text().contains(&invite));
    world.sql("loner", "user").await.denies(&format!("select core.accept_own_invite('{invite}')")).await;
    loner.submit("/dashboard", &accept).await.is(303);

    let page =
        loner.submit("/dashboard", &[("action", "create-key"), ("name", "Script"), ("org", "acme")]).await.text();
    let key = page.split(['<', '>']).find(|part| part.starts_with("rf_key_")).unwrap();
    assert_eq!(world.bearer(key).get("/me").await.is(200)["memberships"][0]["orgSlug"], "acme");
}

#[tokio::test]
async fn the_admin_pages_name_companies_rename_and_list_staff_for_one_team_at_a_time() {
    let world = World::new().await;
    let (admin, api) = (world.browser("admin"), world.http("admin"));
    let page = async |tab: &str| admin.get(&format!("/org/acme/admin{tab}")).await.text();
    api.create("/invites", json!({"email": "new@mail.example", "partyId": world.party_id("carrier_x")})).await;
    assert!(page("").await.contains("Alder Foods (customer)"));
    assert!(page("/invites").await.contains("Crossway Trucking (carrier)"));

    let team = api.create("/teams", json!({"name": "Desk"})).await;
    let role = api.create("/roles", json!({"name": "desk"})).await;
    for (tab, action, id, field) in
        [("/teams", "rename-team", &team, "name"), ("/roles", "rename-role", &role, "displayName")]
    {
        admin
            .submit(&format!("/org/acme/admin{tab}"), &[("action", action), ("id", id), (field, "Night desk")])
            .await
            .is(303);
        assert_eq!(api.get(&format!("{tab}/{id}")).await.is(200)[field], "Night desk");
    }
    let editor = world.member_id("editor");
    assert!(!page("/teams").await.contains(&editor) && page(&format!("/teams?team={team}")).await.contains(&editor));
}

#[tokio::test]
async fn the_dashboard_leads_to_every_key_and_session() {
    let world = World::new().await;
    let (org, user) = (world.org_id("admin"), world.account("admin").user_id);
    let many = format!(
        "insert into core.api_keys (org_id, member_id, name)
         select org_id, id, 'Script ' || n || '.' from core.members, generate_series(1, 1001) n
         where (org_id, user_id) = ('{org}', '{user}');
         insert into core.sessions (user_id, user_agent, expires_at)
         select '{user}', 'Lynx', now() + '1 day' from generate_series(1, 150)"
    );
    world.root.run(&many).await;
    let first = world.browser("admin").get("/dashboard").await;
    assert_eq!(first.words().matches("Script ").count(), 1001);
    let second = world.browser("admin").get(&first.link("Next page").unwrap()).await;
    assert_eq!(format!("{}{}", first.words(), second.words()).matches("Lynx").count(), 150);
    world.browser("dispatcher").get("/dashboard").await.never_says("Script ").never_says("Lynx");
}
