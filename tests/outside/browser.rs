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
