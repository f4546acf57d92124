//! Managing roles over the years. Roles are cluster-wide, so each test has a cluster of its own.

use rowfence::inspect::check::check;

use crate::commands::{assert_fails_saying, printed, rowfence_on};
use crate::support::*;

#[tokio::test]
async fn setup_keeps_an_unchanged_passwords_verifier_and_logins_can_be_replaced_while_serving() {
    let own = OwnCluster::start(&[]).await;
    let (old, root) = (&own.manifest.database, Sql::connect(&own.manifest.database.superuser_url).await);
    let verifier = async || root.value("select rolpassword from pg_authid where rolname = 'portal_api'").await;
    let before = verifier().await;
    printed(rowfence_on(old, &["setup"]).output().await);
    assert_eq!(verifier().await, before);

    // SASLprep folds the ligature, and a client does the same.
    let mut new = old.clone();
    new.api_url = own.cluster.url("api_2", "%EF%AC%81ne-caf%C3%A9", "rowfence");
    new.auth_url = own.cluster.url("auth_2", "another", "rowfence");
    let token = format!("Bearer {}", own.manifest.accounts["admin"].token);
    let first = Client::new(&start_server(&old.logins(), &[]).await).header("authorization", &token);
    printed(rowfence_on(&new, &["setup"]).output().await);
    let second = Client::new(&start_server(&new.logins(), &[]).await).header("authorization", &token);
    for server in [&first, &second] {
        assert!(!server.list("/freight/orders").await.is_empty());
    }
    assert!(rowfence::db::connect(&own.cluster.url("api_2", "fine-cafe", "rowfence")).await.is_err());

    Sql::connect(&old.migrate_url).await.run("drop role portal_api, portal_auth").await;
    printed(rowfence_on(&new, &["setup"]).output().await);
    assert_eq!(
        root.column("select name from fence.logins where kind <> 'reporting' order by 1").await,
        ["api_2", "auth_2"]
    );
    assert!(!second.list("/freight/orders").await.is_empty());
}

/// Postgres 15 gives a role's creator no grant on it, and needs none.
#[tokio::test]
async fn roles_made_on_postgres_15_can_be_managed_after_checks_grants() {
    let own = OwnCluster::start(&[]).await;
    let (urls, root) = (&own.manifest.database, Sql::connect(&own.manifest.database.superuser_url).await);
    if root.value("select current_setting('server_version_num')::int >= 160000").await == "t" {
        root.run(
            "delete from pg_auth_members where admin_option and not inherit_option and not set_option;
             update pg_auth_members set admin_option = false where member = 'portal_migrate'::regrole",
        )
        .await;
        assert_fails_saying(rowfence_on(urls, &["setup"]).output().await, "`rowfence check` prints the grants");

        let officer = &own.manifest.accounts["officer_b"];
        let login = officer.reporting_url.as_ref().unwrap();
        assert_eq!(Sql::connect(login).await.run("select from lending.loans").await, 3);
        root.run(&format!("update core.users set status = 'suspended' where id = '{}'", officer.user_id)).await;
        assert_eq!(Sql::connect(login).await.run("select from lending.loans").await, 0);

        let findings = check(&urls.migrate_url, &[]).await.unwrap();
        assert!(findings.len() > 10 && findings.iter().all(|finding| finding.lint == "role_not_administered"));
        for finding in findings {
            root.run(&finding.fix).await;
        }
    }
    let login = root.value("select min(username) from core.reporting_logins").await;
    for command in [
        &["setup"][..],
        &["migrate", "--module", "examples/clinic"],
        &["reporting-logins", "create", "admin@acme.example"],
        &["reporting-logins", "rotate", &login],
        &["reporting-logins", "revoke", &login],
        &["check"],
    ] {
        printed(rowfence_on(urls, command).output().await);
    }
}
