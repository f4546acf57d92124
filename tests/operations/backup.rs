use super::{digest_queries, digests, postgres_program};
use crate::commands::{assert_fails_saying, printed, rowfence_on};
use crate::support::*;

/// The commands of docs/operations.md.
#[tokio::test]
async fn a_backup_restores_into_a_new_cluster_whole_and_fenced() {
    let old = OwnCluster::start(&[]).await;
    let path = |name: &str| old.folder.path().join(name).display().to_string();
    let source = &old.manifest.database.superuser_url;
    postgres_program("pg_dumpall", &["--roles-only", "--file", &path("roles.sql"), "--dbname", source]).await;
    postgres_program("pg_dump", &["--format=custom", "--file", &path("portal.dump"), source]).await;

    let new = rowfence::db::cluster::Cluster::start(path("new").as_ref(), &["fsync=off"]).await.unwrap();
    postgres_program("psql", &["-Xq", "--file", &path("roles.sql"), &new.superuser_url("postgres")]).await;
    let moved = |url: &str| on_port(url, new.port());
    let target = moved(&old.cluster.superuser_url("postgres"));
    postgres_program("pg_restore", &["--create", "--exit-on-error", "--dbname", &target, &path("portal.dump")]).await;

    let mut urls = old.manifest.database.clone();
    for url in [&mut urls.superuser_url, &mut urls.migrate_url, &mut urls.api_url, &mut urls.auth_url] {
        *url = moved(url);
    }
    let (before, after) = (Sql::connect(source).await, Sql::connect(&urls.superuser_url).await);
    let queries = digest_queries(&before).await;
    assert_eq!(digests(&after, &queries).await, digests(&before, &queries).await);

    let analyst = Sql::connect(&moved(old.manifest.accounts["officer_b"].reporting_url.as_ref().unwrap())).await;
    assert_eq!(analyst.run("select from lending.loans").await, 0);
    assert_fails_saying(rowfence_on(&urls, &["serve", "--listen", "127.0.0.1:0"]).output().await, "is not registered");
    for command in [&["setup", "--restored"][..], &["migrate"], &["check"], &["verify"]] {
        printed(rowfence_on(&urls, command).output().await);
    }
    assert_eq!(analyst.run("select from lending.loans").await, 3);

    let guest = Client::new(&start_server(&urls.logins(), &[]).await);
    let admin = &old.manifest.accounts["admin"];
    guest.post("/auth/sign-in", json!({"email": admin.email, "password": admin.password})).await.is(200);
    assert!(
        !guest.header("authorization", &format!("Bearer {}", admin.token)).list("/freight/orders").await.is_empty()
    );
}
