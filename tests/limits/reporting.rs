use super::*;
use crate::commands::{printed, rowfence_on};

#[tokio::test]
async fn one_owners_logins_cannot_ask_for_every_connection() {
    let world = World::new().await;
    let stranger = Stranger::with_orgs(&world, &["one", "two"]).await.client;
    let create = async |org: &str| stranger.in_org(org).post("/reporting-logins", json!({"connectionLimit": 20})).await;
    let first = create("one").await.is(201);
    create("two").await.refused_naming(409, "limit_reached", "reporting_connections, which is 25");

    world.root.run("update core.users set email_verified_at = now() where email = 'one@mail.example'").await;
    create("two").await.is(201);
    create("two").await.is(201);
    create("two").await.refused_naming(409, "limit_reached", "60 for this org and its owner's others");
    stranger.in_org("one").delete(&format!("/reporting-logins/{}", text(&first["id"]))).await.is(204);
    create("two").await.is(201);
}

#[tokio::test]
async fn all_logins_together_leave_room_and_the_tenant_with_most_gives_way() {
    let own = OwnCluster::start(&["max_connections=40"]).await;
    let (urls, accounts) = (&own.manifest.database, &own.manifest.accounts);
    let url_of = |name: &str| accounts[name].reporting_url.clone().unwrap();
    let root = Sql::connect(&urls.superuser_url).await;
    let server = Client::new(&start_server(&urls.logins(), &[]).await);
    let quiet = Sql::connect(&url_of("rival_admin")).await;

    // The job is held back until Postgres is full.
    root.run("begin; select from fence.chores for update").await;
    let mut held = Vec::new();
    for name in ["admin", "editor", "officer_a", "officer_b"].iter().flat_map(|name| [name; 10]) {
        held.extend(tokio_postgres::connect(&url_of(name), tokio_postgres::NoTls).await.ok().map(|(client, link)| {
            tokio::spawn(link);
            client
        }));
    }
    assert!((25..40).contains(&held.len()), "{}", held.len());
    let blocker = "begin read write; alter role current_user password 'x'";
    held[15].batch_execute(blocker).await.unwrap();
    let rival = server.header("authorization", &format!("Bearer {}", accounts["rival_admin"].token));
    for reply in futures_util::future::join_all((0..10).map(|_| rival.get("/teams"))).await {
        reply.is(200);
    }
    let mut migrate = rowfence_on(urls, &["migrate"]);
    let (output, _) = tokio::join!(migrate.output(), root.run("commit"));
    printed(output);

    let live = "select count(*) from pg_stat_activity where usename like 'rowfence_report%'";
    eventually("no more than half are left", async || {
        (root.value(live).await.parse::<u8>().unwrap() <= 20).then_some(())
    })
    .await;
    assert_eq!(quiet.run("select from core.orgs").await, 1);
    let ended = "select min(rolconnlimit) from pg_roles where rolname like 'rowfence_report%'";
    eventually("a login is held to what it kept", async || (root.value(ended).await == "0").then_some(())).await;
    let blockers = "select rolconnlimit from pg_roles where rolname = split_part(split_part('URL', '/', 3), ':', 1)";
    assert_eq!(root.value(&blockers.replace("URL", &url_of("editor"))).await, "9");
    root.run("update fence.logins set limited_until = now() where limited_until is not null").await;
    eventually("its own limit is back", async || (root.value(ended).await == "10").then_some(())).await;
}
