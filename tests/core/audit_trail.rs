use crate::support::*;

async fn entries(world: &World, id: &str) -> Vec<Value> {
    let sql = format!("select to_json(e) from (select * from core.audit_log join core.audit_contents using (org_id, id, entity_type)) e
                       where entity_id = '{id}' order by id");
    world.root.column(&sql).await.iter().map(|entry| serde_json::from_str(entry).unwrap()).collect()
}

#[tokio::test]
async fn changes_over_http_and_raw_sql_are_audited() {
    let world = World::new().await;
    let reply = world
        .http("customer_a")
        .header("user-agent", "Probe/1")
        .post("/customer-portal/orders", json!({"origin": "NYC"}))
        .await;
    let id = text(&reply.is(201)["id"]);
    let sql = world.sql("customer_a", "customer_write").await;
    sql.run("set fence.request = 'not json'").await;
    sql.run(&format!("begin; update freight.orders set origin = 'Undone' where id = '{id}'; rollback")).await;
    sql.run(&format!(
        "update freight.orders set origin = 'Boston' where id = '{id}'; delete from freight.orders where id = '{id}'"
    ))
    .await;

    let [created, updated, deleted] = &entries(&world, &id).await[..] else { panic!("three entries were expected") };
    for (field, value) in [
        ("action", "order_create"),
        ("entity_type", "order"),
        ("entity_name", "NYC"),
        ("actor_name", "Alder Foods Shipping"),
        ("member_id", &world.member_id("customer_a")),
        ("address", "127.0.0.1"),
        ("user_agent", "Probe/1"),
        ("request_id", reply.header("x-request-id")),
    ] {
        assert_eq!(created[field], value);
    }
    assert_eq!(updated["user_id"], created["user_id"]);
    assert_eq!(updated["changed_fields"], json!(["origin"]));
    assert_eq!((&updated["before"]["origin"], &updated["after"]["origin"]), (&json!("NYC"), &json!("Boston")));
    assert_eq!((&deleted["action"], &deleted["after"]), (&json!("order_delete"), &Value::Null));
}

#[tokio::test]
async fn a_writer_cannot_shed_their_name_before_the_entry_is_written() {
    let world = World::new().await;
    let sql = world.sql("customer_a", "customer_write").await;
    let write = |proof: &str| {
        format!("insert into freight.orders (origin) values ('x') returning set_config('fence.proof', '{proof}', true)")
    };
    for swapped in [String::new(), rowfence::secret::proof(&world.account("loner").token)] {
        sql.refuses(&write(&swapped), "identity_changed").await;
    }
    sql.run(&write(&rowfence::secret::proof(&world.account("customer_a").token))).await;
}

#[tokio::test]
async fn no_audience_can_write_the_log() {
    let world = World::new().await;
    for (name, role) in
        [("admin", "staff_write"), ("customer_a", "customer_write"), ("super_admin", "platform"), ("admin", "user")]
    {
        let sql = world.sql(name, role).await;
        for table in ["core.audit_log", "core.audit_contents"] {
            sql.denies(&format!("insert into {table} (org_id) values (fence.org_id())")).await;
            sql.denies(&format!("update {table} set entity_type = ''")).await;
            sql.denies(&format!("delete from {table}")).await;
        }
        sql.denies("select core.write_audit_entry(null, 'forged', 'order', null)").await;
    }
}
