//! Sharing, a creator's grant, moving a book, and whose loans they are.

use super::*;
use crate::commands::{printed, rowfence_on};

fn to(world: &World, name: &str) -> Value {
    json!({"memberId": world.member_id(name)})
}

#[tokio::test]
async fn a_share_is_taken_back_by_its_giver_or_a_holder_and_other_reasons_stay() {
    let world = World::new().await;
    world.give_role("technician", "loan_officer").await;
    let [first, second, third] = ["officer_a", "officer_b", "technician"].map(|name| world.http(name));
    let path = loan(&world, "officer_a", "0001002").await;
    let act = async |http: &Client, action: &str, body: Value| http.post(&format!("{path}/{action}"), body).await;
    act(&second, "share", to(&world, "technician")).await.refused(404, "not_found");
    act(&world.http("underwriter"), "share", to(&world, "technician")).await.refused(403, "missing_permission");
    let raw = format!("select lending.share_loan('{}', '{}')", id_of(&path), world.member_id("admin"));
    world.sql("admin", "staff_write").await.refuses(&raw, "not_found").await;
    for name in ["officer_a", "customer_a", "rival_admin"] {
        act(&first, "share", to(&world, name)).await.refused(400, "unknown_reference");
    }
    act(&first, "share", json!({})).await.refused(400, "required");

    for name in ["officer_b", "officer_b", "underwriter"] {
        act(&first, "share", to(&world, name)).await.is(200);
    }
    act(&second, "share", to(&world, "technician")).await.is(200);
    assert_eq!(
        third.column(&format!("{path}/holders"), "reason").await.iter().filter(|own| *own == "shared").count(),
        3
    );
    world.http("admin").get(&format!("{path}/holders")).await.refused(404, "not_found");
    act(&third, "unshare", to(&world, "officer_b")).await.refused(403, "not_your_share");
    act(&second, "unshare", to(&world, "officer_a")).await.refused(409, "not_shared");
    for name in ["technician", "underwriter"] {
        act(&first, "unshare", to(&world, name)).await.is(200);
    }
    act(&second, "unshare", to(&world, "officer_b")).await.is(204);
    for (name, sees) in [("technician", false), ("officer_b", false), ("underwriter", true)] {
        assert_eq!(book(&world, name).await.contains(&"0001002".to_owned()), sees, "{name}");
    }

    let own = first.create(LEADS, json!({})).await;
    first.post(&format!("{LEADS}/{own}/unshare"), to(&world, "officer_a")).await.refused(409, "last_holder");
    assert!(first.list("/lending/colleagues").await.iter().any(|own| own["isUnderwriter"] == true));
    world.http("editor").get("/lending/colleagues").await.refused(403, "missing_permission");
    let submit = json!({"status": "submitted", "underwriterId": world.member_id("officer_b")});
    first
        .post(&format!("{}/transition", loan(&world, "officer_a", "0001001").await), submit)
        .await
        .refused(400, "unknown_reference");
}

#[tokio::test]
async fn a_merge_does_not_make_a_share_permanent_or_double_a_borrower() {
    let world = World::new().await;
    let (owner, guest) = (world.http("officer_a"), world.http("officer_b"));
    let (real, draft) = (owner.create(LOANS, json!({})).await, guest.create(LOANS, json!({})).await);
    for (http, loan, borrowers) in [
        (&owner, &real, [json!({"name": "Ann Lee"}), json!({"name": "Bo Li", "taxIdLast4": "1111"})]),
        (&guest, &draft, [json!({"name": "ANN  LEE", "phone": "555"}), json!({"name": "Bo Li", "taxIdLast4": "2222"})]),
    ] {
        for mut borrower in borrowers {
            borrower["loanId"] = json!(loan);
            http.create("/lending/borrowers", borrower).await;
        }
    }
    owner.post(&format!("{LOANS}/{real}/share"), to(&world, "officer_b")).await.is(200);
    let merged = guest.post(&format!("{LOANS}/{real}/merge"), json!({"duplicateId": draft})).await.is(200);
    assert_eq!((merged["borrowers"].as_array().unwrap().len(), &merged["borrowers"][0]["phone"]), (3, &json!("555")));
    owner.post(&format!("{LOANS}/{real}/unshare"), to(&world, "officer_b")).await.is(200);
    guest.get(&format!("{LOANS}/{real}")).await.is(404);
}

#[tokio::test]
async fn a_creators_grant_goes_when_the_reports_move_the_loan_in_either_order() {
    let world = World::new().await;
    for (number, steps) in
        [("C1", [("officer_a", "X"), ("officer_b", "C1")]), ("C2", [("officer_b", "C2"), ("officer_a", "X")])]
    {
        world.http("officer_a").create(LOANS, json!({"loanNumber": number})).await;
        assign(&world, "officer_a", &[number]).await;
        for ((name, listed), still_sees) in steps.into_iter().zip([true, false]) {
            assign(&world, name, &[listed]).await;
            assert_eq!(book(&world, "officer_a").await.contains(&number.to_owned()), still_sees, "{number}");
        }
    }
}

#[tokio::test]
async fn a_departed_officers_book_is_reported_and_moved_by_someone_who_never_sees_it() {
    let world = World::new().await;
    let (admin, gone) = (world.http("admin"), world.member_id("officer_a"));
    world.http("officer_a").create(LOANS, json!({"loanNumber": "G1", "amount": "7"})).await;
    let sole = format!("/members/{gone}/sole-records");
    assert_eq!(admin.get(&sole).await.is(200), json!([{"kind": "leads", "count": 1}, {"kind": "loans", "count": 3}]));
    world.http("officer_b").get(&sole).await.refused(403, "missing_permission");
    world.sql("rival_admin", "staff").await.refuses(&format!("select core.sole_records('{gone}')"), "not_found").await;
    assert!(
        admin
            .delete(&format!("/members/{}", world.member_id("editor")))
            .await
            .headers
            .get("rowfence-warning")
            .is_none()
    );

    let browser = world.browser("admin");
    let page = browser.get("/org/acme/admin").await.text();
    let token = page.split("name=\"csrf\" value=\"").nth(1).unwrap().split('"').next().unwrap();
    let form = [("csrf", token), ("action", "remove"), ("id", &gone), ("warned", "yes")];
    assert!(browser.submit("/org/acme/admin", &form[..3]).await.text().contains("can see some records"));
    admin.get(&format!("/members/{gone}")).await.is(200);
    browser.submit("/org/acme/admin", &form).await.is(303);

    let unseen = async || {
        let output = rowfence_on(&world.database.urls, &["audit-visibility", "--json"]).output().await;
        serde_json::from_str::<Value>(&printed(output)).unwrap()["unseen"].clone()
    };
    let found = unseen().await;
    assert_eq!(
        (&found[0]["kind"], &found[0]["records"], &found[0]["memberId"]),
        (&json!("loan"), &json!(3), &json!(gone))
    );

    let reassign = |receiver: &str| format!("select lending.reassign('{gone}', '{}')", world.member_id(receiver));
    for (caller, receiver, code) in [
        ("officer_b", "underwriter", "missing_permission"),
        ("admin", "admin", "above_ceiling"),
        ("admin", "customer_a", "unknown_reference"),
        ("admin", "officer_a", "unknown_reference"),
        ("rival_admin", "rival_editor", "unknown_reference"),
    ] {
        world.sql(caller, "staff_write").await.refuses(&reassign(receiver), code).await;
    }
    let body = json!({"fromMemberId": gone, "toMemberId": world.member_id("officer_b")});
    world.http("super_admin").in_org("acme").post("/lending/reassign", body).await.is(403);
    world.sql("admin", "staff_write").await.run(&reassign("officer_b")).await;
    assert_eq!((unseen().await, book(&world, "admin").await), (json!([]), vec![]));

    // The receiver's report neither doubles the loan nor takes the rest of the book away.
    assign(&world, "officer_b", &["G1"]).await;
    assert_eq!(book(&world, "officer_b").await, ["0000871", "0001001", "0001002", "0001003", "G1"]);
    assert_eq!(world.http("officer_b").get(&loan(&world, "officer_b", "G1").await).await.is(200)["amount"], "7.00");
}

#[tokio::test]
async fn an_analyst_gets_volume_by_officer_for_the_loans_that_they_see() {
    let world = World::new().await;
    let analyst = Sql::connect(&text(&world.reporting_login("underwriter").await["url"])).await;
    let rows =
        analyst.column("select officer_id || ' ' || volume::int from lending.volume_by_officer order by volume").await;
    assert_eq!(
        rows,
        [format!("{} 285500", world.member_id("officer_a")), format!("{} 338000", world.member_id("officer_b"))]
    );
    assert_eq!(
        world.http("underwriter").column("/lending/volume-by-officer", "volume").await,
        ["338000.00", "285500.00"]
    );
    world.give_only("underwriter", &[]).await;
    assert_eq!(
        analyst.run("table lending.loan_officers").await
            + world.sql("admin", "staff").await.run("table lending.loan_officers").await,
        0
    );
}

#[tokio::test]
async fn the_manuals_way_to_load_grants_works_as_written() {
    let world = World::new().await;
    let manual = include_str!("../../docs/lending.md").split("```sql\n").nth(1).unwrap().split("```").next().unwrap();
    assert_eq!(book(&world, "officer_b").await, ["0001003", "0001004", "0001005"]);
    Sql::connect(&world.database.urls.migrate_url).await.run(manual).await;
    assert_eq!(book(&world, "officer_b").await, ["0001001", "0001002", "0001003", "0001004", "0001005"]);
}
