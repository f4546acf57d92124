use super::{rows_of, run, settle};
use crate::commands::{assert_fails_saying, printed};
use crate::support::*;

const TRACES: &str = "zelda|quist|555-0199";

/// Someone who has been on the waitlist, invited, renamed and readdressed, and who has worked and sent a form.
async fn live_a_life(world: &World) -> (Client, String) {
    let (first, guest) = ("zelda@mail.example", world.guest());
    guest.post("/waitlist", json!({"email": first, "name": "Zelda Quist"})).await.is(202);
    world.http("rival_admin").create("/invites", json!({"email": first})).await;
    world.mailed_token(first, "Join Globex").await;
    world.http("admin").create("/invites", json!({"email": first, "roleIds": [world.role_id("admin").await]})).await;
    let token = world.mailed_token(first, "Join Acme").await;
    let acceptance = json!({"token": token, "name": "Zelda Quist", "password": "long enough"});
    let own = world.bearer(&text(&guest.post("/invites/accept", acceptance).await.is(200)["token"]));
    own.put("/me/name", json!({"name": "Quist"})).await.is(204);
    own.post("/api-keys", json!({"name": "Zelda's laptop"})).await.is(201);
    own.create("/teams", json!({"name": "Night shift", "description": "Ask Zelda Quist, at Zelda@mail.example."}))
        .await;
    let contact = json!({"name": "Elm Ltd", "contactName": "Zelda", "email": first, "phone": "555-0199"});
    world.http("admin").create("/freight/customers", contact).await;
    let submission = format!(
        "update pages.submissions set email = '{first}', data = '{{\"says\": \"I am Zelda\"}}' where org_id = '{}'",
        world.org_id("admin")
    );
    assert!(world.root.run(&submission).await > 0);

    let second = "z.quist@work.example";
    own.post("/auth/change-email", json!({"password": "long enough", "newEmail": second})).await.is(202);
    guest.post("/auth/verify-email", json!({"token": world.mailed_token(second, "Confirm").await})).await.is(204);
    (own, second.to_owned())
}

#[tokio::test]
async fn no_trace_of_an_erased_person_is_left_and_their_entries_stay() {
    for has_deleted_account in [false, true] {
        let world = World::new().await;
        let (own, email) = live_a_life(&world).await;
        let id = text(&own.get("/me").await.is(200)["id"]);
        if has_deleted_account {
            own.post("/auth/delete-account", json!({"password": "long enough"})).await.is(204);
        }
        let entries = world.root.run("select from core.audit_log").await;
        assert_fails_saying(run(&world, &["erase-user", &email]).await, "--yes");
        assert!(world.tables_matching(TRACES).await.len() > 5);

        printed(run(&world, &["erase-user", &email.to_uppercase(), "--yes"]).await);
        assert_eq!(world.tables_matching(TRACES).await, [""; 0]);
        own.get("/me").await.is(401);
        let erasures =
            world.root.run("select from core.audit_log where action in ('user_erase', 'member_erase')").await;
        assert_eq!((erasures, world.root.run("select from core.audit_log").await), (2, entries + 2));
        let mut names = world.http("admin").column(&format!("/audit?userId={id}"), "actorName").await;
        assert!(names.len() > 2);
        names.dedup();
        assert!(matches!(&names[..], [name] if name.starts_with("Erased user ")), "{names:?}");
        assert_eq!(world.http("admin").list("/freight/customers?name=Elm%20Ltd").await.len(), 1);
        assert_fails_saying(run(&world, &["erase-user", &email, "--yes"]).await, "no row has");
    }
}

#[tokio::test]
async fn a_last_owner_is_refused_and_other_people_are_left_alone() {
    let world = World::new().await;
    settle(&world).await;
    let [acme, globex] = ["admin", "rival_admin"].map(|name| world.org_id(name));
    let team = json!({"name": "Desk", "description": "Acme Editor is at subeditor@acme.example"});
    world.http("rival_admin").create("/teams", team).await;
    let before = [rows_of(&world.root, &acme).await, rows_of(&world.root, &globex).await];
    assert_fails_saying(run(&world, &["erase-user", "admin@acme.example", "--yes"]).await, "last owner of acme");
    assert_eq!(rows_of(&world.root, &acme).await, before[0]);

    printed(run(&world, &["erase-user", "editor@acme.example", "--yes"]).await);
    assert_eq!(rows_of(&world.root, &globex).await, before[1]);
    assert_eq!(world.tables_matching("[^b]editor@acme").await, [""; 0]);
    world.guest().at_root().get("/sites/acme").await.is(200);
}

#[tokio::test]
async fn earlier_versions_and_copies_go_and_another_orgs_name_for_them_changes_nothing() {
    let world = World::new().await;
    let (admin, email) = (world.http("admin"), "zelda@mail.example");
    world.sign_up(email, "long enough").await.is(201);
    world.session(email, "long enough").await.put("/me/name", json!({"name": "Zelda Quist"})).await.is(204);
    let trader = json!({"name": "Zelda Quist", "contactName": "Zelda", "phone": "555-0199"});
    let path = format!("/freight/customers/{}", admin.create("/freight/customers", trader).await);
    admin.patch(&path, json!({"email": email})).await.is(200);
    let team = json!({"name": "Birch Haulage", "description": "See /find?email=zelda%40mail.example"});
    admin.create("/teams", team).await;

    let key = world.http("rival_admin").post("/api-keys", json!({"name": "s", "kind": "sync"})).await.is(201);
    let member = json!([{"externalId": "E1", "name": "Birch Haulage", "email": email}]);
    world.bearer(&text(&key["token"])).put("/sync/members", member).await.is(200);
    world.guest().post("/waitlist", json!({"email": email, "name": "Birch Haulage"})).await.is(202);

    printed(run(&world, &["erase-user", email, "--yes"]).await);
    assert_eq!(world.tables_matching(TRACES).await, [""; 0]);
    assert_eq!(world.tables_matching("Birch Haulage").await, ["core.audit_contents", "core.teams"]);
    assert_eq!(admin.list("/audit?entityName=Birch%20Haulage").await.len(), 1);
}
