//! The composer's screens.

use super::{paragraph, publish, world};
use crate::support::*;

fn screen(path: &str) -> String {
    path.replace("/portal/pages", "/org/acme/composer")
}

#[tokio::test]
async fn a_preview_as_a_guest_or_a_role_has_what_the_site_gives_them_and_is_for_editors_alone() {
    let world = world().await;
    let blocks = json!([
        paragraph("[all]", json!([])),
        paragraph("[signed in]", json!([{"type": "authenticated"}])),
        paragraph("[role]", json!([{"type": "role", "roles": ["customer_admin"]}])),
        paragraph("[permission]", json!([{"type": "permission", "permissions": ["loads.update"]}])),
    ]);
    let path = publish(&world, json!({"blocks": blocks})).await;
    let (editor, preview) = (world.browser("editor"), format!("{}/preview", screen(&path)));
    let mut seen = Vec::new();
    for (name, role) in
        [("", ""), ("customer_a", "customer_admin"), ("dispatcher", "dispatcher"), ("technician", "technician")]
    {
        let viewer = if role.is_empty() { "guest".to_owned() } else { world.role_id(role).await };
        seen.push(editor.get(&format!("{preview}?as={viewer}")).await.words());
        assert_eq!(seen.last(), Some(&world.browser(name).get("/sites/acme/test").await.words()), "{name}");
    }
    assert_eq!(seen, ["[all]", "[all] [signed in] [role]", "[all] [signed in] [permission]", "[all] [signed in]"]);
    let source =
        world.http("admin").create("/portal/data-sources", json!({"name": "Us", "resource": "/parties"})).await;
    let table = json!({"type": "table", "props": {"dataSourceId": source}});
    world.http("admin").patch(&path, json!({"blocks": [blocks[0], table]})).await.is(200);
    world.browser("admin").get(&preview).await.says("Alder Foods");
    world.browser("admin").get(&format!("{preview}?as=guest")).await.says("not available").never_says("Alder Foods");
    world.http("admin").patch(&path, json!({"isPublic": false})).await.is(200);
    editor.get(&format!("{preview}?as=guest")).await.says("cannot open").never_says("[all]");

    let foreign = world
        .root
        .value(&format!("select id from core.roles where org_id = '{}' limit 1", world.org_id("rival_admin")))
        .await;
    editor.get(&format!("{preview}?as={foreign}")).await.is(400);
    world.browser("dispatcher").get(&preview).await.is(303);
    world.browser("rival_admin").get(&preview.replace("acme", "globex")).await.is(404);
    let show = format!("select pages.show_draft('{}', 'everyone', 'control')", path.rsplit('/').next().unwrap());
    assert!(world.sql("editor", "staff").await.value(&show).await.contains("[all]"));
    world.sql("rival_admin", "staff").await.refuses(&show, "not_found").await;
    for statement in [&*show, "select pages.role_choices()"] {
        world.sql("dispatcher", "staff").await.refuses(statement, "missing_permission").await;
        world.sql("customer_a", "staff").await.refuses(statement, "wrong_audience").await;
    }
    assert!(!world.http("editor").column("/portal/roles", "id").await.contains(&foreign));
}

#[tokio::test]
async fn an_edit_keeps_what_its_form_does_not_show_and_what_others_have_saved() {
    let world = world().await;
    let guards = json!([{"type": "role", "roles": ["Dispatcher"]}, {"type": "role", "roles": ["billing"]}]);
    let table =
        json!({"id": "t", "type": "table", "guards": guards, "props": {"own": 1, "rows": [{"a": 1}, [2, "|"]]}});
    let path = publish(&world, json!({"blocks": [table, paragraph("One", json!([]))]})).await;
    let (editor, api) = (world.browser("editor"), world.http("admin"));
    let open = async |query: &str| editor.get(&format!("{}{query}", screen(&path))).await;
    let (first, second, settings) = (open("?block=0").await, open("?block=1").await, open("/settings").await);
    first.form("block").send(&editor).await.says("You changed nothing");

    // Each of these forms was opened before the one above it was sent.
    second.form("move").send(&editor).await.says("is moved");
    first.form("block").with(&[("columns", "a: Amount")]).send(&editor).await.says("is saved");
    second.form("block").with(&[("text", "Two")]).send(&editor).await.says("is saved");
    let clash = second.form("block").with(&[("text", "Three")]).send(&editor).await;
    assert_eq!((clash.status, clash.form("block").value("text")), (409, "Three"));
    first.form("remove").send(&editor).await.is(409);
    api.patch(&path, json!({"isPublic": false, "requiredPermissions": ["orders.view"]})).await.is(200);
    settings.form("settings").with(&[("title", "Renamed")]).send(&editor).await.says("is saved");

    let (page, mut table) = (api.get(&path).await.is(200), table);
    table["props"]["columns"] = json!([{"key": "a", "label": "Amount"}]);
    assert_eq!(page["blocks"], json!([paragraph("Two", json!([])), table]));
    assert_eq!(
        [&page["title"], &page["isPublic"], &page["requiredPermissions"]],
        [&json!("Renamed"), &json!(false), &json!(["orders.view"])]
    );

    editor.get("/org/acme/composer").await.says("Renamed /test Published Its draft has changes Anyone");
    assert!(!open("/publishing").await.actions().contains(&"publish".to_owned()));
    let (admin, publishing) = (world.browser("admin"), format!("{}/publishing", screen(&path)));
    let publish = admin.get(&publishing).await.form("publish");
    api.patch(&path, json!({"title": "Slipped in"})).await.is(200);
    publish.send(&admin).await.says("the site still shows version 1").is(409);
}

#[tokio::test]
async fn submissions_have_a_column_for_each_answer_on_the_screen_and_in_the_export() {
    let world = world().await;
    let form = |fields: Value| json!({"blocks": [{"type": "form", "props": {"fields": fields}}]});
    let path =
        publish(&world, form(json!([{"name": "old"}, {"name": "size", "label": "How big?", "type": "number"}]))).await;
    for n in 0..205 {
        let sent = json!({"email": "gil@mail.example", "data": {"old": "=1+1, <b>", "size": -n}});
        world.guest().post("/sites/acme/pages/test/submissions", sent).await.is(201);
    }
    world.http("admin").patch(&path, form(json!([{"name": "size", "label": "How far?"}]))).await.is(200);
    let editor = world.browser("editor");
    let page = editor.get(&format!("{}/submissions", screen(&path))).await;
    assert!(page.says("Sent From How far? old How big?").says("gil@mail.example =1+1, <b> -204").actions().is_empty());
    let export = editor.get(&page.link("Export CSV").unwrap()).await.text();
    let lines: Vec<_> = export.lines().collect();
    assert_eq!((lines.len(), lines[0]), (206, "\u{feff}Sent,From,How far?,old,How big?,Other answers"));
    assert!(lines[1].ends_with(",gil@mail.example,,\"'=1+1, <b>\",-204,"), "{}", lines[1]);
}
