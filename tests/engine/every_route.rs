//! Refusals for every route in the OpenAPI document, so that a new route cannot go without them.

use crate::support::*;

struct Route {
    method: String,
    path: String,
    audience: String,
    permissions: Vec<String>,
    body: String,
}

async fn routes(world: &World) -> Vec<Route> {
    let document = world.guest().get("/openapi.json").await.is(200);
    let mut routes = Vec::new();
    for (path, operations) in document["paths"].as_object().unwrap() {
        for (method, operation) in operations.as_object().unwrap() {
            let schema = &operation["requestBody"]["content"]["application/json"]["schema"];
            let schema = schema["$ref"].as_str().map_or(schema, |target| document.pointer(&target[1..]).unwrap());
            if operation["security"].as_array().is_some_and(|schemes| schemes == &[json!({"bearer": []})]) {
                routes.push(Route {
                    method: method.to_uppercase(),
                    path: if path.ends_with("/compare") { format!("{path}?from=1&to=1") } else { path.clone() },
                    audience: operation["x-audience"].as_str().unwrap_or("user").to_owned(),
                    permissions: operation["x-permissions"].as_array().into_iter().flatten().map(text).collect(),
                    body: sample(schema).to_string(),
                });
            }
        }
    }
    assert!(routes.len() > 15);
    routes
}

/// The least that a schema accepts.
fn sample(schema: &Value) -> Value {
    match (schema["type"].as_str(), schema["format"].as_str()) {
        _ if schema["enum"].is_array() => schema["enum"][0].clone(),
        _ if schema["example"].is_string() => schema["example"].clone(),
        (Some("array"), _) => json!([]),
        (Some("integer" | "number"), _) => json!(1),
        (Some("boolean"), _) => json!(true),
        (_, Some("uuid")) => json!(MISSING),
        (_, Some("date")) => json!("2099-01-01"),
        (_, Some("date-time")) => json!("2099-01-01T00:00:00Z"),
        (Some("string"), _) => json!("sample@mail.example"),
        _ => schema["required"]
            .as_array()
            .into_iter()
            .flatten()
            .map(|name| (text(name), sample(&schema["properties"][text(name)])))
            .collect(),
    }
}

impl Route {
    async fn try_as(&self, caller: &Client, id: &str) -> Reply {
        caller.send(&self.method, &self.path.replace("{id}", id), self.body.clone()).await
    }
}

#[tokio::test]
async fn no_route_works_without_a_valid_token() {
    let world = World::new().await;
    for route in routes(&world).await {
        route.try_as(&world.guest(), MISSING).await.refused(401, "missing_token");
        route.try_as(&world.bearer("made-up"), MISSING).await.is(401);
    }
}

#[tokio::test]
async fn no_route_works_for_another_audience() {
    let world = World::new().await;
    for route in routes(&world).await {
        let strangers: &[&str] = match route.audience.as_str() {
            "user" => continue,
            "member" => &["loner", "super_admin"],
            "staff" => &["loner", "customer_a", "carrier_x"],
            "customer" => &["loner", "admin", "carrier_x"],
            _ => &["loner", "admin", "customer_a"],
        };
        for stranger in strangers {
            route.try_as(&world.http(stranger), MISSING).await.is(403);
        }
        if route.audience != "platform" {
            route.try_as(&world.http("rival_admin").in_org("acme"), MISSING).await.refused(403, "not_a_member");
        }
    }
}

#[tokio::test]
async fn a_missing_permission_is_named() {
    let world = World::new().await;
    for route in routes(&world).await.iter().filter(|route| !route.permissions.is_empty()) {
        let caller = match route.audience.as_str() {
            "staff" | "member" => "technician",
            "customer" => "customer_a",
            "carrier" => "carrier_x",
            _ => continue,
        };
        world.give_only(caller, &[]).await;
        let detail =
            text(&route.try_as(&world.http(caller), MISSING).await.refused(403, "missing_permission")["detail"]);
        assert!(route.permissions.iter().any(|key| detail.contains(key)), "{} said {detail}", route.path);
    }
}

#[tokio::test]
async fn a_hidden_record_answers_exactly_like_a_missing_one() {
    let world = World::with_flags(&["--fetch-allow", "127.0.0.1"]).await;
    // The demo has no webhook, as it would have nowhere to send to.
    let endpoint = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("http://{}/", endpoint.local_addr().unwrap());
    let webhook = world.http("rival_admin").create("/webhooks", json!({"url": url})).await;
    world.http("rival_admin").act(&format!("/webhooks/{webhook}/test")).await.is(201);
    let loan = world.http("rival_admin").create("/lending/loans", json!({})).await;
    world.http("rival_admin").delete(&format!("/lending/loans/{loan}")).await.is(204);
    for route in routes(&world).await {
        // Catalogues and totals have no record of one org.
        let is_shared =
            |list: &str| ["/permissions", "/transitions", "/pipeline"].iter().any(|end| list.ends_with(end));
        let Some((list, _)) = route.path.split_once("/{id}").filter(|(list, _)| !is_shared(list)) else {
            continue;
        };
        let (holder, rival, status, code) = match route.audience.as_str() {
            "staff" | "member" => ("rival_admin", "admin", 404, "not_found"),
            "customer" => ("customer_a", "customer_b", 403, "access_denied"),
            "carrier" => ("carrier_x", "carrier_y", 403, "access_denied"),
            _ => continue,
        };
        let ids = world.http(holder).column(list, "id").await;
        let hidden = ids.first().unwrap_or_else(|| panic!("the demo gives {holder} nothing in {list}"));
        let for_hidden = route.try_as(&world.http(rival), hidden).await.refused(status, code);
        assert_eq!(for_hidden, route.try_as(&world.http(rival), MISSING).await.refused(status, code));
        assert_eq!(for_hidden, route.try_as(&world.http(rival), "not-an-id").await.refused(status, code));
    }
}

#[tokio::test]
async fn the_document_is_valid_and_committed() {
    let world = World::new().await;
    let document = world.guest().get("/openapi.json").await.is(200);
    let parsed: openapiv3::OpenAPI = serde_json::from_value(document.clone()).unwrap();
    let mut names = std::collections::HashSet::new();
    assert!(parsed.operations().all(|(_, _, operation)| names.insert(operation.operation_id.clone().unwrap())));
    for reference in document.to_string().split("\"$ref\":\"#").skip(1) {
        let target = reference.split('"').next().unwrap();
        assert!(document.pointer(target).is_some(), "nothing is at {target}");
    }
    assert_eq!(document["paths"]["/api/v1/freight/orders"]["post"]["x-permissions"], json!(["orders.create"]));
    assert_committed("openapi/openapi.json", &format!("{document:#}\n"));
}
