//! The OpenAPI document, as a viewer and a team's customers meet it.

use crate::support::*;

const NIL: &str = "00000000-0000-0000-0000-000000000000";

fn operations(document: &Value) -> Vec<(String, &str, &Value)> {
    let paths = document["paths"].as_object().unwrap().iter();
    paths
        .flat_map(|(path, methods)| {
            methods
                .as_object()
                .unwrap()
                .iter()
                .map(move |(method, operation)| (method.to_uppercase(), &**path, operation))
        })
        .collect()
}

fn caller(world: &World, operation: &Value) -> Client {
    match operation["x-audience"].as_str() {
        Some("customer") => world.http("customer_a"),
        Some("carrier") => world.http("carrier_x"),
        Some("platform") => world.http("super_admin"),
        Some("sync") => world.sync(),
        _ => world.http("admin").in_org("acme"),
    }
}

/// The id of a list's first record.
async fn any_id(client: &Client, list: &str) -> Option<String> {
    let first = client.list(list).await.into_iter().next()?;
    Some(first.get("id").or(first.get("number"))?.to_string().replace('"', ""))
}

#[tokio::test]
async fn a_list_with_what_is_filled_in_already_gives_its_records() {
    let world = World::new().await;
    let document = world.guest().get("/openapi.json").await.is(200);
    let mut tried = 0;
    for (_, path, operation) in
        operations(&document).into_iter().filter(|(.., operation)| operation.to_string().contains("X-Total-Count"))
    {
        let filled = operation["parameters"].as_array().unwrap().iter().filter_map(|parameter| {
            let value = parameter
                .get("example")
                .or(parameter["schema"].get("example"))
                .or(parameter["schema"].get("default"))?;
            Some(format!("{}={}&", text(&parameter["name"]), value.to_string().trim_matches('"')))
        });
        let client = caller(&world, operation);
        assert_eq!(
            client.list(&format!("{path}?{}", filled.collect::<String>())).await,
            client.list(path).await,
            "{path}"
        );
        tried += 1;
    }
    assert!(tried > 50);
}

/// Only ids are filled in, since no document can know them. A record may be in the wrong state for an action.
#[tokio::test]
async fn every_example_body_is_accepted() {
    let world = World::with_workshop().await;
    let document = world.guest().get("/openapi.json").await.is(200);
    let officer = world.http("admin").in_org("acme");
    for list in ["/lending/loans", "/lending/leads", "/lending/loans", "/lending/leads"] {
        officer.create(list, json!({})).await;
    }
    let mut all = operations(&document);
    all.retain(|(_, path, operation)| {
        let schema = &operation["requestBody"]["content"]["application/json"]["schema"];
        !schema.is_null() && schema["format"] != "binary" && !path.contains("/auth/")
    });
    all.sort_by_key(|(_, path, _)| (path.contains("/sync/"), path.contains('{')));
    let (mut faults, mut accepted) = (Vec::new(), 0);
    for (method, path, operation) in all {
        let (client, mut body) =
            (caller(&world, operation), operation["requestBody"]["content"]["application/json"]["example"].clone());
        let (list, _) = path.split_once("/{id}").unwrap_or((path, ""));
        let area = path.split('/').take(4).collect::<Vec<_>>().join("/");
        for (name, value) in body.as_object_mut().into_iter().flatten().filter(|(_, value)| *value == NIL) {
            let target = if name == "duplicateId" {
                format!("{list}?sort=createdAt")
            } else if name.to_lowercase().ends_with("memberid") && area.ends_with("lending") {
                format!("/members?email=officer_{}@acme.example", if name.starts_with("from") { 'a' } else { 'b' })
            } else {
                format!("{area}/{}s?sort=createdAt", name.trim_end_matches("Id"))
            };
            *value = any_id(&client, &target).await.into();
        }
        let newest = if list.ends_with("/roles") { format!("{list}?isSystem=false") } else { list.to_owned() };
        let id = if path.contains("{id}") { any_id(&client, &newest).await } else { None };
        let path =
            path.replace("{id}", id.as_deref().unwrap_or(MISSING)).replace("{org}", "acme").replace("{slug}", "home");
        let reply = client.send(&method, &path, body.to_string()).await;
        accepted += usize::from(reply.status < 300);
        let needs_secret = body.get("token").is_some() || body.get("password").is_some();
        if !(matches!(reply.status, 200..300 | 409) || needs_secret && reply.status < 500) {
            faults.push(format!("{method} {path} {body}: {}", reply.text()));
        }
    }
    assert!(faults.is_empty() && accepted > 70, "{accepted} {faults:#?}");

    let example = |name: &str| {
        document["paths"][format!("/api/v1/auth/{name}")]["post"]["requestBody"]["content"]["application/json"]["example"].clone()
    };
    world.guest().post("/auth/sign-up", example("sign-up")).await.is(201);
    let user = world.bearer(&text(&world.guest().post("/auth/sign-in", example("sign-in")).await.is(200)["token"]));
    for name in ["forgot-password", "resend-verification", "change-email", "totp", "change-password", "delete-account"]
    {
        assert!(user.post(&format!("/auth/{name}"), example(name)).await.status < 300, "{name}");
    }
}

#[tokio::test]
async fn an_audiences_document_has_its_routes_and_nothing_of_the_others() {
    let world = World::new().await;
    let (guest, whole) = (world.guest(), world.guest().get("/openapi.json").await.is(200));
    let part = guest.get("/openapi.json?audience=customer").await.is(200);
    let mut expected = operations(&whole);
    expected.retain(|(.., operation)| operation["x-audience"] == "customer");
    assert!(expected.len() > 10 && operations(&part) == expected);
    let text = part.to_string();
    let mut schemas = part["components"]["schemas"].as_object().unwrap().keys();
    assert!(schemas.all(|name| name.starts_with("CustomerPortal") || name == "Problem"));
    for target in text.split("\"$ref\":\"#").skip(1) {
        assert!(part.pointer(target.split('"').next().unwrap()).is_some(), "{target:.60}");
    }
    serde_json::from_value::<openapiv3::OpenAPI>(part).unwrap();

    let wider = guest.get("/openapi.json?audience=customer&signIn=true").await.is(200);
    assert!(wider["paths"]["/api/v1/auth/sign-in"].is_object() && wider["paths"]["/api/v1/members"].is_null());
    assert!(wider["paths"]["/api/v1/webhooks"].is_object());
    guest.get("/openapi.json?audience=customers").await.refused_naming(400, "invalid_parameter", "carrier, customer");
    assert_eq!(whole["paths"]["/api/v1/sites/{org}"]["get"]["security"], json!([{"bearer": []}, {}]));
}
