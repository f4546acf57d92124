use super::*;

#[tokio::test]
async fn each_role_does_its_part_and_the_log_names_each_action() {
    let world = world().await;
    let [admin, editor, technician] =
        ["admin", "editor", "technician"].map(|name| world.http(name).header("user-agent", "Composer"));
    let page = json!({"title": "Test", "slug": "test"});
    technician.post(PAGES, page.clone()).await.refused_naming(403, "missing_permission", "portal.create");
    world.give_only("technician", &["portal.view"]).await;
    let id = editor.create(PAGES, page.clone()).await;
    editor.post(PAGES, page.clone()).await.refused_naming(409, "already_exists", "slug");
    world.http("rival_admin").post(PAGES, page.clone()).await.is(201);

    let path = format!("{PAGES}/{id}");
    technician.get(&path).await.is(200);
    technician.put(&path, json!({"title": "No"})).await.is(403);
    editor.put(&path, json!({"title": "Better", "isHomePage": true})).await.is(200);
    assert_eq!(editor.column(&format!("{PAGES}?isHomePage=true"), "id").await, [id.as_str()]);
    for (method, action, function, status) in [
        ("POST", "/publish", "publish", 200),
        ("POST", "/unpublish", "unpublish", 200),
        ("DELETE", "", "delete_page", 204),
        ("POST", "/restore", "restore_page", 200),
    ] {
        editor.send(method, &format!("{path}{action}"), "").await.refused(403, "missing_permission");
        for (name, code) in [("editor", "missing_permission"), ("rival_admin", "not_found")] {
            world.sql(name, "staff_write").await.refuses(&format!("select pages.{function}('{id}')"), code).await;
        }
        admin.send(method, &format!("{path}{action}"), "").await.is(status);
    }

    let theme = format!("/portal/themes/{}", admin.create("/portal/themes", json!({"name": "Night"})).await);
    admin.patch(&theme, json!({"primaryColor": "#abc"})).await.is(200);
    admin.act(&format!("{theme}/set-default")).await.is(200);
    assert_eq!(admin.column("/portal/themes?isDefault=true", "name").await, ["Night"]);
    for (field, value) in [
        ("primaryColor", "red;}"),
        ("textColor", "#fff\n"),
        ("fontFamily", "x</style><script>"),
        ("fontFamily", "url(x)"),
    ] {
        admin.patch(&theme, json!({field: value})).await.refused(400, "invalid_value");
    }
    admin.delete(&theme).await.is(204);
    let source = format!(
        "/portal/data-sources/{}",
        admin.create("/portal/data-sources", json!({"name": "S", "resource": "/teams"})).await
    );
    admin.patch(&source, json!({"name": "T"})).await.is(200);
    admin.delete(&source).await.is(204);

    let actions = admin.column("/audit?userAgent=Composer&address=127.0.0.1", "action").await;
    for action in "page_create page_update page_publish page_unpublish page_delete page_restore theme_create theme_update theme_delete \
                   theme_set_default datasource_create datasource_update datasource_delete unauthorized_access".split_whitespace()
    {
        assert!(actions.contains(&action.to_owned()), "{action}");
    }
    assert_eq!(
        admin.list(&format!("/audit?action=page_update&entityId={id}")).await[0]["changedFields"],
        json!(["title", "version", "isHomePage"])
    );
}

#[tokio::test]
async fn nothing_that_an_editor_does_changes_the_live_page() {
    let world = world().await;
    let path = publish(
        &world,
        json!({"isPublic": false, "blocks": [paragraph("One", json!([])), paragraph("Kept", json!([]))]}),
    )
    .await;
    let editor = world.http("editor");
    let edit = json!({"title": "New", "isPublic": true, "blocks": [paragraph("Two", json!([])), paragraph("Kept", json!([])), paragraph("Three", json!([]))]});
    assert_eq!(editor.put(&path, edit).await.is(200)["version"], 2);
    assert_eq!((texts(&world, "").await, texts(&world, "technician").await.unwrap()[0].as_str()), (None, "One"));
    let sql = world.sql("editor", "staff_write").await;
    for statement in [
        "update pages.live_pages set is_public = true",
        "update pages.pages set compiled = '[]'",
        "delete from pages.versions",
    ] {
        sql.denies(statement).await;
    }

    let difference = editor.get(&format!("{path}/compare?from=1&to=2")).await.is(200);
    assert_eq!(
        difference["fields"],
        json!([{"field": "title", "from": "Test", "to": "New"}, {"field": "isPublic", "from": false, "to": true}])
    );
    let changes: Vec<_> = difference["blocks"]
        .as_array()
        .unwrap()
        .iter()
        .map(|block| (block["path"][0].as_i64().unwrap(), text(&block["change"])))
        .collect();
    assert_eq!(changes, [(0, "changed".to_owned()), (2, "added".to_owned())]);
    world.http("admin").act(&format!("{path}/publish")).await.is(200);
    assert_eq!(texts(&world, "").await.unwrap()[0], "Two");

    editor.post(&format!("{path}/rollback"), json!({"version": 9})).await.refused(400, "unknown_reference");
    assert_eq!(editor.post(&format!("{path}/rollback"), json!({"version": 1})).await.is(200)["isPublic"], false);
    assert_eq!(editor.column(&format!("{path}/versions"), "title").await, ["Test", "New", "Test"]);
    world.http("admin").delete(&path).await.is(204);
    editor.put(&path, json!({"title": "Gone"})).await.refused(404, "not_found");
    assert_eq!(world.http("admin").act(&format!("{path}/restore")).await.is(200)["status"], "draft");
    assert_eq!(texts(&world, "admin").await, None);
}

#[tokio::test]
async fn a_bad_page_names_its_fault() {
    let world = world().await;
    let nested = (0..10).fold(json!({"type": "section"}), |child, _| json!({"type": "section", "children": [child]}));
    let link = |href: &str| json!([{"type": "button", "props": {"href": href}}]);
    for (field, value, words) in [
        ("allowedRoles", json!(["wizard"]), "wizard"),
        ("requiredPermissions", json!(["portal.fly"]), "portal.fly"),
        ("blocks", json!({}), "must be an array"),
        ("blocks", json!([{"type": "marquee"}]), "blocks[0].type"),
        ("blocks", json!([{"type": "section", "guard": []}]), "blocks[0].guard is not known"),
        (
            "blocks",
            json!([{"type": "section", "children": [{"type": "text", "props": {"text": 1}}]}]),
            "blocks[0].children[0].props.text",
        ),
        ("blocks", json!([paragraph("", json!([{"type": "role", "roles": []}]))]), "guards[0].roles"),
        ("blocks", json!([paragraph("", json!([{"type": "role", "roles": [null]}]))]), "guards[0].roles"),
        (
            "blocks",
            json!([paragraph("", json!([{"type": "custom", "expression": "user.level = 3"}]))]),
            "at position 12",
        ),
        ("blocks", json!([nested]), "10 deep"),
        ("blocks", json!(vec![json!({"type": "divider"}); 501]), "500 blocks"),
        ("blocks", link("javascript:alert(1)"), "href"),
        ("blocks", link(" JavaScript:alert(1)"), "href"),
        ("blocks", json!([{"type": "table", "props": {"dataSourceId": MISSING}}]), "no data source"),
        ("variants", json!([{"name": "b", "weight": 101, "blocks": []}]), "weight"),
    ] {
        let detail = text(
            &world.http("editor").post(PAGES, json!({"title": "Bad", "slug": "bad", field: value})).await.is(400)["detail"],
        );
        assert!(detail.contains(words), "{detail}");
    }
    world
        .sql("editor", "staff_write")
        .await
        .refuses("update pages.pages set blocks = '[1]' where slug = 'home'", "invalid_value")
        .await;
}

#[tokio::test]
async fn publishing_waits_for_each_step_and_an_edit_voids_them() {
    let world = world().await;
    let [admin, editor, dispatcher] = ["admin", "editor", "dispatcher"].map(|name| world.http(name));
    let steps = json!({"roleIds": [world.role_id("content_editor").await, world.role_id("owner").await]});
    admin.put("/portal/approval-steps", steps).await.is(204);
    world.give_role("dispatcher", "content_editor").await;
    let path = format!("{PAGES}/{}", editor.create(PAGES, json!({"title": "Test", "slug": "test"})).await);
    let (approve, publish) = (format!("{path}/approve"), format!("{path}/publish"));

    for title in ["First", "Second"] {
        editor.put(&path, json!({"title": title})).await.is(200);
        admin.act(&publish).await.refused_naming(409, "approval_required", "step 1");
        editor.act(&approve).await.refused(403, "own_change");
        admin.act(&approve).await.refused(403, "wrong_role");
        dispatcher.post(&approve, json!({"version": 1})).await.refused(409, "wrong_state");
        dispatcher.act(&approve).await.is(200);
        admin.act(&publish).await.refused_naming(409, "approval_required", "step 2");
        admin.act(&approve).await.is(200);
    }
    admin.act(&publish).await.is(200);
    world.sql("editor", "staff_write").await.denies("insert into pages.approvals default values").await;
}

#[tokio::test]
async fn a_preview_shows_one_draft_until_it_expires_or_is_revoked() {
    let world = world().await;
    let editor = world.http("editor");
    let blocks = [paragraph("Draft", json!([])), paragraph("Hidden", json!([{"type": "authenticated"}]))];
    let previews = format!(
        "{PAGES}/{}/previews",
        editor.create(PAGES, json!({"title": "Test", "slug": "test", "blocks": blocks})).await
    );
    for is_revoked in [true, false] {
        let preview = editor.act(&previews).await.is(201);
        let path = text(&preview["path"]);
        assert_eq!(
            world.guest().get(&path).await.is(200)["blocks"],
            json!([{"type": "text", "props": {"text": "Draft"}, "children": []}])
        );
        assert!(world.browser("").get(&path).await.text().contains("<p>Draft</p>"));
        world.bearer(&text(&preview["token"])).get(PAGES).await.is(401);
        if is_revoked {
            editor.delete(&format!("/portal/previews/{}", text(&preview["id"]))).await.is(204);
        } else {
            world.root.run("update pages.previews set expires_at = now()").await;
        }
        world.guest().get(&path).await.refused(404, "not_found");
    }
    world.sql("editor", "staff_write").await.denies(&format!("select pages.create_preview('{MISSING}')")).await;

    let path = text(&editor.act(&previews).await.is(201)["path"]);
    world.guest().get(&path).await.is(200);
    world
        .root
        .run(&format!("update core.members set status = 'removed' where id = '{}'", world.member_id("editor")))
        .await;
    world.guest().get(&path).await.refused(404, "not_found");
}
