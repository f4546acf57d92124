use rowfence::demo::Database;

use super::{assert_fails_saying, printed, rowfence_on};
use crate::support::*;

/// Each finding that is not ok, as one line.
pub async fn doctor(urls: &Database) -> Vec<String> {
    let output = rowfence_on(urls, &["doctor", "--json"]).output().await.unwrap();
    let findings: Vec<Value> = serde_json::from_slice(&output.stdout).unwrap();
    assert_eq!(output.status.success(), findings.iter().all(|finding| finding["verdict"] != "failure"));
    let faults = findings.iter().filter(|finding| finding["verdict"] != "ok");
    faults.map(|finding| ["verdict", "setting", "check", "detail"].map(|key| text(&finding[key])).join(" ")).collect()
}

#[track_caller]
fn assert_finds(found: &[String], expected: &[(&str, &str)]) {
    let fits = |(found, (start, words)): (&String, &(&str, &str))| found.starts_with(start) && found.contains(words);
    assert!(found.len() == expected.len() && found.iter().zip(expected).all(fits), "{found:#?}");
}

#[tokio::test]
async fn doctor_passes_a_sound_setup_and_says_what_to_change_in_a_faulty_one() {
    let own = OwnCluster::start(&[]).await;
    let (urls, root) = (&own.manifest.database, Sql::connect(&own.manifest.database.superuser_url).await);
    let roles = root.value("select count(*) from pg_roles").await;
    let said = printed(rowfence_on(urls, &["doctor"]).output().await);
    assert!(said.contains("a statement stops when its client has gone") && said.ends_with("Warnings: 0.\n"), "{said}");
    assert_eq!(root.value("select count(*) from pg_roles").await, roles);

    let wrong = Database {
        api_url: urls.auth_url.clone(),
        auth_url: own.cluster.url("portal_auth", "not-the-password", "rowfence"),
        ..urls.clone()
    };
    let found = doctor(&wrong).await;
    assert_finds(
        &found,
        &[
            ("failure ROWFENCE_API_URL login", "may be swapped"),
            ("failure ROWFENCE_AUTH_URL connection", "rowfence setup"),
        ],
    );
    let swapped = Database { auth_url: urls.api_url.clone(), ..wrong };
    assert_fails_saying(rowfence_on(&swapped, &["setup"]).output().await, "Swap the two URLs");
    assert!(!found.concat().contains("not-the-password"));

    root.run(
        "alter role portal_auth set statement_timeout = '9s';
         grant temporary on database rowfence to portal_api;
         set role portal_migrate; revoke rowfence_carrier_write from rowfence_api",
    )
    .await;
    assert_finds(
        &doctor(urls).await,
        &[
            ("failure ROWFENCE_API_URL own objects", "temporary on database"),
            ("failure ROWFENCE_API_URL audiences", "grant rowfence_carrier_write to rowfence_api"),
            ("warning ROWFENCE_AUTH_URL statement timeout", "alter role portal_auth set statement_timeout = 0"),
        ],
    );

    // A role that the server cannot take is no fault of the caller's.
    let guest = Client::new(&start_server(&urls.logins(), &[]).await);
    let [admin, carrier] = ["admin", "carrier_x"]
        .map(|name| guest.header("authorization", &format!("Bearer {}", own.manifest.accounts[name].token)));
    admin.list("/freight/drivers").await;
    carrier.post("/carrier-portal/drivers", json!({"name": "Di"})).await.refused(500, "internal_error");
}
