//! `POST /batch`.

use super::{ORDERS, PROJECTS, SEATS, TASKS};
use crate::support::*;

fn post(path: &str, body: Value) -> Value {
    json!({"method": "POST", "path": path, "body": body})
}

fn named(name: &str, mut request: Value) -> Value {
    request["name"] = json!(name);
    request
}

#[track_caller]
fn stops(reply: &Reply, index: usize, status: u16, code: &str) -> Value {
    let problem = reply.refused(status, code);
    assert_eq!(problem["index"], index, "{problem}");
    problem
}

#[tokio::test]
async fn later_requests_name_earlier_results_and_one_failure_undoes_all() {
    let world = World::with_tracker().await;
    let admin = world.http("admin");
    let requests = vec![
        named("project", post(PROJECTS, json!({"name": "Roof"}))),
        named(
            "task",
            post(
                "/api/v1/tracker/tasks",
                json!({
                    "title": {"$ref": "project.name"}, "projectId": {"$ref": "project.id"}, "tags": ["a", {"$ref": "project.name"}],
                    "details": {"schema": {"$ref": "project.id"}}, "points": 9007199254740993_i64,
                }),
            ),
        ),
        post(TASKS, json!({"title": "Sub", "parentId": {"$ref": "task.id"}, "points": {"$ref": "task.points"}})),
        json!({"method": "POST", "path": "/tracker/tasks/{task.id}/finish"}),
        named("team", post("/teams", json!({"name": "Roofers"}))),
        json!({"method": "GET", "path": "/members?limit=1&count=true"}),
        json!({"method": "GET", "path": "/tracker/projects/{project.id}?_fields=name,tasks.status"}),
        json!({"method": "DELETE", "path": "/teams/{team.id}"}),
    ];
    let audited = async || world.root.value("select count(*) from core.audit_log where entity_type = 'task'").await;
    let failing = [requests.clone(), vec![post(TASKS, json!({"title": "nothing"}))]].concat();
    assert_eq!(stops(&admin.batch(failing).await, 8, 400, "invalid_value")["field"], "title");
    assert_eq!((admin.list(PROJECTS).await.len(), &*audited().await), (0, "0"));

    let answers = admin.batch(requests).await.is(200)["responses"].clone();
    let statuses: Vec<_> =
        answers.as_array().unwrap().iter().map(|answer| answer["status"].as_u64().unwrap()).collect();
    assert_eq!(statuses, [201, 201, 201, 200, 201, 200, 200, 204]);
    let task = &answers[1]["body"];
    assert_eq!((&task["title"], &task["tags"]), (&json!("Roof"), &json!(["a", "Roof"])));
    assert_eq!(task["details"], json!({"schema": {"$ref": "project.id"}}));
    assert_eq!(answers[2]["body"]["points"], 9007199254740993_i64);
    assert_eq!(answers[6]["body"], json!({"name": "Roof", "tasks": [{"status": "done"}]}));
    assert_eq!(answers[1]["headers"]["location"], format!("/api/v1{TASKS}/{}", task["id"]));
    assert_eq!((&answers[7]["body"], &*audited().await), (&Value::Null, "3"));
}

#[tokio::test]
async fn a_failure_is_the_first_in_order_and_says_what_it_would_alone() {
    let world = World::with_tracker().await;
    let (admin, customer) = (world.http("admin"), world.http("customer_a"));
    let mut creates: Vec<_> =
        (0..1000).map(|number| post(TASKS, json!({"title": "t", "code": number.to_string()}))).collect();
    creates[700]["body"]["code"] = json!("3");
    creates[750]["body"]["code"] = json!(false);
    stops(&admin.batch(creates.clone()).await, 700, 409, "already_exists");
    creates[700]["body"]["code"] = json!("700");
    stops(&admin.batch(creates.clone()).await, 750, 400, "invalid_value");
    creates[750]["body"]["code"] = json!("750");
    admin.batch([&creates[..], &creates[..1]].concat()).await.refused_naming(400, "invalid_value", "1000");
    let answers = admin.batch(creates).await.is(200)["responses"].take();
    assert!(
        answers
            .as_array()
            .unwrap()
            .iter()
            .enumerate()
            .all(|(place, answer)| answer["body"]["code"] == *place.to_string())
    );

    let (first, order) =
        (post(ORDERS, json!({"origin": "Batch"})), world.http("customer_b").column(ORDERS, "id").await.remove(0));
    let unseen = async |method: &str, id: &str| {
        let reply = customer.batch([first.clone(), json!({"method": method, "path": format!("{ORDERS}/{id}")})]).await;
        stops(&reply, 1, 403, "access_denied")
    };
    for method in ["GET", "PATCH", "DELETE"] {
        assert_eq!(unseen(method, &order).await, unseen(method, MISSING).await);
    }
    let logged =
        format!("select count(*) from core.audit_log where action = 'access_denied' and entity_id = '{order}'");
    assert_eq!(world.root.value(&logged).await, "3");
    stops(
        &customer.batch([first.clone(), post("/freight/orders", json!({"origin": "x"}))]).await,
        1,
        403,
        "wrong_audience",
    );
    world.give_only("customer_a", &["orders.view"]).await;
    stops(&customer.batch([first.clone(), first]).await, 0, 403, "missing_permission");
    assert_eq!(world.root.value("select count(*) from freight.orders where origin = 'Batch'").await, "0");
}

#[tokio::test]
async fn what_cannot_share_a_transaction_or_makes_no_sense_is_refused_by_name() {
    let world = World::with_tracker().await;
    let admin = world.http("admin");
    let first = named("task", post(TASKS, json!({"title": "t"})));
    for path in [
        "/api-keys",
        "/reporting-logins",
        "/auth/sign-in",
        "/batch",
        "/freight/documents",
        "/lending/loans/import",
        "/tracker/tasks:import",
        "/tracker/peek",
    ] {
        let problem = stops(&admin.batch([first.clone(), post(path, json!({}))]).await, 1, 400, "not_batchable");
        assert!(text(&problem["detail"]).contains(path), "{problem}");
    }
    for (request, status, code) in [
        (json!({"method": "GET", "path": "/nowhere"}), 404, "no_such_route"),
        (json!({"method": "TRACE", "path": TASKS}), 400, "invalid_value"),
        (json!({"path": TASKS}), 400, "invalid_value"),
        (json!({"method": "GET", "path": "https://example.com/"}), 400, "invalid_value"),
        (json!({"method": "GET", "path": TASKS, "headers": {"Authorization": "x"}}), 400, "invalid_value"),
        (first.clone(), 400, "invalid_value"),
        (json!({"method": "GET", "path": "/tracker/tasks/{later.id}"}), 400, "invalid_reference"),
        (json!({"method": "GET", "path": "/tracker/tasks/{task.code}"}), 400, "invalid_reference"),
        (post(TASKS, json!({"title": {"$ref": "task.nope"}})), 400, "invalid_reference"),
    ] {
        stops(&admin.batch([first.clone(), request]).await, 1, status, code);
    }
    // A value stays one segment, whatever it holds.
    let sly = named("task", post(TASKS, json!({"title": "1/finish?x"})));
    stops(
        &admin.batch([sly, json!({"method": "GET", "path": "/tracker/tasks/{task.title}"})]).await,
        1,
        404,
        "not_found",
    );
    assert_eq!(admin.list(TASKS).await.len(), 0);
    assert_eq!(admin.batch(json!([])).await.is(200), json!({"responses": []}));
}

#[tokio::test]
async fn each_request_has_its_own_if_match_and_the_whole_has_one_idempotency_key() {
    let world = World::with_tracker().await;
    let admin = world.http("admin");
    let made = admin.post(TASKS, json!({"title": "old"})).await;
    let path = format!("{TASKS}/{}", made.is(201)["id"]);
    let change = |title: &str| json!({"method": "PATCH", "path": path, "body": {"title": title}, "headers": {"if-match": made.header("etag")}});
    stops(&admin.batch([change("one"), change("two")]).await, 1, 412, "stale_version");

    let requests = [
        post(TASKS, json!({"title": "new"})),
        change("one"),
        json!({"method": "GET", "path": "/tracker/tasks:aggregate"}),
    ];
    let keyed = admin.header("idempotency-key", "once");
    let first = keyed.batch(requests.clone()).await.is(200);
    let again = keyed.batch(requests.clone()).await;
    assert_eq!((again.is(200), again.header("idempotent-replayed")), (first, "true"));
    keyed.batch(requests[..1].to_vec()).await.refused(409, "idempotency_key_reused");
    // A repeat shows nothing that has left the caller's sight.
    admin.patch(&path, json!({"isHidden": true})).await.is(204);
    let answers = keyed.batch(requests).await.is(200)["responses"].take();
    assert_eq!((&answers[1], &answers[2]["body"]), (&json!({"status": 204, "body": null}), &json!([{"count": 1}])));
}

#[tokio::test]
async fn answers_that_are_too_large_undo_the_batch() {
    let world = World::with_tracker().await;
    let admin = world.http("admin");
    let id = admin.post(TASKS, json!({"title": "x".repeat(900_000)})).await.is(201)["id"].clone();
    let reads = vec![json!({"method": "GET", "path": format!("{TASKS}/{id}")}); 20];
    admin.batch([vec![post(PROJECTS, json!({"name": "Roof"}))], reads].concat()).await.refused(413, "answer_too_large");
    assert_eq!(admin.list(PROJECTS).await.len(), 0);
}

#[tokio::test]
async fn many_rows_get_past_no_policy_that_counts_them() {
    let world = World::with_tracker().await;
    let admin = world.http("admin");
    let seats: Vec<_> = (0..5).map(|number| json!({"email": number.to_string()})).collect();
    stops(
        &admin.batch(seats.iter().map(|seat| post(SEATS, seat.clone())).collect::<Value>()).await,
        4,
        403,
        "forbidden",
    );
    let problem = admin.post(&format!("{SEATS}:import"), json!(seats)).await.refused(400, "invalid_rows");
    assert_eq!((&problem["errors"][0]["row"], &problem["errors"][0]["code"]), (&json!(5), &json!("forbidden")));
    admin.post(&format!("{SEATS}:import"), json!(seats[..4])).await.is(200);
    let shared = "select string_agg(fence.takes_many(name::regclass)::text, ' ')
        from unnest('{tracker.seats,tracker.tasks,freight.orders,lending.loans}'::text[]) as name";
    assert_eq!(world.root.value(shared).await, "false true true true");
}

#[tokio::test]
async fn a_conditional_batch_does_not_outlive_its_callers_permission() {
    let world = World::with_tracker().await;
    world.give_only("technician", &["tasks.view", "tasks.create", "tasks.update"]).await;
    let (client, blocker) = (world.http("technician"), Sql::connect(&world.database.urls.superuser_url).await);
    let path = format!("{TASKS}/{}", client.post(TASKS, json!({"title": "old"})).await.is(201)["id"]);
    blocker.run("begin; select from tracker.tasks for update").await;
    let requests = [
        json!({"method": "PATCH", "path": path, "body": {"title": "new"}, "ifMatch": "*"}),
        post(TASKS, json!({"title": "late"})),
    ];
    let revoke = async {
        world.until_a_lock_is_awaited().await;
        world.give_only("technician", &["tasks.view", "tasks.update"]).await;
        blocker.run("rollback").await;
    };
    tokio::join!(client.batch(requests), revoke).0.refused_naming(403, "missing_permission", "tasks.create");
    assert_eq!(client.column(TASKS, "title").await, ["old"]);
}

#[tokio::test]
async fn references_and_what_a_key_stores_are_bounded() {
    let world = World::with_tracker().await;
    let admin = world.http("admin");
    let rows = vec![json!({"title": "x".repeat(900)}); 900];
    admin.post(&format!("{TASKS}:import"), json!(rows)).await.is(200);
    let page = named("page", json!({"method": "GET", "path": "/tracker/tasks?limit=900"}));
    let each = (0..900).map(|place| json!({"method": "GET", "path": format!("{TASKS}/{{page.{place}.id}}?fields=id")}));
    let answers =
        admin.batch([page.clone()].into_iter().chain(each).collect::<Value>()).await.is(200)["responses"].take();
    assert_eq!(answers[900]["body"]["id"], answers[0]["body"][899]["id"]);

    let large = named("large", post(TASKS, json!({"title": "x".repeat(900_000)})));
    let many = json!({"method": "GET", "path": format!("{TASKS}?id[in]={}", ["{large.id}"; 100].join(","))});
    admin.batch([large, many]).await.refused_naming(400, "invalid_reference", "64 MiB");
    let long =
        vec![json!({"method": "GET", "path": format!("{TASKS}?limit=1&title={}", "{page.0.title}".repeat(30))}); 50];
    let keyed = admin.header("idempotency-key", "long");
    keyed
        .batch([vec![page, post(PROJECTS, json!({"name": "Roof"}))], long].concat())
        .await
        .refused(413, "answer_too_large");
    assert_eq!(admin.list(PROJECTS).await.len(), 0);
}

#[tokio::test]
async fn a_delete_that_a_policy_refuses_says_so_after_another_write() {
    let world = World::with_tracker().await;
    world
        .root
        .run(
            "create function tracker.pass() returns trigger language plpgsql as 'begin return old; end';
         create trigger pass before delete on tracker.tasks for each row execute function tracker.pass()",
        )
        .await;
    let admin = Client::new(&world.another_server(&[]).await)
        .header("authorization", &format!("Bearer {}", world.account("admin").token));
    let requests = |is_locked: bool| {
        let task = named("task", post(TASKS, json!({"title": "t", "isLocked": is_locked})));
        [task, json!({"method": "DELETE", "path": "/tracker/tasks/{task.id}"})]
    };
    stops(&admin.batch(requests(true)).await, 1, 403, "forbidden");
    assert_eq!(admin.batch(requests(false)).await.is(200)["responses"][1]["status"], 204);
}
