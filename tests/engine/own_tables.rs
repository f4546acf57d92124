use crate::support::*;

#[tokio::test]
async fn each_column_type_comes_back_as_it_was_sent() {
    let world = World::with_workshop().await;
    let admin = world.http("admin");
    let sent = json!({
        "name": "Hinge", "code": "HG", "finish": "gloss", "quantity": 3, "cost": "10.50", "ratio": 0.25, "inStock": false,
        "madeOn": "2030-01-31", "opensAt": "14:30:00", "checkedAt": "2030-01-31T14:30:00+00:00",
        "tags": ["a,b", "\"c\""], "details": {"size": [1, {"unit": "mm"}]},
    });
    let part = admin.post("/parts", sent.clone()).await.is(201);
    for (field, value) in sent.as_object().unwrap() {
        assert_eq!(&part[field], value);
    }
    assert_eq!((&part["number"], &part["total"]), (&json!(1), &json!("31.50")));
    assert_eq!(
        admin.list("/parts?finish[in]=gloss&cost[gt]=10.499&tags[contains]=\"a,b\",\"\"\"c\"\"\"&sort=finish").await,
        [part]
    );

    for (field, value) in
        [("finish", json!("rusty")), ("cost", json!("1.005")), ("code", json!("TOOLONGCODE")), ("tags", json!([1]))]
    {
        assert_eq!(
            admin.post("/parts", json!({"name": "x", field: value})).await.refused(400, "invalid_value")["field"],
            field
        );
    }
    admin.post("/parts", json!({"name": "x", "code": "lower"})).await.refused(400, "invalid_value");
    admin.post("/parts", json!({"name": "x", "total": "1"})).await.refused(400, "unwritable_field");
    assert_eq!(
        admin.post("/parts", json!({"name": "x", "code": "HG"})).await.refused(409, "already_exists")["field"],
        "code"
    );

    let rival = world.http("rival_admin");
    rival.get("/parts/1").await.refused(404, "not_found");
    rival.post("/parts", json!({"name": "x", "code": "HG"})).await.is(201);
}

#[tokio::test]
async fn an_action_takes_arguments_and_answers_with_the_record() {
    let world = World::with_workshop().await;
    let admin = world.http("admin");
    admin.post("/parts", json!({"name": "Hinge"})).await.is(201);
    let restock = "/parts/1/restock";
    assert_eq!(admin.post(restock, json!({"amount": 2, "times": 3})).await.is(200)["quantity"], 6);
    let once = admin.header("idempotency-key", "k");
    for _ in 0..2 {
        assert_eq!(once.post(restock, json!({"amount": 1})).await.is(200)["quantity"], 7);
    }
    admin.act(restock).await.refused_naming(400, "required", "amount");
    admin.header("if-match", "\"old\"").post(restock, json!({"amount": 1})).await.refused(412, "stale_version");
    world.http("rival_admin").post(restock, json!({"amount": 1})).await.refused(404, "not_found");
    world.http("dispatcher").post(restock, json!({"amount": 1})).await.refused_naming(
        403,
        "missing_permission",
        "parts.edit",
    );
}

#[tokio::test]
async fn a_write_that_hides_the_row_from_its_writer_succeeds() {
    let world = World::with_workshop().await;
    let admin = world.http("admin");
    admin.post("/parts", json!({"name": "Hinge"})).await.is(201);
    let archive = json!({"isArchived": true});
    world.http("rival_admin").patch("/parts/1", archive.clone()).await.refused(404, "not_found");
    admin.patch("/parts/1", archive).await.is(204);
    assert_eq!(world.root.value("select is_archived from workshop.parts").await, "t");
    admin.patch("/parts/1", json!({"isArchived": false})).await.refused(404, "not_found");
}

#[tokio::test]
async fn a_record_seen_through_a_grant_is_returned_to_its_creator() {
    let world = World::with_workshop().await;
    let id = world.http("editor").create("/notes", json!({"title": "Mine"})).await;
    assert_eq!(world.http("editor").column("/notes", "id").await, [id.as_str()]);
    world.http("admin").get(&format!("/notes/{id}")).await.refused(404, "not_found");
}

#[tokio::test]
async fn a_careless_definer_function_cannot_cross_orgs() {
    let world = World::with_workshop().await;
    world.http("editor").create("/notes", json!({"title": "Ours"})).await;
    assert_eq!(world.sql("admin", "staff").await.value("select workshop.count_notes()").await, "1");
    assert_eq!(world.sql("rival_admin", "staff").await.value("select workshop.count_notes()").await, "0");
}

#[tokio::test]
async fn a_secret_column_stays_out_of_the_audit_log() {
    let world = World::with_workshop().await;
    world.http("admin").post("/parts", json!({"name": "Safe", "pin": "8812"})).await.is(201);
    let entry = world.root.value("select after from core.audit_contents where entity_type = 'part'").await;
    assert!(entry.contains("Safe") && !entry.contains("pin"));
}
