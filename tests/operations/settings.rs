use tokio::io::{AsyncBufReadExt, BufReader};

use crate::commands::{assert_fails_saying, printed, rowfence, rowfence_on};
use crate::support::*;

#[tokio::test]
async fn a_wrong_setting_stops_start_up_and_is_named() {
    let database = Scratch::seeded().await;
    for (name, value, words) in [
        ("ROWFENCE_POOL_SIZE", "0", "--pool-size"),
        ("ROWFENCE_METRICS_LISTEN", "nine", "--metrics-listen"),
        ("ROWFENCE_REPLICA_URL", database.urls.superuser_url.as_str(), "ROWFENCE_REPLICA_URL"),
        ("ROWFENCE_AUTH_URL", "mysql://db", "ROWFENCE_AUTH_URL"),
        ("ROWFENCE_SMTP_URL_FILE", "no-such-file", "ROWFENCE_SMTP_URL_FILE: cannot read"),
        ("ROWFENCE_ADMIN_PASSWORD_FILE", "no-such-file", "ROWFENCE_ADMIN_PASSWORD_FILE: cannot read"),
        ("ROWFENCE_LOG", "verbose", "ROWFENCE_LOG"),
        ("ROWFENCE_REPORTING_HOST", "postgres://db/portal", "--reporting-host"),
        ("ROWFENCE_API_URL_FILE", "Cargo.toml", "not both"),
    ] {
        let mut serve = rowfence_on(&database.urls, &["serve", "--listen", "127.0.0.1:0"]);
        assert_fails_saying(serve.env(name, value).output().await, words);
    }
}

#[tokio::test]
async fn pgsslmode_is_not_ignored_in_silence() {
    let database = Scratch::seeded().await;
    let warns = async |command: &mut tokio::process::Command| {
        let output = command.output().await.unwrap();
        assert!(output.status.success());
        String::from_utf8(output.stderr).unwrap().contains("PGSSLMODE is not read")
    };
    let list = || rowfence_on(&database.urls, &["reporting-logins", "list"]);
    assert!(warns(list().env("PGSSLMODE", "verify-full")).await);
    assert!(!warns(list().env_remove("PGSSLMODE")).await);
}

#[tokio::test]
async fn an_empty_setting_is_none() {
    let database = Scratch::seeded().await;
    let mut serve = rowfence_on(&database.urls, &["serve", "--listen", "127.0.0.1:0"]);
    for name in ["REPLICA_URL", "SMTP_URL", "METRICS_LISTEN", "PUBLIC_URL", "API_URL_FILE", "POOL_SIZE"] {
        serve.env(format!("ROWFENCE_{name}"), "");
    }
    let mut server = serve.spawn().unwrap();
    let greeting = BufReader::new(server.stdout.take().unwrap()).lines().next_line().await.unwrap();
    assert!(greeting.unwrap().starts_with("Rowfence is serving"));
}

#[tokio::test]
async fn a_secret_comes_from_a_file_however_that_was_saved() {
    let (database, file) = (Scratch::seeded().await, tempfile::NamedTempFile::new().unwrap());
    for (start, end) in [("", ""), ("", "\n"), ("\u{feff}", "\r\n")] {
        std::fs::write(&file, format!("{start}{}{end}", database.urls.migrate_url)).unwrap();
        let shown = printed(rowfence(&["settings"]).env("ROWFENCE_MIGRATE_URL_FILE", file.path()).output().await);
        assert!(shown.contains("audit-days off"), "{shown}");
    }
}

#[tokio::test]
async fn the_audit_log_is_kept_for_ever_until_a_retention_is_set() {
    let database = Scratch::seeded().await;
    let root = Sql::connect(&database.urls.superuser_url).await;
    let age = "update core.audit_log set id = ('0100' || right(id::text, -4))::uuid where entity_type = 'order'";
    let old = root.run(&format!("set session_replication_role = replica; {age}")).await;
    let count = async || root.run("select core.prune_audit_log(); select from core.audit_log").await;
    let all = root.run("select from core.audit_log").await;
    assert!(old > 0 && all > old);
    assert_eq!(count().await, all);
    printed(rowfence_on(&database.urls, &["settings", "--audit-days", "30"]).output().await);
    assert_eq!(count().await, all - old);
    assert!(
        printed(rowfence_on(&database.urls, &["settings", "--audit-days", "off"]).output().await)
            .contains("audit-days off")
    );
    assert_fails_saying(rowfence_on(&database.urls, &["settings", "--audit-days", "0"]).output().await, "--audit-days");
}

#[tokio::test]
async fn metrics_count_requests_on_an_address_of_their_own() {
    let address = format!("127.0.0.1:{}", crate::outside::free_port());
    let world = World::with_flags(&["--metrics-listen", &address]).await;
    world.http("admin").get("/freight/orders").await.is(200);
    world.guest().get("/freight/orders").await.is(401);
    let metrics = Client::new(&format!("http://{address}")).at_root().get("/metrics").await.text();
    for line in [r#"{status="2xx"} 1"#, r#"{status="4xx"} 1"#, r#"{le="+Inf"} 2"#, r#"{pool="api",state="most"} 16"#] {
        assert!(metrics.contains(line), "{line} is not in {metrics}");
    }
    assert!(!metrics.contains("orders") && !world.guest().at_root().get("/metrics").await.text().contains("rowfence_"));
}

#[tokio::test]
async fn completions_name_the_commands() {
    for shell in ["bash", "zsh", "fish"] {
        assert!(printed(rowfence(&["completions", shell]).output().await).contains("who-sees"));
    }
}
