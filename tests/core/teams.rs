use crate::support::*;

#[tokio::test]
async fn a_manager_runs_their_own_team_and_no_other() {
    let world = World::new().await;
    let (admin, manager, member) = (world.http("admin"), world.http("editor"), world.http("technician"));
    let own = admin.create("/teams", json!({"name": "Web"})).await;
    let other = admin.create("/teams", json!({"name": "Desk"})).await;
    let (team, people) = (format!("/teams/{own}"), |name| json!({"memberIds": [world.member_id(name)]}));
    admin.put(&format!("{team}/managers"), people("editor")).await.is(200);

    assert!(manager.column(&format!("{team}/candidates"), "id").await.contains(&world.member_id("technician")));
    let roster = manager.put(&format!("{team}/members"), people("technician")).await.is(200);
    assert_eq!(roster["memberIds"].as_array().unwrap().len(), 2);
    assert_eq!(roster["managerIds"], people("editor")["memberIds"]);
    manager.patch(&team, json!({"description": "Ours"})).await.is(200);
    for outsider in ["customer_a", "rival_admin"] {
        manager.put(&format!("{team}/members"), people(outsider)).await.refused(400, "unknown_reference");
    }
    manager.put(&format!("{team}/managers"), people("technician")).await.refused(403, "missing_permission");
    manager.delete(&team).await.refused(403, "missing_permission");
    manager.put(&format!("/teams/{other}/members"), people("editor")).await.refused(404, "not_found");

    assert_eq!(member.column("/teams", "id").await, [own.as_str()]);
    member.patch(&team, json!({"name": "Mine"})).await.is(403);
    member.get(&format!("{team}/candidates")).await.refused(403, "missing_permission");
    let sql = world.sql("technician", "staff_write").await;
    assert_eq!(sql.run("select from core.team_members").await, 2);
    sql.refuses(&format!("select core.set_team_members('{own}', '{{}}')"), "missing_permission").await;
    sql.denies("update core.team_members set is_manager = true").await;

    admin.delete(&format!("/members/{}", world.member_id("editor"))).await.is(204);
    assert_eq!(admin.get(&team).await.is(200)["managerIds"], json!([]));
    admin.delete(&team).await.is(204);
}
