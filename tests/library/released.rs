//! A program against the Rust items of 0.1.0 and 0.2.0. It must go on compiling, so only add to it.
//! Each struct is taken apart whole and each enum matched whole, as a user's code may do.
#![allow(dead_code, unused_variables)]

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::time::Duration;

use clap::{CommandFactory, Parser};
use rowfence::{cli, config, db, demo, error, http, inspect, lending, memory, migrate, pages, scaffold, secret};
use tokio_postgres::{Client, Row};

async fn commands(error: anyhow::Error) -> anyhow::Result<ExitCode> {
    let _: Option<&'static str> = cli::advice(&error);
    let _: Vec<(&'static str, String)> = cli::secrets_in_files()?;
    memory::return_large_blocks();
    memory::return_free_pages();
    cli::Cli::parse().run().await
}

async fn server(logins: config::Logins, settings: config::Settings) -> anyhow::Result<()> {
    let server: http::Server = http::Server::start(&logins, &settings).await?;
    let _: std::net::SocketAddr = server.address();
    let config::Logins { api_url, auth_url } = logins;
    let config::Settings {
        listen,
        pool_size,
        replica_url,
        metrics_listen,
        statement_timeout,
        client_timeout,
        session_lifetime,
        trusted_proxies,
        reporting_host,
        guest_limit,
        fetch_allow,
        landing,
        guard_file,
        cors_origins,
        mail: config::MailSettings { smtp_url, mail_dir, mail_from, public_url },
        sso: config::SsoSettings { oidc_issuer, oidc_client_id, oidc_client_secret, oidc_audiences, oidc_name },
    } = settings;
    tokio::spawn(server.run(std::future::pending())).await?
}

async fn pool(url: &str, second: Duration) -> anyhow::Result<()> {
    let pool: db::Pool = db::Pool::new(url, 1, second)?.shared_between_orgs();
    let _: usize = db::Pool::on_replica(url, 1, second)?.status().max_size;
    let db::Identity { role, proof, org, request } = db::Identity::default();
    let who = db::Identity::nobody("rowfence_guest");
    let mut query = db::Query::new("").with(1).with_optional(Some("")).with_bytes(Vec::new()).reworded(String::new());
    query.sql = query.bind(Some(db::array_literal(["a"])), "text[]");

    let _: Vec<Row> = pool.run(&who, db::Access::Read, &[]).await?;
    let _: [Row; 2] = [pool.call(&who, query.clone()).await?, pool.ask(&who, query.clone()).await?];
    let () = db::retrying(|| db::within(second, pool.probe())).await?;
    pool.vet("api").await?;
    let shares = db::Shares::of(4);
    let _: db::Place = pool.take_place(&shares, &who).await?;
    let _: db::Place = shares.take(&who, async { anyhow::Ok(String::new()) }).await?;

    let mut transaction: db::Transaction = pool.begin(&who, db::Access::Write).await?;
    transaction.allow(second);
    let _: Vec<Row> = transaction.run(&[]).await?;
    let _: tokio_postgres::RowStream = transaction.unless_frozen(transaction.stream(&query)).await?;
    let _: Vec<Row> = transaction.commit(&[]).await?;
    pool.begin(&who, db::Access::Write).await?.roll_back().await;
    Ok(())
}

fn failures(failure: db::Failure, access: db::Access) -> error::Problem {
    let (db::Access::Read | db::Access::ReadInOrder | db::Access::Write | db::Access::WriteUnlessChanged) = access;
    let _: (Option<&tokio_postgres::error::DbError>, bool) = (failure.details(), failure.is_worth_retrying());
    match &failure {
        db::Failure::Pool(cause) => {
            let _: &deadpool::managed::PoolError<anyhow::Error> = cause;
        }
        db::Failure::Postgres(_) | db::Failure::Io(_) => {}
        db::Failure::NoRow | db::Failure::Silence | db::Failure::ReadOnly => {}
    }
    failure.into()
}

async fn connections(url: &str, error: anyhow::Error) -> anyhow::Result<()> {
    let _: (Client, tokio_postgres::Config, bool) =
        (db::connect(url).await?, db::parse_url(url)?, db::is_outage(&error));
    let _: [String; 4] =
        [db::quote_identifier(""), db::quote_literal(""), db::camel_case(""), db::public_address(url, None)?];
    let password = db::ReportingPassword(db::ReportingPassword::random().0);
    let _: [String; 2] = [password.verifier(), password.url("", "")];

    let cluster = db::cluster::Cluster::start(&db::cluster::find_programs(None)?, &["fsync=off"]).await?;
    let _: (u16, [String; 3]) =
        (cluster.port(), [cluster.url("", "", ""), cluster.superuser_url(""), cluster.password_for("")]);
    let _: config::Logins = demo::Database::in_cluster(&cluster, "").logins();
    let demo::Database { superuser_url, migrate_url, api_url, auth_url } = demo::Database::create(&cluster, "").await?;
    let demo::Manifest { base_url, database, sync_key, accounts } = demo::install(&cluster, "", &[]).await?;
    for demo::Account { email, password, token, user_id, org_id, member_id, party_id, reporting_url } in
        accounts.into_values()
    {}
    Ok(())
}

fn problems() -> error::Result<poem::Error> {
    use error::Problem;
    let all = [
        Problem::new(poem::http::StatusCode::OK, "", ""),
        Problem::bad_request("", ""),
        Problem::invalid("", "", ""),
        Problem::unseen(),
        Problem::missing_token(),
        Problem::no_route(),
        Problem::wrong_method(&["GET"]),
        Problem::throttled(1),
        Problem::unavailable("", ""),
        Problem::internal("").at(""),
    ];
    let [Problem { status, code, detail, field, header }, last, ..] = all;
    Ok(last.into())
}

async fn migrations(url: &str, logins: &config::Logins) -> anyhow::Result<()> {
    use migrate::{Module, Report, SqlFile, setup};
    let file = SqlFile { name: String::new(), text: String::new() };
    let own = Module { name: String::new(), migrations: vec![file], definitions: Vec::new() };
    let modules = [own, Module::built_in("core")?, Module::from_folder(Path::new(""))?];
    let _: (Vec<&'static str>, Vec<Module>) = (Module::optional_names(), Module::all_built_in()?);
    let _: Vec<Module> = Module::built_in_and(&[PathBuf::new()])?;
    let Report { migrations, reapplied } = migrate::migrate(url, &modules).await?;
    let _: (Vec<String>, Vec<String>, bool) = (migrate::installed(url).await?, migrations, reapplied);
    setup::create_logins(url, logins).await?;
    setup::adopt_restored_logins(url).await?;
    setup::create_super_admin(url, "", "").await
}

async fn scaffolding(request: scaffold::Request) -> anyhow::Result<Vec<PathBuf>> {
    use scaffold::{Request, Shape};
    let Request { table, shape, audience, columns, tenant_column, match_slugs, owner_column, out } = request.clone();
    let (Shape::Org | Shape::Party | Shape::Member | Shape::Grants) = shape;
    let _ = <Request as clap::Args>::augment_args;
    scaffold::scaffold(&request, None).await
}

async fn inspections(url: &str) -> anyhow::Result<()> {
    use inspect::{check, explain, matrix, verify};
    let _: Vec<&'static str> = check::lint_names();
    for check::Finding { lint, object, risk, fix } in check::check(url, &[]).await? {}

    let _: Vec<explain::Explanation> = explain::who_sees(url, None, "", "").await?;
    let explain::Explanation { member, org, audience, verbs, grants } = explain::explain(url, "", None, "", "").await?;
    for explain::Decision { verb, allowed, reason, policies } in verbs {
        for explain::Evaluation { gate, policy, condition, passes, permissions, held_through } in policies {}
    }

    let whole = matrix::matrix(url, None).await?;
    let _: [String; 2] = [whole.markdown()?, whole.html()?];
    let matrix::Matrix { audiences, roles, permissions } = whole;
    for matrix::Audience { name, relations, actions } in audiences {
        for matrix::Relation { name, reads, verbs, visibility } in relations {
            for matrix::Allowance { verb, needs, columns } in verbs {}
        }
        for matrix::Action { audience, route, function, permissions } in actions {}
    }
    for matrix::Role { name, audience, permissions } in roles {}
    for matrix::Permission { key, module, description } in permissions {}

    let verifier = verify::Verifier::open(url, verify::Breadth { orgs: 1, members: 1 }).await?;
    for verify::Verdict { relation, status, attempts, findings, untested } in verifier.verify(&[]).await? {
        let (verify::Status::Passed | verify::Status::Untested | verify::Status::Failed) = status;
        for verify::Finding { audience, attack, detail } in findings {}
    }
    Ok(())
}

async fn files_and_fetches() -> anyhow::Result<serde_json::Value> {
    use lending::report::{self, Record, Spelling};
    let spelling = Spelling { day_first: Some(true), decimal_mark: Some(','), by_lead: false };
    let take = |Record { number, reference_number, borrower_name, amount, rate, status, closing_date }| {};
    let _: (&'static str, serde_json::Value) = (report::read(b"", spelling, take)?, lending::mismo::read(b"")?);

    let fetcher = pages::fetch::Fetcher::new(Vec::new());
    let _: (&[ipnet::IpNet], pages::fetch::Resolver, Duration) = (&fetcher.allowed, fetcher.resolver, fetcher.patience);
    let _: bool = pages::fetch::is_public([0; 4].into());
    fetcher.json("", &BTreeMap::new()).await
}

fn secrets() -> rustls::crypto::CryptoProvider {
    let _: [String; 3] = [secret::random(), secret::session_token(), secret::proof("")];
    secret::choose_tls_provider();
    secret::tls_provider()
}

#[test]
fn the_released_parser_and_module_list_still_have_the_built_in_modules() {
    let arguments = ["rowfence", "audit-visibility", "--migrate-url", "postgres://db", "--fix"];
    assert!(cli::Cli::try_parse_from(arguments).is_ok());
    assert!(cli::Cli::try_parse_from(["rowfence", "audit-nothing"]).is_err());
    cli::Cli::command().debug_assert();
    assert_eq!(migrate::Module::optional_names(), ["freight", "lending", "pages"]);
}
