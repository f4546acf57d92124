use super::ORDERS;
use crate::support::*;

#[tokio::test]
async fn a_bad_body_names_its_cause_and_changes_nothing() {
    let world = World::new().await;
    let caller = world.http("customer_a");
    let before = world.root.run("select from core.audit_log").await;
    let nested = |depth| format!(r#"{{"origin": {}{}}}"#, "[".repeat(depth), "]".repeat(depth));
    let long = format!(r#"{{"origin": "{}"}}"#, "x".repeat(501));
    for (body, code, words) in [
        (r#"{"origin": "#, "invalid_json", "not valid JSON"),
        ("[]", "invalid_json", "JSON object"),
        ("", "required", "origin"),
        (r#"{"origin": null}"#, "required", "origin"),
        (r#"{"origin": 7}"#, "invalid_value", "origin must be a string"),
        (r#"{"origin": " "}"#, "invalid_value", "origin must not be blank"),
        (r#"{"origin": "a\u0000"}"#, "invalid_value", "NUL"),
        (r#"{"origin": "\ud800"}"#, "invalid_json", "origin"),
        (&long, "invalid_value", "500 characters"),
        (&nested(100), "too_deep", "64 levels"),
        (&nested(200_000), "too_deep", "64 levels"),
        (r#"{"origin": "a", "colour": "red"}"#, "unknown_field", "colour"),
        (r#"{"origin": "a", "status": "delivered"}"#, "unwritable_field", "status"),
        (r#"{"origin": "a", "weightLbs": 99999999999}"#, "invalid_value", "weightLbs"),
        (r#"{"origin": "a", "weightLbs": 1e999}"#, "invalid_json", "weightLbs"),
        (r#"{"origin": "a", "pickupDate": "2030-02-30"}"#, "invalid_value", "pickupDate"),
        (
            r#"{"origin": "a", "pickupDate": "2030-02-02", "deliveryDate": "2030-02-01"}"#,
            "invalid_value",
            "before pickupDate",
        ),
    ] {
        caller.send("POST", ORDERS, body.to_owned()).await.refused_naming(400, code, words);
    }
    caller.send("POST", ORDERS, b"{\"origin\": \"\xff\"}".to_vec()).await.refused(400, "invalid_json");
    caller.send("POST", ORDERS, vec![b' '; (1 << 20) + 1]).await.refused_naming(413, "body_too_large", "1 MiB");
    assert_eq!(world.root.run("select from core.audit_log").await, before);

    caller.send("POST", ORDERS, "\u{feff}{\"origin\": \"a\"}\r\n").await.is(201);
}

#[tokio::test]
async fn a_bad_query_names_its_cause() {
    let world = World::new().await;
    let caller = world.http("customer_a");
    caller.create(ORDERS, json!({"origin": "Second"})).await;
    let page = caller.get(&format!("{ORDERS}?limit=1")).await;
    let cursor = page.header("link").split(['=', '>']).nth(2).unwrap();
    caller.get(&format!("{ORDERS}?cursor={cursor}")).await.is(200);

    for (query, code, field) in [
        ("colour=red", "unknown_filter", "colour"),
        ("origin[like]=a", "unknown_filter", "origin[like]"),
        ("status=lost", "invalid_value", "status"),
        ("origin=%00", "invalid_value", "origin"),
        ("createdAt[gte]=yesterday", "invalid_value", "createdAt"),
        ("id[in]=1,2", "invalid_value", "id"),
        ("q=%00", "invalid_parameter", "q"),
        ("limit=0", "invalid_parameter", "limit"),
        ("limit=1001", "invalid_parameter", "limit"),
        ("limit=1&limit=2", "invalid_parameter", "limit"),
        ("count=maybe", "invalid_parameter", "count"),
        ("sort=id;drop", "invalid_parameter", "sort"),
        ("cursor=forged", "invalid_cursor", "cursor"),
        (&format!("cursor={}", &cursor[4..]), "invalid_cursor", "cursor"),
        (&format!("cursor={cursor}&sort=id"), "invalid_cursor", "cursor"),
    ] {
        assert_eq!(caller.get(&format!("{ORDERS}?{query}")).await.refused(400, code)["field"], field);
    }
    caller.get(&format!("{ORDERS}?q={}", "x".repeat(40_000))).await.refused(414, "url_too_long");
    caller.get(&format!("{ORDERS}/%00%ff")).await.refused(403, "access_denied");
    caller.get("/nowhere").await.refused(404, "no_such_route");
    let wrong_method = caller.delete(ORDERS).await;
    wrong_method.refused(405, "wrong_method");
    assert_eq!(wrong_method.header("allow"), "GET, POST");
}

#[tokio::test]
async fn who_the_caller_is_comes_before_what_they_sent() {
    let world = World::new().await;
    world.bearer("made-up").post(ORDERS, json!({"colour": "red"})).await.refused(401, "invalid_token");
    world.http("dispatcher").get(&format!("{ORDERS}?colour=red")).await.refused(403, "wrong_audience");
}

#[tokio::test]
async fn typed_handlers_refuse_bad_input_in_the_same_way() {
    let world = World::new().await;
    for (body, code, field) in [
        (json!({"email": "a@b.example"}), "required", "password"),
        (json!({"email": "a@b.example", "password": 12345678}), "invalid_value", "password"),
        (json!({"email": "a@b.example", "password": "short"}), "invalid_value", "password"),
        (json!({"email": "nobody", "password": "long enough"}), "invalid_value", "email"),
        (json!({"email": "a\u{0}@b.example", "password": "long enough"}), "invalid_value", "email"),
        (
            json!({"email": "a@b.example", "password": "long enough", "isSuperAdmin": true}),
            "unknown_field",
            "isSuperAdmin",
        ),
    ] {
        let reply = world.guest().post("/auth/sign-up", body).await;
        assert_eq!(reply.refused(400, code)["field"], field);
        assert!(!reply.text().contains("12345678"));
    }
    world.guest().get("/auth/sign-in").await.refused(405, "wrong_method");
}
