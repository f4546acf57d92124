//! Deleted loans: who can bring one back, and who still reads its history.

use super::*;

const PARTS: [&str; 8] =
    ["loans", "borrowers", "credit_orders", "rate_locks", "history", "sync_requests", "loan_grants", "value_times"];

/// Gives officer_a's loan 0001001, which has one of each part and a merged duplicate.
async fn arrange(world: &World) -> String {
    for name in ["officer_a", "officer_b"] {
        world.give_role(name, "admin").await;
    }
    let (http, path) = (world.http("officer_a"), loan(world, "officer_a", "0001001").await);
    http.create("/lending/credit-orders", json!({"loanId": id_of(&path)})).await;
    http.post(&format!("{path}/merge"), json!({"duplicateId": http.create(LOANS, json!({"loanNumber": "DUP"})).await}))
        .await
        .is(200);
    http.post(&format!("{path}/share"), json!({"memberId": world.member_id("underwriter")})).await.is(200);
    path
}

#[tokio::test]
async fn a_loan_comes_back_whole_for_those_who_held_it_within_thirty_days() {
    let world = World::new().await;
    let (path, holder, other) = (arrange(&world).await, world.http("officer_a"), world.http("officer_b"));
    let rows = PARTS.map(|table| format!("select t::text from lending.{table} t")).join(" union all ") + " order by 1";
    let (before, restore) = (world.root.column(&rows).await, format!("{path}/restore"));
    holder.act(&restore).await.refused(409, "wrong_state");
    holder.delete(&path).await.is(204);
    assert!(world.root.column(&rows).await.len() + 8 <= before.len());

    for (name, seen) in [("officer_a", 1), ("underwriter", 1), ("officer_b", 0), ("rival_admin", 0)] {
        let sql = world.sql(name, "staff").await;
        assert_eq!(world.http(name).list("/lending/deleted-loans").await.len() as u64, seen, "{name}");
        assert_eq!(
            (sql.run("table lending.deleted_loans").await, sql.run("table lending.former_holders").await),
            (seen, seen)
        );
        sql.denies("table lending.deleted_rows").await;
    }
    other.act(&restore).await.refused(404, "not_found");
    world
        .sql("underwriter", "staff_write")
        .await
        .refuses(&format!("select lending.restore_loan('{}')", id_of(&path)), "missing_permission")
        .await;
    holder.act(&restore).await.is(200);
    assert_eq!(world.root.column(&rows).await, before);
    assert_eq!(holder.list("/lending/deleted-loans").await.len(), 0);

    holder.delete(&path).await.is(204);
    let age = "update lending.deleted_loans set restorable_until = now(); update lending.deleted_rows set created_at = now() - interval '31 days'";
    world.root.run(&format!("{age}; set role rowfence_core; select lending.purge_deleted_loans(); reset role")).await;
    holder.act(&restore).await.refused_naming(409, "wrong_state", "30 days");
    assert_eq!(world.root.run("table lending.deleted_rows").await, 0);

    for (name, is_read) in [("officer_a", true), ("officer_b", false)] {
        let entries = world.http(name).get("/audit?entityType[in]=loan,borrower&limit=500").await.text();
        let raw =
            "select from core.audit_contents where entity_type = 'borrower' and after ->> 'name' = 'Marta Quintero'";
        let in_sql = world.sql(name, "staff").await.run(raw).await > 0;
        assert_eq!([entries.contains("412000"), entries.contains("Marta"), in_sql], [is_read; 3], "{name}");
    }
}

#[tokio::test]
async fn one_that_a_report_has_made_again_comes_back_beside_that_to_be_merged() {
    let world = World::new().await;
    let (path, holder) = (arrange(&world).await, world.http("officer_a"));
    holder.delete(&path).await.is(204);
    assign(&world, "officer_a", &["0001001"]).await;
    let again = loan(&world, "officer_a", "0001001").await;
    holder.act(&format!("{path}/restore")).await.is(200);
    let merged = holder.post(&format!("{again}/merge"), json!({"duplicateId": id_of(&path)})).await.is(200);
    assert_eq!((&merged["amount"], &merged["borrowers"][0]["name"]), (&json!("412000.00"), &json!("Marta Quintero")));
}

#[tokio::test]
async fn an_erased_borrower_does_not_come_back() {
    let world = World::new().await;
    let (path, holder) = (arrange(&world).await, world.http("officer_a"));
    holder
        .create(
            "/lending/borrowers",
            json!({"loanId": id_of(&path), "name": "Gone", "email": "gone@mail.example", "phone": "555"}),
        )
        .await;
    holder.delete(&path).await.is(204);
    Sql::connect(&world.database.urls.migrate_url)
        .await
        .run("call core.erase_user('gone@mail.example', null, null)")
        .await;
    assert_eq!(holder.act(&format!("{path}/restore")).await.is(200)["borrowers"].as_array().unwrap().len(), 1);
}
