use std::collections::BTreeMap;
use std::io::{Cursor, Read};

use crate::support::*;

async fn export(client: &Client) -> BTreeMap<String, Vec<u8>> {
    let reply = client.get("/export").await;
    reply.is(200);
    assert_eq!(reply.header("content-type"), "application/zip");
    let mut zip = zip::ZipArchive::new(Cursor::new(reply.bytes)).unwrap();
    let entries = (0..zip.len()).map(|index| {
        let (mut entry, mut bytes) = (zip.by_index(index).unwrap(), Vec::new());
        entry.read_to_end(&mut bytes).unwrap();
        (entry.name().unwrap().into_owned(), bytes)
    });
    entries.collect()
}

#[tokio::test]
async fn an_export_has_exactly_what_the_routes_give_its_caller() {
    let world = World::with_workshop().await;
    let lists = "select path from fence.resources where audience not in ('platform', 'guest') and 'read' = any (verbs)";
    let (lists, rival) = (world.root.column(lists).await, world.org_id("rival_admin"));
    let key = world.http("admin").post("/api-keys", json!({"name": "k", "permissions": ["orders.view"]})).await.is(201);
    let callers = ["admin", "officer_a", "customer_a", "carrier_x", "loner"].map(|name| world.http(name));
    for caller in callers.into_iter().chain([world.bearer(&text(&key["token"]))]) {
        let mut entries = export(&caller).await;
        assert!(entries.values().any(|csv| csv.iter().filter(|byte| **byte == b'\n').count() > 1));
        assert!(!entries.values().any(|bytes| String::from_utf8_lossy(bytes).contains(&rival)));
        // The audit log comes first, since the refusals below add to it.
        for path in ["/audit".to_owned()].iter().chain(lists.iter().filter(|path| *path != "/audit")) {
            let (route, entry) = (caller.header("accept", "text/csv").get(path).await, format!("{}.csv", &path[1..]));
            let entry = entries.remove(&entry).map(|csv| String::from_utf8(csv).unwrap());
            assert_eq!(entry, (route.status == 200).then(|| route.text()), "{path}");
        }
        for (name, bytes) in entries {
            let record = name.strip_prefix("files").unwrap().rsplit_once('/').unwrap().0;
            assert_eq!(caller.get(&format!("{record}/download")).await.bytes, bytes);
        }
    }
    world.guest().get("/export").await.refused(401, "missing_token");
    world.http("rival_admin").get("/export?org=acme").await.refused(403, "not_a_member");
}

#[tokio::test]
async fn files_come_whole_with_safe_names_and_only_to_those_who_may_see_them() {
    let world = World::new().await;
    let (staff, mut random) = (world.http("admin"), seeded_random());
    let order = &staff.column(&format!("/freight/orders?customerId={}", world.party_id("customer_a")), "id").await[0];
    let large: Vec<u8> = std::iter::repeat_with(|| random.u8(..)).take(3 << 20).collect();
    let shown =
        staff.upload("/freight/documents", &format!("orderId={order}&visibility=customer"), &large).await.is(201);
    let hidden = staff.upload("/freight/documents", &format!("orderId={order}"), b"for staff alone").await.is(201);
    let (shown, hidden) = (text(&shown["id"]), text(&hidden["id"]));
    world.root.run(&format!("update freight.documents set file_name = '../..\\a:b. ' where id = '{hidden}'")).await;

    assert_eq!(export(&staff).await[&format!("files/freight/documents/{hidden}/.._.._a_b")], b"for staff alone");
    let entries = export(&world.http("customer_a")).await;
    assert!(entries[&format!("files/customer-portal/documents/{shown}/paper.pdf")] == large);
    assert!(!entries.keys().any(|name| name.contains(&hidden)));
}

#[tokio::test]
async fn an_export_is_of_one_moment() {
    let world = World::new().await;
    let writer = Sql::connect(&world.database.urls.superuser_url).await;
    writer.run("begin; lock freight.orders; update freight.orders set origin = 'Changed meanwhile'").await;
    let commit = async {
        world.until_a_lock_is_awaited().await;
        writer.run("commit").await;
    };
    let (admin, has_change) =
        (world.http("admin"), |csv: &[u8]| String::from_utf8_lossy(csv).contains("Changed meanwhile"));
    let (during, ()) = tokio::join!(export(&admin), commit);
    assert!(!has_change(&during["freight/orders.csv"]) && has_change(&export(&admin).await["freight/orders.csv"]));
}
