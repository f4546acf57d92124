use super::*;

const PAGES: &str = "/portal/pages";

fn page(slug: &str) -> Value {
    json!({"title": "T", "slug": slug})
}

#[tokio::test]
async fn pages_and_versions_have_limits_and_a_way_back_under_them() {
    let world = World::new().await;
    let admin = world.http("admin");
    leave_room(&world, "pages", 1).await;
    let first = admin.create(PAGES, page("first")).await;
    admin.post(PAGES, page("second")).await.refused_naming(409, "limit_reached", "the limit pages,");
    admin.delete(&format!("{PAGES}/{first}")).await.is(204);
    let path = format!("{PAGES}/{}", admin.create(PAGES, page("second")).await);
    admin.act(&format!("{PAGES}/{first}/restore")).await.refused(409, "limit_reached");

    leave_room(&world, "page_versions", 4).await;
    let save = async |name: &str, title: &str| world.http(name).patch(&path, json!({"title": title})).await;
    save("admin", "2").await.is(200);
    admin.act(&format!("{path}/publish")).await.is(200);
    for (name, title) in [("editor", "3"), ("admin", "4"), ("admin", "5")] {
        save(name, title).await.is(200);
    }
    save("admin", "6").await.refused_naming(409, "limit_reached", "page_versions");
    let raw = "update pages.pages set title = '6' where slug = 'second'";
    world.sql("admin", "staff_write").await.refuses(raw, "limit_reached").await;

    let (prune, purge) = (format!("{path}/versions"), format!("/portal/deleted-pages/{first}"));
    for target in [&prune, &purge] {
        world.http("technician").delete(target).await.refused(403, "missing_permission");
        world.http("rival_admin").delete(target).await.refused(404, "not_found");
    }
    let raw = format!("select pages.purge_page('{first}')");
    world.sql("rival_admin", "staff_write").await.refuses(&raw, "not_found").await;
    admin.delete(&path.replace("pages", "deleted-pages")).await.refused(409, "wrong_state");
    assert_eq!(admin.delete(&prune).await.is(200), json!({"removed": 2}));
    let kept: Vec<_> = admin.list(&prune).await.iter().map(|version| version["version"].clone()).collect();
    assert_eq!(kept, [5, 3, 2]);
    let versions = used(&world, "page_versions").await;
    admin.delete(&purge).await.is(204);
    assert_eq!(used(&world, "page_versions").await, versions - 1);
    save("admin", "6").await.is(200);

    leave_room(&world, "page_bytes", 10_000).await;
    let long = json!({"blocks": [{"type": "text", "props": {"text": "x".repeat(10_000)}}]});
    admin.patch(&path, long).await.refused_naming(409, "limit_reached", "page_bytes");
}

#[tokio::test]
async fn a_pages_guards_are_bounded_however_they_are_spread() {
    let world = World::new().await;
    let admin = world.http("admin");
    let guard = json!({"type": "custom", "expression": format!("{}true", "true&&".repeat(80))});
    let guarded = |count: usize| vec![json!({"type": "divider", "guards": [guard]}); count];
    let variant = |name: &str| json!({"name": name, "weight": 1, "blocks": guarded(100)});
    let inherited = json!([{"type": "section", "guards": [guard], "children": vec![json!({"type": "divider"}); 400]}]);
    for (field, value) in
        [("blocks", json!(guarded(400))), ("variants", json!([variant("a"), variant("b")])), ("blocks", inherited)]
    {
        let mut body = page("heavy");
        body[field] = value;
        admin.post(PAGES, body).await.refused_naming(400, "invalid_value", "100,000 characters of guards");
    }
    let ordinary =
        json!({"type": "divider", "guards": [{"type": "custom", "expression": "user.level > 3 && user.remote"}]});
    admin.create(PAGES, json!({"title": "T", "slug": "fine", "blocks": vec![ordinary; 500]})).await;
}

#[tokio::test]
async fn a_list_of_large_records_comes_in_shorter_pages_and_misses_none() {
    let world = World::new().await;
    let admin = world.http("admin");
    let blocks = json!([{"type": "text", "props": {"text": "x".repeat(1_000_000)}}]);
    for number in 0..12 {
        admin.create(PAGES, json!({"title": "Large", "slug": format!("p{number}"), "blocks": blocks})).await;
    }
    let first = admin.get(&format!("{PAGES}?title=Large&count=true")).await;
    let next = first.header("link").split(['<', '>']).nth(1).unwrap();
    let second = admin.get(next).await;
    let slugs =
        |reply: &Reply| reply.is(200).as_array().unwrap().iter().map(|page| text(&page["slug"])).collect::<Vec<_>>();
    assert_eq!((slugs(&first).len(), first.header("x-total-count")), (8, "12"));
    assert_eq!([slugs(&first), slugs(&second)].concat(), (0..12).rev().map(|n| format!("p{n}")).collect::<Vec<_>>());
    assert!(!second.headers.contains_key("link"));
}
