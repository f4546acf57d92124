//! What `migrate` and the server tell someone who writes a module by hand.

use std::path::Path;

use tokio::io::{AsyncBufRead, AsyncBufReadExt, BufReader, Lines};

use super::{assert_fails_saying, printed, rowfence_on, signal};
use crate::support::*;

/// A folder for modules, beside a database that has the core alone.
struct Desk {
    database: Scratch,
    work: tempfile::TempDir,
}

impl Desk {
    async fn new() -> Self {
        let desk = Self { database: Scratch::empty().await, work: tempfile::tempdir().unwrap() };
        printed(rowfence_on(&desk.database.urls, &["migrate", "--with", "none"]).output().await);
        desk
    }

    fn write(&self, path: &str, text: &str) {
        write(&self.work.path().join(path), text);
    }

    fn command(&self, modules: &[&str]) -> tokio::process::Command {
        let mut command = rowfence_on(&self.database.urls, &["migrate"]);
        command.current_dir(self.work.path()).args(modules.iter().flat_map(|name| ["--module", name]));
        command
    }

    async fn migrate(&self, modules: &[&str]) -> std::io::Result<std::process::Output> {
        self.command(modules).output().await
    }

    async fn root(&self) -> Sql {
        Sql::connect(&self.database.urls.superuser_url).await
    }
}

fn write(path: &Path, text: &str) {
    std::fs::create_dir_all(path.parent().unwrap()).unwrap();
    std::fs::write(path, text).unwrap();
}

async fn line_with(lines: &mut Lines<impl AsyncBufRead + Unpin>, words: &str) -> String {
    loop {
        let line = lines.next_line().await.unwrap().unwrap_or_else(|| panic!("no line had `{words}`"));
        if line.contains(words) {
            return line;
        }
    }
}

#[tokio::test]
async fn a_change_reapplies_its_module_and_what_depends_on_it() {
    let desk = Desk::new().await;
    for name in ["base", "user", "apart"] {
        desk.write(&format!("m_{name}/migrations/V001__schema.sql"), &format!("create schema m_{name}"));
    }
    let function = |name: &str, body: &str| {
        format!("create or replace function {name}() returns int language sql as 'select {body}';")
    };
    desk.write("m_base/sql/1.sql", &function("m_base.one", "1"));
    desk.write("m_user/sql/1.sql", &function("m_user.two", "m_base.one() + 1"));
    desk.write("m_apart/sql/1.sql", &function("m_apart.three", "3"));
    let modules = ["m_base", "m_user", "m_apart"];
    printed(desk.migrate(&modules).await);
    let root = desk.root().await;
    let untouched = "select string_agg(xmin::text, ',' order by oid) from pg_proc where proname in ('three', 'org_as')";
    let before = root.value(untouched).await;

    desk.write("m_base/sql/1.sql", &function("m_base.one", "10"));
    assert!(printed(desk.migrate(&modules).await).starts_with("Reapplied only: m_base, m_user\n"));
    desk.write("m_user/sql/1.sql", &function("m_user.two", "m_base.one() + 2"));
    assert!(printed(desk.migrate(&modules).await).starts_with("Reapplied only: m_user\n"));
    assert_eq!((root.value("select m_user.two()").await, root.value(untouched).await), ("12".to_owned(), before));

    desk.write("m_base/sql/1.sql", &function("m_base.uno", "10"));
    assert_fails_saying(desk.migrate(&modules).await, "module m_user, sql/1.sql, line 1");
}

#[tokio::test]
async fn an_error_names_the_file_the_line_and_the_thing_and_changes_nothing() {
    let desk = Desk::new().await;
    desk.write("first/sql/1.sql", "call fence.declare_permission('bikes.view', 'See bikes.');");
    desk.write(
        "shop/migrations/V001__bikes.sql",
        "create schema shop;\ncreate table shop.bikes (org_id uuid not null, id int, size int, primary key (org_id, id));",
    );
    for (statement, words) in [
        ("create policy p on shop.bikes using (colour = 1)", "\"colour\" does not exist"),
        ("grant select on shop.bikes to rowfence_staf", "rowfence_staf"),
        ("call fence.protect('shop.trikes')", "shop.trikes"),
        ("call fence.expose('shop.bikes', 'staf', '/bikes')", "there is no audience staf"),
        ("call fence.expose('shop.bikes', 'staff', '/bikes', key_column => 'size')", "the key (size) is not unique"),
        ("call fence.expose('shop.bikes', 'staff', '/bikes', sort => 'weight')", "weight"),
        ("call fence.declare_role('fitter', 'Fitter', '', '{bikes.fit}')", "bikes.fit"),
        ("create function shop.f() returns int language sql as 'select nope'", "nope"),
        (
            "call fence.declare_permission('bikes.view', 'Again.')",
            "bikes.view is declared by both the module first and the module shop",
        ),
    ] {
        let start = "-- A comment; with a semicolon.\ncall fence.protect('shop.bikes');\ngrant select on shop.bikes to rowfence_staff;";
        desk.write("shop/sql/bikes.sql", &format!("{start}\n\n{statement};\nselect 1;"));
        let output = desk.migrate(&["first", "shop"]).await.unwrap();
        assert_fails_saying(Ok(output.clone()), "module shop, sql/bikes.sql, line 5");
        assert_fails_saying(Ok(output), words);
    }
    desk.write("shop/migrations/V002__more.sql", "select 1;\nalter table shop.bikes drop weight;");
    assert_fails_saying(desk.migrate(&["shop"]).await, "module shop, migrations/V002__more.sql, line 2");
    assert_eq!(desk.root().await.run("select from pg_namespace where nspname = 'shop'").await, 0);
}

#[tokio::test]
async fn a_new_value_of_an_enum_can_be_used_in_the_same_run() {
    let desk = Desk::new().await;
    desk.write("shop/migrations/V001__sizes.sql", "create schema shop; create type shop.size as enum ('small')");
    printed(desk.migrate(&["shop"]).await);
    desk.write("shop/migrations/V002__large.sql", "alter type shop.size add value 'large'");
    desk.write("shop/sql/1.sql", "create or replace view shop.largest as select 'large'::shop.size");
    assert!(printed(desk.migrate(&["shop"]).await).starts_with("Applied shop/V2__large\n"));
    assert_eq!(desk.root().await.value("table shop.largest").await, "large");
}

#[tokio::test]
async fn watch_applies_each_save_and_outlives_a_mistake() {
    let desk = Desk::new().await;
    let save = |key: &str| desk.write("shop/sql/1.sql", &format!("call fence.declare_permission('{key}', 'Words.');"));
    save("bikes.first");
    let mut watcher = desk.command(&["shop"]).arg("--watch").spawn().unwrap();
    let mut said = BufReader::new(watcher.stdout.take().unwrap()).lines();
    let mut complained = BufReader::new(watcher.stderr.take().unwrap()).lines();
    let root = desk.root().await;
    let mut keys_after_a_run = async || {
        line_with(&mut said, "Watching").await;
        root.column("select key from core.permissions where module = 'shop'").await
    };
    assert_eq!(keys_after_a_run().await, ["bikes.first"]);
    save("Not a key");
    assert_eq!(keys_after_a_run().await, ["bikes.first"]);
    assert!(line_with(&mut complained, "error").await.contains("sql/1.sql, line 1"));
    save("bikes.second");
    assert_eq!(keys_after_a_run().await, ["bikes.second"]);
    signal(&watcher, nix::sys::signal::Signal::SIGINT);
    assert!(watcher.wait().await.unwrap().success());
}

#[tokio::test]
async fn the_log_names_a_missing_grant_and_the_answer_does_not() {
    let world = World::with_workshop().await;
    let trigger = "create table workshop.ledger (part int);
         create function workshop.note() returns trigger language plpgsql as 'begin insert into workshop.ledger values (1); return null; end';
         create trigger note after insert on workshop.parts execute function workshop.note()";
    world.root.run(trigger).await;
    let mut server = rowfence_on(&world.database.urls, &["serve", "--listen", "127.0.0.1:0"]).spawn().unwrap();
    let greeting = line_with(&mut BufReader::new(server.stdout.take().unwrap()).lines(), "http").await;
    let admin = Client::new(greeting.rsplit(' ').next().unwrap())
        .header("authorization", &format!("Bearer {}", world.account("admin").token));

    let answer = admin.post("/parts", json!({"name": "Hinge"})).await.refused(500, "internal_error");
    assert!(!answer.to_string().contains("ledger"));
    let logged = line_with(&mut BufReader::new(server.stderr.take().unwrap()).lines(), "missing grant").await;
    assert!(logged.contains("table ledger") && logged.contains("workshop.note()"), "{logged}");
}
