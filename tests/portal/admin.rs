//! An org's administration, by those who hold only some of its permissions.

use crate::support::*;

const ADMIN: &str = "/org/acme/admin";

#[tokio::test]
async fn each_tab_opens_to_its_own_permission_and_an_auditor_is_offered_no_form() {
    let world = World::new().await;
    let auditor = world.browser("technician");
    let tabs = ["", "/invites", "/roles", "/access", "/teams", "/reporting-logins", "/webhooks", "/audit", "/limits"];
    for (permission, open) in [
        ("audit.view", &["/audit"][..]),
        ("teams.view", &["/teams"]),
        ("members.view", &["", "/roles", "/access"]),
        ("members.invite", &["/invites", "/roles", "/access"]),
        ("webhooks.manage", &["/webhooks"]),
        ("keys.manage", &["/reporting-logins", "/webhooks"]),
    ] {
        world.give_only("technician", &[permission]).await;
        let menu = auditor.get("/org/acme").await.text();
        for tab in tabs {
            let (page, is_open) = (auditor.get(&format!("{ADMIN}{tab}")).await, open.contains(&tab));
            let is_linked = menu.contains(&format!("href=\"{ADMIN}{tab}\""));
            assert_eq!((page.status == 200, is_linked), (is_open, is_open), "{permission} at {tab}");
            assert!(!is_open || !permission.ends_with(".view") || page.actions().is_empty(), "{permission} at {tab}");
        }
    }

    world.give_only("technician", &["teams.view"]).await;
    let teams = auditor.get(&format!("{ADMIN}/teams")).await;
    auditor.get(&teams.says("Acme Administrator").link("Operations").unwrap()).await.says("Acme Administrator Yes");
    auditor.submit(&format!("{ADMIN}/teams"), &[("action", "create-team"), ("name", "Mine")]).await.is(403);
    let people = "select name from core.people_in_teams()";
    assert_eq!(world.sql("technician", "staff").await.column(people).await, ["Acme Administrator"]);
    for (name, role) in [("dispatcher", "staff"), ("customer_a", "customer")] {
        world.sql(name, role).await.refuses(people, "missing_permission").await;
    }
}

#[tokio::test]
async fn a_customers_administrator_manages_their_own_people_alone() {
    let world = World::new().await;
    let customer = world.browser("customer_a");
    customer.get(ADMIN).await.says("Alder Foods Shipping").never_says("Birch").never_says("Acme Dispatcher");
    let invites = customer.get(&format!("{ADMIN}/invites")).await;
    let role = world.role_id("customer_viewer").await;
    let form =
        invites.never_says("Dispatcher").form("invite").with(&[("email", "new@alder.example"), ("roleIds", &role)]);
    form.send(&customer).await.says("Alder Foods (customer) Customer viewer");
    for other in ["customer_b", "dispatcher"].map(|name| world.member_id(name)) {
        customer.get(&format!("{ADMIN}/members/{other}")).await.is(404);
        customer.submit(ADMIN, &[("action", "suspend"), ("id", &other)]).await.is(404);
    }
    let warning = customer.get(ADMIN).await.form("set-roles").with(&[("roleIds", &role)]).send(&customer).await;
    customer.get(ADMIN).await.is(200);
    warning.says("takes access away from you").form("set-roles").send(&customer).await.says("roles are saved");
    customer.get(ADMIN).await.is(303);
    world.give_role("customer_a", "customer_admin").await;
    // A front end behind the guard's default table opens to nobody new.
    customer.header("x-original-uri", ADMIN).get("/api/v1/guard").await.is(403);
}

#[tokio::test]
async fn a_members_page_says_why_they_may_do_each_thing_and_the_log_tells_each_change() {
    let world = World::new().await;
    let (admin, member) = (world.browser("admin"), world.member_id("editor"));
    let page = admin.get(&format!("{ADMIN}/members/{member}")).await;
    page.says("Create pages. portal.create Role: Content Editor")
        .form("set-permissions")
        .send(&admin)
        .await
        .says("You changed nothing");
    let saved = page.form("set-permissions").with(&[("permissions", "orders.view")]).send(&admin).await;
    saved.says("Freight: orders See orders. orders.view Given directly");
    admin.get(ADMIN).await.says("Content Editor 1 direct permission");
    admin
        .get(&format!("{ADMIN}/roles/{}", world.role_id("billing").await))
        .await
        .says("Draft invoices.")
        .never_says("Add carriers");
    admin.get(&format!("{ADMIN}/access?audience=customer")).await.says("Orders All See").never_says("Loads");

    let role = world.http("admin").create("/roles", json!({"name": "night", "displayName": "Night desk"})).await;
    page.form("set-roles").with(&[("roleIds", &role)]).send(&admin).await.is(200);
    let warning = admin.get(&format!("{ADMIN}/roles")).await.form("delete-role").send(&admin).await;
    assert_eq!(world.http("admin").list("/roles?name=night").await.len(), 1);
    warning.says("Acme Editor").form("delete-role").send(&admin).await.says("The role is deleted");

    let log = async |query: &str| admin.get(&format!("{ADMIN}/audit?{query}")).await;
    let about = log(&format!("entityId={member}")).await;
    about.says("Acme Administrator gave Acme Editor the role “Night desk”.");
    about.says("Acme Administrator took the role “Content Editor” from Acme Editor.");
    about.says(
        "changed the direct permissions of Acme Editor. Before and after Field Before After Permissions orders.view",
    );
    let by_carrier = log(&format!("memberId={}&entityType=load&action=update", world.member_id("carrier_x"))).await;
    by_carrier
        .says("Crossway Dispatch moved the load")
        .says("Driver Crossway driver 1")
        .never_says("Yellowstone Dispatch moved");
    let by_name = log("q=billing").await.link("Role: Billing").unwrap();
    world.give_role("officer_b", "billing").await;
    admin.get(&by_name).await.says("gave Loan Officer B the role “Billing”").never_says("Night desk");
    log("action=delete&until=2000-01-01").await.says("Nothing matches");
    log("action=delete&from=2000-01-01").await.says("deleted the role “Night desk”").never_says("gave Acme");

    // The log names no record that its reader cannot see.
    world.give_only("technician", &["audit.view"]).await;
    let bare = world.browser("technician").get(&format!("{ADMIN}/audit?entityType=load")).await;
    bare.says("changed a load").never_says("Fresno").never_says("Before and after");
}

#[tokio::test]
async fn a_team_member_shows_their_records_and_a_webhook_is_run_from_its_screen() {
    let world = World::with_flags(&["--fetch-allow", "127.0.0.1/32"]).await;
    let (admin, officer) = (world.browser("admin"), world.browser("officer_a"));
    let team = admin.get(&admin.get(&format!("{ADMIN}/teams")).await.link("Operations").unwrap()).await;
    team.form("set-members").with(&[("memberIds", &world.member_id("officer_a"))]).send(&admin).await.is(200);
    let own = officer.get("/org/acme").await.link("Operations").unwrap();
    assert!(officer.get(&own).await.actions().is_empty());
    team.form("allow-sight").send(&admin).await.is(200);
    assert_eq!(officer.get(&own).await.form("show").send(&officer).await.actions(), ["stop-showing"]);

    let form = admin.get(&format!("{ADMIN}/webhooks")).await.form("create-webhook");
    let receiver = format!("http://127.0.0.1:{}/", crate::outside::free_port());
    let made =
        form.with(&[("url", &receiver), ("description", "Books"), ("resources", "/freight/orders")]).send(&admin).await;
    let webhook = admin.get(&made.says("whsec_").link("Books").unwrap()).await;
    let paused = webhook.never_says("whsec_").says("/freight/orders").form("pause-webhook").send(&admin).await;
    paused.says("Books Paused").form("test-webhook").send(&admin).await.says("A test is queued").says("Made Status");
}

#[tokio::test]
async fn a_mailed_link_names_its_account_and_once_used_shows_no_form() {
    let world = World::new().await;
    let (visitor, account) = (world.browser(""), world.account("loner"));
    let change = json!({"password": account.password, "newEmail": "moved@mail.example"});
    world.http("loner").post("/auth/change-email", change).await.is(202);
    for (page, subject, action) in [("verify-email", "Confirm", "verify"), ("reset-password", "password", "reset")] {
        let token = world.mailed_token("moved@mail.example", subject).await;
        let other = if action == "reset" { "verify-email" } else { "reset-password" };
        visitor.get(&format!("/{other}?token={token}")).await.never_says("moved@").is(400);
        let link = format!("/{page}?token={token}");
        let form = visitor.get(&link).await.says("This link is for moved@mail.example.").form(action);
        form.with(&[("password", "long enough")]).send(&visitor).await.is(200);
        assert!(visitor.get(&link).await.says("no longer works").actions().is_empty());
        world.guest().post("/auth/forgot-password", json!({"email": "moved@mail.example"})).await.is(202);
    }
    world.sql("admin", "user").await.denies("select core.email_of_link('a', 'reset')").await;
}

#[tokio::test]
async fn the_dashboard_offers_no_form_that_must_fail() {
    let world = World::new().await;
    let offers = async || {
        let actions = world.browser("loner").get("/dashboard").await.actions();
        ["create-org", "change-password", "delete-account"].map(|action| actions.iter().any(|own| own == action))
    };
    assert_eq!(offers().await, [true; 3]);
    world.root.run("update core.settings set org_creation = false; delete from core.passwords").await;
    assert_eq!(offers().await, [false; 3]);
}
