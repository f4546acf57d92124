//! One loan through a week in which everything goes wrong. After each step, everyone's sight is checked both ways.

use super::*;

const STAFF: [&str; 6] = ["admin", "officer_a", "officer_b", "underwriter", "technician", "rival_admin"];

/// Asserts who sees the loan and its borrower.
async fn expect(world: &World, loan: &str, expected: &str) {
    let (id, mut seers) = (id_of(loan), Vec::new());
    for name in STAFF {
        let (http, sql) = (world.http(name), world.sql(name, "staff").await);
        let sees = http.get(loan).await.status == 200;
        let borrowers = http.get(&format!("/lending/borrowers?loanId={id}")).await.text().contains(id);
        let raw = format!(
            "select from lending.loans where id = '{id}' union all select from lending.borrowers where loan_id = '{id}'"
        );
        assert_eq!((borrowers, sql.run(&raw).await), (sees, 2 * u64::from(sees)), "{name}");
        seers.extend(sees.then_some(name));
    }
    assert_eq!(seers.join(" "), expected);
}

#[tokio::test]
async fn a_bad_week_has_a_way_through_each_day() {
    let world = World::new().await;
    world.give_role("technician", "loan_officer").await;
    let [admin, first, second, underwriter, manager] = [0, 1, 2, 3, 4].map(|place| world.http(STAFF[place]));
    let member = |name: &str| world.member_id(name);
    admin.put("/lending/settings", json!({"strictUnderwriting": true})).await.is(200);

    let lead = first.create(LEADS, json!({"borrowerName": "Ann Lee", "amount": "350000"})).await;
    let converted = first.post(&format!("{LEADS}/{lead}/convert"), json!({"loanNumber": "W1"})).await;
    let loan = format!("{LOANS}/{}", text(&converted.is(201)["id"]));
    let act = async |http: &Client, action: &str, body: Value| http.post(&format!("{loan}/{action}"), body).await;
    expect(&world, &loan, "officer_a").await;

    // It is shared by mistake, and submitted.
    act(&first, "share", json!({"memberId": member("officer_b")})).await.is(200);
    expect(&world, &loan, "officer_a officer_b").await;
    act(&first, "unshare", json!({"memberId": member("officer_b")})).await.is(200);
    act(&first, "transition", json!({"status": "submitted", "underwriterId": member("underwriter")})).await.is(200);
    expect(&world, &loan, "officer_a underwriter").await;

    // The officer cannot approve it, and the underwriter denies it by mistake.
    act(&first, "transition", json!({"status": "approved"})).await.refused(403, "missing_permission");
    act(&underwriter, "transition", json!({"status": "denied"})).await.is(200);
    act(&first, "reopen", json!({})).await.refused(403, "missing_permission");
    assert_eq!(act(&underwriter, "reopen", json!({})).await.is(200)["status"], "submitted");
    act(&underwriter, "reopen", json!({})).await.refused(409, "wrong_state");
    act(&underwriter, "transition", json!({"status": "approved"})).await.is(200);

    // The officer leaves, and their book goes to a colleague who shows it to a manager.
    let team = format!("/teams/{}", admin.create("/teams", json!({"name": "West", "managersSee": true})).await);
    admin.put(&format!("{team}/managers"), json!({"memberIds": [member("technician")]})).await.is(200);
    manager.put(&format!("{team}/members"), json!({"memberIds": [member("officer_b")]})).await.is(200);
    second.act(&format!("{team}/show")).await.is(200);
    let removal = admin.delete(&format!("/members/{}", member("officer_a"))).await;
    assert!(
        removal.status == 204 && removal.header("rowfence-warning").ends_with("leads: 2, loans: 2."),
        "{removal:?}"
    );
    expect(&world, &loan, "underwriter").await;
    let moved = admin
        .post("/lending/reassign", json!({"fromMemberId": member("officer_a"), "toMemberId": member("officer_b")}))
        .await;
    assert_eq!(moved.is(200), json!({"loans": 5, "leads": 2}));
    expect(&world, &loan, "officer_b underwriter technician").await;

    // The system of record takes it over, and then a stale report comes.
    let report = |status: &str, amount: u32| format!("Loan Number,Status,Amount\nW1,{status},{amount}");
    sync(&world, "active-pipeline", "officer_b", "&force=true", report("Clear to Close", 400_000)).await.is(200);
    sync(&world, "funded-last-year", "admin", "&asOf=2020-01-01T00:00:00Z", report("Processing", 350_000))
        .await
        .is(200);
    let record = second.get(&loan).await.is(200);
    assert_eq!((&record["status"], &record["amount"]), (&json!("clear_to_close"), &json!("400000.00")));
    assert_eq!(super::loan(&world, "officer_b", "W1").await, loan);
    expect(&world, &loan, "admin officer_b underwriter technician").await;

    // It is funded, deleted and restored.
    act(&second, "transition", json!({"status": "funded"})).await.is(200);
    second.patch(&loan, json!({"amount": "1"})).await.refused_naming(409, "wrong_state", "funded");
    let before = second.get(&loan).await.is(200);
    admin.delete(&loan).await.is(204);
    expect(&world, &loan, "").await;
    assert_eq!(second.get(&format!("{LEADS}/{lead}")).await.is(200)["status"], "new");
    act(&admin, "restore", json!({})).await.is(200);
    expect(&world, &loan, "admin officer_b underwriter technician").await;
    assert_eq!(second.get(&loan).await.is(200), before);
    assert_eq!(second.get(&format!("{LEADS}/{lead}")).await.is(200)["convertedTo"], id_of(&loan));

    let logged = admin.column("/audit?limit=500", "action").await;
    let actions = "loan_share loan_unshare loan_reopen book_reassign loan_delete loan_restore lending_setting_create";
    assert!(actions.split(' ').all(|action| logged.iter().any(|own| own == action)), "{logged:?}");
}

#[tokio::test]
async fn strict_underwriting_is_off_until_it_is_turned_on_and_then_holds_in_sql() {
    let world = World::new().await;
    let (admin, sql) = (world.http("admin"), world.sql("admin", "staff_write").await);
    let new = async |http: &Client| http.create(LOANS, json!({"amount": "1"})).await;
    let moves =
        |loan: &str, statuses: &str| format!("select lending.move_loan('{loan}', unnest('{{{statuses}}}'::text[]))");
    let (funded, own) = (new(&admin).await, new(&admin).await);
    let change = |amount: u8| format!("update lending.loans set amount = {amount} where id = '{funded}'");
    sql.run(&format!("{}; {}", moves(&funded, "submitted, approved, clear_to_close, funded"), change(2))).await;
    assert_eq!(world.http("officer_a").get("/lending/settings").await.is(200), json!({"strictUnderwriting": false}));

    let turn_on = "select lending.change_settings(true)";
    world.sql("officer_a", "staff_write").await.refuses(turn_on, "missing_permission").await;
    sql.run(turn_on).await;
    assert_eq!(world.sql("rival_admin", "staff").await.run("table lending.settings").await, 0);
    sql.denies("delete from lending.settings").await;
    sql.refuses(&change(3), "wrong_state").await;
    sql.refuses(&moves(&own, "submitted, approved"), "own_loan").await;

    // Nor does it help to merge one's own loan into a colleague's.
    let other = new(&world.http("officer_a")).await;
    world
        .http("officer_a")
        .post(&format!("{LOANS}/{other}/share"), json!({"memberId": world.member_id("admin")}))
        .await
        .is(200);
    sql.run(&format!("begin; {}; rollback", moves(&other, "submitted, denied"))).await;
    sql.run(&format!("select lending.merge_loans('{other}', '{own}')")).await;
    sql.refuses(&moves(&other, "submitted, denied"), "own_loan").await;

    sync(&world, "funded-last-year", "officer_a", "", "Loan Number,Amount\n0000871,5").await.is(200);
    assert_eq!(
        world.http("officer_a").get(&loan(&world, "officer_a", "0000871").await).await.is(200)["amount"],
        "264000.00"
    );
}
