use std::time::Duration;

use rowfence::config::Logins;
use rowfence::db::{Access, Identity, Pool, Query};

use super::ORDERS;
use crate::support::*;

fn customer(world: &World) -> Identity {
    Identity {
        proof: rowfence::secret::proof(&world.account("customer_a").token),
        ..Identity::nobody("rowfence_customer")
    }
}

fn one_connection(url: &str) -> Pool {
    Pool::new(url, 1, Duration::from_secs(30)).unwrap()
}

#[tokio::test]
async fn a_read_is_sent_whole_before_any_answer_comes() {
    let database = Scratch::seeded().await;
    let relay = Relay::to(&database.urls.api_url).await;
    let logins = Logins { api_url: relay.url.clone(), ..database.urls.logins() };
    let world = World::serve(database, &logins, &["--pool-size", "1"]).await;
    let (caller, path) = (world.http("customer_a"), format!("{ORDERS}?count=true&q=marker"));
    caller.get(&path).await.is(200);

    // The server's own catalog check may take the only connection first. Then it is tried again.
    for _ in 0..20 {
        relay.hold().await;
        let watch = async {
            eventually("a commit is sent", async || relay.has_carried("commit").await.then_some(())).await;
            let was_the_read = relay.has_carried("marker").await;
            relay.release();
            was_the_read
        };
        let (reply, was_the_read) = tokio::join!(caller.get(&path), watch);
        reply.is(200);
        if was_the_read {
            return;
        }
    }
    panic!("the read never went out in one piece");
}

#[tokio::test]
async fn a_transaction_cancelled_after_begin_leaves_nothing_to_the_next_borrower() {
    let world = World::new().await;
    let relay = Relay::to(&world.database.urls.api_url).await;
    let (pool, caller) = (one_connection(&relay.url), customer(&world));
    let backend = || Query::new("select pg_backend_pid()");
    let first: i32 = pool.write_one(&caller, backend()).await.unwrap().get(0);

    relay.hold().await;
    tokio::select! {
        _ = pool.write_one(&caller, Query::new("select count(*) from freight.orders")) => panic!("the answer was held back"),
        () = eventually("the identity is sent", async || relay.has_carried(&caller.proof).await.then_some(())) => {}
    }
    relay.release();
    let second: i32 = pool.write_one(&caller, backend()).await.unwrap().get(0);
    assert_ne!(first, second);

    // A failure that Postgres answered needs no new connection.
    pool.write_one(&caller, Query::new("select 1 / 0")).await.unwrap_err();
    pool.write_one(&caller, Query::new("select from nowhere")).await.unwrap_err();
    assert_eq!(pool.write_one(&caller, backend()).await.unwrap().get::<_, i32>(0), second);
}

#[tokio::test]
async fn an_identity_never_outlives_its_transaction() {
    let world = World::new().await;
    let mut transaction =
        one_connection(&world.database.urls.api_url).begin(&customer(&world), Access::Read).await.unwrap();
    let state = || Query::new("select current_user || ' ' || current_setting('fence.proof')");
    assert!(transaction.run(&[state()]).await.unwrap()[0].get::<_, &str>(0).starts_with("rowfence_customer "));
    assert_eq!(transaction.run(&[Query::new("commit"), state()]).await.unwrap()[0].get::<_, &str>(0), "portal_api ");
}

#[tokio::test]
async fn callers_who_share_connections_get_their_own_rows() {
    let world = World::with_flags(&["--pool-size", "2"]).await;
    let visits = ["customer_a", "customer_b"].repeat(50).into_iter().map(async |name| {
        let parties = world.http(name).column(ORDERS, "customerId").await;
        assert!(!parties.is_empty() && parties.iter().all(|party| *party == world.party_id(name)));
    });
    futures_util::future::join_all(visits).await;
}

#[tokio::test]
async fn health_and_docs_need_no_token() {
    let world = World::new().await;
    world.guest().get("/healthz").await.is(200);
    world.guest().get("/readyz").await.is(200);
    let page = world.guest().get("/docs").await.text();
    assert!(page.contains("url: '/openapi.json' + location.search, validatorUrl: null"));
    assert!(!page.contains("<script src") && !page.contains("<link "));
}

#[tokio::test]
async fn a_lone_statement_is_one_message_and_runs_as_it_would_among_others() {
    let world = World::new().await;
    let relay = Relay::to(&world.database.urls.api_url).await;
    let (pool, caller) =
        (one_connection(&relay.url), Identity { request: r#"{"a": "\"\\,}"}"#.to_owned(), ..customer(&world) });
    let state = Query::new(
        "select concat_ws(' ', current_user, current_setting('fence.request'), (select count(*) from freight.orders),
           (select string_agg(name || '=' || setting, ' ') from pg_settings))",
    );
    for access in [Access::Read, Access::ReadInOrder, Access::Write] {
        let among_others = pool.transact(&caller, access, &[Query::new("select"), state.clone()]).await.unwrap();
        pool.transact(&caller, access, std::slice::from_ref(&state)).await.unwrap();
        relay.hold().await;
        relay.release();
        let alone = pool.transact(&caller, access, std::slice::from_ref(&state)).await.unwrap();
        assert_eq!(alone[0].get::<_, &str>(0), among_others[0].get::<_, &str>(0));
        assert!(relay.has_carried(&caller.proof).await && !relay.has_carried("begin").await);
    }

    let left = [Query::new("commit"), Query::new("select current_user || ' ' || current_setting('fence.proof')")];
    assert_eq!(pool.transact(&caller, Access::Read, &left).await.unwrap()[0].get::<_, &str>(0), "portal_api ");
    let orders = [Query::new("select from freight.orders")];
    assert!(!pool.transact(&caller, Access::Read, &orders).await.unwrap().is_empty());
    assert!(pool.transact(&Identity::nobody("rowfence_customer"), Access::Read, &orders).await.unwrap().is_empty());
    let owner = Identity { role: "rowfence_owner".to_owned(), ..caller };
    assert_eq!(
        pool.transact(&owner, Access::Read, &orders).await.unwrap_err().details().unwrap().code().code(),
        "42501"
    );
}
