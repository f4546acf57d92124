use tokio::io::AsyncWriteExt;
use tokio::net::TcpStream;
use tokio::task::JoinSet;

use super::*;

const WAITING: &str = "select from pg_stat_activity where datname = current_database() and wait_event_type = 'Lock'";

async fn holding(world: &World, lock: &str) -> Sql {
    let holder = Sql::connect(&world.database.urls.superuser_url).await;
    holder.run(&format!("begin; {lock}")).await;
    holder
}

async fn until_waiting(world: &World, count: u64) {
    eventually(&format!("{count} wait for a lock"), async || (world.root.run(WAITING).await == count).then_some(()))
        .await;
}

/// Sends the start of a request, and leaves its connection open.
async fn start(world: &World, line: &str, token: &str, rest: &str) -> TcpStream {
    let mut stream = TcpStream::connect(world.base_url.trim_start_matches("http://")).await.unwrap();
    let head = format!("{line} HTTP/1.1\r\nhost: test\r\nauthorization: Bearer {token}\r\n{rest}");
    stream.write_all(head.as_bytes()).await.unwrap();
    stream
}

#[tokio::test]
async fn many_orgs_and_their_keys_have_their_owners_one_share() {
    let world = World::new().await;
    let stranger = Stranger::with_orgs(&world, &["a", "b", "c", "d"]).await.client;
    let mut clients = Vec::new();
    for org in ["a", "b", "c", "d"] {
        clients.extend([stranger.in_org(org), world.key_of(&stranger.in_org(org)).await]);
    }
    let holder = holding(&world, "lock table freight.invoices").await;
    let mut slow: JoinSet<_> = clients
        .iter()
        .cycle()
        .take(32)
        .cloned()
        .map(|client| async move { client.get("/freight/invoices").await })
        .collect();
    slow.join_next().await.unwrap().unwrap().refused(503, "database_unavailable");
    assert_eq!(world.root.run(WAITING).await, 2);
    assert!(!world.http("admin").list("/freight/orders").await.is_empty());
    holder.run("commit").await;
    assert!(slow.join_all().await.iter().any(|reply| reply.status == 200));
}

#[tokio::test]
async fn those_who_wait_for_an_orgs_lock_keep_nobody_from_signing_in() {
    let world = World::with_flags(&["--trusted-proxies", "127.0.0.1"]).await;
    let mut tokens = Vec::new();
    for number in 0..8 {
        let email = format!("i{number}@mail.example");
        world.http("admin").create("/invites", json!({"email": email})).await;
        tokens.push(world.mailed_token(&email, "Join").await);
    }
    let holder = holding(&world, &format!("select core.lock_org('{}')", world.org_id("admin"))).await;
    let accept = |(token, number)| {
        let invitee = world.guest().header("x-forwarded-for", &format!("192.0.2.{number}"));
        async move { invitee.post("/invites/accept", json!({"token": token, "password": PASSWORD})).await }
    };
    let mut accepting: JoinSet<_> = tokens.into_iter().zip(1..).map(accept).collect();
    world.until_a_lock_is_awaited().await;
    for _ in 0..3 {
        world.sign_in("rival_admin@globex.example", &world.account("rival_admin").password).await.is(200);
    }
    until_waiting(&world, 0).await;
    assert!(accepting.try_join_next().is_none());
    holder.run("commit").await;
    accepting.join_all().await.iter().for_each(|reply| drop(reply.is(200)));
}

#[tokio::test]
async fn stalled_uploads_fill_only_their_own_tenants_share() {
    let world = World::new().await;
    let stranger = Stranger::with_orgs(&world, &["a", "b"]).await;
    let mut stalled = Vec::new();
    for org in ["a", "b"].repeat(48) {
        let rest = format!("rowfence-org: {org}\r\ncontent-length: 1000\r\n\r\nx");
        stalled.push(start(&world, "POST /api/v1/freight/documents?fileName=a", &stranger.token, &rest).await);
    }
    let own = stranger.client.in_org("a");
    let refusal =
        eventually("its share is full", async || Some(upload(&own, 1).await).filter(|reply| reply.status != 201));
    refusal.await.refused_naming(429, "limit_reached", "uploads under way");
    upload(&world.http("admin"), 1).await.is(201);
    drop(stalled);
    eventually("its share is free", async || (upload(&own, 1).await.status == 201).then_some(())).await;
}

#[tokio::test]
async fn a_tenant_has_one_import_at_a_time_and_others_have_theirs() {
    let world = World::new().await;
    let holder = holding(&world, "lock table lending.report_syncs").await;
    let path = format!("/lending/reports/active-pipeline?force=true&member={}", world.member_id("officer_a"));
    let sync = |_| {
        let (client, path) = (world.sync(), path.clone());
        async move { client.send("PUT", &path, "Loan Number\n1").await }
    };
    let running: JoinSet<_> = (0..4).map(sync).collect();
    until_waiting(&world, 1).await;
    let loan = include_str!("../fixtures/lending/loan.xml");
    world.http("rival_admin").send("POST", "/lending/loans/import", loan).await.is(201);
    assert_eq!(world.root.run(WAITING).await, 1);
    holder.run("commit").await;
    running.join_all().await.iter().for_each(|reply| drop(reply.is(200)));
}

#[tokio::test]
async fn a_statement_stops_when_its_client_hangs_up() {
    let world = World::with_flags(&["--statement-timeout", "600"]).await;
    let _holder = holding(&world, "lock table freight.invoices").await;
    for is_reset in [false, true] {
        let stream = start(&world, "GET /api/v1/freight/invoices", &world.account("admin").token, "\r\n").await;
        until_waiting(&world, 1).await;
        if is_reset {
            stream.set_zero_linger().unwrap();
        }
        drop(stream);
        until_waiting(&world, 0).await;
    }
}

#[tokio::test]
async fn a_reader_stops_when_its_client_hangs_up_and_keeps_its_permit_until_then() {
    use std::sync::atomic::{AtomicU8, Ordering::SeqCst};

    use clap::Parser;
    use rowfence::{Module, Reader, Rowfence, Settings, SqlModule, modules};

    /// How many readers have started, how many have seen that their client has gone, and whether they may end.
    static STATE: [AtomicU8; 3] = [const { AtomicU8::new(0) }; 3];
    struct SlowLending;
    impl Module for SlowLending {
        fn sql(&self) -> anyhow::Result<SqlModule> {
            SqlModule::built_in("lending")
        }

        fn readers(&self) -> Vec<Reader> {
            let read = |file: &rowfence::UploadedFile| {
                let wait_until = |is_so: &dyn Fn() -> bool| {
                    while !is_so() {
                        std::thread::sleep(std::time::Duration::from_millis(5));
                    }
                };
                if STATE[0].fetch_add(1, SeqCst) == 0 {
                    wait_until(&|| std::io::Read::read(&mut file.open(), &mut [0]).is_err());
                    STATE[1].store(1, SeqCst);
                    wait_until(&|| STATE[2].load(SeqCst) == 1);
                }
                Ok("{}".to_owned())
            };
            vec![Reader::new("mismo", read), Reader::new("report", read)]
        }
    }

    let mut world = World::new().await;
    let settings = Settings::parse_from(["serve", "--listen", "127.0.0.1:0"]);
    let builder =
        Rowfence::builder(world.database.urls.logins(), settings).module(modules::Freight).module(SlowLending);
    let server = builder.module(modules::Pages).bind().await.unwrap();
    world.base_url = format!("http://{}", server.address());
    tokio::spawn(server.run(std::future::pending()));

    let line = "POST /api/v1/lending/loans/import";
    let stream = start(&world, line, &world.account("admin").token, "content-length: 1\r\n\r\nx").await;
    eventually("the reader starts", async || (STATE[0].load(SeqCst) == 1).then_some(())).await;
    drop(stream);
    eventually("the reader is told", async || (STATE[1].load(SeqCst) == 1).then_some(())).await;
    let admin = world.http("admin");
    let next = tokio::spawn(async move { admin.send("POST", "/lending/loans/import", "x").await });
    world.http("rival_admin").send("POST", "/lending/loans/import", "x").await.is(201);
    assert_eq!(STATE[0].load(SeqCst), 2);
    STATE[2].store(1, SeqCst);
    next.await.unwrap().is(201);
}

#[tokio::test]
async fn readiness_needs_the_auth_login_too() {
    let own = OwnCluster::start(&[]).await;
    let server = Client::new(&start_server(&own.manifest.database.logins(), &[]).await);
    server.get("/readyz").await.is(200);
    let shut_out = "alter role portal_auth connection limit 0;
                    commit; select pg_terminate_backend(pid, 30000) from pg_stat_activity where usename = 'portal_auth'";
    Sql::connect(&own.manifest.database.superuser_url).await.run(shut_out).await;
    server.get("/readyz").await.refused(503, "database_unavailable");
}

#[tokio::test]
async fn stalled_bodies_fill_one_share_whatever_tokens_and_orgs_they_name() {
    let world = World::new().await;
    let mut stalled = Vec::new();
    for number in 0..100 {
        let rest = format!("rowfence-org: o{number}\r\ncontent-length: 1000000\r\n\r\n{}", " ".repeat(70_000));
        stalled.push(start(&world, "POST /api/v1/auth/sign-in", &format!("wrong{number}"), &rest).await);
    }
    let large =
        json!({"title": "T", "slug": "t", "blocks": [{"type": "text", "props": {"text": "x".repeat(900_000)}}]});
    let refusal = eventually("the address's share is full", async || {
        Some(world.guest().post("/auth/sign-in", large.clone()).await).filter(|reply| reply.status != 400)
    });
    refusal.await.refused_naming(429, "limit_reached", "large requests");
    let page = world.http("admin").create("/portal/pages", large).await;
    world.http("admin").get(&format!("/portal/pages/{page}")).await.is(200);
}

#[tokio::test]
async fn answers_that_nobody_reads_count_against_their_tenant() {
    let world = World::new().await;
    let stranger = Stranger::with_orgs(&world, &["a"]).await;
    let (client, text) = (&stranger.client, |size| json!([{"type": "text", "props": {"text": "x".repeat(size)}}]));
    let page = json!({"title": "T", "slug": "t", "isPublic": true, "blocks": text(1_000_000)});
    let path = format!("/portal/pages/{}", client.create("/portal/pages", page).await);
    client.act(&format!("{path}/publish")).await.is(200);
    // The kernel buffers a few answers for each connection, and the next stays with the server.
    let line = format!("PATCH /api/v1{path}");
    let again = format!("{line} HTTP/1.1\r\nhost: test\r\nauthorization: Bearer {}\r\n\r\n", stranger.token);
    let mut unread = Vec::new();
    for _ in 0..20 {
        unread.push(start(&world, &line, &stranger.token, &format!("\r\n{}", again.repeat(11))).await);
    }
    let bare = eventually("its share is full", async || {
        Some(client.patch(&path, json!({})).await).filter(|reply| reply.status == 204)
    })
    .await;
    assert!(bare.headers.contains_key("etag"));
    for read in [&*path, "/sites/a/pages/t"] {
        eventually("a read is refused", async || (client.get(read).await.status == 429).then_some(())).await;
    }
    world
        .http("admin")
        .post("/portal/pages", json!({"title": "T", "slug": "t", "blocks": text(600_000)}))
        .await
        .is(201);
    drop(unread);
    eventually("there is room again", async || (client.patch(&path, json!({})).await.status == 200).then_some(()))
        .await;
}

#[tokio::test]
async fn a_form_is_not_held_while_it_has_no_part() {
    let world = World::new().await;
    let sender = world.http("admin").header("content-type", "multipart/form-data; boundary=B");
    let (filler, head) = ("x".repeat(3 << 20), "--B\r\nContent-Disposition: form-data; name=");
    for path in ["/freight/documents", "/lending/loans/import"] {
        for body in [filler.clone(), format!("{head}\"file\"; filename=\"{filler}")] {
            sender.send("POST", path, body).await.refused_naming(400, "invalid_form", "over 64 KiB");
        }
    }
    let fields = format!("{head}\"description\"\r\n\r\n\r\n").repeat(90);
    let form = format!("A preamble\r\n{fields}{head}\"file\"; filename=\"a\"\r\n\r\n{filler}\r\n--B--\r\n");
    assert_eq!(sender.send("POST", "/freight/documents", form).await.is(201)["sizeBytes"], 3 << 20);
}
