use super::*;

#[tokio::test]
async fn each_viewer_gets_the_blocks_whose_guards_all_pass() {
    let world = world().await;
    let role = json!({"type": "role", "roles": ["Content Editor", "technician"]});
    let blocks = json!([
        paragraph("all", json!([])),
        paragraph("user", json!([{"type": "authenticated"}])),
        {"type": "section", "guards": [role], "children": [
            paragraph("role", json!([])),
            paragraph("both", json!([{"type": "permission", "permissions": ["portal.view", "portal.edit"]}])),
        ]},
        paragraph("senior", json!([{"type": "custom", "expression": "user.department === 'IT' && user.level > 3"}, {"type": "authenticated"}])),
    ]);
    publish(&world, json!({"blocks": blocks})).await;
    world
        .root
        .run(&format!(
            "update core.members set attributes = '{{\"department\": \"IT\", \"level\": 9}}' where org_id = '{}'",
            world.org_id("rival_admin")
        ))
        .await;
    for (name, seen) in [
        ("", "all"),
        ("loner", "all user"),
        ("rival_editor", "all user"),
        ("admin", "all user"),
        ("editor", "all user role both"),
        ("technician", "all user role senior"),
    ] {
        assert_eq!(texts(&world, name).await.unwrap().join(" "), seen, "{name}");
    }
    for role in ["guest", "staff"] {
        let sql = world.sql("technician", role).await;
        let drafts = "select from pages.pages union all select from pages.versions";
        if role == "guest" { sql.denies(drafts).await } else { assert_eq!(sql.run(drafts).await, 0) }
    }
    world.http("super_admin").act(&format!("/platform/orgs/{}/suspend", world.org_id("admin"))).await.is(200);
    assert_eq!(texts(&world, "").await, None);
}

#[tokio::test]
async fn a_page_needs_membership_a_role_and_every_permission_and_a_deleted_role_opens_nothing() {
    let world = world().await;
    let admin = world.http("admin");
    let role = admin.create("/roles", json!({"name": "night"})).await;
    let blocks = [paragraph("night", json!([{"type": "role", "roles": ["night"]}]))];
    let path = publish(&world, json!({"isPublic": false, "blocks": blocks})).await;
    let viewers = async || {
        let mut seeing = Vec::new();
        for name in ["", "rival_admin", "super_admin", "customer_a", "editor", "technician"] {
            seeing.extend(texts(&world, name).await.map(|texts| format!("{name}{}", "+".repeat(texts.len()))));
        }
        seeing.join(" ")
    };
    let republish = async |fields: Value| {
        admin.put(&path, fields).await.is(200);
        admin.act(&format!("{path}/publish")).await.is(200);
    };
    world.give_role("technician", "night").await;
    assert_eq!(viewers().await, "customer_a editor technician+");
    assert_eq!(
        world.http("rival_admin").get(LIVE).await.refused(404, "not_found"),
        world.guest().get("/sites/acme/pages/none").await.refused(404, "not_found")
    );
    republish(
        json!({"allowedRoles": ["night", "content_editor"], "requiredPermissions": ["portal.view", "portal.edit"]}),
    )
    .await;
    assert_eq!(viewers().await, "editor");
    assert!(!admin.list("/audit?action=access_denied&entityType=page&entityId=test").await.is_empty());

    republish(json!({"allowedRoles": ["night"], "requiredPermissions": []})).await;
    assert_eq!(viewers().await, "technician+");
    admin.delete(&format!("/roles/{role}")).await.is(204);
    admin.create("/roles", json!({"name": "night"})).await;
    world.give_role("technician", "night").await;
    republish(json!({"title": "Later"})).await;
    assert_eq!(viewers().await, "");
    republish(json!({"allowedRoles": []})).await;
    assert_eq!(viewers().await, "customer_a editor technician");
    for (name, seen) in [("night".to_owned(), ""), (world.role_id("night").await, "+")] {
        republish(json!({"blocks": [paragraph("edited", json!([{"type": "role", "roles": [name]}]))]})).await;
        assert_eq!(viewers().await, format!("customer_a editor technician{seen}"));
    }
}

#[tokio::test]
async fn custom_html_is_sanitised_and_other_text_stays_text() {
    let world = world().await;
    let markup = "<script>alert(1)</script>\" onload=\"x";
    let html =
        "<b onclick='x()'>Bold</b><script>x()</script><a href='javascript:x()'>Link</a><style>*{}</style><form></form>";
    let blocks = json!([
        {"type": "html", "props": {"html": html}},
        {"type": "heading", "props": {"text": markup}},
        {"type": "image", "props": {"src": "/a\"onerror=\"x", "alt": markup}},
        {"type": "section", "props": {"layout": markup}},
        {"type": "table", "props": {"columns": [markup], "rows": [[markup]]}},
        {"type": "form", "props": {"name": markup, "fields": [{"name": "a", "label": markup, "type": "select", "options": [markup]}]}},
    ]);
    publish(&world, json!({"title": markup, "blocks": blocks})).await;
    let clean = "<b>Bold</b><a rel=\"noopener noreferrer\">Link</a>";
    assert_eq!(world.guest().get(LIVE).await.is(200)["blocks"][0]["props"]["html"], clean);
    let page = world.browser("").get("/sites/acme/test").await.text();
    assert!(
        page.contains(clean)
            && page.contains("#14589e")
            && !page.contains("<script")
            && !page.contains("\" onload")
            && !page.contains("\"onerror")
    );
}

#[tokio::test]
async fn a_visitor_keeps_their_variant_and_the_report_counts_each() {
    let world = world().await;
    let variants = json!([{"name": "short", "weight": 50, "blocks": [paragraph("B", json!([]))]}]);
    let path = publish(&world, json!({"blocks": [paragraph("A", json!([]))], "variants": variants})).await;
    let mut short = 0;
    for visitor in 0..40 {
        let view = async || world.guest().get(&format!("{LIVE}?visitor={visitor}")).await.is(200);
        let page = view().await;
        assert_eq!(page, view().await);
        assert_eq!(page["blocks"][0]["props"]["text"], if page["variant"] == "short" { "B" } else { "A" });
        if page["variant"] == "short" {
            short += 1;
            world
                .guest()
                .post(&format!("{LIVE}/events?visitor={visitor}"), json!({"kind": "conversion"}))
                .await
                .is(201);
        }
    }
    world.guest().post(&format!("{LIVE}/events"), json!({"kind": "view"})).await.refused(400, "invalid_value");
    let report = world.http("editor").list(&format!("{path}/analytics")).await;
    assert_eq!([&report[0]["views"], &report[0]["conversions"], &report[1]["views"]], [80 - short * 2, 0, short * 2]);
    assert_eq!(report[1]["conversionRate"], "0.5000");

    world.root.run("update fence.chores set due_at = now()").await;
    eventually("the events are folded", async || (world.root.run("select from pages.events").await == 0).then_some(()))
        .await;
    assert_eq!(world.http("editor").list(&format!("{path}/analytics")).await, report);

    // A view takes no lock on the page, so it does not wait for one.
    world.root.run("begin; select from pages.pages, pages.live_pages for update").await;
    world.guest().get(LIVE).await.is(200);
}

#[tokio::test]
async fn the_menu_lists_what_each_viewer_may_see_and_a_hidden_page_looks_missing() {
    let world = world().await;
    publish(&world, json!({"title": "A <test>"})).await;
    for (name, slugs) in
        [("", &["home", "test"][..]), ("rival_admin", &["home", "test"]), ("dispatcher", &["home", "handbook", "test"])]
    {
        let viewer = world.browser(name);
        assert_eq!(viewer.column("/api/v1/sites/acme/pages", "slug").await, slugs);
        assert_eq!(viewer.get("/api/v1/sites/acme").await.is(200)["menu"].as_array().unwrap().len(), slugs.len());
        let html = viewer.get("/sites/acme").await.text();
        assert!(html.contains("href=\"/sites/acme/test\">A &#60;test&#62;<"));
        assert_eq!(html.contains("/sites/acme/handbook"), slugs.contains(&"handbook"));
        let sql = world.sql_with_token(shared().manifest.accounts.get(name).map_or("", |it| &it.token), "guest").await;
        let listed = "set fence.org = 'acme'; select value ->> 'slug' from json_array_elements(pages.menu(null))";
        assert_eq!(sql.column(listed).await, slugs);
    }

    let main = async |slug: &str| {
        let reply = world.browser("").get(&format!("/sites/acme/{slug}")).await;
        (reply.status, reply.text().split("<main>").nth(1).unwrap().replace(slug, ""))
    };
    let (status, hidden) = main("handbook").await;
    assert!(status == 404 && hidden.contains(">sign in</a>") && hidden.contains("/sites/acme/test"));
    assert_eq!(main("missing").await.1, hidden);

    let is_linked = async || world.browser("customer_a").get("/org/acme").await.text().contains("href=\"/sites/acme\"");
    assert!(is_linked().await);
    world.root.run("delete from pages.live_pages").await;
    assert!(!is_linked().await);
}

#[tokio::test]
async fn a_table_shows_values_as_people_read_them() {
    let world = world().await;
    let cells = [
        ("status", json!("in_transit"), "Status", "In transit"),
        ("pickupDate", json!("2030-01-05"), "Pickup date", "5 Jan 2030"),
        ("seen_at", json!("2030-01-05T09:30:12.5+01:00"), "Seen at", "5 Jan 2030, 08:30 UTC"),
        ("price", json!("-1234567.50"), "Price", "-1,234,567.50"),
        ("isPaid", json!(false), "Is paid", "No"),
        ("tags", json!(["a_b", 2030]), "Tags", "a_b, 2030"),
        ("code", json!("2030-13-45"), "Code", "2030-13-45"),
        ("ref", json!("00123.45"), "Ref", "00123.45"),
        ("version", json!("2024.10"), "Version", "2024.10"),
        ("amountPaid", json!("2024.10"), "Amount paid", "2,024.10"),
    ];
    let row: Value = cells.iter().map(|(key, value, ..)| (key.to_string(), value.clone())).collect();
    publish(&world, json!({"blocks": [{"type": "table", "props": {"rows": [row]}}]})).await;
    let html = world.browser("").get("/sites/acme/test").await.text();
    for (.., heading, shown) in cells {
        assert!(html.contains(&format!("<td data-label=\"{heading}\">{shown}</td>")), "{heading} in {html}");
    }
    assert_eq!(world.guest().get(LIVE).await.is(200)["blocks"][0]["props"]["rows"][0], row);
}
