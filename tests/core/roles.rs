use rowfence::migrate::{Module, migrate};

use crate::support::*;

#[tokio::test]
async fn a_custom_role_gives_its_permissions_until_it_changes() {
    let world = World::new().await;
    let (admin, holder) = (world.http("admin"), world.http("technician"));
    let catalogue = admin.list("/permissions").await;
    assert_eq!(catalogue.len() as u64, world.root.run("select from core.permissions").await);
    assert!(catalogue.iter().all(|permission| !text(&permission["description"]).is_empty()));
    let for_customers = world.http("customer_a").column("/permissions", "key").await;
    assert!(for_customers.contains(&"orders.view".to_owned()) && !for_customers.contains(&"roles.manage".to_owned()));

    let role =
        admin.post("/roles", json!({"name": "clerk", "permissions": ["orders.view", "orders.view"]})).await.is(201);
    assert_eq!((&role["displayName"], &role["permissions"]), (&json!("clerk"), &json!(["orders.view"])));
    let path = format!("/roles/{}", text(&role["id"]));
    world.give_role("technician", "clerk").await;
    holder.get("/freight/orders").await.is(200);
    admin.patch(&path, json!({"permissions": ["customers.view"]})).await.is(200);
    holder.get("/freight/orders").await.refused(403, "missing_permission");
    holder.get("/freight/customers").await.is(200);
    admin.delete(&path).await.is(204);
    holder.get("/freight/customers").await.refused(403, "missing_permission");

    let direct = format!("/members/{}/permissions", world.member_id("technician"));
    admin.put(&direct, json!({"permissions": ["customers.view"]})).await.is(200);
    holder.get("/freight/customers").await.is(200);
}

#[tokio::test]
async fn a_bad_role_is_refused_by_name() {
    let world = World::new().await;
    let admin = world.http("admin");
    let create = async |audience: &str, key: &str| {
        admin.post("/roles", json!({"name": "x", "audience": audience, "permissions": [key]})).await
    };
    create("staff", "orders.burn").await.refused_naming(400, "unknown_permission", "orders.burn");
    create("customer", "roles.manage").await.refused_naming(400, "wrong_audience_permission", "roles.manage");
    create("sync", "members.sync").await.refused_naming(400, "invalid_value", "audience");
    create("customer", "orders.view").await.is(201);
    create("staff", "orders.view").await.refused(409, "already_exists");
    let direct = format!("/members/{}/permissions", world.member_id("customer_a"));
    admin.put(&direct, json!({"permissions": ["audit.view"]})).await.refused(400, "wrong_audience_permission");

    let system = format!("/roles/{}", world.role_id("dispatcher").await);
    admin.patch(&system, json!({"description": "x"})).await.refused(403, "system_role");
    admin.delete(&system).await.refused(403, "system_role");
    world.sql("admin", "staff_write").await.refuses("delete from core.roles where is_system", "system_role").await;
}

#[tokio::test]
async fn nobody_gives_a_permission_that_they_do_not_hold() {
    let world = World::new().await;
    world
        .give_only("editor", &["roles.manage", "members.manage", "members.invite", "keys.manage", "orders.view"])
        .await;
    let (caller, sql, target) =
        (world.http("editor"), world.sql("editor", "staff_write").await, world.member_id("technician"));
    let low_role = caller.create("/roles", json!({"name": "low", "permissions": ["orders.view"]})).await;
    let invite = caller.create("/invites", json!({"email": "first@mail.example"})).await;
    let high_role = world.role_id("dispatcher").await;

    for (key, role, is_allowed) in [("orders.update", &high_role, false), ("orders.view", &low_role, true)] {
        for reply in [
            caller.post("/roles", json!({"name": "new", "permissions": [key]})).await,
            caller.patch(&format!("/roles/{low_role}"), json!({"permissions": [key]})).await,
            caller.put(&format!("/members/{target}/roles"), json!({"roleIds": [role]})).await,
            caller.put(&format!("/members/{target}/permissions"), json!({"permissions": [key]})).await,
            caller.post("/invites", json!({"email": "second@mail.example", "roleIds": [role]})).await,
            caller.put(&format!("/invites/{invite}/roles"), json!({"roleIds": [role]})).await,
            caller.post("/api-keys", json!({"name": "k", "permissions": [key]})).await,
        ] {
            if is_allowed {
                assert!(reply.status < 300, "{} gave {}", reply.request, reply.text());
            } else {
                reply.refused_naming(403, "above_ceiling", key);
            }
        }
    }
    caller.post("/api-keys", json!({"name": "k", "kind": "sync"})).await.refused(403, "above_ceiling");
    sql.refuses("update core.roles set permissions = '{orders.update}' where name = 'low'", "above_ceiling").await;
    sql.refuses(&format!("select core.set_member_roles(fence.member_id(), '{{{high_role}}}')"), "above_ceiling").await;

    // The first row passes the policy, and the second is judged as the owner of another org.
    let rival = rowfence::secret::proof(&world.account("rival_admin").token);
    let smuggle = format!(
        "insert into core.roles (name, permissions) values ('a', '{{}}'), (left(set_config('fence.proof', '{rival}', true), 9), '{{orders.update}}')"
    );
    sql.denies(&smuggle).await;

    world.give_role("underwriter", "admin").await;
    let owner = json!({"roleIds": [world.role_id("owner").await]});
    world.http("underwriter").put(&format!("/members/{target}/roles"), owner).await.refused_naming(
        403,
        "above_ceiling",
        "owner",
    );
}

#[tokio::test]
async fn editing_a_role_takes_nothing_from_a_higher_member() {
    let world = World::new().await;
    world.give_only("editor", &["roles.manage", "orders.view"]).await;
    let (admin, editor) = (world.http("admin"), world.http("editor"));
    let wide = admin.create("/roles", json!({"name": "wide", "permissions": ["audit.view"]})).await;
    editor.delete(&format!("/roles/{wide}")).await.refused(403, "outranked");

    let narrow = admin.create("/roles", json!({"name": "narrow", "permissions": ["orders.view"]})).await;
    let roles = format!("/members/{}/roles", world.member_id("technician"));
    admin.put(&roles, json!({"roleIds": [wide, narrow]})).await.is(200);
    editor.delete(&format!("/roles/{narrow}")).await.refused(403, "outranked");
    admin.put(&roles, json!({"roleIds": [narrow]})).await.is(200);
    editor.delete(&format!("/roles/{narrow}")).await.is(204);
}

#[tokio::test]
async fn a_new_permission_reaches_administrators_and_no_custom_role() {
    let world = World::new().await;
    let admin = world.http("admin");
    let everything = admin.column("/permissions", "key").await;
    admin.create("/roles", json!({"name": "fitter", "permissions": everything})).await;
    let mut module = workshop();
    module.definitions[0].text.push_str("call fence.declare_role('fitter', 'Fitter', '', '{parts.edit}');");
    migrate(&world.database.urls.migrate_url, &[Module::built_in("core").unwrap(), module]).await.unwrap();

    let holders = |key| format!("/roles?permissions[contains]={key}");
    assert_eq!(admin.column(&holders("parts.view"), "name").await, ["admin", "owner"]);
    assert_eq!(admin.list("/roles?isSystem=false").await[0]["permissions"].as_array().unwrap().len(), everything.len());
    assert_eq!(world.http("rival_admin").column(&holders("parts.edit"), "name").await, ["admin", "fitter", "owner"]);
}
