//! For random worlds and callers: an expanded read equals the separate reads, an aggregate equals the sum over its
//! list, and a batch equals its requests in order.

use std::collections::BTreeMap;

use fastrand::Rng;

use super::{PROJECTS, TASKS};
use crate::support::*;

const PERMISSIONS: [&str; 13] = [
    "orders.view",
    "loads.view",
    "customers.view",
    "carriers.view",
    "invoices.view",
    "loans.view",
    "projects.view",
    "projects.create",
    "projects.delete",
    "tasks.view",
    "tasks.create",
    "tasks.update",
    "tasks.delete",
];

/// The children's list, their field, their name for the parent, the parent's list, and its name for them.
const RELATIONS: [[&str; 5]; 9] = [
    ["/freight/orders", "customerId", "customer", "/freight/customers", "orders"],
    ["/freight/loads", "orderId", "order", "/freight/orders", "loads"],
    ["/freight/loads", "carrierId", "carrier", "/freight/carriers", "loads"],
    ["/freight/invoices", "orderId", "order", "/freight/orders", "invoices"],
    ["/customer-portal/invoices", "orderId", "order", "/customer-portal/orders", "invoices"],
    ["/carrier-portal/payments", "loadId", "load", "/carrier-portal/loads", "payments"],
    ["/lending/borrowers", "loanId", "loan", "/lending/loans", "borrowers"],
    [TASKS, "projectId", "project", PROJECTS, "tasks"],
    [TASKS, "parentId", "parent", TASKS, "tasksByParent"],
];

async fn give_random_permissions(world: &World, random: &mut Rng) {
    let held: Vec<_> = PERMISSIONS.into_iter().filter(|_| random.u8(..5) > 0).collect();
    world.give_only("technician", &held).await;
}

/// Adds projects, tasks, orders and loads, as two members and a rival.
async fn grow(world: &World, random: &mut Rng) {
    world.give_only("technician", &PERMISSIONS).await;
    for name in ["admin", "technician", "rival_admin"] {
        let client = world.http(name);
        client.create(PROJECTS, json!({"name": random.u8(..4).to_string(), "isPrivate": random.bool()})).await;
        let (projects, tasks) = (client.list(PROJECTS).await, client.list(TASKS).await);
        let any = |all: &[Value], random: &mut Rng| all.get(random.usize(..=all.len())).map(|one| one["id"].clone());
        let rows = (0..random.u8(2..8)).map(|_| json!({
            "title": random.u8(..5).to_string(), "projectId": any(&projects, random), "parentId": any(&tasks, random),
            "cost": random.bool().then(|| format!("{}.{:02}", random.u32(..9999), random.u8(..100))), "isHidden": random.u8(..4) == 0,
        }));
        client.post(&format!("{TASKS}:import"), rows.collect()).await.is(200);
    }
    let admin = world.http("admin");
    let customer = world.party_id(["customer_a", "customer_b"][random.usize(..2)]);
    let order =
        json!({"origin": "A", "destination": "B", "customerId": customer, "price": format!("{}.25", random.u16(..))});
    let order = admin.create("/freight/orders", order).await;
    admin.create("/freight/invoices", json!({"orderId": order})).await;
    for _ in 0..random.u8(..4) {
        admin.create("/freight/loads", json!({"orderId": order})).await;
    }
}

/// None if the caller may not read it.
async fn try_list(client: &Client, path: &str) -> Option<Vec<Value>> {
    let reply = client.get(&format!("{path}&limit=1000")).await;
    (reply.status != 403).then(|| reply.is(200).as_array().unwrap().clone())
}

fn cents(amount: &Value) -> i64 {
    amount.as_str().map_or(0, |amount| amount.replace('.', "").parse().unwrap())
}

#[tokio::test]
async fn an_expanded_read_and_an_aggregate_equal_the_separate_reads() {
    let (world, mut random) = (World::with_tracker().await, seeded_random());
    let (mut shown, mut hidden, mut summed) = (0, 0, 0);
    for _ in 0..8 {
        grow(&world, &mut random).await;
        give_random_permissions(&world, &mut random).await;
        let others = ["admin", "dispatcher", "officer_a", "customer_a", "customer_b", "carrier_x", "rival_admin"];
        for client in ["technician", others[random.usize(..7)], others[random.usize(..7)]].map(|name| world.http(name))
        {
            for [child_path, field, up, parent_path, down] in RELATIONS {
                let children = try_list(&client, &format!("{child_path}?")).await.unwrap_or_default();
                let parents = try_list(&client, &format!("{parent_path}?")).await.unwrap_or_default();
                let with_parents = children.iter().cloned().map(|mut child| {
                    child[up] = parents.iter().find(|parent| parent["id"] == child[field]).cloned().into();
                    shown += usize::from(!child[up].is_null());
                    hidden += usize::from(child[up].is_null() && !child[field].is_null());
                    child
                });
                let expanded = try_list(&client, &format!("{child_path}?expand={up}")).await.unwrap_or_default();
                assert_eq!(expanded, with_parents.collect::<Vec<_>>(), "{child_path} with {up}");
                let with_children = parents.iter().cloned().map(|mut parent| {
                    parent[down] = children.iter().filter(|child| child[field] == parent["id"]).cloned().collect();
                    parent
                });
                let mut expected: Vec<_> = with_children.collect();
                assert_eq!(
                    try_list(&client, &format!("{parent_path}?expand={down}")).await.unwrap_or_default(),
                    expected,
                    "{parent_path} with {down}"
                );
                expected.retain(|parent| parent[down] != json!([]));
                let filtered = try_list(&client, &format!("{parent_path}?expand={down}&{down}.id[null]=false")).await;
                assert_eq!(filtered.unwrap_or_default(), expected, "{parent_path} that have {down}");
            }
            for (path, group, amount, filters) in [
                (
                    "/freight/orders",
                    "status",
                    "price",
                    ["", "loads.status=open", "or[0][status]=draft&or[1][invoices.amount][gt]=0"],
                ),
                ("/customer-portal/orders", "origin", "price", ["", "q=a", "status[notIn]=draft"]),
                ("/lending/loans", "status", "amount", ["", "borrowersRecords.name[null]=false", "amount[gt]=300000"]),
                (TASKS, "title", "cost", ["", "project.name[ne]=1", "tasksByParent.cost[gt]=10"]),
            ] {
                let filter = filters[random.usize(..3)];
                let mut expected = BTreeMap::<String, (i64, i64)>::new();
                for row in try_list(&client, &format!("{path}?{filter}")).await.unwrap_or_default() {
                    let (count, sum) = expected.entry(text(&row[group])).or_default();
                    (*count, *sum, summed) = (*count + 1, *sum + cents(&row[amount]), summed + 1);
                }
                let groups = try_list(&client, &format!("{path}:aggregate?groupBy={group}&sum={amount}&{filter}"))
                    .await
                    .unwrap_or_default();
                let groups = groups
                    .iter()
                    .map(|own| (text(&own[group]), (own["count"].as_i64().unwrap(), cents(&own["sum"][amount]))));
                assert_eq!(groups.collect::<BTreeMap<_, _>>(), expected, "{path}?{filter}");
            }
        }
    }
    assert!(shown > 100 && hidden > 10 && summed > 100, "{shown} {hidden} {summed}");
}

/// `made` are the places of the earlier requests that create a task.
fn random_request(random: &mut Rng, made: &[usize]) -> Value {
    let title = if random.u8(..25) == 0 { "nothing".to_owned() } else { random.u8(..).to_string() };
    let request = |method: &str, path: String, body: Value| json!({"method": method, "path": path, "body": body});
    let Some(earlier) = made.get(random.usize(..=made.len())).filter(|_| random.u8(..3) > 0) else {
        return request(
            "POST",
            TASKS.into(),
            json!({"title": title, "code": random.u8(..60).to_string(), "isLocked": random.u8(..5) == 0}),
        );
    };
    let own = format!("{TASKS}/{{r{earlier}.id}}");
    match random.u8(..8) {
        0 => request("POST", TASKS.into(), json!({"title": title, "parentId": {"$ref": format!("r{earlier}.id")}})),
        1 | 2 => request("PATCH", own, json!({"title": title})),
        3 => request("PATCH", own, json!({"isHidden": random.u8(..3) == 0})),
        4 => request("POST", own + "/finish", Value::Null),
        5 => request("DELETE", own, Value::Null),
        6 => request("GET", own + "?fields=title,tasksByParent.title&allowed=true", Value::Null),
        _ => request("GET", format!("{TASKS}:aggregate?groupBy=status"), Value::Null),
    }
}

/// Without what differs between two runs.
fn lasting(mut body: Value) -> Value {
    if let Some(fields) = body.as_object_mut() {
        fields.retain(|name, _| !["id", "parentId", "createdAt", "requestId", "index"].contains(&&**name));
    }
    body
}

#[tokio::test]
async fn a_batch_equals_its_requests_in_order() {
    let (world, mut random) = (World::with_tracker().await, seeded_random());
    let take_all = async || {
        let rows = world.root.column("select concat_ws(' ', title, code, status, is_hidden, parent_id is null) from tracker.tasks order by id").await;
        world.root.run("truncate tracker.tasks").await;
        rows
    };
    let (mut passed, mut codes) = (0, std::collections::BTreeSet::new());
    for _ in 0..120 {
        give_random_permissions(&world, &mut random).await;
        let client = world.http(["admin", "technician"][random.usize(..2)]);
        let (mut requests, mut made) = (Vec::new(), Vec::new());
        for place in 0..random.usize(1..10) {
            let mut request = random_request(&mut random, &made);
            made.extend((request["path"] == TASKS).then_some(place));
            request["name"] = json!(format!("r{place}"));
            requests.push(request);
        }

        let (mut answers, mut failure) = (Vec::<(u16, Value)>::new(), None);
        for (place, request) in requests.iter().enumerate() {
            let (mut path, mut body) = (text(&request["path"]), request["body"].to_string());
            for (earlier, (_, answer)) in answers.iter().enumerate().filter(|(_, (_, answer))| answer["id"].is_number())
            {
                path = path.replace(&format!("{{r{earlier}.id}}"), &answer["id"].to_string());
                body = body.replace(&json!({"$ref": format!("r{earlier}.id")}).to_string(), &answer["id"].to_string());
            }
            // A writer who may not read gets no id to go on with.
            if path.contains('{') || body.contains("$ref") {
                requests.truncate(place);
                break;
            }
            let reply =
                client.send(&text(&request["method"]), &path, if body == "null" { String::new() } else { body }).await;
            if reply.status >= 400 {
                failure = Some((place, reply.status, lasting(reply.is(reply.status))));
                break;
            }
            answers.push((reply.status, reply.is(reply.status)));
        }
        let rows = take_all().await;

        let reply = client.batch(requests.clone()).await;
        if let Some((place, status, problem)) = failure {
            assert_eq!(
                (reply.is(status)["index"].clone(), lasting(reply.is(status))),
                (json!(place), problem.clone()),
                "{}",
                json!(requests)
            );
            assert_eq!(take_all().await, [""; 0]);
            codes.insert(text(&problem["code"]));
        } else {
            let batched = reply.is(200)["responses"].as_array().unwrap().clone();
            let batched: Vec<_> = batched
                .into_iter()
                .map(|own| (own["status"].as_u64().unwrap() as u16, lasting(own["body"].clone())))
                .collect();
            let alone: Vec<_> = answers.into_iter().map(|(status, body)| (status, lasting(body))).collect();
            assert_eq!((batched, take_all().await), (alone, rows), "{}", json!(requests));
            passed += 1;
        }
    }
    assert!(passed > 30 && codes.len() > 4, "{passed} {codes:?}");
}
