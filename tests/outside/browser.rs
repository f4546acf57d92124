use super::{in_repository, run};
use crate::support::*;

#[tokio::test]
#[ignore = "needs node and Chromium"]
async fn a_founder_invites_a_colleague_who_is_kept_from_the_admin_page() {
    let world = World::new().await;
    let (script, mail) = (in_repository("tests/outside/node/portals.js"), world.mail.path().to_str().unwrap());
    run("node", &[&script, &world.base_url, mail, &world.account("admin").token], &[]).await;
    assert_eq!(
        world.root.run("select from core.members m join core.orgs o on o.id = org_id where slug = 'fran'").await,
        2
    );
}

#[tokio::test]
#[ignore = "needs node and Chromium"]
async fn the_demos_home_page_differs_by_viewer_and_takes_a_form() {
    let world = World::new().await;
    let tokens = ["customer_a", "technician"].map(|name| world.account(name).token.as_str());
    run("node", &[&in_repository("tests/outside/node/site.js"), &world.base_url, tokens[0], tokens[1]], &[]).await;
    assert_eq!(world.http("editor").list("/portal/submissions").await[0]["email"], "gil@mail.example");
}

#[tokio::test]
#[ignore = "needs node and Chromium"]
async fn an_account_goes_from_a_contested_sign_up_to_its_deletion() {
    let world = World::new().await;
    let (script, mail) = (in_repository("tests/outside/node/account.js"), world.mail.path().to_str().unwrap());
    run("node", &[&script, &world.base_url, mail, &world.account("super_admin").token], &[]).await;
    assert_eq!(world.root.value("select status from core.orgs where slug = 'fran'").await, "closed");
}

#[tokio::test]
#[ignore = "needs node and Chromium"]
async fn try_it_out_works_with_what_the_docs_page_fills_in() {
    let world = World::new().await;
    let token = &world.account("admin").token;
    run("node", &[&in_repository("tests/outside/node/docs.js"), &world.base_url, token], &[]).await;
    assert_eq!(world.http("admin").list("/portal/pages?slug=about-us").await.len(), 1);
}

async fn node(script: &str, world: &World, arguments: &[&str]) -> String {
    let script = in_repository(&format!("tests/outside/node/{script}.js"));
    run("node", &[&[&*script, &world.base_url], arguments].concat(), &[]).await
}

#[tokio::test]
#[ignore = "needs node and Chromium"]
async fn three_people_take_a_shipment_from_quote_to_paid_invoice() {
    let world = World::new().await;
    let people = ["customer_a", "dispatcher", "carrier_x"].map(|name| world.account(name));
    node("shipment", &world, &[&json!(people.map(|it| [&it.email, &it.password])).to_string()]).await;
    let orders = "/freight/orders?q=Eureka&expand=quotes,loads,documents,invoices.invoiceEntries";
    let [order] = &world.http("admin").list(orders).await[..] else { panic!("there is not one order") };
    for made in [&order["quotes"], &order["loads"], &order["documents"], &order["invoices"][0]["invoiceEntries"]] {
        assert_eq!(made.as_array().unwrap().len(), 1, "{order}");
    }
    assert_eq!((&order["weightLbs"], &order["invoices"][0]["status"]), (&json!(38000), &json!("paid")));
}

#[tokio::test]
#[ignore = "needs node and Chromium"]
async fn a_page_is_composed_previewed_approved_and_published() {
    let world = World::new().await;
    node("composer", &world, &["rival_admin", "rival_editor"].map(|name| &*world.account(name).token)).await;
    let page = &world.http("rival_admin").list("/portal/pages?slug=careers").await[0];
    assert_eq!((&page["version"], &page["publishedVersion"]), (&json!(6), &json!(6)));
}

/// Something for each screen to show, and for each form to act on.
async fn furnish(world: &World, name: &str) {
    let admin = world.http("admin");
    admin.create("/roles", json!({"name": "desk", "displayName": name, "permissions": ["orders.view"]})).await;
    admin.create("/webhooks", json!({"url": "http://127.0.0.1:9/hook", "description": name})).await;
    let home = &admin.column("/portal/pages?slug=home", "id").await[0];
    let variants = json!([{"name": "short", "weight": 10, "blocks": []}]);
    admin.patch(&format!("/portal/pages/{home}"), json!({"title": name, "variants": variants})).await.is(200);
}

#[tokio::test]
#[ignore = "needs node and Chromium"]
async fn each_screen_fits_and_passes_axe_with_long_names_and_hundreds_of_members() {
    let world = World::with_flags(&["--fetch-allow", "127.0.0.1/32"]).await;
    let (admin, long) = (world.http("admin"), "Wolfeschlegelsteinhausenbergerdorff".repeat(5));
    furnish(&world, &long).await;
    let person = |n| json!({"externalId": format!("E{n}"), "name": format!("A {n} {long}"), "email": format!("{n}@mail.example")});
    world.sync().put("/sync/members", (0..400).map(person).collect()).await.is(200);
    let staff = admin.column("/members?audience=staff&limit=1000", "id").await;
    for n in 0..32 {
        let team = admin.create("/teams", json!({"name": format!("{n} {long}")})).await;
        admin.put(&format!("/teams/{team}/members"), json!({"memberIds": staff[n..n + 40]})).await.is(200);
    }
    admin.patch(&format!("/orgs/{}", world.org_id("admin")), json!({"name": long})).await.is(200);
    admin.create("/freight/customers", json!({"name": long})).await;
    world.http("customer_a").create("/customer-portal/orders", json!({"origin": long, "destination": long})).await;
    node(
        "every-screen",
        &world,
        &["admin", "customer_a", "officer_a", "super_admin"].map(|name| &*world.account(name).token),
    )
    .await;
}

#[tokio::test]
#[ignore = "needs node and Chromium"]
async fn no_form_takes_effect_twice_or_misreports_on_a_second_click_or_a_reload() {
    let mut left = Value::Null;
    for round in 0..15 {
        left = send_every_form(round, left).await;
        // Each of the demo's reports has given grants, which keep it.
        left.as_array_mut().unwrap().retain(|form| form["key"] != "/org/acme/app/lending/reports/id delete");
        if left == json!([]) {
            return;
        }
    }
    panic!("these forms never went through: {left:#}");
}

/// Gives the forms that did not go through.
async fn send_every_form(round: u32, earlier: Value) -> Value {
    let world = World::with_flags(&["--fetch-allow", "127.0.0.1/32", "--guest-limit", "1000"]).await;
    let (admin, owner) = (world.http("admin"), world.account("admin"));
    furnish(&world, "Desk").await;
    // One deleted page is restored, and this one is purged.
    let page = admin.create("/portal/pages", json!({"title": "Gone", "slug": "gone"})).await;
    admin.delete(&format!("/portal/pages/{page}")).await.is(204);
    let officer = format!("/members/{}/permissions", world.member_id("officer_a"));
    admin.put(&officer, json!({"permissions": ["audit.view"]})).await.is(200);
    world.sign_in(&owner.email, &owner.password).await.is(200);
    if round > 0 {
        make_room(&world).await;
    }
    let token = |name| &world.account(name).token;
    let arguments = json!({
        "tokens": {
            "owner": token("admin"), "operator": token("super_admin"), "customer": token("customer_a"),
            "carrier": token("carrier_x"), "officer": token("officer_a"),
        },
        "password": owner.password, "round": round, "earlier": earlier, "mismo": in_repository("tests/fixtures/lending/loan.xml"),
    });
    serde_json::from_str(&node("every-form", &world, &[&arguments.to_string()]).await).unwrap()
}

/// What some forms need and the demo lacks: a grant to take back, a lead to merge, and an unpaid load.
async fn make_room(world: &World) {
    let officer = world.http("officer_a");
    for list in ["/lending/loans", "/lending/leads"] {
        for id in officer.column(list, "id").await {
            officer
                .post(&format!("{list}/{id}/share"), json!({"memberId": world.member_id("technician")}))
                .await
                .is(200);
        }
    }
    officer.create("/lending/leads", json!({"borrowerName": "Twin"})).await;
    world.root.run("truncate freight.payments").await;
}
