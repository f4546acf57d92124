//! A small page can be costly to show.

use super::*;

/// Publishes a page, and gives its paths as HTML and as JSON.
async fn publish(owner: &Client, slug: &str, blocks: Value) -> [String; 2] {
    let page = json!({"title": "T", "slug": slug, "isPublic": true, "blocks": blocks});
    owner.act(&format!("/portal/pages/{}/publish", owner.create("/portal/pages", page).await)).await.is(200);
    [format!("/sites/acme/{slug}"), format!("/api/v1/sites/acme/pages/{slug}")]
}

fn block(kind: &str, props: Value) -> Value {
    json!({"type": kind, "props": props})
}

#[tokio::test]
async fn a_page_that_would_grow_beyond_a_limit_is_not_shown_and_a_large_one_is() {
    let world = World::new().await;
    let (admin, viewer) = (world.http("admin"), world.http("admin").at_root());
    let html = |text: String, copies| json!(vec![block("html", json!({"html": text})); copies]);
    let unclosed: String = (0..700).map(|n| format!("<b a={n}>")).collect();
    let table =
        |columns: usize, rows: Value| json!([block("table", json!({"columns": vec!["a"; columns], "rows": rows}))]);
    let cases = [
        (table(20_000, json!(vec![json!({}); 20_000])), "8 MiB of HTML"),
        (table(2000, json!([{"a": "x".repeat(200_000)}])), "8 MiB of HTML"),
        (json!([block("list", json!({"items": vec![json!({"a": 0}); 100_000]}))]), "32 MiB in memory"),
        (html("<div>".repeat(4000), 48), "steps"),
        (html("&".repeat(20_000), 45), "steps"),
        (html(format!("<p>{unclosed}</p>{}", "<p>x</p>".repeat(1500)), 1), "elements and attributes"),
        (
            html(format!("<p><a href='/{}'></p>{}", "x".repeat(9000), "<p>x</p>".repeat(1300)), 1),
            "elements and attributes",
        ),
    ];
    for (number, (blocks, words)) in cases.into_iter().enumerate() {
        let [page, _] = publish(&admin, &format!("p{number}"), blocks).await;
        let reply = viewer.get(&page).await;
        assert!(reply.status == 409 && reply.text().contains(words), "{number} gave {:.2000}", reply.text());
    }
    viewer.get("/api/v1/sites/acme/pages/p3").await.refused_naming(409, "limit_reached", "steps");

    let row = json!({"name": "Oak & Elm", "city": "Toledo", "since": 2019, "note": "Pays on time, mostly"});
    let article =
        "<h2>Terms</h2><ul><li><p>Some <b>bold</b> words, and <a href='/a'>a link</a>.</p></li></ul>".repeat(200);
    for (slug, blocks) in
        [("rows", json!([block("table", json!({"rows": vec![row; 10_000]}))])), ("text", html(article, 48))]
    {
        for path in publish(&admin, slug, blocks).await {
            assert!(viewer.get(&path).await.bytes.len() > 700_000, "{path}");
        }
    }
}

#[tokio::test]
async fn a_data_source_with_too_many_values_is_unavailable() {
    let world = World::new().await;
    let admin = world.http("admin");
    let many = json!([block("list", json!({"items": vec![0; 330_000]}))]);
    admin.create("/portal/pages", json!({"title": "T", "slug": "many", "blocks": many})).await;
    let mut blocks = Vec::new();
    for resource in ["/portal/pages?slug=many", "/teams"] {
        let source = admin.create("/portal/data-sources", json!({"name": resource, "resource": resource})).await;
        blocks.push(block("table", json!({"dataSourceId": source})));
    }
    let page = admin.get(&publish(&admin, "sourced", blocks.into()).await[1]).await.is(200);
    assert_eq!(page["blocks"][0]["props"], json!({"unavailable": true, "rows": []}));
    assert!(page["blocks"][1]["props"]["rows"][0]["name"].is_string());
}

#[tokio::test]
async fn numbers_that_postgres_would_write_out_at_length_are_refused() {
    let world = World::new().await;
    let save = async |slug: &str, items: String| {
        let body = format!(
            r#"{{"title": "T", "slug": "{slug}", "blocks": [{{"type": "list", "props": {{"items": [{items}0]}}}}]}}"#
        );
        world.http("admin").send("POST", "/portal/pages", body).await
    };
    save("a", "1e-16000,".repeat(600)).await.refused_naming(400, "invalid_value", "blocks has numbers whose exponents");
    save("a", "1E+300,".repeat(2000)).await.refused(400, "invalid_value");
    save("a", r#"1.5e-7, true, "\" 1e-16000", "#.repeat(600)).await.is(201);
}
