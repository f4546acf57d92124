use super::*;
use crate::commands::{assert_fails_saying, schema};

fn classes(plan: &Value, class: &str) -> Vec<String> {
    let tables = plan["tables"].as_array().unwrap().iter().filter(|table| table["class"] == class);
    let mut names: Vec<_> = tables.map(|table| text(&table["table"])).collect();
    names.sort();
    names
}

/// Each problem of this kind, as `table.column count`.
fn problems(plan: &Value, kind: &str) -> Vec<String> {
    let found = plan["problems"].as_array().unwrap().iter().filter(|problem| problem["kind"] == kind);
    let name = |problem: &Value| {
        let column = problem["column"].as_str().map(|column| format!(".{column}")).unwrap_or_default();
        let count = problem["count"].as_i64().map(|count| format!(" {count}")).unwrap_or_default();
        format!("{}{column}{count}", problem["table"].as_str().unwrap_or_default())
    };
    let mut names: Vec<_> = found.map(name).collect();
    names.sort();
    names
}

#[tokio::test]
async fn the_plan_counts_what_needs_a_decision_and_changes_nothing() {
    let database = Scratch::empty().await;
    let (dba, work) = (Sql::connect(&database.urls.migrate_url).await, tempfile::tempdir().unwrap());
    dba.run(GYMS).await;
    let before = schema(&database).await;
    let folder = work.path().join("Fit Co");
    let adopt = async |flags: &[&str]| {
        let arguments = ["adopt", "public", "--tenant-table", "gyms", "--out", folder.to_str().unwrap()];
        printed(rowfence_on(&database.urls, &arguments).args(flags).output().await)
    };
    let plan: Value = serde_json::from_str(&adopt(&["--shared", "countries", "--dry-run", "--json"]).await).unwrap();
    assert_eq!(
        classes(&plan, "owned"),
        ["athletes", "classes", "coaches", "notes", "receipts", "rooms", "seats", "waitlist"]
    );
    assert_eq!([classes(&plan, "tenant"), classes(&plan, "shared")], [["gyms"], ["countries"]]);
    assert_eq!(classes(&plan, "closed"), ["logins", "receipt_history"]);
    assert_eq!(plan["tables"][0]["path"], "/fit-co/gyms");
    assert_eq!(problems(&plan, "rows_without_tenant"), ["athletes 1", "notes 1"]);
    assert_eq!(problems(&plan, "rows_from_another_parent"), ["notes 2"]);
    assert_eq!(problems(&plan, "rows_across_tenants"), ["seats 1"]);
    assert_eq!(problems(&plan, "key_gains_org"), ["athletes", "classes", "rooms"]);
    assert_eq!(problems(&plan, "secret_column"), ["coaches.password_hash"]);
    assert_eq!(problems(&plan, "inferred_link"), ["gyms.manager_coach_id", "waitlist.athlete_id"]);
    assert!(!folder.exists());

    let chosen = [
        "--link",
        "seats.class_id=classes",
        "--link",
        "waitlist.athlete_id=",
        "--closed",
        "notes,rooms",
        "--not-secret",
        "coaches.password_hash",
    ];
    let said = adopt(&chosen).await;
    for expected in
        ["Their org comes from class_id", "ACCESS EXCLUSIVE", "The view public.takings", "rowfence migrate --module"]
    {
        assert!(said.contains(expected), "{said}");
    }
    assert!(
        !said.contains("password_hash") && !said.contains("waitlist.athlete_id") && !said.contains("/notes"),
        "{said}"
    );
    assert_eq!(schema(&database).await, before);

    // Rowfence and the module go in together, and a failure at the very end leaves nothing of either.
    let migrate = async || {
        rowfence_on(&database.urls, &["migrate", "--with", "none", "--module", folder.to_str().unwrap()]).output().await
    };
    let last = folder.join("sql/zzz.sql");
    std::fs::write(&last, "select 1;\nselect 1 / 0;\n").unwrap();
    assert_fails_saying(migrate().await, "sql/zzz.sql");
    assert_eq!(schema(&database).await, before);
    std::fs::remove_file(last).unwrap();
    let progress = String::from_utf8(migrate().await.unwrap().stderr).unwrap();
    assert!(progress.contains("receipts: 3 rows have their org"), "{progress}");
}

#[tokio::test]
async fn what_cannot_be_adopted_is_refused_by_name_and_nothing_is_written() {
    let legacy = Legacy::new(GYMS).await;
    for (schema, tenant, flags, words) in [
        ("shop", "gyms", &[][..], "no schema shop"),
        ("public", "Gym", &[], "Is it gyms?"),
        ("public", "receipts_2020", &[], "Name its table, receipts"),
        ("public", "gyms", &["--shared", "gyms"], "only one of"),
        ("public", "gyms", &["--link", "seats"], "TABLE.COLUMN=PARENT"),
        ("public", "gyms", &["--link", "seats.nope=gyms"], "seats has no column nope"),
        ("public", "gyms", &["--link", "seats.note=gyms"], "seats.note is text, and the key of gyms is integer"),
        ("public", "gyms", &["--keep-login", "ghost"], "no role ghost"),
        ("public", "gyms", &["--keep-login", "rowfence_staff"], "cannot be kept"),
    ] {
        assert_fails_saying(legacy.try_adopt(schema, tenant, flags).await, words);
    }
    let as_teams =
        rowfence_on(&legacy.world.database.urls, &["adopt", "public", "--tenant-table", "gyms", "--out", "teams"])
            .output()
            .await;
    assert_fails_saying(as_teams, "Rowfence uses teams itself");

    let root = &legacy.world.root;
    for (change, undo, words) in [
        ("create table old_notes () inherits (notes)", "drop table old_notes", "notes: It uses INHERITS"),
        ("alter table seats owner to current_user", "alter table seats owner to portal_migrate", "owns public.seats"),
        (
            "alter table seats enable row level security, force row level security",
            "alter table seats no force row level security",
            "hides its rows",
        ),
        ("create table copies (whole rooms)", "drop table copies", "copies.whole stores its rows"),
    ] {
        root.run(change).await;
        assert_fails_saying(legacy.try_adopt("public", "gyms", &[]).await, words);
        root.run(undo).await;
    }
    assert!(!legacy.folder.exists());

    root.run("create policy everyone on seats using (true); create view per_room as select code, gym_id from rooms group by code").await;
    root.run("create rule keep as on delete to notes do instead nothing").await;
    let plan = legacy.adopt("public", "gyms", &[]).await;
    for (kind, table) in [("own_policies", "seats"), ("key_stays_global", "rooms"), ("has_rule", "notes")] {
        assert_eq!(problems(&plan, kind), [table]);
    }
    assert_fails_saying(legacy.try_adopt("public", "gyms", &[]).await, "is not empty");
    legacy.migrate("/old/notes").await;
    legacy.world.http("admin").delete("/old/notes/1").await.is(405);
    assert_fails_saying(legacy.try_adopt("public", "gyms", &["--dry-run"]).await, "behind the fence already");
}
