//! What managed services and their poolers do differently.

use rowfence::db::{connect, parse_url};
use rowfence::demo::Database;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};

use super::postgres_program;
use crate::commands::{assert_fails_saying, printed, rowfence_on};
use crate::support::*;

/// Takes `.project` off each user's name and refuses a name without it, as Supavisor does. Gives its port.
async fn suffix_pooler(postgres: u16) -> u16 {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let port = listener.local_addr().unwrap().port();
    tokio::spawn(async move {
        while let Ok((mut client, _)) = listener.accept().await {
            tokio::spawn(async move {
                let mut length = client.read_u32().await?;
                if length == 8 {
                    client.read_u32().await?;
                    client.write_all(b"N").await?;
                    length = client.read_u32().await?;
                }
                let mut start = vec![0; length as usize - 4];
                client.read_exact(&mut start).await?;
                let Some(place) = start.windows(9).position(|window| window == b".project\0") else { return Ok(()) };
                start.drain(place..place + 8);
                let mut server = TcpStream::connect(("127.0.0.1", postgres)).await?;
                server.write_all(&[&(length - 8).to_be_bytes()[..], &start].concat()).await?;
                tokio::io::copy_bidirectional(&mut client, &mut server).await.map(drop)
            });
        }
    });
    port
}

#[tokio::test]
async fn logins_work_through_a_pooler_that_wants_a_suffix() {
    let own = OwnCluster::start(&[]).await;
    let (direct, root) = (&own.manifest.database, Sql::connect(&own.manifest.database.superuser_url).await);
    let port = suffix_pooler(own.cluster.port()).await;
    let logins = |api: &str, auth: &str| Database {
        api_url: own.cluster.url(api, "first", "rowfence"),
        auth_url: own.cluster.url(auth, "second", "rowfence"),
        ..direct.clone()
    };
    let mut urls = logins("api.project", "auth.project");
    (urls.api_url, urls.auth_url) = (on_port(&urls.api_url, port), on_port(&urls.auth_url, port));
    let made = async || root.column("select rolname from pg_roles where rolname ~ '^(api|auth)' order by 1").await;

    assert_fails_saying(rowfence_on(&urls, &["setup"]).output().await, "add --login-suffix .project");
    assert_eq!(made().await, [""; 0]);
    printed(rowfence_on(&urls, &["setup", "--login-suffix", ".project"]).output().await);
    urls.migrate_url = on_port(&urls.migrate_url, port).replace("portal_migrate", "portal_migrate.project");
    printed(rowfence_on(&urls, &["setup"]).output().await);
    assert_eq!(made().await, ["api", "auth"]);

    let token = format!("Bearer {}", own.manifest.accounts["admin"].token);
    let chosen = format!("--reporting-host=.project@127.0.0.1:{port}");
    let mut analysts =
        vec![printed(rowfence_on(&urls, &["reporting-logins", "create", "admin@acme.example"]).output().await)];
    for (logins, flags) in [(urls.logins(), &[][..]), (direct.logins(), &[&*chosen])] {
        let admin = Client::new(&start_server(&logins, flags).await).header("authorization", &token);
        analysts.push(text(&admin.post("/reporting-logins", json!({})).await.is(201)["url"]));
    }
    for url in analysts {
        assert!(
            url.contains(".project:")
                && Sql::connect(url.lines().next().unwrap()).await.run("select from orders").await > 0
        );
    }

    printed(rowfence_on(&logins("api.eu", "auth.eu"), &["setup"]).output().await);
    assert_eq!(made().await, ["api", "api.eu", "auth", "auth.eu"]);
}

#[tokio::test]
async fn passwords_reach_postgres_in_clear_only_when_the_setting_says() {
    let own = OwnCluster::start(&[]).await;
    let direct = &own.manifest.database;
    let (migrator, auth) = (Relay::to(&direct.migrate_url).await, Relay::to(&direct.auth_url).await);
    let urls = Database { migrate_url: migrator.url.clone(), auth_url: auth.url.clone(), ..direct.clone() };
    let token = format!("Bearer {}", own.manifest.accounts["admin"].token);
    let admin = Client::new(&start_server(&urls.logins(), &[]).await).header("authorization", &token);

    for (setting, is_plain) in [("off", false), ("on", true)] {
        printed(rowfence_on(&urls, &["settings", "--plain-passwords", setting]).output().await);
        let password = format!("it-is-{setting}");
        let urls = Database { api_url: own.cluster.url("api_2", &password, "rowfence"), ..urls.clone() };
        printed(rowfence_on(&urls, &["setup"]).output().await);
        connect(&urls.api_url).await.unwrap();
        assert_eq!(migrator.has_carried(&password).await, is_plain);

        let made = admin.post("/reporting-logins", json!({})).await.is(201);
        let by_api = admin.act(&format!("/reporting-logins/{}/rotate", text(&made["id"]))).await.is(200);
        connect(&text(&by_api["url"])).await.unwrap();
        let rotate = ["reporting-logins", "rotate", made["username"].as_str().unwrap(), "--json"];
        let by_command: Value = serde_json::from_str(&printed(rowfence_on(&urls, &rotate).output().await)).unwrap();
        connect(&text(&by_command["url"])).await.unwrap();
        for (relay, login) in [(&auth, &made), (&auth, &by_api), (&migrator, &by_command)] {
            assert_eq!(relay.has_carried(&text(&login["password"])).await, is_plain);
        }
    }
}

#[tokio::test]
async fn migrate_stops_if_it_cannot_close_the_schema_public() {
    let database = Scratch::empty().await;
    let root = Sql::connect(&database.urls.superuser_url).await;
    root.run("alter schema public owner to postgres; grant create on schema public to public").await;
    let migrate = async || rowfence_on(&database.urls, &["migrate", "--with", "none"]).output().await;
    assert_fails_saying(
        migrate().await,
        "only postgres can take that away. As that role, run: revoke create on schema public from public",
    );
    root.run("revoke create on schema public from public").await;
    printed(migrate().await);
}

#[tokio::test]
async fn a_url_may_have_libpqs_parameters() {
    let own = OwnCluster::start(&[]).await;
    let (primary, standby) = (own.cluster.port(), own.standby().await);
    let url = &own.manifest.database.api_url;
    let usual = "gssencmode=disable&keepalives_count=3&client_encoding=latin1&sslmode=allow&sslcompression=0&sslsni=1&\
                 application_name=mine&fallback_application_name=other&target_session_attrs=primary&sslcert=";
    let sql = Sql::connect(&format!("{url}?{usual}")).await;
    assert_eq!(sql.value("select current_setting('application_name') || chr(937)").await, "mineΩ");
    assert_eq!(parse_url(&format!("{url}?{usual}")).unwrap().get_keepalives_retries(), Some(3));

    let both = url.replace(&format!(":{primary}"), &format!(":{primary},127.0.0.1:{}", standby.port()));
    let on_standby = on_port(url, standby.port());
    let lands = async |url: &str, target: &str| {
        let pool = rowfence::db::Pool::on_replica(
            &format!("{url}?target_session_attrs={target}"),
            1,
            std::time::Duration::from_secs(30),
        );
        let (nobody, query) =
            (rowfence::db::Identity::nobody("rowfence_guest"), rowfence::db::Query::new("select pg_is_in_recovery()"));
        pool.unwrap().read_one(&nobody, query).await.ok().map(|row| row.get::<_, bool>(0))
    };
    for (url, target, is_on_standby) in [
        (&both, "standby", Some(true)),
        (&both, "prefer-standby", Some(true)),
        (&both, "primary", Some(false)),
        (url, "prefer-standby", Some(false)),
        (url, "standby", None),
        (&on_standby, "primary", None),
    ] {
        assert_eq!(lands(url, target).await, is_on_standby, "{target}");
    }
    for (parameter, words) in
        [("gssencmode=require", "GSSAPI"), ("sslcert=/a.pem", "client certificates"), ("colour=red", "colour")]
    {
        assert!(format!("{:#}", parse_url(&format!("{url}?{parameter}")).unwrap_err()).contains(words));
    }
}

#[tokio::test]
async fn our_statement_timeout_replaces_the_databases_in_both_directions() {
    let database = Scratch::seeded().await;
    let root = Sql::connect(&database.urls.superuser_url).await;
    for (theirs, ours, sleep, is_cancelled) in
        [("1s", 60_000, 1.5, false), ("1min", 1000, 20.0, true), ("0", 1000, 20.0, true)]
    {
        root.run(&format!("alter database {} set statement_timeout = '{theirs}'", database.name)).await;
        let pool = rowfence::db::Pool::new(&database.urls.api_url, 1, std::time::Duration::from_millis(ours)).unwrap();
        for _ in 0..2 {
            let query = rowfence::db::Query::new("select from pg_sleep($1)").with(sleep);
            let outcome = pool.read_one(&rowfence::db::Identity::nobody("rowfence_guest"), query).await;
            let state = outcome.as_ref().err().map(|failure| failure.details().unwrap().code().code());
            assert_eq!(state, is_cancelled.then_some("57014"), "with {theirs}");
        }
    }
}

/// The commands of docs/managed-postgres.md.
#[tokio::test]
async fn a_login_that_bypasses_row_security_dumps_what_a_superuser_does() {
    let own = OwnCluster::start(&[]).await;
    let urls = &own.manifest.database;
    let root = Sql::connect(&urls.superuser_url).await;
    root.run("create role portal_backup login bypassrls password 'secret' in role pg_read_all_data").await;
    let backup = own.cluster.url("portal_backup", "secret", "rowfence");
    let rows = async |url: &str| {
        let dump = postgres_program("pg_dump", &[url]).await;
        dump.lines().filter(|line| !line.contains("restrict ")).collect::<Vec<_>>().join("\n")
    };
    let whole = rows(&urls.superuser_url).await;
    assert!(whole.contains("admin@acme.example") && rows(&backup).await == whole);
    let roles = postgres_program("pg_dumpall", &["--roles-only", "--no-role-passwords", "--dbname", &backup]).await;
    assert!(roles.contains("CREATE ROLE rowfence_owner"));
}
