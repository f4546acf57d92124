//! The feed as server-sent events.

use std::collections::HashMap;
use std::time::Duration;

use super::*;

struct Stream {
    response: reqwest::Response,
    unread: String,
    last_id: String,
}

impl Stream {
    /// With the changes of its first event.
    async fn open(http: &Client, query: &str) -> (Self, Vec<String>) {
        let response = http.header("accept", "text/event-stream").open("GET", &format!("/changes?{query}"), "").await;
        assert_eq!(
            (response.status().as_u16(), &response.headers()["content-type"]),
            (200, &"text/event-stream".parse().unwrap())
        );
        let mut stream = Self { response, unread: String::new(), last_id: String::new() };
        let first = stream.next().await;
        (stream, first)
    }

    /// The next event's fields, or none once the stream has ended.
    async fn event(&mut self) -> Option<HashMap<String, String>> {
        let read = async {
            loop {
                self.unread = self.unread.trim_start_matches(":\n\n").to_owned();
                if let Some((event, rest)) = self.unread.clone().split_once("\n\n") {
                    self.unread = rest.to_owned();
                    let fields = event.lines().map(|line| line.split_once(": ").unwrap());
                    return Some(fields.map(|(name, value)| (name.to_owned(), value.to_owned())).collect());
                }
                self.unread += std::str::from_utf8(&self.response.chunk().await.unwrap()?).unwrap();
            }
        };
        tokio::time::timeout(Duration::from_secs(60), read).await.expect("an event comes")
    }

    async fn next(&mut self) -> Vec<String> {
        let event = self.event().await.unwrap();
        let page: Value = serde_json::from_str(&event["data"]).unwrap();
        assert_eq!(page["cursor"], event["id"]);
        self.last_id.clone_from(&event["id"]);
        lines(&page["changes"])
    }

    async fn ends_with(mut self, code: &str) {
        let event = self.event().await.unwrap();
        assert!(event["event"] == "end" && event["data"].contains(code), "{event:?}");
        assert_eq!(self.event().await, None);
    }
}

#[tokio::test]
async fn a_stream_sends_its_callers_changes_and_resumes_where_it_was() {
    let world = World::new().await;
    let (mut own, first) = Stream::open(&world.http("customer_a"), "").await;
    let (mut other, _) = Stream::open(&world.http("customer_b"), "").await;
    let (mut staff, _) = Stream::open(
        &world.guest().header("cookie", &format!("rowfence_session={}", world.account("dispatcher").token)),
        "",
    )
    .await;
    assert_eq!(first, NOTHING);
    let line = order(&world, "customer_a").await;
    assert_eq!(own.next().await, [&*line]);
    assert_eq!(staff.next().await, [format!("changed /freight/orders/{}", id_in(&line))]);
    // Its very next event is its own order, so it was sent nothing for the one before.
    let line = order(&world, "customer_b").await;
    assert_eq!(other.next().await, [line]);

    let last_id = own.last_id.clone();
    drop(own);
    let missed = order(&world, "customer_a").await;
    let resuming = world.http("customer_a").header("last-event-id", &last_id);
    let (mut own, first) = Stream::open(&resuming, "cursor=older").await;
    assert_eq!(first, [missed]);
    world.give_only("customer_a", &["orders.view"]).await;
    assert!(own.next().await.contains(&format!("reset {ORDERS}")));

    let refused = world.http("customer_a").header("accept", "text/event-stream").header("last-event-id", "x");
    refused.get("/changes").await.refused_naming(400, "invalid_cursor", "Last-Event-ID");
}

#[tokio::test]
async fn a_stream_ends_with_its_session_its_key_or_its_membership() {
    let world = World::new().await;
    let key = world.http("customer_b").post("/api-keys", json!({"name": "Feed"})).await.is(201);
    let open = async |http: Client| Stream::open(&http, &format!("resources={ORDERS}")).await.0;
    let (by_session, by_key) = (open(world.http("customer_a")).await, open(world.bearer(&text(&key["token"]))).await);
    let (mut staying, expiring) = (open(world.http("customer_b")).await, open(world.http("rival_customer")).await);

    world.http("customer_a").act("/auth/sign-out").await.is(204);
    by_session.ends_with("invalid_token").await;
    world.http("customer_b").delete(&format!("/api-keys/{}", text(&key["id"]))).await.is(204);
    by_key.ends_with("invalid_token").await;
    let user = world.account("rival_customer").user_id;
    world.root.run(&format!("update core.sessions set expires_at = now() + '1 second' where user_id = '{user}'")).await;
    expiring.ends_with("invalid_token").await;

    let line = order(&world, "customer_b").await;
    assert_eq!(staying.next().await, [line]);
    world.http("admin").act(&format!("/members/{}/suspend", world.member_id("customer_b"))).await.is(200);
    staying.ends_with("suspended").await;
}

#[tokio::test]
async fn more_streams_than_connections_all_hear_and_outlast_those_connections() {
    let world = World::with_flags(&["--pool-size", "2"]).await;
    let (http, mut streams) = (world.http("customer_a"), Vec::new());
    for _ in 0..40 {
        streams.push(Stream::open(&http, "").await.0);
    }
    let others = "from pg_stat_activity where datname = current_database() and pid <> pg_backend_pid()";
    assert!(world.root.run(&format!("select pg_terminate_backend(pid, 5000) {others}")).await > 0);
    let raw = world.sql("customer_a", "customer_write").await;
    let id = raw.value("insert into freight.orders (origin) values ('Raw') returning id").await;
    for stream in &mut streams {
        assert_eq!(stream.next().await, [format!("changed {ORDERS}/{id}")]);
    }
}
