use super::*;
use crate::commands::{printed, rowfence_on};

#[tokio::test]
async fn nobody_grants_themself_a_record() {
    let world = World::new().await;
    let (sql, hidden) = (world.sql("admin", "staff_write").await, loan(&world, "officer_a", "0001001").await);
    let member = world.member_id("admin");
    sql.denies(&format!(
        "insert into lending.loan_grants (member_id, loan_id) values ('{member}', '{}')",
        id_of(&hidden)
    ))
    .await;
    sql.denies("update lending.loan_grants set loan_id = null").await;
    sql.denies(&format!("select lending.sync_report('active-pipeline', '{member}', '[]')")).await;

    // Neither a hidden loan's number, nor a number that the LOS will use later, is a way in.
    let admin = world.http("admin");
    let before = world.http("officer_a").get(&hidden).await.is(200);
    let decoy = admin.create(LOANS, json!({"loanNumber": "0001001", "amount": "1"})).await;
    admin.create(LOANS, json!({"loanNumber": "0005000"})).await;
    assert_eq!(world.http("officer_a").get(&hidden).await.is(200), before);
    sync(&world, "active-pipeline", "officer_a", "&force=true", "Loan Number,Borrower\n0001001,Secret\n0005000,Secret")
        .await
        .is(200);
    assert!(admin.list(&format!("{LOANS}?q=secret")).await.is_empty());
    assert_eq!(world.http("officer_a").list(&format!("{LOANS}?q=secret")).await.len(), 2);
    let merge = format!("{LOANS}/{decoy}/merge");
    admin.post(&merge, json!({"duplicateId": id_of(&hidden)})).await.refused(404, "not_found");
    world.http("officer_a").patch(&hidden, json!({"loanNumber": "0005001"})).await.refused(409, "held_by_los");
}

#[tokio::test]
async fn a_report_takes_over_a_loan_only_from_the_member_who_numbered_it() {
    let world = World::new().await;
    let own = world.http("officer_a").create(LOANS, json!({"loanNumber": "0005000"})).await;
    assign(&world, "officer_a", &["0005000"]).await;
    assign(&world, "underwriter", &["0005000"]).await;
    assert_eq!(id_of(&loan(&world, "underwriter", "0005000").await), own);

    // officer_b shares a converted loan, and gives it a number that is on its way to officer_a.
    for name in ["officer_a", "officer_b"] {
        sync(&world, "open-leads", name, "&force=true", "Lead Number\nL-9").await.is(200);
    }
    let lead = world.http("officer_a").column(LEADS, "id").await.remove(0);
    let shared = text(&world.http("officer_a").act(&format!("{LEADS}/{lead}/convert")).await.is(201)["id"]);
    world.http("officer_b").patch(&format!("{LOANS}/{shared}"), json!({"loanNumber": "0006000"})).await.is(200);
    sync(&world, "active-pipeline", "officer_a", "&force=true", "Loan Number,Borrower\n0006000,Secret").await.is(200);
    assert!(world.http("officer_b").list(&format!("{LOANS}?q=secret")).await.is_empty());
}

#[tokio::test]
async fn a_merge_moves_grants_and_children_and_the_old_number_reaches_the_survivor() {
    let world = World::new().await;
    let (officer, survivor) = (world.http("officer_a"), loan(&world, "officer_a", "0001002").await);
    assign(&world, "officer_b", &["0001001"]).await;
    let duplicate = loan(&world, "officer_a", "0001001").await;
    let merge =
        async |caller: &Client, id: &str| caller.post(&format!("{survivor}/merge"), json!({"duplicateId": id})).await;
    merge(&world.http("officer_b"), id_of(&duplicate)).await.refused(404, "not_found");
    merge(&officer, id_of(&survivor)).await.refused(400, "invalid_value");

    let merged = merge(&officer, id_of(&duplicate)).await.is(200);
    assert_eq!((&merged["amount"], &merged["propertyCity"]), (&json!("285500.00"), &json!("Madison")));
    assert_eq!(merged["borrowers"][0]["name"], "Marta Quintero");
    assert_eq!(officer.column("/lending/locks", "loanId").await, [id_of(&survivor)]);
    officer.get(&duplicate).await.refused(404, "not_found");
    assert_eq!(book(&world, "officer_b").await, ["0001002"]);
    sync(&world, "active-pipeline", "admin", "", "Loan Number,Amount\n0001001,9").await.is(200);
    assert_eq!(world.http("admin").get(&survivor).await.is(200)["amount"], "9.00");

    // A loan of one's own neither swallows a report's loan, nor gives sight that outlasts the report.
    let own = officer.create(LOANS, json!({})).await;
    officer
        .post(&format!("{LOANS}/{own}/merge"), json!({"duplicateId": id_of(&survivor)}))
        .await
        .refused(409, "held_by_los");
    merge(&officer, &own).await.is(200);
    assign(&world, "officer_a", &[]).await;
    officer.get(&survivor).await.refused(404, "not_found");
}

#[tokio::test]
async fn a_list_is_the_same_for_few_grants_and_for_many() {
    let world = World::new().await;
    let numbers: Vec<_> = (0..2100).map(|number| format!("N{number:04}")).collect();
    let numbers: Vec<_> = numbers.iter().map(String::as_str).collect();
    for (name, held) in [("admin", &numbers[..]), ("underwriter", &numbers[..120])] {
        assign(&world, name, held).await;
        sync(&world, "funded-last-year", name, "", "Loan Number\nN0003").await.is(200);
        for query in ["", "sort=id", "sort=-loanNumber", "status=draft"] {
            let (mut next, mut seen) =
                (Some(format!("{LOANS}?limit={}&count=true&{query}", held.len() / 3)), Vec::new());
            while let Some(path) = next {
                let reply = world.http(name).get(&path).await;
                assert_eq!(reply.header("x-total-count"), held.len().to_string());
                seen.extend(reply.is(200).as_array().unwrap().iter().map(|loan| text(&loan["loanNumber"])));
                next = reply
                    .headers
                    .contains_key("link")
                    .then(|| reply.header("link").split(['<', '>']).nth(1).unwrap().to_owned());
            }
            if query != "sort=id" {
                seen.reverse();
            }
            assert_eq!(seen, held, "{name} {query}");
        }
    }
}

#[tokio::test]
async fn audit_visibility_finds_and_resolves_grants_without_a_key() {
    let world = World::new().await;
    let audit = async |flags: &[&str]| {
        rowfence_on(&world.database.urls, &[&["audit-visibility"], flags].concat()).output().await
    };
    let load = format!(
        "insert into lending.loan_grants (org_id, member_id, report_name, vendor_number, reference_number)
         select '{}', '{}', 'active-pipeline', * from (values ('0001001', null), ('V2', 'REF-2'), ('0008000', null), ('V4', null)) v",
        world.org_id("admin"),
        world.member_id("admin")
    );
    world.root.run(&load).await;
    assert_eq!(book(&world, "admin").await, ["0001001"]);
    assert!(printed(audit(&[]).await).contains("loses no grant"));

    sync(&world, "funded-last-year", "officer_b", "", "Loan Number,Reference Number\n0008000,\n0008001,REF-2")
        .await
        .is(200);
    let finding = audit(&["--json"]).await.unwrap();
    let counts: Value = serde_json::from_slice(&finding.stdout).unwrap();
    let report = &counts["reports"][0];
    assert_eq!(
        (finding.status.code(), &counts["lost"], &report["report"]),
        (Some(1), &json!(2), &json!("active-pipeline"))
    );
    assert_eq!([&report["byVendorNumber"], &report["byReferenceNumber"], &report["unmatched"]], [1, 1, 1]);
    assert!(printed(audit(&["--fix"]).await).contains("resolved: 2"));
    assert_eq!(book(&world, "admin").await, ["0001001", "0008000", "0008001"]);
}
