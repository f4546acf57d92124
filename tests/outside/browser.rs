use super::{in_repository, run};
use crate::support::*;

#[tokio::test]
#[ignore = "needs node and Chromium"]
async fn a_founder_invites_a_colleague_who_is_kept_from_the_admin_page() {
    let world = World::new().await;
    let (script, mail) = (in_repository("tests/outside/node/portals.js"), world.mail.path().to_str().unwrap());
    run(
        "node",
        &[&script, &world.base_url, mail, &world.account("admin").token, &world.account("super_admin").token],
        &[],
    )
    .await;
    assert_eq!(
        world.root.run("select from core.members m join core.orgs o on o.id = org_id where slug = 'fran'").await,
        2
    );
}

#[tokio::test]
#[ignore = "needs node and Chromium"]
async fn the_demos_home_page_differs_by_viewer_and_takes_a_form() {
    let world = World::new().await;
    let tokens = ["customer_a", "technician"].map(|name| world.account(name).token.as_str());
    run("node", &[&in_repository("tests/outside/node/site.js"), &world.base_url, tokens[0], tokens[1]], &[]).await;
    assert_eq!(world.http("editor").list("/portal/submissions").await[0]["email"], "gil@mail.example");
}

#[tokio::test]
#[ignore = "needs node and Chromium"]
async fn an_account_goes_from_a_contested_sign_up_to_its_deletion() {
    let world = World::new().await;
    let (script, mail) = (in_repository("tests/outside/node/account.js"), world.mail.path().to_str().unwrap());
    run("node", &[&script, &world.base_url, mail, &world.account("super_admin").token], &[]).await;
    assert_eq!(world.root.value("select status from core.orgs where slug = 'fran'").await, "closed");
}

#[tokio::test]
#[ignore = "needs node and Chromium"]
async fn try_it_out_works_with_what_the_docs_page_fills_in() {
    let world = World::new().await;
    let token = &world.account("admin").token;
    run("node", &[&in_repository("tests/outside/node/docs.js"), &world.base_url, token], &[]).await;
    assert_eq!(world.http("admin").list("/portal/pages?slug=about-us").await.len(), 1);
}
