use super::*;

const NORTH: &str = "select org_id from gyms where gym_id = 1";
const SOUTH: &str = "select org_id from gyms where gym_id = 2";

#[tokio::test]
async fn each_tenant_reads_and_writes_its_own_rows_and_no_value_changes() {
    let legacy = Legacy::new(GYMS).await;
    let (world, all_values) = (&legacy.world, legacy.all_values("public").await);
    let before = world.root.column(&all_values).await;
    legacy.adopt("public", "gyms", &["--shared", "countries"]).await;
    legacy.migrate("/old/gyms").await;
    assert_eq!(world.root.column(&all_values).await, before);
    printed(legacy.check(&[]).await);

    // The second gym's name is the slug of somebody else's org.
    assert_eq!(world.root.value(&format!("select slug from core.orgs where id = ({NORTH})")).await, "north-gym");
    assert!(world.http("admin").list("/old/athletes").await.is_empty());
    let tokens = [legacy.invite(NORTH, "owner").await, legacy.invite(SOUTH, "owner").await];
    let [north, south] = tokens.each_ref().map(|token| world.bearer(token));
    assert_eq!(north.column("/old/athletes", "email").await, ["ann@mail.example"]);
    assert_eq!(north.column("/old/notes?sort=noteId", "body").await, ["first", "reply", "reply to it"]);
    assert_eq!(south.column("/old/notes", "body").await, ["other"]);
    assert_eq!((north.list("/old/waitlist").await.len(), north.list("/old/countries").await.len()), (2, 2));
    north.get("/old/receipts/2020-03-01,1").await.is(200);
    south.get("/old/receipts/2020-03-01,1").await.refused(404, "not_found");
    south.delete("/old/athletes/1").await.refused(404, "not_found");
    north.post("/old/countries", json!({"code": "XX", "name": "X"})).await.is(405);
    north.get("/old/logins").await.is(404);

    // The database fills in what the application did, and keys are each org's own.
    let athlete = north.post("/old/athletes", json!({"email": "bob@mail.example"})).await.is(201);
    assert_eq!((&athlete["gymId"], &athlete["athleteId"]), (&json!(1), &json!(4)));
    north.post("/old/athletes", json!({"email": "bob@mail.example"})).await.refused_naming(
        409,
        "already_exists",
        "That address is taken.",
    );
    assert_eq!(
        north.post("/old/athletes", json!({"email": "c@mail.example", "gymId": null})).await.is(201)["gymId"],
        1
    );
    north.post("/old/rooms", json!({"code": "S1"})).await.is(201);
    let class = json!({"coachId": 1, "room": "S1", "during": "[2020-02-01,2020-02-02)"});
    assert_eq!(north.post("/old/classes", class.clone()).await.is(201)["classId"], 3);
    north.post("/old/classes", class).await.is(409);
    north.delete("/old/rooms/S1").await.is(204);
    assert_eq!(world.root.column("select room from classes order by class_id").await, ["N1", "S1", "null"]);

    // A new reference across tenants is refused like one to no row, and an old one stays.
    for (path, field, other) in
        [("/old/athletes/1", "coachId", 2), ("/old/athletes/1", "gymId", 2), ("/old/notes/1", "replyTo", 4)]
    {
        let refusal = north.patch(path, json!({field: other})).await.refused(400, "unknown_reference");
        assert_eq!(north.patch(path, json!({field: 999})).await.refused(400, "unknown_reference"), refusal);
    }
    north.patch("/old/athletes/1", json!({"gymId": null})).await.refused(400, "unknown_reference");
    north.post("/old/seats", json!({"classId": 2, "athleteId": 1})).await.refused(400, "unknown_reference");
    south.patch("/old/seats/1,2", json!({"classId": 1, "note": "guest"})).await.is(200);
    north.delete("/old/classes/1").await.refused(409, "in_use");
    south.delete("/old/seats/1,2").await.is(204);

    // The table's own trigger reaches a closed table and an owned one, though the caller may reach neither.
    north.post("/old/receipts", json!({"day": "2020-05-05", "athleteId": 1, "amount": "5"})).await.is(201);
    assert_eq!(world.root.column("select payer from receipt_history").await, ["1"]);
    assert_eq!(north.get("/old/athletes/1").await.is(200)["visits"], 1);

    let coach = north.post("/old/coaches", json!({"name": "New", "loginId": 1})).await.is(201);
    north.patch("/old/coaches/1", json!({"name": "Nora B"})).await.is(200);
    north.patch("/old/coaches/1", json!({"passwordHash": "mine"})).await.is(400);
    north.get("/old/coaches?passwordHash=hash-of-nora").await.is(400);
    assert_eq!(
        (coach.get("passwordHash"), &north.get("/old/coaches/1").await.is(200)["photo"]),
        (None, &json!("AP8="))
    );
    assert!(!world.guest().get("/openapi.json").await.text().contains("passwordHash"));
    let audit = north.get("/audit?entityType=old_coaches").await.text();
    assert!(audit.contains("Nora B") && !audit.contains("hash-of-nora"), "{audit}");

    let sql = world.sql_with_token(&tokens[1], "staff_write").await;
    assert_eq!(sql.column("select email from public.athletes").await, ["bob@mail.example"]);
    assert_eq!(sql.run("update public.athletes set visits = 7").await, 1);
    sql.refuses("insert into public.athletes (gym_id, email) values (1, 'x')", "unknown_reference").await;
    for closed in [
        "password_hash from public.coaches",
        "from public.logins",
        "from public.takings",
        "from public.receipts_2020",
        "public.all_emails()",
    ] {
        sql.denies(&format!("select {closed}")).await;
    }
    sql.denies("update public.countries set name = ''").await;
    assert!(
        world.sql_with_token("no token", "staff").await.column("select code from public.countries").await.is_empty()
    );

    let viewer = legacy.invite(NORTH, "old_viewer").await;
    assert_eq!(world.bearer(&viewer).list("/old/rooms").await.len(), 1);
    world.bearer(&viewer).delete("/old/rooms/N1").await.is(403);
    world.sql_with_token(&viewer, "staff_write").await.denies("insert into public.rooms (code) values ('V')").await;
    legacy
        .assert_verified(&[
            "gyms",
            "coaches",
            "athletes",
            "rooms",
            "classes",
            "seats",
            "public.notes",
            "public.waitlist",
            "receipts",
            "countries",
        ])
        .await;

    // An org that the old application never knew adds its tenant's row first, and once.
    let newcomer = world.http("admin");
    newcomer.post("/old/rooms", json!({"code": "A"})).await.refused_naming(409, "no_tenant", "/old/gyms");
    newcomer.post("/old/gyms", json!({"name": "Third"})).await.is(201);
    newcomer.post("/old/gyms", json!({"name": "Fourth"})).await.is(409);
    newcomer.post("/old/rooms", json!({"code": "A"})).await.is(201);
}

#[tokio::test]
async fn a_schema_with_no_foreign_keys_no_defaults_and_odd_names_is_served() {
    let legacy = Legacy::new(BOARDS).await;
    let (world, all_values) = (&legacy.world, legacy.all_values("Tafel 2").await);
    let before = world.root.column(&all_values).await;
    let plan = legacy.adopt("Tafel 2", "Workspace", &["--link", "select.home=Board"]).await;
    let paths: Vec<_> = plan["tables"]
        .as_array()
        .unwrap()
        .iter()
        .map(|table| format!("{} {}", text(&table["table"]), table["path"]))
        .collect();
    let expected = [
        "Workspace \"/old/workspace\"",
        "ApiToken null",
        "Board \"/old/board\"",
        "Größe \"XL\" $$ \"/old/grosse-xl\"",
        "select \"/old/select\"",
        "user null",
    ];
    assert_eq!(paths, expected);
    legacy.migrate("/old/board").await;
    assert_eq!(world.root.column(&all_values).await, before);
    printed(legacy.check(&[]).await);

    let first = world.bearer(&legacy.invite("'10000000-0000-4000-8000-000000000000'", "owner").await);
    let second = world.bearer(&legacy.invite("'20000000-0000-4000-8000-000000000000'", "old_editor").await);
    assert_eq!(
        [first.column("/old/grosse-xl", "it's").await, second.column("/old/grosse-xl", "it's").await],
        [["b1"], ["b2"]]
    );
    assert!(!first.get("/old/workspace").await.text().contains("open-sesame"));

    let board = second.post("/old/board", json!({"slug": " ONE ", "order": 4})).await.is(201);
    assert_eq!(
        (&board["slug"], &board["workspaceId"]),
        (&json!("ONE"), &json!("20000000-0000-4000-8000-000000000000"))
    );
    assert!(board["createdAt"].is_string() && board["id"].is_string());
    first.post("/old/board", json!({"slug": "ONE"})).await.refused(409, "already_exists");
    assert_ne!(first.patch("/old/board/b1", json!({"order": 9})).await.is(200)["updatedAt"], "2020-01-01T00:00:00");
    let size = json!({"boardId": "b1", "orgId": 7, "externalId": MISSING});
    assert_eq!(first.post("/old/grosse-xl", size.clone()).await.is(201)["externalId"], MISSING);
    second.post("/old/grosse-xl", size).await.refused(400, "unknown_reference");
    first.post("/old/grosse-xl", json!({"boardId": "personal"})).await.refused(400, "unknown_reference");
    let exact = first.header("prefer", "bigint=string");
    assert_eq!(exact.post("/old/select", json!({"home": "b1", "from": "c"})).await.is(201)["id"], "9007199254740994");
    legacy
        .assert_verified(&["\"Workspace\"", "\"Board\"", "\"Größe \"\"XL\"\" $$\"", "\"select\"", "\"ApiToken\""])
        .await;
}
