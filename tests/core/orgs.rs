use crate::commands::{printed, rowfence_on};
use crate::support::*;

#[tokio::test]
async fn a_user_creates_an_org_and_owns_it() {
    let world = World::new().await;
    let founder = world.http("loner");
    let (once, sent) = (founder.header("idempotency-key", "k"), json!({"name": "Initech", "slug": "initech"}));
    let id = once.create("/orgs", sent.clone()).await;
    assert_eq!(once.create("/orgs", sent.clone()).await, id);
    assert_eq!(founder.column("/orgs", "id").await, [id.as_str()]);
    assert_eq!(founder.get("/me").await.is(200)["memberships"][0]["roles"], json!(["owner"]));
    assert_eq!(founder.column("/roles", "name").await, world.http("admin").column("/roles", "name").await);
    founder.create("/freight/orders", json!({"origin": "NYC"})).await;

    world.http("admin").get(&format!("/orgs/{id}")).await.refused(404, "not_found");
    assert_eq!(world.sql("admin", "user").await.column("select slug from core.orgs").await, ["acme"]);
    assert_eq!(founder.post("/orgs", sent).await.refused(409, "already_exists")["field"], "slug");
    for slug in ["Has Space", MISSING, &"x".repeat(64)] {
        assert_eq!(
            founder.post("/orgs", json!({"name": "x", "slug": slug})).await.refused(400, "invalid_value")["field"],
            "slug"
        );
    }
}

#[tokio::test]
async fn an_operator_turns_org_creation_off() {
    let world = World::new().await;
    let output = rowfence_on(&world.database.urls, &["settings", "--org-creation", "off"]).output().await;
    assert!(printed(output).contains("org-creation off"));
    let org = json!({"name": "Initech", "slug": "initech"});
    world.http("loner").post("/orgs", org.clone()).await.refused(403, "org_creation_off");
    world.sql("loner", "user").await.refuses("select core.create_org('x', 'x')", "org_creation_off").await;
    world.http("super_admin").create("/orgs", org).await;
}

#[tokio::test]
async fn a_user_is_staff_in_one_org_and_a_customer_in_another() {
    let world = World::new().await;
    let caller = world.http("customer_a");
    let own = caller.create("/orgs", json!({"name": "Own", "slug": "own"})).await;
    caller.get("/customer-portal/orders").await.refused_naming(400, "org_required", "Rowfence-Org");
    assert_eq!(caller.get("/me").await.is(200)["memberships"].as_array().unwrap().len(), 2);
    assert!(!caller.in_org("ACME").list("/customer-portal/orders").await.is_empty());
    assert!(caller.in_org(&own).list("/freight/orders").await.is_empty());
    caller.in_org("acme").get("/freight/orders").await.refused(403, "wrong_audience");

    // Being an owner of one's own org lends nothing to a write in another, even in mid-statement.
    world
        .root
        .run(&format!("delete from core.member_roles where member_id = '{}'", world.member_id("customer_a")))
        .await;
    let sql = world.sql("customer_a", "customer_write").await;
    sql.run("set fence.org = 'acme'").await;
    let switching = "select from (select set_config('fence.org', 'own', true) as org offset 0) s,
                     lateral (select from freight.orders where s.org is not null offset 0) o";
    assert_eq!(sql.run(switching).await, 0);
}
