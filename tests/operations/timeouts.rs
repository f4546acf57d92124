//! Each test waits for something to be cut off. None says how soon.

use std::time::Duration;

use rowfence::db::{Access, Identity, Pool, Query};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpSocket, TcpStream};

use super::faults::lock;
use crate::support::*;

const ORDERS: &str = "/freight/orders";

/// With a small buffer, so that an answer that is not read soon blocks the server.
async fn send(world: &World, bytes: &str) -> TcpStream {
    let socket = TcpSocket::new_v4().unwrap();
    socket.set_recv_buffer_size(4096).unwrap();
    let mut stream = socket.connect(world.base_url[7..].parse().unwrap()).await.unwrap();
    stream.write_all(bytes.as_bytes()).await.unwrap();
    stream
}

async fn until_closed(mut stream: TcpStream) -> String {
    let mut answer = Vec::new();
    let reading = tokio::time::timeout(Duration::from_secs(120), stream.read_to_end(&mut answer));
    drop(reading.await.expect("the server never closed the connection"));
    String::from_utf8_lossy(&answer).into_owned()
}

fn head(world: &World, method: &str, more: &str) -> String {
    let token = &world.account("admin").token;
    format!("{method} /api/v1{ORDERS} HTTP/1.1\r\nhost: test\r\nauthorization: Bearer {token}\r\n{more}\r\n\r\n")
}

#[tokio::test]
async fn a_slow_statement_is_cancelled_whether_or_not_it_is_prepared() {
    let world = World::with_flags(&["--statement-timeout", "3", "--pool-size", "1"]).await;
    let admin = world.http("admin");
    admin.get(ORDERS).await.is(200);
    let holder = lock(&world, "freight.orders").await;
    admin.get(ORDERS).await.refused(503, "busy");
    admin.get(&format!("{ORDERS}?limit=1")).await.refused(503, "timeout");
    holder.run("commit").await;
    admin.get(ORDERS).await.is(200);

    let pool = Pool::new(&world.database.urls.api_url, 1, Duration::from_secs(1)).unwrap();
    let failure =
        pool.write_one(&Identity::nobody("rowfence_guest"), Query::new("select pg_sleep(100)")).await.unwrap_err();
    assert_eq!(failure.details().unwrap().code().code(), "57014");
}

#[tokio::test]
async fn a_client_that_never_ends_its_request_is_dropped_and_one_that_waits_for_its_answer_is_not() {
    let world = World::with_flags(&["--client-timeout", "2"]).await;
    let holder = lock(&world, "freight.orders").await;
    let patient = send(&world, &head(&world, "GET", "accept: text/csv")).await;
    world.until_a_lock_is_awaited().await;

    let (silent, halfway) = (send(&world, "").await, send(&world, "GET /healthz HTTP/1.1\r\nhost").await);
    let mut dripping = send(&world, "GET /healthz HTTP/1.1\r\nx: ").await;
    eventually("a drip is cut off", async || dripping.write_all(b"x").await.err()).await;
    assert_eq!([until_closed(silent).await, until_closed(halfway).await], ["", ""]);

    holder.run("commit").await;
    let answer = until_closed(patient).await;
    assert!(answer.starts_with("HTTP/1.1 200") && answer.ends_with("\r\n0\r\n\r\n"), "{answer}");
}

#[tokio::test]
async fn a_stalled_export_gives_its_connection_back_and_a_stalled_body_is_refused() {
    let world = World::with_flags(&["--client-timeout", "3"]).await;
    let body = send(&world, &(head(&world, "POST", "content-length: 100") + "{")).await;
    world
        .root
        .run(&format!(
            "set session_replication_role = replica; insert into freight.orders (org_id, origin, instructions)
         select '{}', 'Bulk', repeat('x', 4000) from generate_series(1, 10000)",
            world.org_id("admin")
        ))
        .await;
    let export = send(&world, &head(&world, "GET", "accept: text/csv")).await;
    let exporting = "select from pg_stat_activity where datname = current_database() and wait_event = 'ClientWrite'";
    eventually("the export stalls", async || (world.root.run(exporting).await > 0).then_some(())).await;
    world.http("rival_admin").get(ORDERS).await.is(200);
    let open = "select from pg_stat_activity where datname = current_database() and query ~ 'instructions' and pid <> pg_backend_pid() and xact_start is not null";
    eventually("the export ends", async || (world.root.run(open).await == 0).then_some(())).await;
    let cut = until_closed(export).await;
    assert!(cut.starts_with("HTTP/1.1 200") && !cut.ends_with("\r\n0\r\n\r\n"));
    assert!(until_closed(body).await.contains("slow_body"));
}

#[tokio::test]
async fn an_idle_transaction_is_ended_and_its_pool_recovers() {
    let world = World::new().await;
    let urls = &world.database.urls;
    for url in [&urls.api_url, &urls.auth_url] {
        assert_eq!(Sql::connect(url).await.value("show idle_in_transaction_session_timeout").await, "1min");
    }
    let (pool, guest) =
        (Pool::new(&urls.api_url, 1, Duration::from_secs(30)).unwrap(), Identity::nobody("rowfence_guest"));
    let mut idler = pool.begin(&guest, Access::Read).await.unwrap();
    let hasten =
        Query::new("select pg_backend_pid(), set_config('idle_in_transaction_session_timeout', '100ms', true)");
    let backend: i32 = idler.run(&[hasten]).await.unwrap()[0].get(0);
    let alive = format!("select from pg_stat_activity where pid = {backend}");
    eventually("it is ended", async || (world.root.run(&alive).await == 0).then_some(())).await;
    idler.commit(&[Query::new("select")]).await.unwrap_err();
    pool.write_one(&guest, Query::new("select")).await.unwrap();
}

#[tokio::test]
async fn an_import_may_outlast_the_usual_timeout() {
    let world = World::with_flags(&["--statement-timeout", "2"]).await;
    let slow = "create function public.dawdle() returns trigger language plpgsql as $$ begin perform pg_sleep(16); return null; end $$;
        create trigger dawdle after insert on lending.loans for each row execute function public.dawdle()";
    world.root.run(slow).await;
    let path = format!("/lending/reports/active-pipeline?force=true&member={}", world.member_id("officer_a"));
    assert_eq!(world.sync().send("PUT", &path, "Loan Number\n9990001").await.is(200)["added"], 1);
}
