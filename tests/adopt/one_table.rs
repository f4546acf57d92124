//! Ordinary tables, each brought in by `scaffold`.

use super::*;

/// `ORG` in the SQL stands for the first demo org.
async fn scaffolded(sql: &str, tables: &[&str]) -> Legacy {
    let legacy = Legacy::new("select").await;
    legacy.dba.run(&sql.replace("ORG", &format!("'{}'::uuid", legacy.world.org_id("admin")))).await;
    for table in tables {
        let (table, tenant) = table.split_once(" by ").unwrap_or((table, "org_id"));
        legacy.scaffold(&format!("public.{table}"), &["--tenant-column", tenant, "--match-slugs"]).await;
    }
    legacy.migrate(&format!("/{}", tables[0].split(' ').next().unwrap())).await;
    printed(legacy.check(&[]).await);
    legacy
}

#[tokio::test]
async fn a_key_of_several_columns_names_one_row_everywhere() {
    let legacy = scaffolded(
        "create table labels (org_id uuid not null, page int, word text, note text, primary key (org_id, page, word));
         insert into labels select ORG, page, word from generate_series(1, 3) as page, unnest(array['a', 'b,c', 'é/%']) as word",
        &["labels"],
    )
    .await;
    let (world, admin) = (&legacy.world, legacy.world.http("admin"));
    let (mut seen, mut next) = (Vec::new(), Some("/labels?limit=2".to_owned()));
    while let Some(path) = next {
        let page = admin.get(&path).await;
        seen.extend(
            page.is(200).as_array().unwrap().iter().map(|label| format!("{} {}", label["page"], label["word"])),
        );
        next = page.headers.get("link").map(|link| link.to_str().unwrap().split(['<', '>']).nth(1).unwrap().to_owned());
    }
    seen.sort();
    seen.dedup();
    assert_eq!(seen.len(), 9);

    let made = admin.post("/labels", json!({"page": 4, "word": "x, y"})).await;
    assert_eq!(made.header("location"), "/api/v1/labels/4,x%2C%20y");
    assert_eq!(admin.patch(made.header("location"), json!({"note": "n"})).await.is(200)["word"], "x, y");
    for half in ["/labels/1", "/labels/1,b,c"] {
        assert!(matches!(admin.delete(half).await.status, 400 | 404));
    }
    world.http("rival_admin").delete("/labels/1,a").await.refused(404, "not_found");
    admin.delete("/labels/1,%C3%A9%2F%25").await.is(204);
    assert_eq!(world.root.run("table labels").await, 9);
    assert_eq!(admin.column("/audit?action=label_delete", "entityId").await, ["1,%C3%A9%2F%25"]);

    let half_key = "call fence.expose('public.labels', 'staff', '/by-page', key_column => 'page');";
    std::fs::write(legacy.folder.join("sql/99_more.sql"), half_key).unwrap();
    crate::commands::assert_fails_saying(legacy.run(&["migrate", "--module"]).await, "the key (page) is not unique");
}

#[tokio::test]
async fn keys_gain_the_org_and_keep_their_meaning() {
    let legacy = scaffolded(
        "create table shelves (id serial primary key, org_id uuid not null, name text);
         create table jars (id serial primary key, org_id uuid not null, shelf_id int references shelves on delete set null);
         insert into shelves (org_id) values (ORG); insert into jars (org_id, shelf_id) values (ORG, 1);
         create table slots (id serial primary key, org_id uuid not null, court text, during int4range,
           exclude using gist (court with =, during with &&));
         create table pupils (id serial primary key, school text not null, changed timestamptz);
         create table dues (id serial, day date, school text not null, pupil int, primary key (id, day)) partition by range (day);
         create table dues_rest partition of dues default;
         alter table dues_rest add foreign key (pupil) references pupils;
         insert into pupils (school, changed) values ('acme', '2020-01-01'), ('globex', '2020-01-01');
         insert into dues (day, school, pupil) values ('2020-01-01', 'acme', 1), ('2020-01-01', 'acme', 2);
         create function mark() returns trigger language plpgsql as 'begin new.changed := now(); return new; end';
         create trigger mark before update on pupils for each row execute function mark()",
        &["shelves", "jars", "slots", "pupils by school", "dues by school"],
    )
    .await;
    let (world, admin) = (&legacy.world, legacy.world.http("admin"));
    admin.delete("/shelves/1").await.is(204);
    assert_eq!(values(&admin, "/jars", "shelfId").await, [Value::Null]);

    let slot = json!({"court": "A", "during": "[1,5)"});
    admin.post("/slots", slot.clone()).await.is(201);
    world.http("rival_admin").post("/slots", slot.clone()).await.is(201);
    admin.post("/slots", slot).await.is(409);

    assert_eq!(world.root.run("select from pupils where changed = '2020-01-01'").await, 2);
    assert_eq!(admin.get("/dues/2,2020-01-01").await.is(200)["pupil"], 2);
    admin.post("/dues", json!({"day": "2021-01-01", "pupil": 2})).await.refused(400, "unknown_reference");
    assert_eq!(admin.post("/dues", json!({"day": "2021-01-01", "pupil": 1})).await.is(201)["day"], "2021-01-01");
}

#[tokio::test]
async fn the_database_fills_in_ids_and_stamps_and_triggers_keep_working() {
    let legacy = scaffolded(
        r#"create table stamped (id serial primary key, org_id uuid not null, name text, created_at timestamp not null, updated_at timestamp not null);
           create sequence loose;
           create table numbered (id bigint primary key default nextval('loose'), org_id uuid not null, name text);
           create table "Story" (id text primary key, org_id uuid not null, name text, "createdAt" timestamp not null, "updatedAt" timestamp not null);
           create table hashed (id bigserial, org_id uuid not null, name text, primary key (org_id, id)) partition by hash (org_id);
           create table hashed_all partition of hashed for values with (modulus 1, remainder 0);
           create table trail (n serial, chore int);
           create table chores (id serial primary key, org_id uuid not null, name text);
           create function note() returns trigger language plpgsql as 'begin insert into trail (chore) values (new.id); return null; end';
           create trigger note after insert on chores for each row execute function note();
           create table teams (id serial primary key, org_id uuid not null, name text)"#,
        &["stamped", "numbered", "Story", "hashed", "chores", "teams"],
    )
    .await;
    let admin = legacy.world.http("admin");
    for path in ["/stamped", "/numbered", "/story", "/hashed", "/chores", "/old-teams"] {
        let made = admin.post(path, json!({"name": "n"})).await;
        assert_eq!(admin.get(made.header("location")).await.is(200), made.is(201));
    }
    assert_eq!(legacy.world.root.run("table trail").await, 1);
    legacy.world.sql("admin", "staff_write").await.denies("insert into public.trail (chore) values (1)").await;
}

#[tokio::test]
async fn a_write_that_a_trigger_skips_gets_a_true_answer() {
    let legacy = scaffolded(
        "create table drafts (id serial primary key, org_id uuid not null, name text, deleted_at timestamptz);
         insert into drafts (org_id, name) values (ORG, 'soft'), (ORG, 'stuck');
         create function hold() returns trigger language plpgsql as $$
         begin
           update public.drafts set deleted_at = now() where tg_op = 'DELETE' and id = old.id and name = 'soft';
           return null;
         end $$;
         create trigger hold before insert or delete on drafts for each row execute function hold();
         create trigger same before update on drafts for each row execute function suppress_redundant_updates_trigger()",
        &["drafts"],
    )
    .await;
    let (world, admin) = (&legacy.world, legacy.world.http("admin"));
    world.give_only("editor", &["drafts.view"]).await;
    for refused in [
        world.http("editor").delete("/drafts/1").await,
        world.http("editor").patch("/drafts/1", json!({"name": "soft"})).await,
    ] {
        refused.is(403);
    }
    world
        .sql("editor", "staff_write")
        .await
        .refuses("insert into public.drafts (name) values ('x')", "missing_permission")
        .await;
    admin.post("/drafts", json!({"name": "x"})).await.refused(409, "write_skipped");
    admin.patch("/drafts/1", json!({"name": "soft"})).await.is(200);
    admin.delete("/drafts/2").await.refused(409, "write_skipped");
    admin.delete("/drafts/1").await.is(204);
    assert_eq!(world.root.column("select name from drafts where deleted_at is not null").await, ["soft"]);
}

#[tokio::test]
async fn whatever_a_read_gives_a_write_and_a_filter_accept() {
    let legacy = scaffolded(
        r#"create type pair as (a int, b text);
           create table odds (id bigserial primary key, org_id uuid not null, name text, at timestamp, until timestamptz, day date, big bigint,
             ratio float8, amount numeric, logo bytea, words tsvector, spot point, cash money, span int4range, duo pair, bits bit(3),
             grid int[], names text[], doc jsonb, wait interval, mac macaddr);
           insert into odds values
             (1, ORG, 'Ash, "Elm"', '2020-01-01 10:00:00.123456', 'infinity', '0044-03-15 BC', 9223372036854775807, 'NaN', 'NaN', '\x00fe', 'a b',
              '(1,2)', 12.5, '[1,3)', '(1,"x y")', '101', '{{1,2},{3,null}}', '{"a,b",null}', '{"k": [1]}', '1 mon 2 days', '08:00:2b:01:02:03');
           insert into odds (id, org_id, name) values (2, ORG, 'Ash')"#,
        &["odds"],
    )
    .await;
    let admin = legacy.world.http("admin").header("prefer", "bigint=string");
    let read = admin.get("/odds/1").await.is(200);
    assert_eq!(
        (&read["big"], &read["logo"], &read["spot"]),
        (&json!("9223372036854775807"), &json!("AP4="), &json!("(1,2)"))
    );
    assert_eq!(admin.post("/odds", read.clone()).await.is(201)["id"], "3");
    let copies = "select distinct (to_jsonb(o) - 'id')::text from odds o where id <> 2";
    assert_eq!(legacy.world.root.run(copies).await, 1);
    for (field, value) in
        read.as_object().unwrap().iter().filter(|(field, _)| !["id", "orgId"].contains(&field.as_str()))
    {
        let value = value.as_str().map_or_else(|| value.to_string(), str::to_owned);
        let query = form_urlencoded::Serializer::new(String::new()).append_pair(field, &value).finish();
        assert_eq!(admin.list(&format!("/odds?{query}")).await.len(), 2, "{query}");
    }
    assert_eq!(admin.column("/odds?name[in]=%22Ash%2C%20%22%22Elm%22%22%22,Oak&sort=id", "id").await, ["1", "3"]);
    for (given, stored) in
        [("2020-01-01T12:00:00+05:00", "2020-01-01T07:00:00"), ("2020-01-01T12:00:00Z", "2020-01-01T12:00:00")]
    {
        assert_eq!(admin.patch("/odds/2", json!({"at": given})).await.is(200)["at"], stored);
    }
    admin.patch("/odds/2", json!({"spot": "nowhere"})).await.refused(400, "invalid_value");
    assert_eq!(legacy.world.http("admin").get("/odds/2").await.is(200)["id"], 2);
}
