mod composer;
mod expressions;
mod guests;
mod mishaps;
mod screens;
mod site;
mod sources;

use crate::support::*;

const PAGES: &str = "/portal/pages";
const LIVE: &str = "/sites/acme/pages/test";

/// With room for a guest to ask many times.
async fn world() -> World {
    World::with_flags(&["--guest-limit", "1000"]).await
}

fn paragraph(words: &str, guards: Value) -> Value {
    json!({"type": "text", "props": {"text": words}, "guards": guards})
}

/// Publishes a public page with the slug `test` and these fields, and gives its path in the composer.
async fn publish(world: &World, fields: Value) -> String {
    let mut page = json!({"title": "Test", "slug": "test", "isPublic": true});
    page.as_object_mut().unwrap().extend(fields.as_object().unwrap().clone());
    let path = format!("{PAGES}/{}", world.http("admin").create(PAGES, page).await);
    world.http("admin").act(&format!("{path}/publish")).await.is(200);
    path
}

/// The texts of the test page that a viewer gets, on which JSON, HTML and raw SQL must agree. None if the page is unseen.
async fn texts(world: &World, name: &str) -> Option<Vec<String>> {
    fn collect(blocks: &Value) -> Vec<String> {
        let own = |block: &Value| {
            block["props"]["text"].as_str().map(str::to_owned).into_iter().chain(collect(&block["children"]))
        };
        blocks.as_array().unwrap().iter().flat_map(own).collect()
    }
    let (json, html) =
        (world.browser(name).get(&format!("/api/v1{LIVE}")).await, world.browser(name).get("/sites/acme/test").await);
    let sql =
        world.sql_with_token(shared().manifest.accounts.get(name).map_or("", |account| &account.token), "guest").await;
    let raw = "set fence.org = 'acme'; select props ->> 'text' from pages.live_blocks
               where props ? 'text' and page_id not in (select id from pages.live_pages where slug <> 'test') order by path";
    let raw = sql.column(raw).await;
    if json.status == 404 {
        assert!(html.status == 404 && raw.is_empty());
        return None;
    }
    assert_eq!(collect(&json.is(200)["blocks"]), raw);
    assert_eq!(html.text().split("<p>").skip(1).map(|rest| rest.split('<').next().unwrap()).collect::<Vec<_>>(), raw);
    Some(raw)
}
