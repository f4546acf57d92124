mod cursors;
mod model;
mod own_tables;
mod pages;
mod raw_sql;
mod receiver;
mod streams;
mod webhook_access;
mod webhooks;

use crate::support::*;

const ORDERS: &str = "/customer-portal/orders";
const NOTHING: [&str; 0] = [];

/// A client that keeps its cursor.
struct Follower {
    http: Client,
    query: String,
    cursor: String,
}

impl Follower {
    /// `resources` has commas between them, and is empty for all.
    async fn start(http: Client, resources: &str) -> Self {
        let query = if resources.is_empty() { String::new() } else { format!("resources={resources}&") };
        let first = http.get(&format!("/changes?{query}")).await.is(200);
        assert_eq!(first["changes"], json!([]));
        Self { http, query, cursor: text(&first["cursor"]) }
    }

    async fn page(&mut self) -> Value {
        let page = self.http.get(&format!("/changes?{}cursor={}", self.query, self.cursor)).await.is(200);
        self.cursor = text(&page["cursor"]);
        page
    }

    async fn next(&mut self) -> Vec<String> {
        lines(&self.page().await["changes"])
    }
}

/// Each change as `kind resource/id`.
fn lines(changes: &Value) -> Vec<String> {
    let line = |change: &Value| {
        let id = change["id"].as_str().map(|id| format!("/{id}")).unwrap_or_default();
        format!("{} {}{id}", text(&change["kind"]), text(&change["resource"]))
    };
    changes.as_array().unwrap().iter().map(line).collect()
}

/// A new order of a customer, as its feed tells of it.
async fn order(world: &World, customer: &str) -> String {
    format!(
        "changed {ORDERS}/{}",
        world.http(customer).create(ORDERS, json!({"origin": "NYC", "destination": "Boston"})).await
    )
}

fn id_in(line: &str) -> &str {
    line.rsplit('/').next().unwrap()
}

async fn root(world: &World) -> Sql {
    Sql::connect(&world.database.urls.superuser_url).await
}
