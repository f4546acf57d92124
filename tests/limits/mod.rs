mod mail;
mod operator;
mod orgs;
mod pages;
mod reporting;
mod sharing;
mod site;

use crate::support::*;

const PASSWORD: &str = "long enough";

/// Someone who has signed up, and has not confirmed their email.
struct Stranger {
    token: String,
    client: Client,
}

impl Stranger {
    async fn with_orgs(world: &World, slugs: &[&str]) -> Self {
        let email = format!("{}@mail.example", slugs[0]);
        world.sign_up(&email, PASSWORD).await.is(201);
        let token = text(&world.sign_in(&email, PASSWORD).await.is(200)["token"]);
        let client = world.bearer(&token);
        for slug in slugs {
            client.create("/orgs", json!({"name": slug, "slug": slug})).await;
        }
        Self { token, client }
    }
}

/// Sets one of acme's limits, as a super admin.
async fn set_limit(world: &World, name: &str, value: impl ToString) {
    let path = format!("/platform/orgs/{}/limits", world.org_id("admin"));
    world.http("super_admin").put(&path, json!({"name": name, "value": value.to_string()})).await.is(200);
}

async fn limit(client: &Client, org: &str, name: &str) -> Value {
    client.list(&format!("/orgs/{org}/limits")).await.into_iter().find(|limit| limit["name"] == name).unwrap()
}

async fn used(world: &World, name: &str) -> i64 {
    limit(&world.http("admin"), "acme", name).await["used"].as_i64().unwrap()
}

/// Leaves acme room for this much more.
async fn leave_room(world: &World, name: &str, room: i64) {
    set_limit(world, name, used(world, name).await + room).await;
}

async fn make_key(client: &Client) -> Reply {
    client.post("/api-keys", json!({"name": "k"})).await
}

async fn upload(client: &Client, bytes: usize) -> Reply {
    client.upload("/freight/documents", "", &vec![b'x'; bytes]).await
}

fn staff(numbers: std::ops::Range<u32>) -> Value {
    numbers
        .map(|n| json!({"externalId": format!("e{n}"), "name": "N", "email": format!("e{n}@mail.example")}))
        .collect()
}
