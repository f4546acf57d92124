use super::Job;
use crate::support::*;

#[tokio::test]
async fn carriers_keep_their_own_fleets_and_may_share_numbers() {
    let world = World::new().await;
    let (x, y, staff) = (world.http("carrier_x"), world.http("carrier_y"), world.http("admin"));
    for (resource, field, fields) in [
        ("drivers", "licenceNumber", json!({"name": "Same", "licenceNumber": "L1"})),
        ("equipment", "unitNumber", json!({"unitNumber": "U1"})),
    ] {
        let (portal, mut body) = (format!("/carrier-portal/{resource}"), fields.clone());
        body["carrierId"] = json!(world.party_id("carrier_y"));
        let own = x.post(&portal, body.clone()).await.is(201);
        assert_eq!(own["carrierId"], world.party_id("carrier_x"));
        assert_eq!(x.post(&portal, fields.clone()).await.refused(409, "already_exists")["field"], field);
        let theirs = format!("/freight/{resource}/{}", staff.create(&format!("/freight/{resource}"), body).await);
        assert_eq!(y.list(&format!("{portal}?{field}={}", text(&fields[field]))).await.len(), 1);
        staff.patch(&theirs, json!({field: "2"})).await.is(200);
        staff.patch(&theirs, json!({"carrierId": world.party_id("carrier_x")})).await.refused(400, "unwritable_field");
        staff.delete(&theirs).await.is(204);

        let path = format!("{portal}/{}", text(&own["id"]));
        let sql = world.sql("carrier_y", "carrier_write").await;
        assert_eq!(sql.run(&format!("delete from freight.{resource} where id = '{}'", text(&own["id"]))).await, 0);
        sql.denies(&format!("update freight.{resource} set carrier_id = '{}'", world.party_id("carrier_x"))).await;
        x.patch(&path, json!({field: "2"})).await.is(200);
        x.delete(&path).await.is(204);
    }
    let carrier = format!("/freight/carriers/{}", staff.create("/freight/carriers", json!({"name": "New"})).await);
    staff.patch(&carrier, json!({"name": "Renamed"})).await.is(200);
    assert!(staff.column("/parties", "name").await.contains(&"Renamed".to_owned()));
    staff.delete(&carrier).await.is(204);
}

#[tokio::test]
async fn naming_anothers_record_fails_exactly_like_naming_none() {
    let world = World::new().await;
    let job = Job::accepted(&world).await;
    let first = async |name, path| world.http(name).column(path, "id").await.remove(0);
    let (their_driver, their_truck) =
        (first("carrier_y", "/carrier-portal/drivers").await, first("carrier_y", "/carrier-portal/equipment").await);
    let rival_load = first("rival_admin", "/freight/loads?status=offered").await;
    let rival_offer = format!("/freight/loads/{rival_load}/offer");

    for (name, method, path, body, hidden) in [
        ("carrier_x", "PATCH", job.for_carrier(""), r#"{"driverId": ":id"}"#, &their_driver),
        ("carrier_x", "POST", job.for_carrier("/assign"), r#"{"equipmentId": ":id"}"#, &their_truck),
        ("carrier_y", "POST", "/carrier-portal/documents?fileName=a&loadId=:id".to_owned(), "x", &job.load),
        ("customer_b", "POST", "/customer-portal/documents?fileName=a&orderId=:id".to_owned(), "x", &job.order),
        ("rival_admin", "POST", "/freight/loads".to_owned(), r#"{"orderId": ":id"}"#, &job.order),
        ("rival_admin", "POST", "/freight/invoices".to_owned(), r#"{"orderId": ":id"}"#, &job.order),
        ("rival_admin", "POST", "/freight/notes".to_owned(), r#"{"orderId": ":id", "body": "x"}"#, &job.order),
        ("rival_admin", "POST", "/freight/payments".to_owned(), r#"{"loadId": ":id"}"#, &job.load),
        ("rival_admin", "POST", rival_offer, r#"{"carrierId": ":id", "rate": "1"}"#, &world.party_id("carrier_x")),
    ] {
        let naming = async |id: &str| {
            world
                .http(name)
                .send(method, &path.replace(":id", id), body.replace(":id", id))
                .await
                .refused(400, "unknown_reference")
        };
        assert_eq!(naming(hidden).await, naming(MISSING).await);
    }
    for id in [&their_driver, MISSING] {
        let assign = format!("update freight.loads set driver_id = '{id}' where id = '{}'", job.load);
        world.sql("carrier_x", "carrier_write").await.refuses(&assign, "unknown_reference").await;
    }
    for id in [&job.order, MISSING] {
        let probe = format!("insert into freight.loads (order_id) values ('{id}')");
        world.sql("customer_b", "staff_write").await.refuses(&probe, "unknown_reference").await;
    }
}
