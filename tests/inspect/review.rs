//! What a reviewer and a CI job get: the lock file, the reports, and tests in plain SQL.

use rowfence::inspect::lock::Lock;

use super::garage::Garage;
use crate::commands::{assert_fails_saying, printed};
use crate::support::*;

#[tokio::test]
async fn each_widening_is_told_in_words_and_no_narrowing_is() {
    let garage = Garage::new().await;
    let locked = Lock::parse(&Lock::of_database(garage.url()).await.unwrap().to_string()).unwrap();
    let mileage = "grant update (mileage) on";
    let view = "org_id = (select fence.org_with('margins.view'))";
    for (old, new, expected) in [
        ("", "", &[][..]),
        (mileage, "grant update (mileage, discount) on", &["drivers can now write jobs.discount"]),
        ("using (not is_private)", "using (true)", &["drivers can now read remarks without meeting: NOT is_private"]),
        ("'margins.delete')));", "'jobs.view')));", &["staff can now delete margins with jobs.view"]),
        ("'{jobs.view}'", "'{jobs.view,margins.view}'", &["the role mechanic now holds margins.view"]),
        ("'See margins.'", "'See margins.', '{driver}'", &["drivers can now be given margins.view"]),
        ("fence.require_audience('staff'), ", "", &["waive no longer checks fence.require_audience('staff')"]),
        ("", "grant execute on function garage.waive to rowfence_driver_write;", &["drivers can now call waive"]),
        (
            "set status = 'done'",
            "set status = 'done', discount = 9",
            &["the code of finish has changed, and it decides access"],
        ),
        ("update (mileage, discount)", "update (mileage)", &[]),
        (view, &format!("{view} and amount > 0"), &[]),
        ("using (not is_private)", "using (not is_private and body <> '')", &[]),
        ("  perform fence.fail_unseen()", "  -- A comment.\n  perform fence.fail_unseen()", &[]),
    ] {
        garage.change(old, new).await;
        let widenings = Lock::of_database(garage.url()).await.unwrap().widenings_since(&locked);
        assert_eq!(widenings.iter().map(|finding| &finding.risk).collect::<Vec<_>>(), expected, "{new}");
    }
}

#[tokio::test]
async fn a_ci_job_gets_exit_codes_progress_sarif_and_junit() {
    let garage = Garage::new().await;
    let _roles = CLUSTER_ROLES.read().await;
    let read = |name| std::fs::read_to_string(garage.path(name)).unwrap();
    let check = ["check", "--module", "garage", "--lock", "access.lock", "--sarif", "c.sarif", "--junit", "c.xml"];
    let verify = ["verify", "--module", "garage", "--strict", "--sarif", "v.sarif", "--junit", "v.xml"];
    assert_fails_saying(Ok(garage.run(&check).await), "cannot read the lock file access.lock");
    printed(Ok(garage.run(&["matrix", "--lock", "access.lock"]).await));
    // As an editor on Windows would save it.
    std::fs::write(garage.path("access.lock"), format!("\u{feff}{}", read("access.lock").replace('\n', "\r\n")))
        .unwrap();
    printed(Ok(garage.run(&check).await));
    let output = garage.run(&verify).await;
    assert!(String::from_utf8_lossy(&output.stderr).contains("] garage.jobs\n"));
    assert!(printed(Ok(output)).ends_with("Proved: 4. Tested: 3. Untested: 0. Failed: 0. Nothing was changed.\n"));

    garage.change("using (org_id = (select fence.org_with('margins.view')))", "using (amount::text <> '<&]]>')").await;
    for (command, sarif, junit, rule) in
        [(&check[..], "c.sarif", "c.xml", "widening"), (&verify, "v.sarif", "v.xml", "proof")]
    {
        assert_eq!(garage.run(command).await.status.code(), Some(1));
        let sarif: Value = serde_json::from_str(&read(sarif)).unwrap();
        let result =
            sarif["runs"][0]["results"].as_array().unwrap().iter().find(|result| result["ruleId"] == rule).unwrap();
        let place = &result["locations"][0]["physicalLocation"];
        let line = read("garage/sql/garage.sql")
            .lines()
            .nth(place["region"]["startLine"].as_u64().unwrap() as usize - 1)
            .map(str::to_owned);
        assert!(
            place["artifactLocation"]["uri"] == "garage/sql/garage.sql" && line.unwrap().contains("garage.margins")
        );
        let junit = read(junit);
        let junit = roxmltree::Document::parse(&junit).unwrap();
        let failures = junit.descendants().filter(|node| node.has_tag_name("failure")).count();
        assert!(failures > 0 && junit.root_element().attribute("failures") == Some(&failures.to_string()));
    }

    std::fs::write(garage.path("garage/sql/more.sql"), "select;").unwrap();
    assert_fails_saying(Ok(garage.run(&verify).await), "is not installed as its files are now");
    std::fs::write(garage.path("access.lock"), "<<<<<<< HEAD\n").unwrap();
    assert_fails_saying(Ok(garage.run(&check).await), "line 1 is neither a heading");
}

#[tokio::test]
async fn the_manuals_test_in_plain_sql_passes_and_only_the_migrating_login_can_act() {
    let world = World::new().await;
    let manual = include_str!("../../docs/verifying.md");
    let test = manual.split("```sql\n").find(|block| block.starts_with("begin;")).unwrap().split("```").next().unwrap();
    let migrator = Sql::connect(&world.database.urls.migrate_url).await;
    let state = "select (select count(*) from core.users) || ' ' || (select count(*) from fence.logins)";
    let before = world.root.value(state).await;
    migrator.run(test).await;
    world.root.run("alter policy own_customer on freight.orders using (true)").await;
    migrator.refuses(test, "P0004").await;
    migrator.run("rollback").await;

    let act = format!("call fence.act_as('{}')", world.account("admin").email);
    assert!(migrator.run(&format!("begin; {act}; select from freight.orders")).await > 0);
    migrator.refuses("commit", "P0001").await;
    assert_eq!(world.root.value(state).await, before);
    let analyst = Sql::connect(&text(&world.reporting_login("customer_a").await["url"])).await;
    let auth = Sql::connect(&world.database.urls.auth_url).await;
    for other in [world.sql("customer_a", "customer_write").await, analyst, auth] {
        other.denies(&act).await;
        other.denies("select fence.add_test_member('a@b.example', 'acme')").await;
    }
}
