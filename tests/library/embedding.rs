use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use clap::Parser;
use poem::listener::TcpAcceptor;
use poem::{Endpoint, Route, handler, post};
use rowfence::db::Query;
use rowfence::{Builder, Context, Fenced, Module, Rowfence, Services, Settings, SqlModule};

use super::memos::Memos;
use super::{app, outside};
use crate::support::*;

fn builder(database: &Scratch) -> Builder {
    Rowfence::builder(database.urls.logins(), Settings::parse_from(["app"])).modules(outside::built_in())
}

async fn serve(endpoint: impl Endpoint + 'static) -> Client {
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let client = Client::new(&format!("http://{}", listener.local_addr().unwrap()));
    tokio::spawn(poem::Server::new_with_acceptor(TcpAcceptor::from_tokio(listener).unwrap()).run(endpoint));
    client.at_root()
}

fn signed_in(guest: &Client, name: &str) -> Client {
    guest.header("authorization", &format!("Bearer {}", shared().manifest.accounts[name].token))
}

#[tokio::test]
async fn the_example_serves_its_own_handlers_and_its_module_under_the_fence() {
    let database = Scratch::seeded().await;
    let builder = builder(&database).module(Memos);
    builder.migrate(&database.urls.migrate_url).await.unwrap();
    let guest = serve(app::routes(builder.build().await.unwrap())).await;
    let [admin, rival, editor] = ["admin", "rival_admin", "editor"].map(|name| signed_in(&guest, name));

    let memo = admin.create("/api/v1/memos", json!({"body": "ours"})).await;
    rival.send("POST", "/api/v1/memos/import", "their first\r\n\r\ntheirs\n").await.is(204);
    editor.send("POST", "/api/v1/memos/import", "x").await.refused(403, "missing_permission");
    let listed = admin.get("/app/memos").await;
    assert_eq!(listed.is(200), json!({"memos": ["ours"], "requestId": listed.header("x-request-id")}));
    assert_eq!(rival.get("/memos.txt").await.text(), "their first\ntheirs");
    assert_eq!(
        (admin.get("/api/v1/memos/longest").await.is(200), rival.get("/api/v1/memos/longest").await.is(200)),
        (json!(4), json!(11))
    );
    assert!(guest.get("/openapi.json").await.is(200)["paths"]["/api/v1/memos/longest"]["get"]["security"].is_array());

    guest.get("/app/memos").await.refused(401, "missing_token");
    guest.header("authorization", "Bearer made-up").get("/app/memos").await.refused(401, "invalid_token");
    signed_in(&guest, "loner").get("/app/memos").await.refused(403, "not_a_member");
    editor.get("/app/memos").await.refused(403, "missing_permission");
    signed_in(&guest, "customer_a").get("/memos.txt").await.refused(403, "forbidden");

    let shout = format!("/app/memos/{memo}/shout");
    rival.act(&shout).await.refused(404, "not_found");
    let cookie = format!("rowfence_session={}", shared().manifest.accounts["admin"].token);
    let browser = guest.header("cookie", &cookie);
    browser.header("origin", "https://elsewhere.example").act(&shout).await.refused(403, "cross_site");
    assert_eq!(browser.header("sec-fetch-site", "same-origin").act(&shout).await.text(), "OURS");
    assert_eq!(admin.column("/api/v1/audit?action=memo_update", "actorName").await, ["Acme Administrator"]);

    // The rest of Rowfence is there too, with modules that were compiled outside it.
    assert!(!admin.list("/api/v1/freight/orders").await.is_empty());
    for page in ["/sites/acme", "/sign-in", "/"] {
        guest.get(page).await.is(200);
    }
}

#[tokio::test]
async fn a_fenced_transaction_keeps_nothing_unless_it_commits_whole() {
    #[handler]
    async fn add_team(mut db: Fenced, ending: String) -> rowfence::Result<()> {
        db.query(Query::new("insert into core.teams (name) values ($1)").with(&ending)).await?;
        match ending.as_str() {
            "forgets" => return Ok(()),
            "ignores a failure" => drop(db.query(Query::new("select 1 / 0")).await),
            "gives up on a query" => {
                let slow = db.query(Query::new("select pg_sleep(0.3)"));
                drop(tokio::time::timeout(Duration::ZERO, slow).await);
            }
            _ => {}
        }
        db.commit().await
    }
    let database = Scratch::seeded().await;
    let rowfence = builder(&database).build().await.unwrap();
    let admin =
        signed_in(&serve(Route::new().at("/team", rowfence.wrap(post(add_team))).nest("/", rowfence)).await, "admin");
    for (ending, status) in
        [("forgets", 200), ("ignores a failure", 500), ("gives up on a query", 500), ("commits", 200)]
    {
        admin.send("POST", "/team", ending).await.is(status);
    }
    assert_eq!(admin.column("/api/v1/teams?name[ne]=Operations", "name").await, ["commits"]);
}

#[tokio::test]
async fn a_job_outlives_its_panic_and_stops_with_its_server() {
    struct Counting(Arc<AtomicUsize>);

    impl Module for Counting {
        fn sql(&self) -> anyhow::Result<SqlModule> {
            Ok(SqlModule { name: "counting".to_owned(), migrations: Vec::new(), definitions: Vec::new() })
        }

        fn services(&self, _: &Context) -> anyhow::Result<Services> {
            let runs = self.0.clone();
            Ok(Services::default().job("count", Duration::from_millis(1), move || {
                let earlier = runs.fetch_add(1, Ordering::Relaxed);
                async move { if earlier == 0 { panic!("the first run") } else { Ok(()) } }
            }))
        }
    }
    let (database, runs) = (Scratch::seeded().await, Arc::new(AtomicUsize::new(0)));
    let rowfence = builder(&database).module(Counting(runs.clone())).build().await.unwrap();
    eventually("it runs again", async || (runs.load(Ordering::Relaxed) > 2).then_some(())).await;
    drop(rowfence);
    eventually("the job is dropped", async || (Arc::strong_count(&runs) == 1).then_some(())).await;
}

#[tokio::test]
async fn a_program_without_an_installed_modules_reader_says_so() {
    let database = Scratch::seeded().await;
    let error = Rowfence::builder(database.urls.logins(), Settings::parse_from(["app"])).build().await.err().unwrap();
    assert!(format!("{error:#}").contains("no module of this program has a reader named"), "{error:#}");
}
