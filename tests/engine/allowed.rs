//! Holds `allowed=true` to what really happens, for every route, state and role. Each verb is tried in a batch whose
//! last request fails, so that nothing is kept.

use std::collections::{BTreeMap, BTreeSet};

use super::{PROJECTS, TASKS};
use crate::support::*;

/// These issue a credential, and so are tried for real.
const KEPT: [&str; 2] = ["rotate", "previews"];

struct Verb {
    name: String,
    method: String,
    path: String,
    example: Value,
}

/// For each list, what its schema says that `allowed` can hold. It must name every write to one of its records.
fn verbs(document: &Value) -> BTreeMap<String, Vec<Verb>> {
    let paths = document["paths"].as_object().unwrap();
    let mut lists = BTreeMap::new();
    for list in paths.keys().filter_map(|path| path.strip_suffix(":aggregate")) {
        let mut verbs = Vec::new();
        for (path, operations) in paths.iter().filter(|(path, _)| path.starts_with(&format!("{list}/{{id}}"))) {
            let action = path.split_once("{id}/").map(|(_, action)| action);
            let writes = operations.as_object().unwrap().iter().filter(|(method, operation)| {
                *method != "get"
                    && (action.is_some() || *method != "put")
                    && operation["x-audience"] == paths[list]["get"]["x-audience"]
            });
            verbs.extend(writes.map(|(method, operation)| Verb {
                name: action.unwrap_or(if method == "delete" { "delete" } else { "update" }).to_owned(),
                method: method.to_uppercase(),
                path: path.clone(),
                example: operation["requestBody"]["content"]["application/json"]["example"].clone(),
            }));
        }
        let schema =
            text(&paths[list]["get"]["responses"]["200"]["content"]["application/json"]["schema"]["items"]["$ref"]);
        let properties = &document.pointer(&schema[1..]).unwrap()["properties"];
        let offered = properties.get("_allowed").unwrap_or(&properties["allowed"])["items"]["enum"]
            .as_array()
            .cloned()
            .unwrap_or_default();
        // A handler in Rust is outside the catalog, and its operation has a name of its own.
        verbs.retain(|verb| text(&paths[&verb.path][verb.method.to_lowercase()]["operationId"]).contains("ById"));
        assert!(verbs.iter().all(|verb| offered.contains(&json!(verb.name))), "{list} offers only {offered:?}");
        lists.extend((!verbs.is_empty()).then(|| (list.to_owned(), verbs)));
    }
    lists
}

/// Arguments that suit the record, so that only the caller and the state decide.
async fn body(
    world: &World,
    client: &Client,
    verb: &Verb,
    list: &str,
    record: &Value,
    others: &[Value],
) -> Option<Value> {
    let kind = if list.ends_with("loans") { "loan" } else { "lead" };
    Some(match (&*verb.name, &list[7..]) {
        ("update", "/freight/orders") => json!({"price": "1.00"}),
        ("update", "/carrier-portal/loads") => json!({"driverId": null}),
        ("update", _) => verb.example.as_object()?.keys().map(|name| (name.clone(), record[name].clone())).collect(),
        ("offer", _) => {
            let other = if record["carrierId"] == world.party_id("carrier_x") { "carrier_y" } else { "carrier_x" };
            client.get(&format!("/freight/carriers/{}", world.party_id(other))).await.status.eq(&200).then_some(())?;
            json!({"carrierId": world.party_id(other), "rate": "1.00"})
        }
        ("transition", _) => {
            let next = format!(
                "select coalesce(next_statuses[1], status) from lending.transitions where id = '{kind}.{}'",
                text(&record["status"])
            );
            json!({"status": world.root.value(&next).await})
        }
        ("merge", _) => {
            let by_hand = world.root.column(&format!("select id from lending.{kind}s where numbered_by is not null and status not in ('funded', 'converted')")).await;
            json!({"duplicateId": others.iter().find(|other| other["id"] != record["id"] && by_hand.contains(&text(&other["id"])))?["id"]})
        }
        ("share", _) => json!({"memberId": world.member_id("editor")}),
        ("unshare", _) => {
            let shared = format!(
                "select member_id from lending.{kind}_grants where {kind}_id = '{}' and reason = 'shared'",
                text(&record["id"])
            );
            json!({"memberId": world.root.column(&shared).await.pop()?})
        }
        ("convert", _) if record["status"] == "converted" => return None,
        ("approve" | "rollback", "/portal/pages") => json!({"version": record["version"]}),
        ("roles", _) => {
            json!({"roleIds": if record["roleNames"] == json!(["owner"]) { record["roleIds"].clone() } else { json!([]) }})
        }
        ("limits", _) => json!({"name": "members", "value": "500"}),
        _ => verb.example.clone(),
    })
}

/// Adds the states that the demo lacks.
async fn arrange(world: &World) {
    let admin = world.http("admin");
    let project = admin.create(PROJECTS, json!({"name": "Used"})).await;
    admin.create(PROJECTS, json!({"name": "Empty"})).await;
    admin.post("/tracker/seats", json!({"email": "ann"})).await.is(201);
    let tasks =
        json!([{"title": "open", "projectId": project}, {"title": "locked", "isLocked": true}, {"title": "done"}]);
    admin.post(&format!("{TASKS}:import"), tasks).await.is(200);
    admin.act(&format!("{TASKS}/{}/finish", admin.list(&format!("{TASKS}?title=done")).await[0]["id"])).await.is(200);
    let customer = world.party_id("customer_a");
    for order in [json!({}), json!({"destination": "Reno"}), json!({"customerId": customer})] {
        let id = admin.create("/freight/orders", json!({"origin": "Draft"})).await;
        admin.patch(&format!("/freight/orders/{id}"), order.clone()).await.is(200);
        if order.get("destination").is_some() {
            admin.patch(&format!("/freight/orders/{id}"), json!({"customerId": customer})).await.is(200);
        }
    }
    let order = async || {
        admin
            .create(
                "/freight/orders",
                json!({"origin": "A", "destination": "B", "customerId": customer, "price": "9.00"}),
            )
            .await
    };
    admin.act(&format!("/freight/orders/{}/cancel", order().await)).await.is(200);
    let offer = json!({"carrierId": world.party_id("carrier_x"), "rate": "5.00"});
    for steps in [
        &[][..],
        &["cancel"],
        &["offer"],
        &["offer", "accept"],
        &["offer", "accept", "hand-back"],
        &["offer", "accept", "pickup", "deliver"],
    ] {
        let load = admin.create("/freight/loads", json!({"orderId": order().await})).await;
        for step in steps {
            let (client, area) = if *step == "accept" {
                (world.http("carrier_x"), "carrier-portal")
            } else {
                (admin.clone(), "freight")
            };
            client
                .post(&format!("/{area}/loads/{load}/{step}"), if *step == "offer" { offer.clone() } else { json!({}) })
                .await
                .is(200);
        }
        if steps.last() == Some(&"accept") {
            world
                .http("carrier_x")
                .upload("/carrier-portal/documents", &format!("loadId={load}"), b"%PDF")
                .await
                .is(201);
        }
        if steps.contains(&"deliver") {
            admin.create("/freight/payments", json!({"loadId": load})).await;
        }
    }
    for steps in [&[][..], &["issue"], &["issue", "void"]] {
        let invoice = admin.create("/freight/invoices", json!({"orderId": order().await})).await;
        for step in steps {
            admin.act(&format!("/freight/invoices/{invoice}/{step}")).await.is(200);
        }
    }
    for is_expired in [false, true] {
        let quote =
            admin.create("/freight/quotes", json!({"origin": "A", "destination": "B", "customerId": customer})).await;
        admin.post(&format!("/freight/quotes/{quote}/price"), json!({"price": "1.00"})).await.is(200);
        world
            .root
            .run(&format!("update freight.quotes set expires_at = now() where id = '{quote}' and {is_expired}"))
            .await;
    }
    for (kind, status) in [
        ("loan", "draft"),
        ("loan", "funded"),
        ("loan", "denied"),
        ("lead", "new"),
        ("lead", "lost"),
        ("lead", "qualified"),
    ] {
        let id = admin.create(&format!("/lending/{kind}s"), json!({"borrowerName": "Ann"})).await;
        world.root.run(&format!("update lending.{kind}s set status = '{status}' where id = '{id}'")).await;
        admin
            .post(&format!("/lending/{kind}s/{id}/share"), json!({"memberId": world.member_id("dispatcher")}))
            .await
            .is(200);
        let credit = admin.create("/lending/credit-orders", json!({format!("{kind}Id"): id})).await;
        if matches!(status, "funded" | "qualified") {
            admin.act(&format!("/lending/credit-orders/{credit}/complete")).await.is(200);
        }
    }
    for age in ["1 day", "31 days"] {
        let id = admin.create("/lending/loans", json!({"borrowerName": "Gone"})).await;
        admin.delete(&format!("/lending/loans/{id}")).await.is(204);
        let sooner = format!("restorable_until = restorable_until - interval '{age}' where id = '{id}'");
        world.root.run(&format!("update lending.deleted_loans set {sooner}")).await;
    }
    admin.create("/portal/data-sources", json!({"name": "Unused", "resource": "/freight/orders"})).await;
    let team = admin.create("/teams", json!({"name": "Shown", "managersSee": true})).await;
    admin.put(&format!("/teams/{team}/members"), json!({"memberIds": [world.member_id("officer_a")]})).await.is(200);
    admin.create("/roles", json!({"name": "wide", "displayName": "Wide", "permissions": ["audit.view"]})).await;
    admin.create("/invites", json!({"email": "owner@mail.example", "roleIds": [world.role_id("owner").await]})).await;
    let revoked = admin.create("/invites", json!({"email": "gone@mail.example"})).await;
    admin.act(&format!("/invites/{revoked}/revoke")).await.is(200);
    admin.act(&format!("/members/{}/suspend", world.member_id("officer_b"))).await.is(200);
    for list in ["/freight/customers", "/freight/carriers", "/lending/reports"] {
        admin.create(list, json!({"name": "unused"})).await;
    }
    world.http("customer_a").upload("/customer-portal/documents", "", b"%PDF").await.is(201);
    admin.put("/portal/approval-steps", json!({"roleIds": [world.role_id("owner").await]})).await.is(204);
    world.http("editor").create("/portal/pages", json!({"title": "New", "slug": "new"})).await;
    let page = world.http("editor").create("/portal/pages", json!({"title": "Approved", "slug": "approved"})).await;
    admin.post(&format!("/portal/pages/{page}/approve"), json!({"version": 1})).await.is(200);
    world.reporting_login("dispatcher").await;
    for (name, is_paused) in [("admin", false), ("admin", true), ("customer_a", false)] {
        // Such a name never resolves, and this list does not change.
        let webhook = json!({"url": "https://hooks.invalid/", "resources": ["/permissions"]});
        let id = world.http(name).create("/webhooks", webhook).await;
        if is_paused {
            admin.act(&format!("/webhooks/{id}/pause")).await.is(200);
        }
    }
    let deliveries = "insert into core.webhook_deliveries (org_id, webhook_id, status)
        select org_id, id, unnest('{pending,delivered}'::text[]) from core.webhooks where status = 'paused'";
    world.root.run(deliveries).await;
    Factor::enrol(&world.http("customer_b"), &world.account("customer_b").password).await;
    let root = world.http("super_admin");
    root.post(&format!("/platform/orgs/{}/suspend", world.org_id("rival_admin")), json!({})).await.is(200);
    root.post(&format!("/platform/users/{}/suspend", world.account("loner").user_id), json!({})).await.is(200);
    let manager = [
        "members.manage",
        "members.invite",
        "roles.manage",
        "keys.manage",
        "tasks.view",
        "tasks.update",
        "portal.view",
    ];
    world.give_only("technician", &manager).await;
}

#[tokio::test]
async fn allowed_says_what_would_really_happen() {
    let world = World::with_tracker().await;
    arrange(&world).await;
    let lists = verbs(&world.guest().get("/openapi.json").await.is(200));
    let callers = [
        "admin",
        "dispatcher",
        "technician",
        "editor",
        "officer_a",
        "underwriter",
        "customer_a",
        "carrier_x",
        "super_admin",
        "",
    ];
    let undo = json!({"method": "GET", "path": "/sessions?undo"});
    let (mut wrong, mut seen) = (Vec::new(), BTreeSet::new());
    for ((list, verbs), name) in lists.iter().flat_map(|list| callers.map(|name| (list, name))) {
        let client = if name.is_empty() { world.sync() } else { world.http(name) };
        let records = client.get(&format!("{list}?_allowed=true&limit=1000")).await;
        assert!(matches!(records.status, 200 | 403), "{list} gave {name} {}", records.text());
        let records = if records.status == 200 { records.is(200).as_array().unwrap().clone() } else { Vec::new() };
        let mut kinds = BTreeSet::new();
        for record in &records {
            let allowed = record.get("_allowed").unwrap_or(&record["allowed"]).as_array().unwrap();
            // Where a state decides, two records of each kind are enough.
            let kind = format!("{} {allowed:?}", record["status"]);
            if list.contains("/freight") && !kinds.insert(kind.clone()) && !kinds.insert(kind + " again") {
                continue;
            }
            for verb in verbs {
                let Some(body) = body(&world, &client, verb, list, record, &records).await else { continue };
                let path = verb
                    .path
                    .replace("{id}", record.get("id").unwrap_or(&record["email"]).to_string().trim_matches('"'));
                let reply = match KEPT.contains(&&*verb.name) {
                    true => client.act(&path).await,
                    false => {
                        client.batch([json!({"method": verb.method, "path": path, "body": body}), undo.clone()]).await
                    }
                };
                let works = reply.status < 300 || reply.is(reply.status)["index"] == 1;
                let is_offered = allowed.contains(&json!(verb.name));
                // A record that the caller cannot see may depend on this one, and the hint must not tell of it.
                let is_held_unseen = verb.name == "delete"
                    && reply.text().contains("in_use")
                    && (name != "admin" || list.ends_with("/reports"));
                // The demo's logins are shared by every test, so no copy of its database may change them.
                let is_shared = reply.text().contains("was copied from");
                if works != is_offered && !is_held_unseen && !is_shared {
                    wrong.push(format!(
                        "{name}: {} {path} ({}) offered: {is_offered}, {}",
                        verb.method,
                        record["status"],
                        reply.text()
                    ));
                }
                seen.insert((list, &verb.name, works));
            }
        }
    }
    assert!(wrong.is_empty(), "{}", wrong.join("\n"));
    let all = lists.iter().flat_map(|(list, verbs)| verbs.iter().map(move |verb| (list, &verb.name, true)));
    // A closed org, a deleted page and a deleted loan are not in the list that has their action.
    let is_unlisted = |list: &str, verb: &str| {
        verb == "restore" && ["/api/v1/orgs", "/api/v1/portal/pages", "/api/v1/lending/loans"].contains(&list)
    };
    let never: Vec<_> = all.filter(|verb| !seen.contains(verb) && !is_unlisted(verb.0, verb.1)).collect();
    assert!(never.is_empty() && seen.iter().filter(|(.., works)| !works).count() > 50, "never worked: {never:?}");
}
