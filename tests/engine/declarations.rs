//! The examples of docs/declarations.md, as one module.

use rowfence::inspect::check::check;
use rowfence::inspect::verify::{Breadth, Status, Verifier};
use rowfence::migrate::{Module, SqlFile, migrate};

use crate::support::*;

const MANUAL: &str = include_str!("../../docs/declarations.md");
const VERIFYING: &str = include_str!("../../docs/verifying.md");

async fn desk() -> World {
    let blocks = MANUAL.split("```sql\n").skip(1).map(|rest| rest.split("```").next().unwrap().to_owned());
    let mut blocks: Vec<_> = blocks.collect();
    let desk = Module {
        name: "desk".to_owned(),
        migrations: vec![SqlFile { name: "V001__desk.sql".to_owned(), text: blocks.remove(0) }],
        definitions: vec![SqlFile { name: "desk.sql".to_owned(), text: blocks.concat() }],
    };
    let database = Scratch::seeded().await;
    migrate(&database.urls.migrate_url, &[Module::built_in("core").unwrap(), desk]).await.unwrap();
    let logins = database.urls.logins();
    World::serve(database, &logins, &[]).await
}

#[tokio::test]
async fn the_manual_names_each_argument_of_each_declaration() {
    let world = World::new().await;
    let internal = "'{add_audit,add_feed_role,add_fences,add_fixture,add_missing_fences,add_waiver,annotate,begin_test,drop_search_indexes,forget_declarations,open_schema_of}'";
    let names = format!(
        "select unnest(('fence.' || proname) || proargnames) from pg_proc
         where pronamespace = 'fence'::regnamespace and prokind = 'p' and proname <> all ({internal})"
    );
    let names = world.root.column(&names).await;
    let missing: Vec<_> =
        names.iter().filter(|name| ![MANUAL, VERIFYING].concat().contains(&format!("`{name}`"))).collect();
    assert!(names.len() > 50 && missing.is_empty(), "{missing:?}");
}

#[tokio::test]
async fn the_manuals_routes_files_and_claim_work() {
    let world = desk().await;
    world.give_role("editor", "agent").await;
    let (agent, rival, outsider) = (world.http("editor"), world.http("rival_admin"), world.http("dispatcher"));
    let ticket = agent.create("/desk/tickets", json!({"title": "Lift", "doorCode": "8812"})).await;
    let theirs = rival.create("/desk/tickets", json!({"title": "Roof"})).await;
    agent.post("/desk/tickets", json!({"title": "x", "parentId": theirs})).await.refused(400, "unknown_reference");
    agent.create("/desk/tickets", json!({"title": "Cable", "parentId": ticket})).await;

    let close = format!("/desk/tickets/{ticket}/close");
    rival.act(&close).await.refused(404, "not_found");
    outsider.act(&close).await.refused(403, "missing_permission");
    assert_eq!(agent.act(&close).await.is(200)["status"], "closed");
    agent.act(&close).await.refused(409, "wrong_state");
    let backlog = json!([{"status": "closed", "tickets": 1}, {"status": "open", "tickets": 1}]);
    assert_eq!(agent.get("/desk/backlog?since=2020-01-01").await.is(200), backlog);
    outsider.get("/desk/backlog").await.refused(403, "missing_permission");
    assert_eq!(world.http("customer_a").column("/desk/priorities", "code").await, ["urgent", "normal"]);
    world.sql("admin", "staff").await.denies("table desk.runs").await;

    let file = agent.upload("/desk/attachments", &format!("ticketId={ticket}"), b"%PDF").await.is(201);
    let download = format!("/desk/attachments/{}/download", text(&file["id"]));
    assert_eq!(agent.get(&download).await.bytes, b"%PDF");
    rival.get(&download).await.refused(404, "not_found");

    let party = "insert into core.parties (org_id, audience, name) values ('ORG', 'requester', 'Ada') returning id";
    let party = world.root.value(&party.replace("ORG", &world.org_id("admin"))).await;
    let invite = json!({"email": "ada@mail.example", "partyId": party, "roleIds": [world.role_id("requester").await]});
    world.http("admin").create("/invites", invite).await;
    let acceptance = json!({"token": world.mailed_token("ada@mail.example", "Join").await, "password": "long enough"});
    let token = text(&world.guest().post("/invites/accept", acceptance).await.is(200)["token"]);
    let ada = world.bearer(&token);
    for title in ["Mine", "About me"] {
        ada.create("/requester-portal/tickets", json!({"title": title})).await;
    }
    world.root.run("update desk.tickets set is_internal = true where title = 'About me'").await;
    assert_eq!(ada.column("/requester-portal/tickets", "title").await, ["Mine"]);

    // She gets the label of what her ticket is filed under, and of no other ticket.
    let admin = world.http("admin");
    let (parent, other) = (
        admin.create("/desk/tickets", json!({"title": "Lifts"})).await,
        admin.create("/desk/tickets", json!({"title": "Other"})).await,
    );
    world.root.run(&format!("update desk.tickets set parent_id = '{parent}' where title = 'Mine'; update desk.tickets set parent_id = '{other}' where title = 'Lifts'")).await;
    let shown = ada.list("/requester-portal/tickets?fields=parent.id,parentLabel").await;
    assert_eq!(shown, [json!({"parentLabel": "Lifts", "parent": null})]);
    let sql = world.sql_with_token(&token, "requester").await;
    for (id, label) in [(&parent, "Lifts"), (&other, "null")] {
        assert_eq!(sql.value(&format!("select desk.ticket_label_for_requester('{id}')")).await, label);
    }

    let url = &world.database.urls.migrate_url;
    let status = async || {
        let verifier = Verifier::open(url, Breadth { orgs: 3, members: 2 }).await.unwrap();
        verifier.verify(&["desk.tickets".to_owned()]).await.unwrap().remove(0).status
    };
    assert_eq!(status().await, Status::Passed);
    {
        let _roles = CLUSTER_ROLES.read().await;
        assert_eq!(check(url, &[]).await.unwrap(), []);
    }
    world.root.run("alter policy own on desk.tickets using (requester_id = (select fence.party_id()))").await;
    assert_eq!(status().await, Status::Failed);
}

#[tokio::test]
async fn the_manuals_job_reaches_every_orgs_rows() {
    let world = desk().await;
    for name in ["admin", "rival_admin"] {
        for due in ["2020-01-01T00:00:00Z", "2999-01-01T00:00:00Z"] {
            world.http(name).create("/desk/tickets", json!({"title": name, "dueAt": due})).await;
        }
    }
    world.root.run("update fence.chores set due_at = now() where function = 'desk.escalate'").await;
    eventually("the job has run", async || (world.root.run("table desk.runs").await > 0).then_some(())).await;
    assert_eq!(world.root.value("select sum(escalated) from desk.runs").await, "2");
    assert_eq!(world.http("rival_admin").column("/desk/tickets?sort=dueAt", "status").await, ["late", "open"]);
}
