use super::*;

const REPORT: &str = include_str!("../fixtures/lending/report.csv");

fn counts(answer: &Value) -> [u64; 3] {
    ["added", "kept", "removed"].map(|count| answer[count].as_u64().unwrap())
}

#[tokio::test]
async fn a_sync_makes_one_reports_grants_match_the_file() {
    let world = World::new().await;
    let file = format!("{REPORT}0001001\n0001002");
    let send = async |rest: &str, file: &str| sync(&world, "active-pipeline", "officer_a", rest, file.to_owned()).await;
    let before = book(&world, "officer_a").await;
    assert_eq!(counts(&send("&dryRun=true", &file).await.is(200)), [3, 2, 1]);
    send("", REPORT).await.refused_naming(409, "needs_force", "3 of the member's 3");
    send("", &format!("{file}\n0007009,,,lots")).await.refused_naming(400, "invalid_file", "Row 7, column Amount");
    assert_eq!(book(&world, "officer_a").await, before);

    assert_eq!(counts(&send("", &file).await.is(200)), [3, 2, 1]);
    assert_eq!(book(&world, "officer_a").await, ["0000871", "0001001", "0001002", "0007001", "0007002", "0007003"]);
    assert!(book(&world, "officer_b").await.contains(&"0001003".to_owned()));
    let officer = world.http("officer_a");
    assert_eq!(
        officer.column(&format!("{LOANS}?q=0007&sort=loanNumber"), "status").await,
        ["processing", "clear_to_close", "draft"]
    );
    assert_eq!(officer.get(&loan(&world, "officer_a", "0001001").await).await.is(200)["amount"], "412000.00");

    // The same file again changes nothing, and does not undo a member's move.
    let path = loan(&world, "officer_a", "0007001").await;
    let moved = officer.post(&format!("{path}/transition"), json!({"status": "submitted"})).await.is(200);
    assert_eq!(counts(&send("", &file).await.is(200)), [0, 5, 0]);
    assert_eq!(officer.get(&path).await.is(200), moved);
    send("", &file.replace("Processing", "FUNDED")).await.is(200);
    send("", &file).await.is(200);
    assert_eq!(
        officer.column(&format!("/lending/history?loanId={}", id_of(&path)), "toStatus").await,
        ["funded", "submitted"]
    );
    assert_eq!(world.http("admin").list("/lending/report-syncs").await[0]["kept"], 5);
}

#[tokio::test]
async fn the_audit_entry_of_a_sync_names_the_keys_maker_and_the_member() {
    let world = World::new().await;
    let admin = world.http("admin");
    let key = admin.post("/api-keys", json!({"name": "Nightly", "kind": "sync"})).await.is(201);
    let report = world
        .root
        .value(&format!(
            "select min(name) from lending.reports where kind = 'loan' and org_id = '{}'",
            world.org_id("admin")
        ))
        .await;
    let call =
        format!("select lending.sync_report('{report}', '{}', '[]', force => true)", world.member_id("officer_b"));
    let sync = Sql::connect(&world.database.urls.api_url).await;
    let proof = rowfence::secret::proof(&text(&key["token"]));
    sync.run(&format!("set role rowfence_sync; set fence.proof = '{proof}'; {call}")).await;

    let entry = admin.list("/audit?entityType=report_sync").await.remove(0);
    let name = async |who| {
        world.root.value(&format!("select name from core.members where id = '{}'", world.member_id(who))).await
    };
    assert_eq!(entry["actorName"], "Nightly");
    let named = ["keyMakerId", "keyMakerName", "memberId", "memberName"].map(|field| text(&entry["after"][field]));
    let maker = world.member_id("admin");
    assert_eq!(named, [maker, name("admin").await, world.member_id("officer_b"), name("officer_b").await]);
}

#[tokio::test]
async fn a_sync_names_a_known_report_and_a_member_of_its_own_org() {
    let world = World::new().await;
    sync(&world, "nightly", "officer_a", "", REPORT).await.refused_naming(404, "unknown_report", "nightly");
    sync(&world, "active-pipeline", "admin", "", "Lead Number\n0001001").await.refused_naming(
        400,
        "invalid_file",
        "lists loans",
    );
    let both = "Lead Number,Loan Number\nL-7,";
    sync(&world, "open-leads", "admin", "", format!("{both}7")).await.refused_naming(400, "invalid_file", "key=lead");
    sync(&world, "open-leads", "admin", "&key=lead", both).await.is(200);
    for stranger in ["rival_admin", "customer_a"] {
        sync(&world, "active-pipeline", stranger, "", REPORT).await.refused(400, "unknown_reference");
    }
    let admin = world.http("admin");
    let report =
        format!("/lending/reports/{}", admin.create("/lending/reports", json!({"name": "Nightly book"})).await);
    world
        .sync()
        .put("/sync/members", json!([{"externalId": "E 7", "name": "Eve", "email": "eve@acme.example"}]))
        .await
        .is(200);
    let form = format!(
        "--cut\r\ncontent-disposition: form-data; name=\"file\"; filename=\"r.csv\"\r\n\r\n{REPORT}\r\n--cut--\r\n"
    );
    let forms = world.sync().header("content-type", "multipart/form-data; boundary=cut");
    let path = "/lending/reports/Nightly%20book?member=E%207";
    assert_eq!(counts(&forms.send("PUT", path, form).await.is(200)), [3, 0, 0]);
    admin.delete(&report).await.refused(409, "in_use");
    world.sync().put(&format!("{path}&force=true"), json!([])).await.is(200);
    admin.delete(&report).await.is(204);
}

#[tokio::test]
async fn two_syncs_at_once_do_not_mix() {
    let world = World::new().await;
    let first = world.sql_with_token(&shared().manifest.sync_key, "sync").await;
    let member = world.member_id("admin");
    first.run(&format!(r#"begin; select lending.sync_report('active-pipeline', '{member}', '[{{"number": "A"}}, {{"number": "B"}}]')"#)).await;
    let commit = async {
        world.until_a_lock_is_awaited().await;
        first.run("commit").await
    };
    assert_eq!(counts(&tokio::join!(assign(&world, "admin", &["B", "C"]), commit).0), [1, 1, 1]);
    assert_eq!(book(&world, "admin").await, ["B", "C"]);
}

#[tokio::test]
async fn the_pipeline_counts_each_loan_of_an_active_report_once() {
    let world = World::new().await;
    let (admin, officer) = (world.http("admin"), world.http("officer_a"));
    officer.create(LOANS, json!({"amount": "5"})).await;
    sync(&world, "funded-last-year", "officer_a", "", "Loan Number\n0000871\n0001001").await.is(200);
    assert_eq!(officer.column("/lending/pipeline", "status").await, ["processing", "submitted", "underwriting"]);

    let report = admin.column("/lending/reports?name=funded-last-year", "id").await.remove(0);
    admin.patch(&format!("/lending/reports/{report}"), json!({"isActive": true})).await.is(200);
    assert_eq!(
        officer.list("/lending/pipeline").await[..2],
        [
            json!({"status": "funded", "count": 1, "volume": "264000.00"}),
            json!({"status": "processing", "count": 1, "volume": "412000.00"})
        ]
    );
    let sql = world.sql("officer_a", "staff").await;
    assert_eq!(sql.value("select sum(count) from lending.pipeline").await, "4");
    world.give_only("officer_a", &["reports.manage"]).await;
    assert_eq!(sql.run("select from lending.pipeline").await, 0);
}
