use std::path::Path;

use rowfence::inspect::verify::Status;
use rowfence::migrate::Module;

use super::verify;
use crate::commands::{assert_fails_saying, printed, rowfence_on};
use crate::support::*;

/// Migrates the module in, and waits for the running server to serve `route`.
async fn install(world: &World, folder: &Path, route: &str) {
    let module = folder.to_str().unwrap();
    printed(rowfence_on(&world.database.urls, &["migrate", "--module", module]).output().await);
    eventually("the route is served", async || (world.http("admin").get(route).await.status == 200).then_some(()))
        .await;
    let _roles = CLUSTER_ROLES.read().await;
    printed(rowfence_on(&world.database.urls, &["check", "--module", module]).output().await);
}

async fn assert_verified(world: &World, tables: &[&str]) {
    for verdict in verify(world, tables).await {
        assert_eq!(verdict.status, Status::Passed, "{verdict:?}");
    }
}

#[tokio::test]
async fn the_clinic_of_the_manual_is_the_example_and_works_in_all_four_shapes() {
    let world = World::new().await;
    let (root, work) = (Path::new(env!("CARGO_MANIFEST_DIR")), tempfile::tempdir().unwrap());
    let manual = std::fs::read_to_string(root.join("docs/your-own-tables.md")).unwrap().replace("\\\n", "");
    let commands: Vec<_> = manual.lines().filter(|line| line.starts_with("rowfence scaffold clinic.")).collect();
    let script = format!("set -e; rowfence() {{ \"$0\" \"$@\"; }}; {}", commands.join(";"));
    let mut shell = tokio::process::Command::new("sh");
    printed(
        shell
            .args(["-c", &script, env!("CARGO_BIN_EXE_rowfence")])
            .env_remove("ROWFENCE_MIGRATE_URL")
            .current_dir(work.path())
            .output()
            .await,
    );
    let module = Module::from_folder(&work.path().join("clinic")).unwrap();
    module
        .definitions
        .iter()
        .for_each(|file| assert_committed(&format!("examples/clinic/sql/{}", file.name), &file.text));
    // The example's migrations are released, and lack the indexes by time.
    for file in &module.migrations {
        let lines = file.text.lines().filter(|line| !line.contains("created_at, id)") && !line.contains("-infinity"));
        let text: String =
            lines.filter(|line| !line.contains("sort=-createdAt")).map(|line| format!("{line}\n")).collect();
        assert_eq!(std::fs::read_to_string(root.join("examples/clinic/migrations").join(&file.name)).unwrap(), text);
    }
    install(&world, &root.join("examples/clinic"), "/clinic/visits").await;
    assert_eq!(verify(&world, &["clinic.visits"]).await[0].status, Status::Passed);

    let mut patients = Vec::new();
    let admin = world.http("admin");
    for name in ["ada", "ben"] {
        let (party, email) =
            (admin.create("/clinic/patients", json!({"name": name})).await, format!("{name}@mail.example"));
        admin
            .create(
                "/invites",
                json!({"email": email, "partyId": party, "roleIds": [world.role_id("patient_admin").await]}),
            )
            .await;
        let acceptance = json!({"token": world.mailed_token(&email, "Join").await, "password": "long enough"});
        let patient = world.bearer(&text(&world.guest().post("/invites/accept", acceptance).await.is(200)["token"]));
        let visit =
            patient.create("/patient-portal/visits", json!({"startsAt": "2030-01-31T09:00:00Z", "reason": name})).await;
        patients.push((patient, visit));
    }
    let (ada, bens_visit) = (&patients[0].0, &patients[1].1);
    ada.get(&format!("/patient-portal/visits/{bens_visit}")).await.refused(403, "access_denied");
    ada.get("/clinic/visits").await.refused(403, "wrong_audience");
    let analyst = Sql::connect(&text(&ada.post("/reporting-logins", json!({})).await.is(201)["url"])).await;
    assert_eq!(analyst.column("select reason from clinic.visits").await, ["ada"]);
    assert_eq!(admin.list("/audit?action=visit_create").await.len(), 2);
    assert!(world.guest().get("/openapi.json").await.is(200)["paths"]["/api/v1/patient-portal/visits"].is_object());

    world.give_role("editor", "admin").await;
    for name in ["rival_admin", "editor", "admin"] {
        let staff = world.http(name);
        staff.create("/clinic/rooms", json!({"name": name})).await;
        staff.create("/clinic/reminders", json!({"body": name})).await;
        staff.create("/clinic/charts", json!({"title": name})).await;
    }
    assert_eq!(
        (admin.list("/clinic/rooms").await.len(), admin.column("/clinic/reminders", "body").await),
        (2, vec!["admin".to_owned()])
    );
    let share = format!("/clinic/charts/{}/share", admin.column("/clinic/charts", "id").await[0]);
    let to_editor = json!({"memberId": world.member_id("editor")});
    world.http("editor").post(&share, to_editor.clone()).await.refused(404, "not_found");
    admin.post(&share, to_editor).await.is(200);
    assert_eq!(world.http("editor").column("/clinic/charts", "title").await, ["admin", "editor"]);

    let rival = world.http("rival_admin");
    let party = rival.create("/clinic/patients", json!({"name": "cy"})).await;
    let visit = json!({"startsAt": "2030-01-31T09:00:00Z", "patientId": party});
    admin.post("/clinic/visits", visit.clone()).await.refused(400, "unknown_reference");
    rival.create("/clinic/visits", visit).await;
    assert_verified(&world, &["patients", "visits", "rooms", "reminders", "charts", "chart_grants"]).await;
}

#[tokio::test]
async fn an_existing_table_comes_in_with_its_rows_keys_and_tenant_column() {
    let world = World::new().await;
    let (acme, work) = (world.org_id("admin"), tempfile::tempdir().unwrap());
    let legacy = format!(
        "create table public.tickets (ticket_no bigserial primary key, account uuid not null, subject text unique, parent bigint references public.tickets);
         insert into public.tickets (account, subject) values ('{acme}', 'Ours'), ('{MISSING}', 'A tenant with no org yet');
         create table public.replies (id bigint generated always as identity primary key, account uuid not null, ticket_no bigint references public.tickets, body text);
         insert into public.replies (account, ticket_no) values ('{acme}', 1), ('{MISSING}', 2);
         create schema old; create table old.assets (id bigint generated by default as identity primary key, company text not null, label text);
         insert into old.assets (company, label) values ('acme', 'Ours'), ('globex', 'Theirs');
         create table old.parts (id serial primary key, company int, label text); create table old.uses (part int references old.parts);
         create table old.jobs (id serial primary key, company int, label text); insert into old.jobs (company) values (7);
         create table old.steps (id serial primary key, company int, job int references old.jobs); insert into old.steps (company, job) values (7, 1)"
    );
    Sql::connect(&world.database.urls.migrate_url).await.run(&legacy).await;
    let rows =
        "select t::text from public.tickets t union all select (id, company, label)::text from old.assets order by 1";
    let before = world.root.column(rows).await;

    let folder = work.path().join("legacy");
    let scaffold = async |table: &str, tenant: &str, shape: &str| {
        let arguments =
            ["scaffold", table, "--tenant-column", tenant, "--shape", shape, "--out", folder.to_str().unwrap()];
        rowfence_on(&world.database.urls, &arguments)
            .args((table == "old.assets").then_some("--match-slugs"))
            .output()
            .await
    };
    assert_fails_saying(scaffold("public.tickets", "tenant", "org").await, "--tenant-column");
    assert_fails_saying(scaffold("old.parts", "company", "org").await, "uses_part_fkey");
    printed(scaffold("public.tickets", "account", "org").await);
    printed(scaffold("public.replies", "account", "grants").await);
    printed(scaffold("old.assets", "company", "party").await);
    printed(scaffold("old.jobs", "company", "org").await);
    printed(scaffold("old.steps", "company", "org").await);
    install(&world, &folder, "/tickets").await;
    let unclaimed =
        "select from old.steps s join old.jobs j using (org_id) where org_id not in (select org_id from core.members)";
    assert_eq!(world.root.run(unclaimed).await, 1);

    assert_eq!(world.root.column(rows).await, before);
    let admin = world.http("admin");
    assert_eq!(
        (admin.column("/tickets", "subject").await, admin.column("/old/assets", "label").await),
        (vec!["Ours".to_owned()], vec!["Ours".to_owned()])
    );
    assert_eq!(
        admin.post("/tickets", json!({"subject": "A tenant with no org yet", "parent": 1})).await.is(201)["ticketNo"],
        3
    );
    admin.post("/replies", json!({"ticketNo": 2})).await.refused(400, "unknown_reference");
    admin.post("/replies", json!({"ticketNo": 1})).await.is(201);
    world.http("customer_a").post("/customer-portal/assets", json!({"label": "New"})).await.is(201);
    assert_verified(&world, &["tickets", "replies", "assets"]).await;
}

#[tokio::test]
async fn the_team_shape_shows_a_row_to_a_team_and_to_a_members_manager() {
    let (world, work) = (World::new().await, tempfile::tempdir().unwrap());
    let command = ["scaffold", "desk.cases", "--shape", "team", "--column", "title text not null"];
    printed(rowfence_on(&world.database.urls, &command).current_dir(work.path()).output().await);
    install(&world, &work.path().join("desk"), "/desk/cases").await;
    assert_verified(
        &world,
        &[
            "desk.cases",
            "desk.case_grants",
            "desk.share_case",
            "desk.unshare_case",
            "desk.case_holders",
            "desk.reassign_case",
        ],
    )
    .await;

    let names = ["officer_a", "officer_b", "technician"];
    for name in names {
        world.give_only(name, &["cases.view", "cases.create", "cases.update"]).await;
    }
    let (admin, author) = (world.http("admin"), world.http("officer_a"));
    let team = admin.create("/teams", json!({"name": "Desk", "managersSee": true})).await;
    let ids = names.map(|name| world.member_id(name));
    admin.put(&format!("/teams/{team}/members"), json!({"memberIds": ids})).await.is(200);
    admin.put(&format!("/teams/{team}/managers"), json!({"memberIds": [ids[2]]})).await.is(200);
    let case = format!("/desk/cases/{}", author.create("/desk/cases", json!({"title": "Lift"})).await);
    for (path, body, expected) in [
        (format!("{case}/share"), json!({"teamId": team}), [1, 1, 1]),
        (format!("/teams/{team}/show"), json!({}), [1, 1, 1]),
        (format!("{case}/unshare"), json!({"teamId": team}), [1, 0, 1]),
        (format!("/teams/{team}/show"), json!({"isShown": false}), [1, 0, 0]),
    ] {
        author.post(&path, body).await.is(200);
        for (name, seen) in names.into_iter().zip(expected).chain([("admin", 0)]) {
            let over_http = world.http(name).list("/desk/cases").await.len() as u64;
            assert_eq!(
                (over_http, world.sql(name, "staff").await.run("table desk.cases").await),
                (seen, seen),
                "{name} after {path}"
            );
        }
    }
    assert_eq!(author.column(&format!("{case}/holders"), "reason").await, ["created"]);

    admin.delete(&format!("/members/{}", ids[0])).await.is(204);
    let to = |name: &str| json!({"fromMemberId": ids[0], "toMemberId": world.member_id(name)});
    admin.post("/desk/cases/reassign", to("admin")).await.refused(403, "above_ceiling");
    world.http("technician").post("/desk/cases/reassign", to("officer_b")).await.refused(403, "missing_permission");
    assert_eq!(admin.post("/desk/cases/reassign", to("officer_b")).await.is(200), json!({"moved": 1}));
    world.http("officer_b").get(&case).await.is(200);
    admin.get(&case).await.is(404);
}
