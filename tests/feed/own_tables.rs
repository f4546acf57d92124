//! An adopter's tables, with policies and views that the built-in modules do not have.

use super::*;

/// Board 1 is shared with officer_a, and board 2 with officer_b.
async fn boards() -> World {
    let world = World::with_fixture("boards").await;
    for name in ["officer_a", "officer_b"] {
        world.give_only(name, &["boards.view"]).await;
    }
    let (org, first, second) = (world.org_id("admin"), world.member_id("officer_a"), world.member_id("officer_b"));
    let rows = format!(
        "insert into boards.boards values ('{org}', 1), ('{org}', 2);
         insert into boards.shares values ('{org}', 1, '{first}'), ('{org}', 2, '{second}')"
    );
    world.root.run(&rows).await;
    world
}

#[tokio::test]
async fn a_key_of_several_columns_is_spelled_as_in_a_path_and_may_change() {
    let world = boards().await;
    let mut follower = Follower::start(world.http("officer_a"), "/boards/cards").await;
    world.root.run(&format!(r#"insert into boards."Cards" values ('{}', 1, 'a,b/é')"#, world.org_id("admin"))).await;
    let heard = follower.next().await;
    assert_eq!(heard, ["changed /boards/cards/1,a%2Cb%2F%C3%A9"]);
    assert_eq!(follower.http.get(&heard[0]["changed ".len()..]).await.is(200)["code"], "a,b/é");
    world.root.run(r#"update boards."Cards" set code = 'c'"#).await;
    assert_eq!(follower.next().await, ["gone /boards/cards/1,a%2Cb%2F%C3%A9", "changed /boards/cards/1,c"]);
}

#[tokio::test]
async fn a_function_in_a_policy_judges_as_the_caller_and_what_it_reads_resets() {
    let world = boards().await;
    let org = world.org_id("admin");
    let mut follower = Follower::start(world.http("officer_a"), "/boards/notes,/boards/drafts").await;
    for table in ["notes", "drafts"] {
        let rows = format!("insert into boards.{table} values ('{org}', 1, 1), ('{org}', 2, 2)");
        world.root.run(&format!("begin; {rows}; commit; delete from boards.{table} where id = 2")).await;
    }
    assert_eq!(follower.next().await, ["changed /boards/notes/1", "changed /boards/drafts/1"]);
    world.root.run("delete from boards.shares where board_id = 2").await;
    assert_eq!(follower.next().await, NOTHING);
    world.root.run("delete from boards.shares where board_id = 1").await;
    assert_eq!(follower.next().await, ["reset /boards/drafts", "reset /boards/notes"]);
}

#[tokio::test]
async fn what_cannot_be_followed_row_by_row_is_reset() {
    let world = boards().await;
    let mut follower = Follower::start(world.http("officer_a"), "/boards/stored,/boards/colours,/boards/boards").await;
    world.root.run(&format!("insert into boards.labels values ('{}', 1)", world.org_id("rival_admin"))).await;
    world.root.run("insert into boards.colours values ('red')").await;
    assert_eq!(follower.next().await, ["changed /boards/colours/red"]);
    world.root.run(&format!("insert into boards.labels values ('{}', 1)", world.org_id("admin"))).await;
    assert_eq!(follower.next().await, ["reset /boards/stored"]);
    world.root.run("truncate boards.shares").await;
    assert_eq!(follower.next().await, ["reset /boards/boards"]);
}

#[tokio::test]
async fn a_row_added_while_its_grant_is_taken_is_neither_missed_nor_named() {
    for grant_commits_first in [false, true] {
        let world = boards().await;
        let mut follower = Follower::start(world.http("officer_a"), "/boards/cards").await;
        let (mut first, mut second) = (root(&world).await, root(&world).await);
        first.run(&format!(r#"begin; insert into boards."Cards" values ('{}', 1, 'x')"#, world.org_id("admin"))).await;
        second.run("begin; delete from boards.shares where board_id = 1").await;
        if grant_commits_first {
            std::mem::swap(&mut first, &mut second);
        }
        first.run("commit").await;
        second.run("commit").await;
        assert_eq!(follower.next().await, ["reset /boards/cards"]);
    }
}

#[tokio::test]
async fn text_and_bytes_are_spelled_as_in_a_path_whatever_the_writers_settings() {
    let world = boards().await;
    let mut follower = Follower::start(world.http("officer_a"), "/boards/colours,/boards/files,/boards/rates").await;
    world.root.run("set bytea_output = 'escape'; insert into boards.colours values ('a%41/b')").await;
    world.root.run(&format!(r"insert into boards.files values ('{}', '\xfbffbf01', 1)", world.org_id("admin"))).await;
    let paths =
        ["/boards/colours/a%2541%2Fb", "/boards/files/%2B%2F%2B%2FAQ%3D%3D", "/boards/rates/%2B%2F%2B%2FAQ%3D%3D"];
    assert_eq!(follower.next().await, paths.map(|path| format!("changed {path}")));
    for path in paths {
        follower.http.get(path).await.is(200);
    }
    let versions = "select distinct version ->> 'hash' from core.change_entries where relation = 'boards.files'";
    world.root.run("delete from boards.files; set role rowfence_core").await;
    assert_eq!(world.root.column(versions).await, [r"\xfbffbf01"]);
    assert_eq!(follower.next().await, [paths[1], paths[2]].map(|path| format!("gone {path}")));
}

#[tokio::test]
async fn a_past_row_on_which_a_view_fails_resets_that_list_alone() {
    let world = boards().await;
    let mut follower = Follower::start(world.http("officer_a"), "/boards/files,/boards/rates").await;
    world.root.run(&format!("insert into boards.files values ('{}', 'abc', 0)", world.org_id("admin"))).await;
    world.root.run("update boards.files set pages = 2").await;
    assert_eq!(follower.next().await, ["reset /boards/rates", "changed /boards/files/YWJj"]);
    world.root.run("alter table boards.files rename pages to sheets; update boards.files set sheets = 3").await;
    assert_eq!(follower.next().await, ["reset /boards/rates", "changed /boards/files/YWJj"]);
}
