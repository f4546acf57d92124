use super::*;

#[tokio::test]
async fn each_officer_sees_their_own_book_and_no_administrator_has_a_bypass() {
    let world = World::new().await;
    assert_eq!(book(&world, "officer_a").await, ["0000871", "0001001", "0001002", "0001003"]);
    assert_eq!(book(&world, "officer_b").await, ["0001003", "0001004", "0001005"]);
    let path = loan(&world, "officer_a", "0001001").await;
    world
        .root
        .run(&format!("update core.users set is_super_admin = true where id = '{}'", world.account("admin").user_id))
        .await;

    for name in ["admin", "officer_b", "super_admin"] {
        let (caller, sql) = (world.http(name).in_org("acme"), world.sql(name, "staff_write").await);
        sql.run("set fence.org = 'acme'").await;
        caller.get(&path).await.refused(404, "not_found");
        caller.patch(&path, json!({"amount": "1"})).await.refused(404, "not_found");
        let id = id_of(&path);
        assert_eq!(sql.run(&format!("update lending.loans set amount = 1 where id = '{id}'")).await, 0);
        sql.refuses(&format!("select lending.lock_rate('{id}', 1, 1)"), "not_found").await;
        for part in ["borrowers", "rate_locks", "sync_requests", "loan_grants"] {
            let query = format!("select from lending.{part} where loan_id = '{id}'");
            assert_eq!(
                (sql.run(&query).await, world.sql("officer_a", "staff").await.run(&query).await),
                (0, 1),
                "{part}"
            );
        }
    }
    let admin = world.sql("admin", "staff_write").await;
    assert_eq!(
        admin.run("update lending.loans set amount = 1").await + admin.run("delete from lending.loans").await,
        0
    );
    for list in ["loans", "leads", "borrowers", "locks", "credit-orders", "history", "sync-requests", "pipeline"] {
        assert_eq!(world.http("admin").get(&format!("/lending/{list}?count=true")).await.header("x-total-count"), "0");
        assert!(!world.http("officer_a").list(&format!("/lending/{list}")).await.is_empty());
    }
}

#[tokio::test]
async fn each_action_takes_any_of_its_permissions_and_no_other() {
    let world = World::new().await;
    let (path, officer) = (loan(&world, "officer_a", "0001001").await, world.http("officer_a"));
    let (id, sql) = (id_of(&path), world.sql("officer_a", "staff_write").await);
    let all = world.root.column("select key from core.permissions where module = 'lending'").await;
    for (method, action, body, raw, keys) in [
        ("PATCH", "", json!({"amount": "5"}), "update lending.loans set amount = 6".to_owned(), &["loans.update"][..]),
        (
            "POST",
            "/lock",
            json!({"rate": "5.5", "days": 30}),
            format!("select lending.lock_rate('{id}', 5, 9)"),
            &["pricing.lock", "loans.update"],
        ),
        (
            "POST",
            "/transition",
            json!({"status": "submitted"}),
            format!("select lending.move_loan('{id}', 'processing')"),
            &["loans.update", "loans.submit", "underwriting.decision"],
        ),
        ("GET", "/sync", json!({}), format!("select lending.sync_state('{id}')"), &["los.view"]),
        ("POST", "/sync", json!({}), format!("select lending.request_loan_sync('{id}')"), &["los.sync"]),
        ("DELETE", "", json!({}), "delete from lending.loans".to_owned(), &["loans.delete"]),
    ] {
        let request = async || officer.send(method, &format!("{path}{action}"), body.to_string()).await;
        let others: Vec<_> = all.iter().map(String::as_str).filter(|key| !keys.contains(key)).collect();
        world.give_only("officer_a", &others).await;
        request().await.refused_naming(403, "missing_permission", keys[0]);
        sql.refuses(&raw, if method == "PATCH" { "42501" } else { "missing_permission" }).await;
        for key in keys {
            world.give_only("officer_a", &["loans.view", key]).await;
            assert!(request().await.status < 300, "{method} {action} with {key}");
            assert!(sql.run(&raw).await > 0);
        }
    }
}

#[tokio::test]
async fn a_transition_follows_the_table_and_keeps_a_history() {
    let world = World::new().await;
    let officer = world.http("officer_a");
    let id = officer.create(LOANS, json!({"amount": "1000", "purpose": "purchase"})).await;
    let step = async |status: &str| {
        officer.post(&format!("{LOANS}/{id}/transition"), json!({"status": status, "note": "Why"})).await
    };
    step("funded").await.refused_naming(409, "wrong_state", "draft");
    step("finished").await.refused_naming(400, "invalid_value", "clear_to_close");
    assert_eq!(officer.get("/lending/transitions/loan.draft").await.is(200)["nextStatuses"][1], "submitted");
    for status in ["submitted", "denied"] {
        assert_eq!(step(status).await.is(200)["status"], status);
    }
    assert_eq!(
        officer.column(&format!("/lending/history?loanId={id}&sort=id"), "fromStatus").await,
        ["draft", "submitted"]
    );
    officer.post(&format!("{LOANS}/{id}/lock"), json!({"rate": "5", "days": 30})).await.refused_naming(
        409,
        "wrong_state",
        "denied",
    );
    world.sql("officer_a", "staff_write").await.denies("update lending.loans set status = 'funded'").await;
}

#[tokio::test]
async fn a_borrower_or_credit_order_cannot_name_a_hidden_record() {
    let world = World::new().await;
    let (officer, own) = (world.http("officer_b"), loan(&world, "officer_b", "0001004").await);
    let hidden = loan(&world, "officer_a", "0001001").await;
    for (list, field) in [("/lending/borrowers", "name"), ("/lending/credit-orders", "provider")] {
        let naming = async |id: &str| officer.post(list, json!({"loanId": id, field: "Added"})).await;
        assert_eq!(
            naming(id_of(&hidden)).await.refused(400, "unknown_reference"),
            naming(MISSING).await.refused(400, "unknown_reference")
        );
        naming(id_of(&own)).await.is(201);
        officer.post(list, json!({field: "Added"})).await.refused_naming(400, "required", "leadId");
    }
    let borrower = format!("/lending/borrowers/{}", text(&officer.get(&own).await.is(200)["borrowers"][0]["id"]));
    officer.patch(&borrower, json!({"taxIdLast4": "900554321"})).await.refused(400, "invalid_value");
    officer.patch(&borrower, json!({"taxIdLast4": "4321"})).await.is(200);
    officer.delete(&borrower).await.is(204);
}

#[tokio::test]
async fn audit_entries_follow_their_record() {
    let world = World::new().await;
    world.give_only("officer_a", &["loans.view", "loans.update", "loans.delete", "audit.view"]).await;
    let (officer, admin, path) =
        (world.http("officer_a"), world.http("admin"), loan(&world, "officer_a", "0001001").await);
    officer.patch(&path, json!({"amount": "7"})).await.is(200);
    let entries = format!("/audit?entityId={}", id_of(&path));
    assert_eq!(officer.list(&entries).await[0]["changedFields"], json!(["amount"]));
    assert!(
        admin.list("/audit?entityType[in]=loan,lead,borrower,rate_lock,credit_order,sync_request").await.is_empty()
    );

    officer.delete(&path).await.is(204);
    let left = admin.list(&entries).await;
    assert_eq!((left.len(), &left[0]["action"], &left[0]["before"]), (1, &json!("loan_delete"), &Value::Null));
    assert_eq!(
        world
            .sql("admin", "staff")
            .await
            .run("select from core.audit_contents c where c::text like '%Quintero%'")
            .await,
        0
    );
}

#[tokio::test]
async fn the_integration_answers_the_queue_with_its_sync_key() {
    let world = World::new().await;
    let (officer, state) = (world.http("officer_a"), format!("{}/sync", loan(&world, "officer_a", "0001002").await));
    let request = officer.act(&state).await.is(201);
    assert_eq!(officer.act(&state).await.is(201), request);
    assert_eq!(world.sync().column("/lending/sync-queue", "vendorNumber").await, ["0001001", "0001005", "0001002"]);

    let answer = format!("/lending/sync-queue/{}/answer", text(&request["id"]));
    let foreign = world.http("rival_admin").column("/lending/sync-requests", "id").await.remove(0);
    world.sync().act(&format!("/lending/sync-queue/{foreign}/answer")).await.refused(404, "not_found");
    world.sync().post(&answer, json!({"status": "failed", "message": "Locked in the LOS"})).await.is(204);
    world.sync().act(&answer).await.refused_naming(409, "wrong_state", "failed");
    assert_eq!(officer.get(&state).await.is(200)["message"], "Locked in the LOS");
    world.sql_with_token(&shared().manifest.sync_key, "sync").await.denies("select from lending.loans").await;
    world
        .sql("admin", "sync")
        .await
        .refuses(&format!("select lending.answer_sync_request('{foreign}')"), "wrong_audience")
        .await;
}
