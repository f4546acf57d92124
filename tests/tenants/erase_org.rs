use super::{rows_of, run, settle};
use crate::commands::{assert_fails_saying, printed};
use crate::support::*;

async fn close(world: &World, name: &str, password: &str) -> Reply {
    let body = json!({"password": password}).to_string();
    world.http(name).send("DELETE", &format!("/orgs/{}", world.org_id("admin")), body).await
}

#[tokio::test]
async fn an_owner_closes_an_org_and_may_restore_it_for_30_days() {
    let world = World::new().await;
    settle(&world).await;
    let (acme, password) = (world.org_id("admin"), |name| &world.account(name).password);
    let (sql, restore) = (world.sql("dispatcher", "staff").await, format!("/orgs/{acme}/restore"));
    close(&world, "admin", "a guess").await.refused(403, "wrong_password");
    close(&world, "dispatcher", password("dispatcher")).await.refused(403, "owner_only");
    close(&world, "rival_admin", password("rival_admin")).await.refused(404, "not_found");
    let owners_sql = world.sql("admin", "user").await;
    owners_sql.denies("update core.orgs set status = 'closed'").await;
    owners_sql.denies(&format!("select core.close_org('{acme}', '', '')")).await;

    close(&world, "admin", password("admin")).await.is(204);
    assert_eq!(sql.run("select from freight.orders").await, 0);
    world.http("admin").get("/members").await.refused_naming(403, "org_closed", "can restore it until");
    world.sync().put("/sync/members", json!([])).await.refused(403, "org_closed");
    world.guest().at_root().get("/sites/acme").await.is(404);
    world.mailed_link("dispatcher@acme.example", "Acme is closed").await;
    world.root.run("update core.orgs set closed_at = closed_at - interval '29 days' where slug = 'acme'").await;
    assert_eq!(world.root.run("select from core.erase_due_org()").await, 0);
    world.http("dispatcher").act(&restore).await.refused(403, "owner_only");
    let reopen = format!("select core.reopen_org('{acme}')");
    for (name, code) in [("dispatcher", "owner_only"), ("customer_a", "owner_only"), ("rival_admin", "not_found")] {
        world.sql(name, "user").await.refuses(&reopen, code).await;
    }
    world.sql("admin", "staff_write").await.denies(&reopen).await;
    assert_eq!(owners_sql.run(&format!("begin; {reopen}; select from core.orgs where status = 'active'")).await, 1);
    owners_sql.run("rollback").await;
    world.http("admin").act(&restore).await.is(200);
    assert!(sql.run("select from freight.orders").await > 0);

    close(&world, "admin", password("admin")).await.is(204);
    let rival = rows_of(&world.root, &world.org_id("rival_admin")).await;
    world.root.run("update core.orgs set closed_at = closed_at - interval '30 days' where slug = 'acme'").await;
    assert!(matches!(world.http("admin").act(&restore).await.status, 404 | 409));
    eventually("the server erases it", async || rows_of(&world.root, &acme).await.is_empty().then_some(())).await;
    assert_eq!(rows_of(&world.root, &world.org_id("rival_admin")).await, rival);
}

#[tokio::test]
async fn erasing_leaves_no_row_and_no_login_and_changes_no_other_org() {
    let world = World::with_workshop().await;
    settle(&world).await;
    let (acme, login) = (world.org_id("admin"), world.reporting_login("dispatcher").await);
    world.http("admin").header("idempotency-key", "k").create("/teams", json!({"name": "Night shift"})).await;
    let (own, rival) = (rows_of(&world.root, &acme).await, rows_of(&world.root, &world.org_id("rival_admin")).await);
    assert!(own.len() > 30 && rival.len() > 15);
    assert_fails_saying(run(&world, &["erase-org", "acme"]).await, "--yes");
    assert_fails_saying(run(&world, &["erase-org", "missing", "--yes"]).await, "there is no org missing");
    assert_eq!(rows_of(&world.root, &acme).await, own);

    let output = run(&world, &["erase-org", "acme", "--yes"]).await;
    assert!(String::from_utf8_lossy(&output.as_ref().unwrap().stderr).contains("freight.orders: "));
    printed(output);
    assert_eq!(rows_of(&world.root, &acme).await, [""; 0]);
    assert_eq!(rows_of(&world.root, &world.org_id("rival_admin")).await, rival);
    assert_eq!(
        world.root.run(&format!("select from pg_roles where rolname = '{}'", text(&login["username"]))).await,
        0
    );
    assert_eq!(world.tables_matching(&acme).await, ["core.audit_log"]);
    assert_eq!(world.http("super_admin").column("/platform/audit?action=org_erase", "entityId").await, [acme]);
    assert_eq!(world.http("admin").get("/me").await.is(200)["memberships"], json!([]));
}

#[tokio::test]
async fn no_audience_can_erase_or_reach_the_audit_log() {
    let world = World::new().await;
    let acme = world.org_id("admin");
    for (name, role) in [("admin", "staff_write"), ("admin", "user"), ("super_admin", "platform")] {
        let sql = world.sql(name, role).await;
        sql.run("set fence.migrating = 'on'").await;
        for statement in [
            &format!("select core.begin_maintenance('{acme}')"),
            &format!("select core.erase_org_step('{acme}')"),
            "select core.erase_due_org()",
            "select core.delete_tenant_rows()",
            "call core.erase_user('editor@acme.example', null, null)",
            "update core.audit_log set actor_name = 'x'",
            "delete from core.audit_contents",
        ] {
            sql.denies(statement).await;
        }
    }
    let sql = world.sql("admin", "staff_write").await;
    sql.run("set fence.migrating = 'on'; insert into core.teams (name) values ('Still audited')").await;
    assert_eq!(world.http("admin").list("/audit?entityName=Still%20audited").await.len(), 1);
}

#[tokio::test]
async fn an_erasure_that_stops_names_its_org_and_its_cause() {
    let world = World::new().await;
    let root = rowfence::db::connect(&world.database.urls.superuser_url).await.unwrap();
    let overdue = "begin; create policy shut on core.teams as restrictive using (false);
        update core.orgs set status = 'closed', closed_at = '2001-01-01' where slug = 'acme';
        select from core.erase_due_org()";
    let error = root.batch_execute(overdue).await.unwrap_err();
    let error = error.as_db_error().unwrap();
    assert!(error.message().contains(&world.org_id("admin")) && error.message().contains("core.teams"), "{error}");
    assert_eq!(error.detail(), Some("unreachable_table"));
}
