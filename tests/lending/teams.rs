//! The sight that teams give, and the ceiling on editing one.

use super::*;
use crate::commands::{printed, rowfence_on};

const NONE: [&str; 0] = [];

/// A team that technician manages.
struct Team<'a> {
    world: &'a World,
    path: String,
}

impl<'a> Team<'a> {
    async fn new(world: &'a World, name: &str, members: &[&str]) -> Self {
        world.give_role("technician", "loan_officer").await;
        let id = world.http("admin").create("/teams", json!({"name": name, "managersSee": true})).await;
        let team = Self { world, path: format!("/teams/{id}") };
        team.set("admin", "managers", &["technician"]).await.is(200);
        team.set("admin", "members", members).await.is(200);
        team
    }

    async fn set(&self, editor: &str, part: &str, names: &[&str]) -> Reply {
        let ids: Vec<_> = names.iter().map(|name| self.world.member_id(name)).collect();
        self.world.http(editor).in_org("acme").put(&format!("{}/{part}", self.path), json!({"memberIds": ids})).await
    }

    async fn show(&self, name: &str, is_shown: bool) -> Reply {
        self.world.http(name).post(&format!("{}/show", self.path), json!({"isShown": is_shown})).await
    }

    async fn get(&self, number: &str, giver: &str) -> String {
        let path = loan(self.world, giver, number).await;
        self.world.http(giver).post(&format!("{path}/share"), json!({"teamId": id_of(&self.path)})).await.is(200);
        path
    }
}

#[tokio::test]
async fn a_manager_sees_what_each_member_who_agrees_sees_and_no_longer() {
    let world = World::new().await;
    let team = Team::new(&world, "West", &["officer_a", "officer_b"]).await;
    assert_eq!(book(&world, "technician").await, NONE);
    for name in ["officer_a", "officer_b"] {
        team.show(name, true).await.is(200);
    }
    assert_eq!(book(&world, "technician").await, ["0000871", "0001001", "0001002", "0001003", "0001004", "0001005"]);
    assert_eq!((book(&world, "officer_b").await.len(), world.http("technician").list(LEADS).await.len()), (3, 2));

    let id = id_of(&loan(&world, "technician", "0001001").await).to_owned();
    let said = printed(rowfence_on(&world.database.urls, &["who-sees", "lending.loans", &id]).output().await);
    let line = said.lines().find(|line| line.contains("technician")).unwrap();
    assert!(["reason manager", "team West", "through officer_a@"].iter().all(|words| line.contains(words)), "{said}");

    // 0001003 is seen through both members.
    assign(&world, "officer_a", &["N1"]).await;
    assert_eq!(book(&world, "technician").await, ["0000871", "0001003", "0001004", "0001005", "N1"]);
    team.show("officer_b", false).await.is(200);
    assert_eq!(book(&world, "technician").await, ["0000871", "N1"]);
    let admin = world.http("admin");
    for way_out in ["demoted", "left", "off", "deleted"] {
        match way_out {
            "demoted" => team.set("super_admin", "managers", &[]).await.is(200),
            "left" => team.set("technician", "members", &[]).await.is(200),
            "off" => admin.patch(&team.path, json!({"managersSee": false})).await.is(200),
            _ => admin.delete(&team.path).await.is(204),
        };
        assert_eq!(book(&world, "technician").await, NONE, "{way_out}");
        if way_out != "deleted" {
            for is_on in [false, true] {
                admin.patch(&team.path, json!({"managersSee": is_on})).await.is(200);
            }
            team.set("admin", "managers", &["technician"]).await.is(200);
            team.set("admin", "members", &["officer_a"]).await.is(200);
            assert_eq!(book(&world, "technician").await, NONE, "{way_out}");
            team.show("officer_a", true).await.is(200);
            assert_eq!(book(&world, "technician").await.len(), 2);
        }
    }
}

#[tokio::test]
async fn a_teams_grant_reaches_whoever_is_in_it_and_leaves_their_other_reasons() {
    let world = World::new().await;
    let team = Team::new(&world, "West", &["underwriter"]).await;
    let (shared, _) = (team.get("0001001", "officer_a").await, team.get("0001002", "officer_a").await);
    assert_eq!(book(&world, "underwriter").await, ["0001001", "0001002", "0001004"]);
    team.set("technician", "members", &["officer_b"]).await.is(200);
    assert_eq!(book(&world, "underwriter").await, ["0001002", "0001004"]);
    let unshare = json!({"teamId": id_of(&team.path)});
    world.http("officer_b").post(&format!("{shared}/unshare"), unshare.clone()).await.refused(403, "not_your_share");
    world.http("officer_a").post(&format!("{shared}/unshare"), unshare).await.is(200);
    assert_eq!(book(&world, "officer_b").await, ["0001002", "0001003", "0001004", "0001005"]);
}

#[tokio::test]
async fn nobody_gains_or_gives_sight_by_editing_a_team() {
    let world = World::new().await;
    let team = Team::new(&world, "West", &["officer_a"]).await;
    team.show("officer_a", true).await.is(200);
    let seen = book(&world, "technician").await;

    // Adding a member shows nothing of theirs, and nobody can agree for them.
    team.set("technician", "members", &["officer_a", "officer_b"]).await.is(200);
    assert_eq!(book(&world, "technician").await, seen);
    team.show("admin", true).await.refused(409, "not_in_team");
    team.show("underwriter", true).await.refused(404, "not_found");
    world.sql("admin", "staff_write").await.denies("update core.team_members set shows_records = true").await;
    let key = world.http("officer_b").post("/api-keys", json!({"name": "K", "permissions": []})).await.is(201);
    world.bearer(&text(&key["token"])).act(&format!("{}/show", team.path)).await.refused(403, "session_required");

    for (editor, manager) in [("admin", "admin"), ("admin", "underwriter"), ("super_admin", "admin")] {
        team.set(editor, "managers", &["technician", manager]).await.refused(403, "above_ceiling");
    }
    let body = json!({"fromMemberId": world.member_id("officer_b"), "toMemberId": world.member_id("officer_a")});
    world.give_role("technician", "admin").await;
    world.http("technician").post("/lending/reassign", body).await.refused(403, "above_ceiling");
    team.set("technician", "managers", &["technician", "underwriter"]).await.is(200);

    let holding = Team::new(&world, "East", &[]).await;
    holding.get("0001005", "officer_b").await;
    for (editor, part) in [("admin", "members"), ("admin", "managers"), ("super_admin", "members")] {
        holding.set(editor, part, &["technician", "admin"]).await.refused_naming(403, "above_ceiling", "loans");
    }
    let join = format!("select core.set_team_members('{}', '{{{}}}')", id_of(&holding.path), world.member_id("admin"));
    world.sql("admin", "staff_write").await.refuses(&join, "above_ceiling").await;
    assert_eq!(book(&world, "admin").await, NONE);
    world.sql("technician", "staff_write").await.run(&join).await;
    assert_eq!(book(&world, "admin").await, ["0001005"]);
}

#[tokio::test]
async fn a_new_grant_and_a_change_of_its_team_take_turns() {
    for (grant_is_first, is_shown) in [(true, true), (true, false), (false, true), (false, false)] {
        let world = World::new().await;
        let team = Team::new(&world, "West", &["officer_b"]).await;
        team.show("officer_b", !is_shown).await.is(200);
        let mut steps = [
            "insert into lending.loans (loan_number) values ('RACE')".to_owned(),
            format!("select core.show_records('{}', {is_shown})", id_of(&team.path)),
        ];
        steps.rotate_left(usize::from(!grant_is_first));
        let (first, second) =
            (world.sql("officer_b", "staff_write").await, world.sql("officer_b", "staff_write").await);
        first.run(&format!("begin; {}", steps[0])).await;
        tokio::join!(second.run(&steps[1]), async {
            world.until_a_lock_is_awaited().await;
            first.run("commit").await
        });
        assert_eq!(book(&world, "technician").await.contains(&"RACE".to_owned()), is_shown);
    }
}
