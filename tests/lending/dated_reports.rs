//! Reports that say when they were true.

use super::*;

/// Sends one row of number, status, amount and rate, as of a day in 2025, or with no time for day 0.
async fn send(world: &World, name: &str, day: u8, row: &str) -> Value {
    let as_of = if day == 0 { String::new() } else { format!("&asOf=2025-01-{day:02}T12:00:00Z") };
    sync(
        world,
        "funded-last-year",
        name,
        &format!("&force=true{as_of}"),
        format!("Loan Number,Status,Amount,Rate\n{row}"),
    )
    .await
    .is(200)
}

async fn values(world: &World, number: &str) -> String {
    world
        .root
        .value(&format!(
            "select concat_ws(' ', status, amount::int, rate::int) from lending.loans where loan_number = '{number}'"
        ))
        .await
}

#[tokio::test]
async fn an_older_report_gives_its_grants_and_changes_no_newer_value() {
    let world = World::new().await;
    send(&world, "officer_b", 10, "D1,Clear to Close,400000,").await;
    for _ in 0..2 {
        send(&world, "underwriter", 5, "D1,Processing,350000,6").await;
        assert_eq!(values(&world, "D1").await, "clear_to_close 400000 6");
    }
    let path = loan(&world, "underwriter", "D1").await;

    // A report that changes nothing still shows that the values held until then.
    send(&world, "officer_b", 20, "D1,Clear to Close,400000,").await;
    send(&world, "underwriter", 15, "D1,Approved,1,").await;
    assert_eq!(values(&world, "D1").await, "clear_to_close 400000 6");

    // A member's edit is newer than any report from before it, field by field.
    world.http("officer_b").patch(&path, json!({"amount": "410000"})).await.is(200);
    send(&world, "underwriter", 25, "D1,Underwriting,2,7").await;
    assert_eq!(values(&world, "D1").await, "underwriting 410000 7");
    world.http("officer_b").post(&format!("{path}/transition"), json!({"status": "approved"})).await.is(200);
    send(&world, "underwriter", 26, "D1,Processing,,").await;
    assert_eq!(values(&world, "D1").await, "approved 410000 7");
    send(&world, "underwriter", 0, "D1,Submitted,3,").await;
    assert_eq!(values(&world, "D1").await, "submitted 3 7");

    // Nor does it take away what a newer one gave.
    assert_eq!(
        send(&world, "officer_b", 11, "D2,,,").await,
        json!({"added": 1, "kept": 1, "removed": 0, "needsForce": false})
    );
    assert_eq!(loan(&world, "officer_b", "D1").await, path);
    assert_eq!(send(&world, "officer_b", 21, "D2,,,").await["removed"], 1);

    for time in ["2999-01-01T00:00:00Z", "infinity", "soon"] {
        let reply = sync(&world, "funded-last-year", "officer_b", &format!("&asOf={time}"), "Loan Number\nD2").await;
        assert_eq!(reply.is(400)["field"], "asOf");
    }
    world.sql("admin", "staff").await.denies("table lending.value_times").await;
}

#[tokio::test]
async fn a_wrong_denial_is_reopened_by_a_newer_report_or_by_its_own_corrected() {
    let world = World::new().await;
    for (name, day, row, status) in [
        ("officer_b", 10, "D1,Denied,,", "denied"),
        ("underwriter", 5, "D1,Processing,,", "denied"),
        ("underwriter", 15, "D1,Underwriting,,", "underwriting"),
        ("officer_b", 0, "D1,Denied,,", "denied"),
        // With no time, a colleague's report may be stale.
        ("underwriter", 0, "D1,Approved,,", "denied"),
        ("officer_b", 0, "D1,Approved,,", "approved"),
        ("officer_b", 0, "D1,Funded,,", "funded"),
        ("officer_b", 0, "D1,Approved,,", "funded"),
    ] {
        send(&world, name, day, row).await;
        assert_eq!(values(&world, "D1").await, status, "{name} sent {row}");
    }
}
