//! A form that is sent twice, sent late, or sent after its session has ended.

use crate::support::*;

async fn once_of(browser: &Client, path: &str) -> String {
    let page = browser.get(path).await.text();
    page.split("name=\"_once\" value=\"").nth(1).unwrap().split('"').next().unwrap().to_owned()
}

#[tokio::test]
async fn a_form_that_is_sent_again_takes_effect_once_and_answers_as_it_did() {
    let world = World::new().await;
    let admin = world.browser("admin");
    let key = [("action", "create-key"), ("name", "Twice"), ("org", "acme")];
    let enquiry = [("_form", "enquiry"), ("name", "Gil"), ("email", "twice@mail.example")];
    for (path, fields, rows, target) in [
        ("/dashboard", &key[..], "core.api_keys where name = 'Twice'", "/dashboard?notice=repeated"),
        (
            "/org/acme/admin/reporting-logins",
            &[("action", "create-login"), ("name", "Twice")],
            "core.reporting_logins where name = 'Twice'",
            "/org/acme/admin/reporting-logins?notice=repeated",
        ),
        ("/sites/acme", &enquiry, "pages.submissions where email ~ '^twice'", "/sites/acme?sent"),
        (
            "/dashboard",
            &[("action", "create-org"), ("name", "Twice"), ("slug", "twice")],
            "core.orgs where slug = 'twice'",
            "/org/twice?notice=saved",
        ),
    ] {
        let once = once_of(&admin, path).await;
        let form = [fields, &[("_once", &once)]].concat();
        let (first, second) = tokio::join!(admin.submit(path, &form), admin.submit(path, &form));
        assert!(first.status < 400 && second.status < 400, "{path}");
        assert_eq!(admin.submit(path, &form).await.header("location"), target);
        assert_eq!(world.root.run(&format!("select from {rows}")).await, 1, "{path}");
    }
    assert_eq!(world.tables_matching("rf_key_").await, [""; 0]);
    world.sql("admin", "staff_write").await.denies("select core.claim_form('a')").await;
}

#[tokio::test]
async fn a_refused_form_can_be_sent_again_and_a_repeat_gets_no_session() {
    let world = World::new().await;
    let (admin, teams) = (world.browser("admin"), "/org/acme/admin/teams");
    let form = [("action", "create-team"), ("name", "Desk"), ("_once", &once_of(&admin, teams).await)];
    let taken = world.http("admin").create("/teams", json!({"name": "Desk"})).await;
    admin.submit(teams, &form).await.is(409);
    world.http("admin").delete(&format!("/teams/{taken}")).await.is(204);
    admin.submit(teams, &form).await.is(303);
    assert_eq!(world.http("admin").list("/teams?name=Desk").await.len(), 1);

    world.http("admin").create("/invites", json!({"email": "new@mail.example"})).await;
    let link = format!("/org/invites/{}", world.mailed_token("new@mail.example", "Join").await);
    let visitor = world.browser("");
    let form = [("name", "New"), ("password", "long enough"), ("_once", &once_of(&visitor, &link).await)];
    assert!(visitor.submit(&link, &form).await.header("set-cookie").starts_with("rowfence_session="));
    let repeat = visitor.submit(&link, &form).await;
    assert!(repeat.header("location").starts_with("/sign-in?") && !repeat.headers.contains_key("set-cookie"));
}

#[tokio::test]
async fn a_return_address_with_a_token_is_not_kept_and_no_caller_reads_what_is() {
    let world = World::new().await;
    let (visitor, page) = (world.browser(""), "/sign-up?next=%2Forg%2Finvites%2Fhush");
    let once = once_of(&visitor, page).await;
    let form = [("name", "New"), ("email", "new@mail.example"), ("password", "long enough"), ("_once", &once)];
    assert!(visitor.submit(page, &form).await.header("location").ends_with("hush"));
    assert_eq!(visitor.submit(page, &form).await.header("location"), "/sign-in?notice=signed-up");
    assert_eq!(world.root.column("select answer::text ~ 'hush' from core.sent_forms").await, ["f"]);
    for (name, role) in [("admin", "staff_write"), ("customer_a", "customer_write"), ("", "guest")] {
        let token = shared().manifest.accounts.get(name).map_or("", |account| &account.token);
        for closed in ["table core.sent_forms", "select core.settle_form('a', null)", "select core.claim_form('a')"] {
            world.sql_with_token(token, role).await.denies(closed).await;
        }
    }
}

#[tokio::test]
async fn a_form_that_was_opened_earlier_changes_only_its_own_boxes() {
    let world = World::new().await;
    let (admin, api, member) = (world.browser("admin"), world.http("admin"), world.member_id("technician"));
    let mut ids = Vec::new();
    for name in ["technician", "dispatcher", "billing"] {
        ids.push(world.role_id(name).await);
    }
    let page = admin.get("/org/acme/admin?q=technician@").await.text();
    let shown = page.split("name=\"shown\" value=\"").nth(1).unwrap().split('"').next().unwrap().replace("&#34;", "\"");
    api.put(&format!("/members/{member}/roles"), json!({"roleIds": [ids[1]]})).await.is(200);

    let form =
        [("action", "set-roles"), ("id", &member), ("shown", &shown), ("roleIds", &ids[0]), ("roleIds", &ids[2])];
    let saved = admin.submit("/org/acme/admin?q=technician", &form).await;
    assert_eq!(saved.header("location"), "/org/acme/admin?notice=set-roles&q=technician");
    assert_eq!(api.get(&format!("/members/{member}")).await.is(200)["roleNames"], json!(["billing", "dispatcher"]));

    let team = api.create("/teams", json!({"name": "Desk"})).await;
    api.put(&format!("/teams/{team}/managers"), json!({"memberIds": [member]})).await.is(200);
    let unticked = admin.submit("/org/acme/admin/teams", &[("action", "set-members"), ("id", &team)]).await;
    assert!(admin.get(unticked.header("location")).await.text().contains("a manager stays in the team"));
}

#[tokio::test]
async fn an_ended_session_leads_to_signing_in_and_keeps_the_form() {
    let world = World::new().await;
    let (known, path) = (world.guest().at_root().header("cookie", "rowfence_known=yes"), "/org/acme/admin/teams");
    assert!(world.browser("admin").get(path).await.header("set-cookie").starts_with("rowfence_known=yes"));
    let sign_in = known.get(path).await.header("location").to_owned();
    assert_eq!(sign_in, "/sign-in?notice=session-ended&next=%2Forg%2Facme%2Fadmin%2Fteams");
    assert!(known.get(&sign_in).await.text().contains("class=\"error\" role=\"status\">You are no longer"));

    let form = [("action", "create-team"), ("name", "Desk"), ("newPassword", "hush")];
    let kept = known.header("sec-fetch-site", "same-origin").submit(path, &form).await;
    assert!(kept.status == 401 && kept.text().contains("value=\"Desk\"") && !kept.text().contains("hush"));
    known.header("sec-fetch-site", "cross-site").submit(path, &form).await.is(303);
}

#[tokio::test]
async fn an_error_stands_at_its_field_and_names_it_by_its_label() {
    let world = World::new().await;
    let password = &world.account("admin").password;
    let form = [("action", "change-password"), ("currentPassword", &**password), ("newPassword", "short")];
    let page = world.browser("admin").submit("/dashboard", &form).await.text();
    let after_field = page.split("name=\"newPassword\"").nth(1).unwrap().split("<button").next().unwrap();
    assert!(
        after_field.contains("role=\"alert\">“New password” must") && page.matches("role=\"alert\"").count() == 1,
        "{page}"
    );
}

#[tokio::test]
async fn a_form_whose_first_connection_is_closed_at_any_moment_still_takes_effect_once() {
    let world = World::new().await;
    let (admin, teams) = (world.browser("admin"), "/org/acme/admin/teams");
    let once = once_of(&admin, teams).await;
    for millis in 1..=25 {
        let form = [("action", "create-team"), ("name", &format!("Desk {millis}")), ("_once", &once)];
        let _ = tokio::time::timeout(std::time::Duration::from_millis(millis), admin.submit(teams, &form)).await;
        admin.submit(teams, &form).await.is(303);
    }
    assert_eq!(world.root.run("select from core.teams where name ~ '^Desk'").await, 25);
}

#[tokio::test]
async fn two_saves_of_a_list_at_once_both_take_effect() {
    let world = World::new().await;
    let (admin, api, member) = (world.browser("admin"), world.http("admin"), world.member_id("technician"));
    let mut ids = Vec::new();
    for name in ["technician", "dispatcher", "billing"] {
        ids.push(world.role_id(name).await);
    }
    let team = api.create("/teams", json!({"name": "Desk"})).await;
    let people = ["technician", "dispatcher", "editor"].map(|name| world.member_id(name));
    for (action, record, write, name, all) in [
        ("set-roles", format!("/members/{member}"), "roles", "roleIds", &ids[..]),
        ("set-members", format!("/teams/{team}"), "members", "memberIds", &people[..]),
    ] {
        for _ in 0..5 {
            api.put(&format!("{record}/{write}"), json!({name: all})).await.is(200);
            let (shown, id) = (json!(all).to_string(), record.rsplit('/').next().unwrap());
            let form =
                |kept: usize| [("action", action), ("id", id), ("shown", &*shown), (name, &all[kept]), (name, &all[2])];
            let (first, second) = (form(0), form(1));
            let saved = tokio::join!(admin.submit("/org/acme/admin", &first), admin.submit("/org/acme/admin", &second));
            assert_eq!((saved.0.status, saved.1.status), (303, 303), "{}", saved.0.text() + &saved.1.text());
            assert_eq!(api.get(&record).await.is(200)[name], json!([all[2]]), "{action}");
        }
    }
}

#[tokio::test]
async fn no_address_claims_a_change_and_no_form_has_endless_fields() {
    let world = World::new().await;
    let (admin, teams) = (world.browser("admin"), "/org/acme/admin/teams");
    admin.get("/org/acme/admin?notice=remove").await.never_says("is removed");
    let rename = admin.get(teams).await.form("rename-team");
    rename.with(&[("name", "")]).send(&admin).await.says("“New name” must not be blank").is(400);
    rename.with(&[("name", "Desk")]).send(&admin).await.says("The team is renamed");
    admin.submit(teams, &vec![("a", ""); 25_001]).await.says("up to 25,000 fields").is(400);
    admin.get(&format!("{teams}?{}", "a&".repeat(201))).await.says("up to 200 parameters").is(400);
}
