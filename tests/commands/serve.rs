use tokio::io::{AsyncBufReadExt, BufReader};

use super::{assert_fails_saying, printed, rowfence_on, signal};
use crate::support::*;

#[tokio::test]
async fn a_new_database_is_served_after_migrate_and_setup_and_logs_no_secret() {
    let database = Scratch::empty().await;
    let mut urls = database.urls.clone();
    urls.api_url = shared().cluster.url("fresh_api", "p%40ss", &database.name);
    urls.auth_url = shared().cluster.url("fresh_auth", "other", &database.name);
    let setup = || {
        rowfence_on(&urls, &["setup", "--admin-email", "Root@Mail.Example"])
            .env("ROWFENCE_ADMIN_PASSWORD", "first password")
            .output()
    };
    assert_fails_saying(setup().await, "rowfence migrate");
    printed(rowfence_on(&urls, &["migrate"]).output().await);
    printed(setup().await);
    printed(setup().await);

    let mut server = rowfence_on(&urls, &["serve", "--listen", "127.0.0.1:0"])
        .env("ROWFENCE_LOG", "info,tokio_postgres::query=debug")
        .spawn()
        .unwrap();
    let greeting = BufReader::new(server.stdout.take().unwrap()).lines().next_line().await.unwrap().unwrap();
    let guest = Client::new(greeting.rsplit(' ').next().unwrap());
    let session =
        guest.post("/auth/sign-in", json!({"email": "root@mail.example", "password": "first password"})).await.is(200);
    let token = text(&session["token"]);
    let me = guest.header("authorization", &format!("Bearer {token}")).get("/me").await;
    assert_eq!(me.is(200)["isSuperAdmin"], true);

    signal(&server, nix::sys::signal::Signal::SIGTERM);
    let log = String::from_utf8(server.wait_with_output().await.unwrap().stderr).unwrap();
    let lines: Vec<Value> = log.lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    assert!(lines.iter().any(|line| line["request_id"] == me.header("x-request-id") && line["status"] == 200));
    assert!([&token, &rowfence::secret::proof(&token), "first password"].iter().all(|secret| !log.contains(secret)));
}

#[tokio::test]
async fn serve_refuses_a_login_that_row_security_would_not_hold() {
    let world = World::new().await;
    let urls = &world.database.urls;
    let _roles = CLUSTER_ROLES.write().await;
    world.root.run("create role bypasser login bypassrls password 'x' in role rowfence_api").await;
    world.root.run("create role stranger login noinherit password 'x' in role rowfence_api").await;
    let login = |name| shared().cluster.url(name, "x", &world.database.name);
    for (url, words) in [
        (&urls.superuser_url, "is a superuser"),
        (&login("bypasser"), "has BYPASSRLS"),
        (&urls.migrate_url, "belongs to rowfence_owner"),
        (&login("stranger"), "is not registered"),
        (&urls.auth_url, "is not registered"),
    ] {
        assert_fails_saying(
            rowfence_on(urls, &["serve", "--listen", "127.0.0.1:0", "--api-url", url]).output().await,
            words,
        );
    }
    world.root.run("drop role bypasser, stranger").await;
}
