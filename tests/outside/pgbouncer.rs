use rowfence::demo::Database;

use super::{free_port, serve};
use crate::commands::{doctor, printed, rowfence_on};
use crate::support::*;

/// PgBouncer in transaction mode, and the database's URLs through it.
struct Pooler {
    urls: Database,
    _process: tokio::process::Child,
    _folder: tempfile::TempDir,
}

impl Pooler {
    async fn start(program: &str, world: &World, more: &str) -> Self {
        let (folder, port, mut urls) = (tempfile::tempdir().unwrap(), free_port(), world.database.urls.clone());
        let (users, settings) = (folder.path().join("users"), folder.path().join("pgbouncer.ini"));
        let mut passwords = String::new();
        for url in [&mut urls.api_url, &mut urls.auth_url, &mut urls.migrate_url] {
            let parsed = url::Url::parse(url).unwrap();
            passwords += &format!("\"{}\" \"{}\"\n", parsed.username(), parsed.password().unwrap());
            *url = on_port(url, port);
        }
        std::fs::write(&users, passwords).unwrap();
        let ini = format!(
            "[databases]\n* = host=127.0.0.1 port={}\n[pgbouncer]\nlisten_addr = 127.0.0.1\nlisten_port = {port}\nunix_socket_dir =\n\
             auth_type = scram-sha-256\nauth_file = {}\npool_mode = transaction\n{more}\n",
            shared().cluster.port(),
            users.display()
        );
        std::fs::write(&settings, ini).unwrap();
        std::fs::set_permissions(folder.path(), std::os::unix::fs::PermissionsExt::from_mode(0o755)).unwrap();
        let mut command = tokio::process::Command::new(program);
        command.args(nix::unistd::Uid::effective().is_root().then_some("--user=nobody")).arg("--quiet").arg(&settings);
        Self { urls, _process: serve(&mut command, port).await, _folder: folder }
    }
}

/// Three customers and a stranger write and read at once.
async fn each_gets_their_own_rows(world: &World, guest: &Client) {
    let (orders, mut callers) = ("/customer-portal/orders", tokio::task::JoinSet::new());
    for name in ["customer_a", "customer_b", "rival_customer"] {
        let client = guest.header("authorization", &format!("Bearer {}", world.account(name).token));
        let mut own = world.http(name).column(orders, "id").await;
        let stranger = guest.header("authorization", "Bearer unknown");
        callers.spawn(async move {
            for _ in 0..10 {
                own.insert(0, client.create(orders, json!({"origin": name})).await);
                for seen in futures_util::future::join_all([(); 4].map(|()| client.column(orders, "id"))).await {
                    assert_eq!(seen, own);
                }
                stranger.get(orders).await.refused(401, "invalid_token");
            }
        });
    }
    callers.join_all().await;
}

#[tokio::test]
#[ignore = "needs PgBouncer"]
async fn callers_who_share_one_pooled_connection_get_their_own_rows() {
    let world = World::new().await;
    let pooler = Pooler::start("pgbouncer", &world, "default_pool_size = 1").await;
    let mut logins = pooler.urls.logins();
    for url in [&mut logins.api_url, &mut logins.auth_url] {
        *url += "?pgbouncer=true";
    }
    each_gets_their_own_rows(&world, &Client::new(&start_server(&logins, &[]).await)).await;
    let next_client = Sql::connect(&logins.api_url).await;
    assert_eq!(next_client.value("select current_setting('role') || current_setting('fence.proof')").await, "none");
}

#[tokio::test]
#[ignore = "needs PgBouncer 1.24"]
async fn pgbouncer_1_24_needs_no_flag_through_reconnects_and_changes_of_type() {
    let world = World::new().await;
    let pooler = Pooler::start("pgbouncer-1.24", &world, "admin_users = portal_migrate").await;
    let console =
        Sql::connect(&pooler.urls.migrate_url.replace(&format!("/{}", world.database.name), "/pgbouncer")).await;
    let token = format!("Bearer {}", world.account("admin").token);

    // One connection to the pooler, whose statements are then all kept, and a new backend that has none.
    let guest = Client::new(&start_server(&pooler.urls.logins(), &["--pool-size=1"]).await);
    let admin = guest.header("authorization", &token);
    let orders = admin.list("/freight/orders").await;
    for _ in 0..3 {
        console.0.batch_execute("RECONNECT").await.unwrap();
        assert_eq!(admin.list("/freight/orders").await, orders);
    }
    admin.get("/customer-portal/orders").await.refused(403, "wrong_audience");

    admin.list("/freight/drivers").await;
    world.root.run("alter table freight.drivers alter phone type text").await;
    assert!(!admin.list("/freight/drivers").await.is_empty());

    let guest = Client::new(&start_server(&pooler.urls.logins(), &[]).await);
    each_gets_their_own_rows(&world, &guest).await;
    console.0.batch_execute("RECONNECT").await.unwrap();
    each_gets_their_own_rows(&world, &guest).await;
    let account = world.account("admin");
    guest.post("/auth/sign-in", json!({"email": account.email, "password": account.password})).await.is(200);
}

#[tokio::test]
#[ignore = "needs PgBouncer 1.24"]
async fn doctor_says_what_pgbouncer_1_24_needs() {
    let world = World::new().await;
    let (keeping, forgetting) = (
        Pooler::start("pgbouncer-1.24", &world, "").await,
        Pooler::start("pgbouncer-1.24", &world, "max_prepared_statements = 0").await,
    );
    let faults = doctor(&keeping.urls).await;
    assert!(matches!(&faults[..], [only] if only.starts_with("failure ROWFENCE_MIGRATE_URL session")), "{faults:?}");

    let direct =
        |pooler: &Pooler| Database { migrate_url: world.database.urls.migrate_url.clone(), ..pooler.urls.clone() };
    assert!(printed(rowfence_on(&direct(&keeping), &["doctor"]).output().await).contains("one in transaction mode"));
    let mut urls = direct(&forgetting);
    urls.auth_url += "?pgbouncer=true";
    let faults = doctor(&urls).await;
    assert!(
        matches!(&faults[..], [only] if only.contains("API_URL pooler") && only.contains("Add pgbouncer=true")),
        "{faults:?}"
    );
}

#[tokio::test]
#[ignore = "needs PgBouncer"]
async fn a_pooler_passes_on_each_cancel_and_stays_up() {
    let world = World::new().await;
    let pooler = Pooler::start("pgbouncer", &world, "").await;
    let url = format!("{}?pgbouncer=true", pooler.urls.api_url);
    let pool = rowfence::db::Pool::new(&url, 2, std::time::Duration::from_secs(600)).unwrap();
    let sleeping = "select from pg_stat_activity where datname = current_database() and wait_event = 'PgSleep'";
    let until = async |count| {
        eventually("the sleep starts or stops", async || (world.root.run(sleeping).await == count).then_some(())).await
    };
    for _ in 0..10 {
        let nobody = rowfence::db::Identity::nobody("rowfence_guest");
        tokio::select! {
            ended = pool.read_one(&nobody, rowfence::db::Query::new("select from pg_sleep(500)")) => panic!("{ended:?}"),
            () = until(1) => {}
        }
        until(0).await;
    }
    pool.probe().await.unwrap();
}
