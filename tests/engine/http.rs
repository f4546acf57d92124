//! HTTP's own rules, as proxies and clients use them.

use std::io::Read;

use super::ORDERS;
use crate::support::*;

#[tokio::test]
async fn head_answers_as_get_does_on_every_kind_of_route() {
    let world = World::new().await;
    let paths = [
        "/me",
        "/guard?path=/dashboard",
        "/guard?path=/super-admin",
        "/sites/acme",
        "/freight/orders",
        "/export",
        "/auth/sign-in",
    ];
    for client in [world.http("admin"), world.guest()] {
        for path in paths {
            let (got, head) = (client.get(path).await, client.send("HEAD", path, "").await);
            assert_eq!(
                (head.status, head.headers.get("content-type")),
                (got.status, got.headers.get("content-type")),
                "{path}"
            );
        }
    }
}

#[tokio::test]
async fn accept_is_weighed_with_its_wildcards_and_may_ask_for_a_mark() {
    let world = World::new().await;
    for (accept, start) in [
        ("text/csv;q=0.1, */*", "["),
        ("text/csv;q=0.5, application/*", "["),
        ("text/csv;q=0", "["),
        ("text/csv, application/json", "["),
        ("*/*", "["),
        ("text/csv, */*", "orgId"),
        ("application/json;q=0, */*", "orgId"),
        ("Text/*, */*;q=0.1", "orgId"),
        ("text/csv; bom=false", "orgId"),
        ("text/csv; charset=utf-8; BOM=\"true\"", "\u{feff}orgId"),
    ] {
        let answer = world.http("customer_a").header("accept", accept).get(ORDERS).await.text();
        assert!(answer.starts_with(start), "{accept} gave {answer:.20}");
    }
}

#[tokio::test]
async fn preconditions_hold_on_writes_whatever_a_proxy_made_of_the_tag() {
    let world = World::new().await;
    let (customer, change) = (world.http("customer_a"), json!({"origin": "Erie"}));
    let path = format!("{ORDERS}/{}", customer.create(ORDERS, change.clone()).await);
    let current = async || customer.get(&path).await.header("etag").trim_matches('"').to_owned();
    for form in ["\"TAG-gzip\"", "W/\"TAG-zstd\"", "\"TAG\"-gzip", "\"other\", \"TAG-br\""] {
        let tag = form.replace("TAG", &current().await);
        customer.header("if-none-match", &tag).get(&path).await.is(304);
        customer.header("if-none-match", &tag).patch(&path, change.clone()).await.refused(412, "precondition_failed");
        let writer = customer.header("if-match", "\"first line\"").header("if-match", &tag);
        writer.patch(&path, json!({"origin": tag})).await.is(200);
        writer.patch(&path, change.clone()).await.refused(412, "stale_version");
    }
    let (before, unless_there) = (current().await, customer.header("if-none-match", "*"));
    customer.header("if-match", &format!("\"{before}0\"")).patch(&path, change.clone()).await.is(412);
    for (method, path) in [("PUT", &path), ("DELETE", &path), ("POST", &format!("{path}/cancel"))] {
        unless_there.send(method, path, "").await.refused(412, "precondition_failed");
    }
    assert_eq!(current().await, before);
    world
        .http("customer_b")
        .header("if-none-match", "*")
        .put(&path, change.clone())
        .await
        .refused(403, "access_denied");
    unless_there.create(ORDERS, change.clone()).await;
    customer.header("if-none-match", "\"other\"").patch(&path, change).await.is(200);
}

#[tokio::test]
async fn an_idempotency_key_is_the_same_in_quotes() {
    let world = World::new().await;
    let create = async |key| {
        world.http("customer_a").header("idempotency-key", key).post(ORDERS, json!({"origin": "Erie"})).await
    };
    assert_eq!(create("\"k\"").await.is(201), create("k").await.is(201));
    assert_eq!(create(r#""a\"b""#).await.is(201), create("a\"b").await.is(201));
    assert_ne!(create("k").await.is(201), create("\"k").await.is(201));

    // A server of 0.2 stored a key with its quotes.
    let earlier = create("earlier").await.is(201);
    let proof = rowfence::secret::proof(&world.account("customer_a").token);
    let api = Sql::connect(&world.database.urls.superuser_url).await;
    api.run(&format!(
        "insert into fence.logins (name, role_oid, kind) select rolname, oid, 'api' from pg_roles where rolname = session_user;
         set fence.proof = '{proof}'"
    ))
    .await;
    let store = "update core.idempotency_keys set scope = core.idempotency_scope('\"earlier\"') where scope = core.idempotency_scope('earlier')";
    assert_eq!(api.run(store).await, 1);
    assert_eq!(create("\"earlier\"").await.is(201), earlier);
}

#[tokio::test]
async fn a_refused_write_runs_once_and_the_caller_is_refused_first() {
    let world = World::new().await;
    let count = "create sequence freight.runs; grant usage on sequence freight.runs to rowfence_staff_write;
         create function freight.refuse() returns trigger language plpgsql as $$ begin
           perform nextval('freight.runs'), fence.fail(409, 'wrong_state', 'No.'); end $$;
         create trigger refuse before insert or update on freight.customers for each row execute function freight.refuse()";
    let (admin, body) = (world.http("admin"), json!({"name": "Oak"}));
    let path = format!("/freight/customers/{}", admin.create("/freight/customers", body.clone()).await);
    world.root.run(count).await;
    admin.post("/freight/customers", body.clone()).await.refused(409, "wrong_state");
    admin.patch(&path, body.clone()).await.refused(409, "wrong_state");
    assert_eq!(world.root.value("select last_value from freight.runs").await, "2");
    world.give_only("technician", &["customers.view"]).await;
    world.http("technician").post("/freight/customers", body).await.refused(403, "missing_permission");
}

#[tokio::test]
async fn large_json_and_csv_are_compressed_for_those_who_ask() {
    let world = World::new().await;
    let admin = world.http("admin");
    for (accept, path) in [("*/*", "/audit"), ("text/csv", "/audit"), ("*/*", "/openapi.json")] {
        let client = admin.header("accept", accept);
        let (plain, packed) =
            (client.get(path).await, client.header("accept-encoding", "br, gzip;q=0.5").get(path).await);
        let mut unpacked = Vec::new();
        flate2::read::GzDecoder::new(&packed.bytes[..]).read_to_end(&mut unpacked).unwrap();
        assert!(unpacked == plain.bytes && 2 * packed.bytes.len() < plain.bytes.len());
        assert_eq!((packed.header("content-encoding"), plain.header("vary")), ("gzip", "accept-encoding"));
    }
    let stored = admin.header("content-type", "text/csv").upload("/freight/documents", "", &[b'a'; 9000]).await;
    let download = format!("{}/download", stored.header("location"));
    for (encodings, path) in
        [("gzip;q=0, *", "/audit"), ("br", "/audit"), ("gzip", "/teams?limit=1"), ("gzip", &download)]
    {
        let reply = admin.header("accept-encoding", encodings).get(path).await;
        assert!(reply.status == 200 && !reply.headers.contains_key("content-encoding"), "{encodings} {path}");
    }
}
