use super::*;

async fn lead_with_credit_order(world: &World) -> (String, String) {
    let officer = world.http("officer_a");
    let lead = officer.create(LEADS, json!({"borrowerName": "Pat Vale"})).await;
    let order = officer.create("/lending/credit-orders", json!({"leadId": lead})).await;
    (lead, order)
}

#[tokio::test]
async fn a_lead_makes_one_loan_for_all_who_saw_it() {
    let world = World::new().await;
    sync(&world, "open-leads", "underwriter", "", "Lead Number\nL-2001").await.is(200);
    let (officer, lead) = (world.http("officer_a"), world.http("officer_a").column(LEADS, "id").await.remove(0));
    let convert = format!("{LEADS}/{lead}/convert");
    world.http("underwriter").act(&convert).await.refused_naming(403, "missing_permission", "loans.create");
    let (first, second) = tokio::join!(officer.act(&convert), officer.act(&convert));
    assert_eq!(first.is(201), second.is(201));
    assert_eq!(first.is(201)["borrowers"][0]["name"], "Elena Petrova");
    world.http("underwriter").get(first.header("location")).await.is(200);
    world.http("officer_b").get(first.header("location")).await.refused(404, "not_found");
    sync(&world, "open-leads", "officer_b", "&force=true", "Lead Number\nL-2001").await.is(200);
    world.http("officer_b").act(&convert).await.refused_naming(409, "wrong_state", "converted");
    assert_eq!(world.root.run("select from lending.loans where borrower_name = 'Elena Petrova'").await, 1);
    assert_eq!(officer.column(&format!("/lending/history?leadId={lead}"), "toStatus").await[0], "converted");
}

#[tokio::test]
async fn a_lead_with_a_completed_credit_order_is_deleted_by_nobody() {
    let world = World::new().await;
    let officer = world.http("officer_a");
    let (lead, order) = lead_with_credit_order(&world).await;
    officer.post(&format!("/lending/credit-orders/{order}/complete"), json!({"score": 741})).await.is(200);
    officer.act(&format!("/lending/credit-orders/{order}/cancel")).await.refused_naming(
        409,
        "wrong_state",
        "completed",
    );
    world.root.run("update core.users set is_super_admin = true where email like 'officer_a@%'").await;
    officer.delete(&format!("{LEADS}/{lead}")).await.refused(409, "has_credit_order");
    for sql in [&world.sql("officer_a", "staff_write").await, &world.root] {
        sql.refuses(&format!("delete from lending.leads where id = '{lead}'"), "has_credit_order").await;
    }

    // A merge carries the order, and with it the rule.
    let (survivor, pending) = lead_with_credit_order(&world).await;
    officer.act(&format!("/lending/credit-orders/{pending}/cancel")).await.is(200);
    officer.post(&format!("{LEADS}/{survivor}/merge"), json!({"duplicateId": lead})).await.is(200);
    officer.delete(&format!("{LEADS}/{survivor}")).await.refused(409, "has_credit_order");
}

#[tokio::test]
async fn of_a_completion_and_a_delete_that_race_one_wins() {
    let world = World::new().await;
    let (officer, sql) = (world.http("officer_a"), world.sql("officer_a", "staff_write").await);
    let commit = async || {
        world.until_a_lock_is_awaited().await;
        sql.run("commit").await
    };
    let (lead, order) = lead_with_credit_order(&world).await;
    sql.run(&format!("begin; select lending.complete_credit_order('{order}')")).await;
    let path = format!("{LEADS}/{lead}");
    tokio::join!(officer.delete(&path), commit()).0.refused(409, "has_credit_order");

    let (lead, order) = lead_with_credit_order(&world).await;
    assert_eq!(sql.run(&format!("begin; delete from lending.leads where id = '{lead}'")).await, 1);
    let path = format!("/lending/credit-orders/{order}/complete");
    tokio::join!(officer.act(&path), commit()).0.refused(404, "not_found");
}

#[tokio::test]
async fn deleting_a_lead_needs_loans_create() {
    let world = World::new().await;
    let (officer, path) = (world.http("officer_a"), format!("{LEADS}/{}", lead_with_credit_order(&world).await.0));
    officer.patch(&path, json!({"phone": "555 0100"})).await.is(200);
    assert_eq!(officer.post(&format!("{path}/transition"), json!({"status": "lost"})).await.is(200)["status"], "lost");
    officer.act(&format!("{path}/convert")).await.refused_naming(409, "wrong_state", "lost");
    assert_eq!(
        officer.act(&format!("{path}/sync")).await.is(201)["status"],
        officer.get(&format!("{path}/sync")).await.is(200)["status"]
    );
    world.give_only("officer_a", &["loans.view", "loans.update", "loans.delete"]).await;
    officer.delete(&path).await.refused_naming(403, "missing_permission", "loans.create");
    world.give_only("officer_a", &["loans.view", "loans.create"]).await;
    officer.delete(&path).await.is(204);
}
