//! No merge, conversion, restore or reassignment gives anyone more sight than they were given, or loses a loan.

use super::*;

async fn team_of(world: &World, names: &[&str]) -> String {
    let team = world.http("admin").create("/teams", json!({"name": "Desk"})).await;
    set_members(world, &team, names).await.is(200);
    team
}

async fn set_members(world: &World, team: &str, names: &[&str]) -> Reply {
    let ids: Vec<_> = names.iter().map(|name| world.member_id(name)).collect();
    world.http("admin").put(&format!("/teams/{team}/members"), json!({"memberIds": ids})).await
}

async fn made_by(world: &World, name: &str, body: Value) -> String {
    format!("{LOANS}/{}", world.http(name).create(LOANS, body).await)
}

fn to(world: &World, name: &str) -> Value {
    json!({"memberId": world.member_id(name)})
}

#[tokio::test]
async fn someone_with_a_share_cannot_take_or_destroy_a_loan_by_a_merge() {
    let world = World::new().await;
    let (owner, guest) = (world.http("officer_a"), world.http("officer_b"));
    let real = made_by(&world, "officer_a", json!({"amount": "9"})).await;
    let draft = made_by(&world, "officer_b", json!({"loanNumber": "M1"})).await;
    owner.post(&format!("{real}/share"), to(&world, "officer_b")).await.is(200);
    guest.post(&format!("{draft}/share"), to(&world, "officer_a")).await.is(200);
    let merge =
        async |into: &str, gone: &str| guest.post(&format!("{into}/merge"), json!({"duplicateId": id_of(gone)})).await;
    merge(&draft, &real).await.refused(403, "not_your_record");
    merge(&real, &draft).await.is(200);

    guest.post(&format!("{real}/unshare"), to(&world, "officer_a")).await.is(200);
    assign(&world, "officer_b", &["M1"]).await;
    owner.post(&format!("{real}/unshare"), to(&world, "officer_b")).await.is(200);
    guest.get(&real).await.is(404);
    assert_eq!(owner.get(&real).await.is(200)["amount"], "9.00");
}

#[tokio::test]
async fn converting_a_shared_lead_leaves_its_converter_a_share() {
    let world = World::new().await;
    let (owner, guest) = (world.http("officer_a"), world.http("officer_b"));
    let lead = format!("{LEADS}/{}", owner.create(LEADS, json!({})).await);
    owner.post(&format!("{lead}/share"), to(&world, "officer_b")).await.is(200);
    let path = format!("{LOANS}/{}", guest.create(&format!("{lead}/convert"), json!({})).await);
    owner.post(&format!("{path}/unshare"), to(&world, "officer_b")).await.is(200);
    guest.get(&path).await.is(404);
}

#[tokio::test]
async fn a_loan_is_never_left_to_a_team_alone_or_restored_to_a_newcomer() {
    let world = World::new().await;
    world.give_role("officer_a", "lending_admin").await;
    let (owner, team) = (world.http("officer_a"), team_of(&world, &["officer_a", "officer_b"]).await);
    let path = made_by(&world, "officer_a", json!({})).await;
    owner.post(&format!("{path}/share"), json!({"teamId": team})).await.is(200);
    owner.post(&format!("{path}/unshare"), to(&world, "officer_a")).await.refused(409, "last_holder");

    for (names, status) in [(&["officer_a", "officer_b"][..], 200), (&["officer_a", "officer_b", "admin"], 404)] {
        owner.delete(&path).await.is(204);
        set_members(&world, &team, names).await.is(200);
        owner.act(&format!("{path}/restore")).await.is(200);
        world.http("officer_b").get(&path).await.is(status);
        world.http("admin").get(&path).await.is(404);
    }
}

#[tokio::test]
async fn an_old_snapshot_does_not_pass_a_teams_ceiling() {
    let world = World::new().await;
    let (team, path) = (team_of(&world, &["officer_a"]).await, made_by(&world, "officer_a", json!({})).await);
    let admin = world.sql("admin", "staff_write").await;
    admin.run("begin isolation level repeatable read; select from core.teams").await;
    world.http("officer_a").post(&format!("{path}/share"), json!({"teamId": team})).await.is(200);
    admin
        .refuses(&format!("select core.set_team_members('{team}', '{{{}}}')", world.member_id("admin")), "40001")
        .await;
}

#[tokio::test]
async fn a_report_takes_over_a_reassigned_number_unless_its_planter_still_sees_it() {
    let world = World::new().await;
    let (admin, team) = (world.http("admin"), team_of(&world, &["admin"]).await);
    let reassign = async |giver: &str| {
        let body = json!({"fromMemberId": world.member_id(giver), "toMemberId": world.member_id("officer_b")});
        admin.post("/lending/reassign", body).await.is(200);
    };
    let planted = made_by(&world, "admin", json!({"loanNumber": "F1"})).await;
    admin.post(&format!("{planted}/share"), json!({"teamId": team})).await.is(200);
    reassign("admin").await;

    for name in ["officer_a", "officer_b"] {
        world.give_role(name, "lending_admin").await;
    }
    let deleted = made_by(&world, "officer_a", json!({"loanNumber": "D1"})).await;
    world.http("officer_a").delete(&deleted).await.is(204);
    reassign("officer_a").await;
    world.http("officer_b").act(&format!("{deleted}/restore")).await.is(200);

    assign(&world, "officer_b", &["F1", "D1"]).await;
    let held = book(&world, "officer_b").await;
    assert_eq!(["F1", "D1"].map(|number| held.iter().filter(|own| *own == number).count()), [2, 1]);
    assert_eq!(book(&world, "admin").await, ["F1"]);
}

#[tokio::test]
async fn strict_underwriting_holds_against_a_merge_a_raise_and_a_changed_org() {
    let world = World::new().await;
    let officer = world.http("officer_a");
    world.http("admin").put("/lending/settings", json!({"strictUnderwriting": true})).await.is(200);
    let in_status = async |status: &str| {
        let path = made_by(&world, "officer_a", json!({"amount": "100"})).await;
        world.root.run(&format!("update lending.loans set status = '{status}' where id = '{}'", id_of(&path))).await;
        path
    };
    let (draft, denied) = (in_status("draft").await, in_status("denied").await);
    officer.post(&format!("{draft}/merge"), json!({"duplicateId": id_of(&denied)})).await.refused(409, "wrong_state");

    let approved = in_status("approved").await;
    officer.patch(&approved, json!({"amount": "900"})).await.refused_naming(409, "wrong_state", "underwriting");
    officer.patch(&approved, json!({"amount": "90"})).await.is(200);
    officer.post(&format!("{approved}/transition"), json!({"status": "underwriting"})).await.is(200);
    officer.patch(&approved, json!({"amount": "900"})).await.is(200);

    let change = format!("update lending.loans set amount = 9 where id = '{}'", id_of(&in_status("funded").await));
    officer.post("/orgs", json!({"name": "Mine", "slug": "mine"})).await.is(201);
    let sql = world.sql("officer_a", "staff_write").await;
    sql.run("set fence.org = 'acme'").await;
    sql.refuses(&change, "wrong_state").await;
    sql.refuses(&format!("{change} returning set_config('fence.org', 'mine', true)"), "identity_changed").await;
}
