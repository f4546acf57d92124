use nix::sys::signal::Signal;
use tokio::io::{AsyncBufReadExt, BufReader};

use crate::commands::{printed, rowfence_on, signal};
use crate::support::*;

const ORDERS: &str = "/freight/orders";

pub async fn lock(world: &World, table: &str) -> Sql {
    let holder = Sql::connect(&world.database.urls.superuser_url).await;
    holder.run(&format!("begin; lock table {table}")).await;
    holder
}

#[tokio::test]
async fn one_orgs_slow_queries_leave_room_for_the_others() {
    let world = World::with_flags(&["--pool-size", "4"]).await;
    let holder = lock(&world, "freight.invoices").await;
    let mut slow = tokio::task::JoinSet::new();
    for name in ["admin", "customer_a", "customer_b"].repeat(3) {
        let path = if name == "admin" { "/freight/invoices" } else { "/customer-portal/invoices" };
        let client = world.http(name);
        slow.spawn(async move { client.get(path).await });
    }
    // The first answers are to those who waited in vain for a place.
    let refused = slow.join_next().await.unwrap().unwrap();
    refused.refused(503, "database_unavailable");
    assert!(!refused.header("retry-after").is_empty());

    let waiting = "select from pg_stat_activity where datname = current_database() and wait_event_type = 'Lock'";
    assert_eq!(world.root.run(waiting).await, 3);
    assert!(!world.http("rival_admin").list(ORDERS).await.is_empty());
    world.guest().at_root().get("/readyz").await.is(200);
    holder.run("commit").await;
    assert!(slow.join_all().await.iter().any(|reply| reply.status == 200));
}

#[tokio::test]
async fn with_the_database_away_it_answers_503_and_then_recovers() {
    let world = World::new().await;
    let (admin, root, name) = (world.http("admin"), world.guest().at_root(), &world.database.name);
    admin.get(ORDERS).await.is(200);
    let outside = Sql::connect(&shared().cluster.superuser_url("postgres")).await;
    outside.run(&format!("alter database {name} allow_connections false")).await;
    outside
        .run(&format!("select pg_terminate_backend(pid, 30000) from pg_stat_activity where datname = '{name}'"))
        .await;
    for reply in [admin.get(ORDERS).await, root.get("/readyz").await] {
        reply.refused(503, "database_unavailable");
        assert!(!reply.header("retry-after").is_empty());
    }
    root.get("/healthz").await.is(200);
    outside.run(&format!("alter database {name} allow_connections true")).await;
    admin.get(ORDERS).await.is(200);
    root.get("/readyz").await.is(200);
}

#[tokio::test]
async fn a_write_that_loses_a_deadlock_or_a_race_is_tried_again() {
    let world = World::new().await;
    let twice = "create sequence public.tries; create function public.lose() returns trigger language plpgsql security definer as $$
        begin case nextval('public.tries') when 1 then raise deadlock_detected; when 2 then raise serialization_failure;
        else return new; end case; end $$;
        create trigger lose after insert on freight.orders for each row execute function public.lose()";
    world.root.run(twice).await;
    world.http("customer_a").create("/customer-portal/orders", json!({"origin": "Third time"})).await;
    let outcome =
        "select count(*) || ' in ' || nextval('public.tries') - 1 from freight.orders where origin = 'Third time'";
    assert_eq!(world.root.value(outcome).await, "1 in 3");
}

#[tokio::test]
async fn sigterm_lets_a_request_finish() {
    let world = World::new().await;
    let mut server = rowfence_on(&world.database.urls, &["serve", "--listen", "127.0.0.1:0"]).spawn().unwrap();
    let greeting = BufReader::new(server.stdout.take().unwrap()).lines().next_line().await.unwrap().unwrap();
    let url = greeting.rsplit(' ').next().unwrap();
    let admin = Client::new(url).header("authorization", &format!("Bearer {}", world.account("admin").token));
    let holder = lock(&world, "freight.orders").await;
    let (reply, ()) = tokio::join!(admin.get(ORDERS), async {
        world.until_a_lock_is_awaited().await;
        signal(&server, Signal::SIGTERM);
        eventually("it stops listening", async || tokio::net::TcpStream::connect(&url[7..]).await.err()).await;
        holder.run("commit").await;
    });
    reply.is(200);
    assert!(server.wait().await.unwrap().success());
}

#[tokio::test]
async fn a_killed_migrate_leaves_nothing_and_the_next_completes_it() {
    let database = Scratch::empty().await;
    let root = Sql::connect(&database.urls.superuser_url).await;
    for words in ["cluster-wide roles", "create schema fence", "create schema freight", "create or replace"] {
        let mut migrate = rowfence_on(&database.urls, &["migrate"]).spawn().unwrap();
        let has_reached = format!(
            "select from pg_stat_activity where datname = current_database() and pid <> pg_backend_pid() and query ~ '{words}'"
        );
        // Without a pause, since each step is short.
        while root.run(&has_reached).await == 0 {
            assert!(migrate.try_wait().unwrap().is_none(), "migrate ended before `{words}`");
        }
        migrate.kill().await.unwrap();
        assert_eq!(root.column("select oid::regclass from pg_class where oid >= 16384").await, [""; 0]);
    }
    for command in ["migrate", "setup", "check"] {
        printed(rowfence_on(&database.urls, &[command]).output().await);
    }
}

#[tokio::test]
async fn a_migrate_that_is_suspended_or_killed_lets_the_servers_go_on() {
    // With a report in the way at first, the servers are paused from the start.
    let interrupt = async |interruption: Signal, has_to_pause: bool| {
        let (world, module) = (World::new().await, tempfile::tempdir().unwrap());
        let folder = module.path().join("slow");
        std::fs::create_dir_all(folder.join("migrations")).unwrap();
        let write = |seconds: u32| {
            let text = format!("alter table freight.orders add rank int; select pg_sleep({seconds})");
            std::fs::write(folder.join("migrations/V001__slow.sql"), text).unwrap();
        };
        write(if interruption == Signal::SIGKILL { 3600 } else { 5 });
        let migrate = || rowfence_on(&world.database.urls, &["migrate", "--module", folder.to_str().unwrap()]);
        let until = async |state: &str| {
            let found = format!("select from pg_stat_activity a where datname = current_database() and {state}");
            eventually(state, async || (world.root.run(&found).await > 0).then_some(())).await;
        };

        let report = if has_to_pause { Some(lock(&world, "freight.orders").await) } else { None };
        let interrupted = migrate().spawn().unwrap();
        if let Some(report) = report {
            until("exists (select from pg_locks where pid = a.pid and relation = 'fence.turnstile'::regclass and mode = 'ShareRowExclusiveLock')").await;
            report.run("commit").await;
        }
        until("wait_event = 'PgSleep'").await;
        signal(&interrupted, interruption);

        let admin = world.http("admin");
        let mut replies = vec![admin.get(ORDERS).await];
        while replies.last().unwrap().status == 503 && replies.len() < 4 {
            replies.push(admin.get(ORDERS).await);
        }
        replies.last().unwrap().is(200);
        let added = "select from pg_attribute where attrelid = 'freight.orders'::regclass and attname = 'rank'";
        assert_eq!(world.root.run(added).await, 0);
        write(0);
        assert!(printed(migrate().output().await).contains("slow/V1__slow"));
    };
    tokio::join!(
        interrupt(Signal::SIGSTOP, false),
        interrupt(Signal::SIGSTOP, true),
        interrupt(Signal::SIGKILL, false)
    );
}

#[tokio::test]
async fn a_migrate_that_is_suspended_between_transactions_lets_the_next_one_in() {
    let world = World::new().await;
    world.root.run("select pg_advisory_lock(x'726f7766656e6365'::bigint)").await;
    let suspended = rowfence_on(&world.database.urls, &["migrate"]).spawn().unwrap();
    world.until_a_lock_is_awaited().await;
    signal(&suspended, Signal::SIGSTOP);
    world.root.run("select pg_advisory_unlock_all()").await;
    assert!(printed(rowfence_on(&world.database.urls, &["migrate"]).output().await).starts_with("Up to date"));
}

#[tokio::test]
#[ignore = "needs Python"]
async fn a_short_soak_finds_nothing_lost_or_crossed() {
    let arguments = ["-B", "tests/soak/soak.py", env!("CARGO_BIN_EXE_rowfence"), "--requests", "3000"];
    printed(tokio::process::Command::new("python3").args(arguments).output().await);
}
