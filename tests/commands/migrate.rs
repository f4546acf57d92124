use rowfence::migrate::{Module, Report, SqlFile, migrate};

use super::{assert_fails_saying, printed, rowfence_on};
use crate::support::*;

fn file(name: &str, text: &str) -> SqlFile {
    SqlFile { name: name.to_owned(), text: text.to_owned() }
}

fn with_core(module: Module) -> [Module; 2] {
    [Module::built_in("core").unwrap(), module]
}

fn workshop_plus(text: &str) -> [Module; 2] {
    let mut module = workshop();
    module.definitions.push(file("3_more.sql", text));
    with_core(module)
}

pub async fn schema(database: &Scratch) -> Vec<String> {
    let program = rowfence::db::cluster::find_programs(None).unwrap().join("pg_dump");
    let dump = printed(
        tokio::process::Command::new(program).args(["--schema-only", &database.urls.superuser_url]).output().await,
    );
    let mut lines: Vec<_> = dump.lines().filter(|line| !line.starts_with('\\')).map(str::to_owned).collect();
    lines.sort();
    lines
}

async fn failure(database: &Scratch, modules: &[Module]) -> String {
    format!("{:#}", migrate(&database.urls.migrate_url, modules).await.unwrap_err())
}

#[tokio::test]
async fn twice_at_once_and_twice_in_a_row_are_harmless() {
    let database = Scratch::empty().await;
    let (url, modules) = (&database.urls.migrate_url, Module::all_built_in().unwrap());
    let (first, second) = tokio::join!(migrate(url, &modules), migrate(url, &modules));
    assert_ne!(first.unwrap().reapplied, second.unwrap().reapplied);
    assert_eq!(migrate(url, &modules).await.unwrap(), Report::default());
    let api = Sql::connect(&database.urls.api_url).await;
    api.denies("create temporary table bait ()").await;
}

#[tokio::test]
async fn modules_are_optional_and_stay_installed() {
    let database = Scratch::empty().await;
    let run = async |arguments: &[&str]| rowfence_on(&database.urls, arguments).output().await;
    assert!(printed(run(&["migrate", "--with", "none"]).await).ends_with("Installed: core\n"));
    assert!(printed(run(&["migrate", "--with", "freight"]).await).ends_with("Installed: core, freight\n"));
    assert_eq!(printed(run(&["migrate"]).await), "Up to date: core, freight\n");
    printed(run(&["migrate", "--module", "tests/fixtures/workshop"]).await);
    assert!(printed(run(&["migrate"]).await).contains("Left as it is: workshop."));
    assert_fails_saying(run(&["migrate", "--with", "fright"]).await, "no module fright");
    assert_fails_saying(run(&["migrate", "--migrate-url", &database.urls.api_url]).await, "ROWFENCE_MIGRATE_URL");
}

#[tokio::test]
async fn what_left_a_file_leaves_the_database() {
    let (upgraded, fresh) = (Scratch::empty().await, Scratch::empty().await);
    let earlier = workshop_plus(
        "create policy extra on workshop.parts using (true);
         grant delete, update (cost) on workshop.parts to rowfence_staff_write;
         create or replace function workshop.one() returns int language sql return 1;
         create or replace view workshop.ones with (security_invoker) as select workshop.one() as id;
         grant select on workshop.ones to rowfence_staff;
         alter table workshop.parts alter quantity set default workshop.one();
         comment on column workshop.parts.cost is 'Gone soon.';
         call fence.declare_permission('parts.burn', 'Gone soon.');
         call fence.expose('workshop.ones', 'staff', '/ones');",
    );
    migrate(&upgraded.urls.migrate_url, &earlier).await.unwrap();
    let before = schema(&upgraded).await;
    for database in [&upgraded, &fresh] {
        migrate(&database.urls.migrate_url, &with_core(workshop())).await.unwrap();
    }
    assert_ne!(before, schema(&fresh).await);
    assert_eq!(schema(&upgraded).await, schema(&fresh).await);
    let root = Sql::connect(&upgraded.urls.superuser_url).await;
    assert_eq!(root.run("select from fence.resources where path = '/ones' union select from core.permissions where key = 'parts.burn'").await, 0);
}

#[tokio::test]
async fn a_migration_may_rename_a_table_and_its_columns_and_retype_a_searched_one() {
    let shop = |migrations: &[&str], table: &str, writes: &str| {
        let definition = format!(
            "call fence.declare_permission('rooms.view', 'See rooms.');
             call fence.protect('shop.{table}');
             create policy read on shop.{table} for select to rowfence_staff
               using (org_id = (select fence.org_with('rooms.view')));
             grant select on shop.{table} to rowfence_staff;
             grant {writes} on shop.{table} to rowfence_staff_write;
             call fence.expose('shop.{table}', 'staff', '/rooms', verbs => '{{read}}');
             call fence.index_search('/rooms');"
        );
        let migrations = migrations.iter().zip(1..).map(|(text, n)| file(&format!("V00{n}__step.sql"), text));
        let definitions = vec![file("rooms.sql", &definition)];
        with_core(Module { name: "shop".to_owned(), migrations: migrations.collect(), definitions })
    };
    let steps = [
        "create schema shop; create table shop.rooms (org_id uuid, id uuid, name text, floor text, primary key (org_id, id))",
        "alter table shop.rooms rename name to label; alter table shop.rooms rename to halls",
        "call fence.drop_search_indexes('shop.halls'); alter table shop.halls alter floor type int using floor::int",
    ];
    let database = Scratch::empty().await;
    let url = &database.urls.migrate_url;
    migrate(url, &shop(&steps[..1], "rooms", "insert (name), update (name)")).await.unwrap();
    let root = Sql::connect(&database.urls.superuser_url).await;
    for (done, searched) in [(2, "{label,floor}"), (3, "{label}")] {
        let modules = shop(&steps[..done], "halls", "insert (label)");
        migrate(url, &modules).await.unwrap();
        assert_eq!(rowfence::inspect::check::check(url, &modules).await.unwrap(), []);
        let may = |verb| {
            format!("select where has_column_privilege('rowfence_staff_write', 'shop.halls', 'label', '{verb}')")
        };
        assert_eq!((root.run(&may("insert")).await, root.run(&may("update")).await), (1, 0));
        assert_eq!(root.value("select columns from fence.indexed_search('/rooms')").await, searched);
    }
}

#[tokio::test]
async fn an_adopters_objects_survive_and_a_running_server_follows() {
    let world = World::with_workshop().await;
    let url = &world.database.urls.migrate_url;
    let own = "set role rowfence_owner;
               create policy mine on workshop.parts as restrictive to rowfence_staff using (fence.user_id() is not null);
               create view workshop.my_count with (security_invoker) as select workshop.count_notes();
               grant execute on function workshop.restock to rowfence_customer";
    Sql::connect(url).await.run(own).await;

    migrate(url, &workshop_plus("call fence.expose('workshop.parts', 'staff', '/stock');")).await.unwrap();
    let survivors = "select from pg_policy where polname = 'mine' and to_regclass('workshop.my_count') is not null
                     and has_function_privilege('rowfence_customer', 'workshop.restock'::regproc, 'execute')";
    assert_eq!(world.root.run(survivors).await, 1);
    let admin = world.http("admin");
    eventually("the new route is served", async || (admin.get("/stock").await.status == 200).then_some(())).await;
    assert!(!admin.list("/freight/orders").await.is_empty());

    let mut without_notes = workshop();
    without_notes.definitions.pop();
    assert!(failure(&world.database, &with_core(without_notes)).await.contains("my_count"));
    admin.get("/notes").await.is(200);
}

#[tokio::test]
async fn a_backfill_must_lift_the_fence_and_is_not_audited() {
    let world = World::with_workshop().await;
    world.http("admin").post("/parts", json!({"name": "Hinge"})).await.is(201);
    let with_migration = |text: &str| {
        let mut module = workshop();
        module.migrations.push(file("V002__backfill.sql", text));
        with_core(module)
    };
    let backfill = "update workshop.parts set quantity = 9;";
    assert!(failure(&world.database, &with_migration(backfill)).await.contains("row-level security"));

    let lifted = format!(
        "alter table workshop.parts no force row level security; {backfill} alter table workshop.parts force row level security;"
    );
    migrate(&world.database.urls.migrate_url, &with_migration(&lifted)).await.unwrap();
    assert_eq!(world.root.value("select quantity from workshop.parts").await, "9");
    assert_eq!(world.root.run("select from core.audit_log where action = 'part_update'").await, 0);

    assert!(failure(&world.database, &with_migration("select 1")).await.contains("was edited"));
    assert!(failure(&world.database, &with_core(workshop())).await.contains("the database is newer"));
}

#[tokio::test]
async fn a_faulty_module_is_refused_by_name_and_changes_nothing() {
    let world = World::with_workshop().await;
    let view = |options: &str, columns: &str| {
        format!(
            "create view workshop.v {options} as select {columns} from workshop.notes; grant select on workshop.v to rowfence_staff;
             call fence.expose('workshop.v', 'staff', '/v');"
        )
    };
    for (text, words) in [
        ("\n\nselec 1", "3_more.sql, line 3"),
        (&view("", "id"), "security_invoker"),
        (&view("with (security_invoker)", "title"), "key column id"),
        ("create function workshop.f() returns int language sql as 'select nope'", "workshop.f()"),
        ("call fence.declare_role('fitter', 'Fitter', '', '{parts.weld}')", "parts.weld"),
        ("call fence.narrow('/bolts', 'name', 'select null::text', 'true')", "/bolts must be exposed first"),
        ("call fence.narrow('/parts', 'shade', 'select null::text', 'true')", "\"shade\" does not exist"),
    ] {
        let message = failure(&world.database, &workshop_plus(text)).await;
        assert!(message.contains(words), "{message}");
    }
    let mut misnamed = workshop();
    misnamed.migrations.push(file("002_more.sql", "select 1"));
    assert!(failure(&world.database, &with_core(misnamed)).await.contains("002_more.sql must be named like"));
    world.http("admin").get("/parts").await.is(200);
}

#[tokio::test]
async fn a_view_shows_a_column_as_its_own_type_and_not_its_tables() {
    let world = World::new().await;
    let view = "create or replace view workshop.shelf with (security_invoker) as
                select number, quantity / 4.0::float8 as quantity, checked_at::date as checked_at from workshop.parts;
                grant select on workshop.shelf to rowfence_staff;
                call fence.expose('workshop.shelf', 'staff', '/shelf', base => 'workshop.parts', verbs => '{read}')";
    migrate(&world.database.urls.migrate_url, &workshop_plus(view)).await.unwrap();
    let admin = world.http("admin");
    eventually("the route is there", async || (admin.get("/shelf").await.status == 200).then_some(())).await;
    admin.post("/parts", json!({"name": "Hinge", "quantity": 6, "checkedAt": "2030-01-31T09:00:00Z"})).await.is(201);
    let row = &admin.list("/shelf").await[0];
    assert_eq!((&row["quantity"], &row["checkedAt"]), (&json!(1.5), &json!("2030-01-31")));
}
