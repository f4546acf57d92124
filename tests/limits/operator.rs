use rowfence::migrate::{Module, migrate};

use super::*;
use crate::commands::{assert_fails_saying, printed, rowfence_on};

#[tokio::test]
async fn the_command_changes_the_platform_and_one_org_whole_or_not_at_all() {
    let world = World::new().await;
    let limits =
        async |arguments: &[&str]| rowfence_on(&world.database.urls, &[&["limits"], arguments].concat()).output().await;
    let line = |output: String| {
        output
            .lines()
            .find(|line| line.starts_with("api_keys"))
            .unwrap()
            .split_whitespace()
            .take(4)
            .collect::<Vec<_>>()
            .join(" ")
    };
    let (admin, rival) = (world.http("admin"), world.http("rival_admin"));

    assert_eq!(line(printed(limits(&["api-keys=1"]).await)), "api_keys 1 1 API");
    assert_eq!(line(printed(limits(&["--org", "globex", "api_keys=none"]).await)), "api_keys none 1 org");
    make_key(&admin).await.refused_naming(409, "limit_reached", "api_keys, which is 1 for this org. The operator");
    make_key(&rival).await.is(201);
    // An org that is over keeps what it has.
    world.sync().put("/sync/members", json!([])).await.is(200);

    for (arguments, words) in [
        (&["api_keys=default", "keys=5"][..], "name must be one of api_keys, file_bytes"),
        (&["api_keys=-1"], "whole number"),
        (&["file_bytes=1GB"], "a size such as 5GiB"),
        (&["share_percent=90"], "from 1 to 75"),
        (&["requests_per_second=0"], "at least 1"),
        (&["api_keys"], "such as members=500"),
        (&["--org", "nobody"], "no org nobody"),
    ] {
        assert_fails_saying(limits(arguments).await, words);
    }
    make_key(&admin).await.is(409);
    assert_eq!(line(printed(limits(&["api_keys=default"]).await)), "api_keys 5000 50 API");
    make_key(&admin).await.is(201);
    let log = world.http("super_admin").column("/platform/audit?action=limit_change", "detail").await;
    assert_eq!(log, ["api_keys: default", "api_keys: none", "api_keys: 1"]);
}

#[tokio::test]
async fn a_new_limit_takes_nothing_from_an_org_that_is_over_it() {
    let world = World::new().await;
    let stranger = Stranger::with_orgs(&world, &["early"]).await.client;
    // This is how the database was before the limits came.
    world
        .root
        .run(&format!(
            "insert into core.api_keys (org_id, name, permissions) select '{}', 'old', '{{}}' from generate_series(1, 6000);
             delete from core.usage; update core.limit_state set known = '{{}}', introduced_at = now()",
            world.org_id("admin")
        ))
        .await;
    migrate(&world.database.urls.migrate_url, &Module::all_built_in().unwrap()).await.unwrap();

    let keys = limit(&world.http("admin"), "acme", "api_keys").await;
    assert_eq!(json!([keys["used"], keys["limit"], keys["source"]]), json!([6002, 11002, "org"]));
    make_key(&world.http("admin")).await.is(201);
    assert_eq!(limit(&world.http("rival_admin"), "globex", "api_keys").await["source"], "standard");
    assert_eq!(limit(&stranger, "early", "api_keys").await["source"], "standard");
    let late = Stranger::with_orgs(&world, &["late"]).await.client;
    assert_eq!(limit(&late, "late", "api_keys").await["source"], "unconfirmed");
}

#[tokio::test]
async fn a_restored_org_has_its_counts_and_its_own_limits() {
    let (world, file) = (World::new().await, tempfile::NamedTempFile::new().unwrap());
    set_limit(&world, "members", 1).await;
    let (before, path) = (used(&world, "file_bytes").await, file.path().to_str().unwrap());
    for arguments in
        [&["export-org", "acme", "--out", path][..], &["erase-org", "acme", "--yes"], &["import-org", path]]
    {
        printed(rowfence_on(&world.database.urls, arguments).output().await);
    }
    assert_eq!(used(&world, "file_bytes").await, before);
    assert_eq!(limit(&world.http("admin"), "acme", "members").await["limit"], 1);
}

#[tokio::test]
async fn a_module_limits_its_own_table_and_its_own_action() {
    let (world, folder) = (World::new().await, tempfile::tempdir().unwrap());
    let module = folder.path().join("desk");
    let table = "create schema desk;
        create table desk.tickets (org_id uuid not null, id uuid not null default fence.new_id(),
          is_open boolean not null default true, primary key (org_id, id))";
    let access = "call fence.protect('desk.tickets');
        call fence.declare_limit('open_tickets', 'Tickets that are open.', 2);
        call fence.meter('desk.tickets', 'open_tickets', 'is_open::int');
        create policy staff on desk.tickets to rowfence_staff using (true);
        grant select on desk.tickets to rowfence_staff;
        grant insert (is_open), update (is_open) on desk.tickets to rowfence_staff_write;
        call fence.declare_limit('texts_per_hour', 'Text messages.', 1, period => '1 hour');
        create or replace function desk.send_text() returns void
        language sql security definer set search_path = pg_catalog, pg_temp as $$ select fence.spend('texts_per_hour') $$;
        grant execute on function desk.send_text to rowfence_staff_write;";
    for (file, text) in [("migrations/V001__tickets.sql", table), ("sql/01_tickets.sql", access)] {
        std::fs::create_dir_all(module.join(file).parent().unwrap()).unwrap();
        std::fs::write(module.join(file), text).unwrap();
    }
    migrate(&world.database.urls.migrate_url, &Module::built_in_and(&[module]).unwrap()).await.unwrap();

    let sql = world.sql("admin", "staff_write").await;
    sql.run("insert into desk.tickets (is_open) values (true), (true), (false)").await;
    sql.refuses("insert into desk.tickets (is_open) values (true)", "limit_reached").await;
    sql.refuses("update desk.tickets set is_open = true", "limit_reached").await;
    sql.run("update desk.tickets set is_open = not is_open; select desk.send_text()").await;
    sql.refuses("select desk.send_text()", "limit_reached").await;
    assert_eq!([used(&world, "open_tickets").await, used(&world, "texts_per_hour").await], [1, 1]);
    world.sql("rival_admin", "staff_write").await.run("select desk.send_text()").await;
}

#[tokio::test]
async fn a_limit_on_bytes_takes_a_unit() {
    let world = World::new().await;
    set_limit(&world, "file_bytes", "5GiB").await;
    assert_eq!(limit(&world.http("admin"), "acme", "file_bytes").await["limit"], 5_u64 << 30);
}
