//! Every server here is on loopback, and so is every address that the stand-in resolver gives.

use std::collections::BTreeMap;

use poem::http::StatusCode;
use poem::{Request, Response};
use rowfence::pages::fetch::{Fetcher, is_public};

use super::*;

/// Serves rows that echo the request's key, and gives its port.
async fn upstream() -> u16 {
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let port = listener.local_addr().unwrap().port();
    let answer = poem::endpoint::make(async |request: Request| {
        let key = request.header("x-key").unwrap_or("none");
        match (request.uri().path(), request.uri().query()) {
            ("/to", Some(target)) => Response::builder().status(StatusCode::FOUND).header("location", target).finish(),
            ("/loop", _) => Response::builder().status(StatusCode::FOUND).header("location", "/loop").finish(),
            ("/large", _) => Response::builder().body(vec![b' '; 2 << 20]),
            ("/slow", _) => std::future::pending().await,
            _ => Response::builder().body(json!({"data": [{"lane": "Reno", "key": key, "cost": 5}]}).to_string()),
        }
    });
    tokio::spawn(
        poem::Server::new_with_acceptor(poem::listener::TcpAcceptor::from_tokio(listener).unwrap()).run(answer),
    );
    port
}

#[test]
fn only_the_public_internet_is_public() {
    for address in [
        "127.0.0.2",
        "10.1.2.3",
        "172.31.0.1",
        "192.168.0.1",
        "169.254.0.1",
        "100.64.0.1",
        "0.0.0.0",
        "::1",
        "::",
        "fd00::1",
        "fe80::1",
        "::ffff:127.0.0.1",
        "64:ff9b::7f00:1",
        "2002:7f00:1::",
    ] {
        assert!(!is_public(address.parse().unwrap()), "{address}");
    }
    assert!(is_public("172.32.0.1".parse().unwrap()) && is_public("2a00::1".parse().unwrap()));
}

#[tokio::test]
async fn a_fetch_is_checked_after_dns_and_each_redirect_and_is_bounded() {
    let port = upstream().await;
    let mut fetcher = Fetcher::new(vec!["127.0.0.1/32".parse().unwrap()]);
    fetcher.resolver = |name| {
        let last: &[u8] = if name == "mixed.test" {
            &[1, 2]
        } else if name == "inner.test" {
            &[2]
        } else {
            &[1]
        };
        Box::pin(std::future::ready(Ok(last.iter().map(|last| [127, 0, 0, *last].into()).collect())))
    };
    let headers = BTreeMap::from([("x-key".to_owned(), "Bearer s3cr3t-key".to_owned())]);
    let url = |host: &str, path: &str| format!("http://{host}:{port}{path}");
    let via = |target: &str| url("feed.test", &format!("/to?{target}"));
    for (url, key) in [
        (url("feed.test", "/"), "Bearer (hidden)"),
        (via("/"), "Bearer (hidden)"),
        (via(&url("other.test", "/")), "none"),
    ] {
        assert_eq!(fetcher.json(&url, &headers).await.unwrap()["data"][0]["key"], key);
    }
    for (url, words) in [
        (url("inner.test", "/"), "private"),
        (url("mixed.test", "/"), "private"),
        (url("0x7f.2", "/"), "private"),
        (url("[::ffff:127.0.0.2]", "/"), "private"),
        (via(&url("inner.test", "/")), "private"),
        (via("file:///nothing"), "scheme"),
        (url("feed.test", "/loop"), "redirects"),
        (url("feed.test", "/large"), "1024 KiB"),
    ] {
        assert!(fetcher.json(&url, &headers).await.unwrap_err().to_string().contains(words), "{url}");
    }
    fetcher.patience = std::time::Duration::from_millis(50);
    fetcher.json(&url("feed.test", "/slow"), &headers).await.unwrap_err();
}

#[tokio::test]
async fn a_source_feeds_a_block_and_keeps_its_secret() {
    let world = World::with_flags(&["--fetch-allow", "127.0.0.1"]).await;
    let (admin, url) = (world.http("admin"), format!("http://127.0.0.1:{}/", upstream().await));
    for bad in [
        json!({"url": "file:///x"}),
        json!({"url": "http://a:b@127.0.0.1/"}),
        json!({"resource": "/sessions"}),
        json!({"url": url, "headers": {"x": "a\nb"}}),
        json!({}),
    ] {
        let mut source = bad.clone();
        source["name"] = json!("Bad");
        admin.post("/portal/data-sources", source).await.refused(400, "invalid_value");
    }
    let source = admin
        .create(
            "/portal/data-sources",
            json!({"name": "Lanes", "url": url, "rowsPath": "data", "headers": {"x-key": "s3cr3t-key"}}),
        )
        .await;
    let page = publish(
        &world,
        json!({"blocks": [{"type": "table", "props": {"dataSourceId": source, "columns": ["lane", "key"]}}]}),
    )
    .await;
    let props = async |client: Client| client.get(LIVE).await.is(200)["blocks"][0]["props"].take();
    assert_eq!(props(world.guest()).await["rows"], json!([{"lane": "Reno", "key": "(hidden)"}]));
    assert_eq!(props(Client::new(&world.another_server(&[]).await)).await["unavailable"], true);

    assert!(!(admin.get("/portal/data-sources").await.text() + &admin.get("/audit").await.text()).contains("s3cr3t"));
    let sql = world.sql("admin", "staff_write").await;
    sql.denies("select from pages.data_source_secrets").await;
    sql.denies(&format!("select pages.open_source(fence.org_id(), '{source}', true)")).await;
    let auth = Sql::connect(&world.database.urls.auth_url).await;
    let open = async |owner: &str, is_published: bool| {
        let org = world.org_id(owner);
        auth.value(&format!("set role rowfence_auth; select pages.open_source('{org}', '{source}', {is_published})"))
            .await
    };
    assert!(open("admin", true).await.contains("s3cr3t-key"));
    assert_eq!([open("admin", false).await, open("rival_admin", true).await], ["null", "null"]);
    let path = format!("/portal/data-sources/{source}");
    admin.patch(&path, json!({"headers": {"x-key": "rotated-key"}})).await.is(200);
    assert_eq!(admin.list(&format!("/audit?action=datasource_update&entityId={source}")).await.len(), 1);

    let preview = text(&admin.act(&format!("{page}/previews")).await.is(201)["path"]);
    let previewed = async || world.guest().get(&preview).await.is(200)["blocks"][0]["props"].take();
    assert_eq!(previewed().await["unavailable"], true);
    admin.patch(&path, json!({"url": format!("{url}elsewhere")})).await.is(200);
    assert_eq!(previewed().await["rows"][0]["lane"], "Reno");
    assert_eq!(props(world.guest()).await["rows"][0]["key"], "none");

    admin.patch(&path, json!({"url": null, "rowsPath": null, "resource": "/customer-portal/orders"})).await.is(200);
    for name in ["customer_a", "customer_b"] {
        assert_eq!(
            props(world.http(name)).await["rows"].as_array().unwrap().len(),
            world.http(name).list("/customer-portal/orders").await.len()
        );
    }
    assert_eq!(
        (props(world.guest()).await["rows"].clone(), props(world.http("carrier_x")).await["rows"].clone()),
        (json!([]), json!([]))
    );
}
