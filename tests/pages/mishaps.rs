//! What an editor does in passing must not break or open the site.

use super::*;

#[tokio::test]
async fn a_draft_takes_the_home_page_only_once_it_is_published() {
    let world = world().await;
    let (admin, editor) = (world.http("admin"), world.http("editor"));
    let home = format!("{PAGES}/{}", admin.column(&format!("{PAGES}?slug=home"), "id").await[0]);
    let live = async || world.guest().get("/sites/acme").await;
    let claim = json!({"title": "New", "slug": "new", "isPublic": true, "isHomePage": true});
    let draft = format!("{PAGES}/{}", editor.create(PAGES, claim).await);
    for still_claims in [true, false] {
        editor.patch(&draft, json!({"isHomePage": still_claims})).await.is(200);
        admin.act(&format!("{home}/publish")).await.is(200);
        assert_eq!(live().await.is(200)["slug"], "home");
    }

    editor.patch(&draft, json!({"isHomePage": true})).await.is(200);
    for page in [&draft, &home] {
        admin.act(&format!("{page}/publish")).await.is(200);
        assert_eq!(live().await.is(200)["slug"], "new");
    }
    editor.patch(&draft, json!({"isHomePage": false})).await.is(200);
    admin.act(&format!("{draft}/publish")).await.is(200);
    live().await.is(404);
}

#[tokio::test]
async fn a_rollback_keeps_the_address_and_opens_the_page_to_nobody_new_unless_asked() {
    let world = world().await;
    let (editor, path) = (world.http("editor"), publish(&world, json!({})).await);
    let closed =
        json!({"slug": "moved", "isPublic": false, "allowedRoles": ["owner"], "requiredPermissions": ["audit.view"]});
    let open = json!({"slug": "test", "isPublic": true, "allowedRoles": [], "requiredPermissions": []});
    editor.patch(&path, closed.clone()).await.is(200);
    editor.patch(&path, json!({"title": "Later"})).await.is(200);
    for (with_settings, expected) in [(false, closed), (true, open)] {
        let body = json!({"version": 1, "withSettings": with_settings});
        let page = editor.post(&format!("{path}/rollback"), body).await.is(200);
        assert_eq!(page["title"], "Test");
        for (field, value) in expected.as_object().unwrap() {
            assert_eq!(&page[field], value, "{field}");
        }
    }
}

#[tokio::test]
async fn a_data_source_stays_while_a_draft_or_the_site_uses_it() {
    let world = world().await;
    let admin = world.http("admin");
    let id = admin.create("/portal/data-sources", json!({"name": "Orders", "resource": "/freight/orders"})).await;
    let (source, uses) =
        (format!("/portal/data-sources/{id}"), json!([{"type": "table", "props": {"dataSourceId": id}}]));
    let path = publish(&world, json!({})).await;
    for blocks in [uses, json!([])] {
        admin.patch(&path, json!({"blocks": blocks})).await.is(200);
        admin.delete(&source).await.refused(409, "in_use");
        let raw = format!("delete from pages.data_sources where id = '{id}'");
        world.sql("admin", "staff_write").await.refuses(&raw, "in_use").await;
        admin.act(&format!("{path}/publish")).await.is(200);
    }
    admin.delete(&source).await.is(204);
}
