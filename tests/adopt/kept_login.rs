use super::*;

/// A new login, with what the old application may do.
async fn old_application(legacy: &Legacy, name: &str, grants: &str) -> Sql {
    legacy.world.root.run(&format!("create role {name} login password 'old secret'; {grants}")).await;
    let mut url = url::Url::parse(&legacy.world.database.urls.migrate_url).unwrap();
    url.set_username(name).unwrap();
    url.set_password(Some("old secret")).unwrap();
    Sql::connect(url.as_str()).await
}

#[tokio::test]
async fn a_kept_login_works_as_before_until_its_file_is_gone() {
    let legacy = Legacy::new(GYMS).await;
    let grants = |name: &str| {
        format!(
            "grant all on all tables in schema public to {name}; grant all on all sequences in schema public to {name}"
        )
    };
    let app = old_application(&legacy, "kept_gym_app", &grants("kept_gym_app")).await;
    let stranger = old_application(&legacy, "unkept_gym_app", &grants("unkept_gym_app")).await;
    let plan = legacy.adopt("public", "gyms", &["--keep-login", "kept_gym_app", "--shared", "countries"]).await;
    assert!(plan["problems"].to_string().contains("The role unkept_gym_app uses these tables"));
    legacy.migrate("/old/gyms").await;
    let world = &legacy.world;
    let north = world.bearer(&legacy.invite("select org_id from gyms where gym_id = 1", "owner").await);

    assert_eq!((app.run("table athletes").await, stranger.run("table athletes").await), (3, 0));
    assert_eq!(app.run("table takings").await, 2);
    stranger.denies("table takings").await;
    assert_eq!(app.run("select all_emails()").await, 3);
    stranger.denies("truncate notes").await;
    app.run("begin; truncate notes; rollback").await;
    let upsert = "insert into athletes (gym_id, email) values (1, 'new@mail.example'), (2, 'bob@mail.example')
                  on conflict (email) do update set visits = athletes.visits + 1";
    assert_eq!(app.run(upsert).await, 2);
    app.run(
        "insert into rooms values ('N1', 1) on conflict (code) do nothing;
         insert into receipts (day, athlete_id, amount) values ('2020-07-07', 1, 1);
         insert into receipts_later (day, athlete_id, amount) values ('2030-07-07', 1, 1);
         insert into notes (reply_to, body) values (3, 'late reply');
         insert into seats values (2, 1);
         insert into countries values ('PE', 'Peru');
         update classes set created = '1999-01-01';
         delete from waitlist;
         create temporary table scratch as table notes",
    )
    .await;
    assert_eq!(north.column("/old/athletes?sort=email", "email").await, ["ann@mail.example", "new@mail.example"]);
    assert_eq!((north.list("/old/receipts").await.len(), north.list("/old/notes").await.len()), (4, 4));
    assert_eq!(north.get("/old/athletes/1").await.is(200)["visits"], 2);
    assert_eq!(north.column("/audit?action=old_notes_create", "actorName").await, ["kept_gym_app"]);

    // An ORM that copies a record sends the old org along.
    app.run("insert into rooms select 'S2', 2, org_id from rooms where code = 'N1'").await;
    app.run("update rooms set org_id = (select org_id from gyms where gym_id = 1) where code = 'S1'").await;
    assert_eq!(north.column("/old/rooms", "code").await, ["N1"]);

    // A new tenant gets an org, and a row that moves takes its children along.
    app.run("with gym as (insert into gyms (name) values ('West Gym') returning gym_id) insert into rooms select 'W1', gym_id from gym").await;
    let west = world.bearer(&legacy.invite("select id from core.orgs where slug = 'west-gym'", "owner").await);
    assert_eq!(west.column("/old/rooms", "code").await, ["W1"]);
    app.run("update athletes set gym_id = 3, coach_id = null where athlete_id = 1").await;
    assert_eq!((north.list("/old/notes").await.len(), west.list("/old/notes").await.len()), (0, 4));
    app.run("update athletes set gym_id = null where athlete_id = 1").await;
    assert!(west.list("/old/receipts").await.is_empty());

    // No audience gains anything by the login's right.
    let sql = world.sql("admin", "staff_write").await;
    assert_eq!(sql.run("select from public.athletes").await, 0);
    sql.denies("set role kept_gym_app").await;
    let checked = legacy.check(&[]).await.unwrap();
    assert!(!checked.status.success() && String::from_utf8_lossy(&checked.stdout).contains("kept login kept_gym_app"));
    printed(legacy.check(&["--allow-kept-logins"]).await);
    north.post("/old/athletes", json!({"email": "bob@mail.example"})).await.is(409);

    std::fs::remove_file(legacy.folder.join("sql/zz_kept_logins.sql")).unwrap();
    std::fs::rename(legacy.folder.join("after-keep-login.sql"), legacy.folder.join("migrations/V002__keys.sql"))
        .unwrap();
    legacy.migrate("/old/gyms").await;
    assert_eq!(app.run("table athletes").await, 0);
    app.denies("table takings").await;
    app.denies("truncate notes").await;
    app.denies("create temporary table bait ()").await;
    north.post("/old/athletes", json!({"email": "bob@mail.example"})).await.is(201);
    printed(legacy.check(&[]).await);
}

#[tokio::test]
async fn a_kept_login_that_owned_the_tables_may_write_a_child_before_its_parent() {
    let legacy = Legacy::new("select").await;
    let database = &legacy.world.database.name;
    let grants =
        format!("grant kept_owner_app to portal_migrate; grant create on database {database} to kept_owner_app");
    let app = old_application(&legacy, "kept_owner_app", &grants).await;
    app.run(&format!("{BOARDS}; revoke usage on schema \"Tafel 2\" from public; set search_path = \"Tafel 2\"")).await;
    legacy.world.root.run(&format!("revoke create on database {database} from kept_owner_app")).await;
    legacy.adopt("Tafel 2", "Workspace", &["--keep-login", "kept_owner_app"]).await;
    legacy.migrate("/old/board").await;

    app.run(
        r#"insert into "Größe ""XL"" $$" values (gen_random_uuid(), 'late', 'early');
           insert into "Board" values ('late', '10000000-0000-4000-8000-000000000000', null, ' x ', 1, '2001-01-01', '2001-01-01');
           update "Board" set "order" = 2, "updatedAt" = '2002-02-02' where id = 'late'"#,
    )
    .await;
    let first = legacy.world.bearer(&legacy.invite("'10000000-0000-4000-8000-000000000000'", "owner").await);
    assert_eq!(first.column("/old/grosse-xl?sort=it's", "it's").await, ["b1", "early"]);
    assert_eq!(first.get("/old/board/late").await.is(200)["updatedAt"], "2002-02-02T00:00:00");

    // Another login gains nothing by a view of the kept one's, and no old owner can drop what is fenced.
    let reader =
        old_application(&legacy, "reader_of_views", r#"grant usage on schema "Tafel 2" to reader_of_views"#).await;
    app.run(r#"create view titles as select id from "Board"; grant select on titles to reader_of_views"#).await;
    assert!(app.run("table titles").await > 1);
    reader.denies(r#"table "Tafel 2".titles"#).await;
    app.denies(r#"drop table "Board" cascade"#).await;
    printed(legacy.check(&["--allow-kept-logins"]).await);
}

#[tokio::test]
async fn the_migrating_login_can_be_the_one_that_is_kept() {
    let legacy = Legacy::new(GYMS).await;
    legacy.adopt("public", "gyms", &["--keep-login", "portal_migrate"]).await;
    legacy.migrate("/old/gyms").await;
    // An audience that comes later brings fences of its own.
    legacy.scaffold("extra.passes", &["--shape", "party", "--audience", "kept_test_guest"]).await;
    legacy.migrate("/extra/passes").await;
    assert_eq!(legacy.dba.run("insert into rooms values ('N2', 1); table rooms").await, 3);
    assert_eq!(legacy.dba.run("table freight.orders").await, 0);
    let north = legacy.invite("select org_id from gyms where gym_id = 1", "owner").await;
    assert_eq!(legacy.world.sql_with_token(&north, "staff").await.run("table public.rooms").await, 2);
    legacy.assert_verified(&["rooms"]).await;
}
