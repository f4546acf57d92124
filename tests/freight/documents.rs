use super::Job;
use crate::support::*;

const PORTALS: [(&str, &str, &str); 6] = [
    ("admin", "staff", "freight"),
    ("customer_a", "customer", "customer-portal"),
    ("carrier_x", "carrier", "carrier-portal"),
    ("customer_b", "customer", "customer-portal"),
    ("carrier_y", "carrier", "carrier-portal"),
    ("rival_admin", "staff", "freight"),
];

/// Who can get the bytes, which must be the same by download and by raw SQL.
async fn readers(world: &World, document: &Value) -> Vec<&'static str> {
    let (id, mut found) = (text(&document["id"]), Vec::new());
    for (name, audience, portal) in PORTALS {
        let downloads = world.http(name).get(&format!("/{portal}/documents/{id}/download")).await.status == 200;
        let chunks = world
            .sql(name, audience)
            .await
            .run(&format!("select from freight.document_chunks where record_id = '{id}'"))
            .await;
        assert_eq!(downloads, chunks > 0, "{name}");
        found.extend(downloads.then_some(name));
    }
    found
}

#[tokio::test]
async fn a_document_reaches_those_whom_it_is_for() {
    let world = World::new().await;
    let (job, staff) = (Job::accepted(&world).await, world.http("admin"));
    let upload = async |fields: &str| {
        staff.upload("/freight/documents", &format!("loadId={}&{fields}", job.load), b"words").await
    };
    let document = upload("").await.is(201);
    assert_eq!(readers(&world, &document).await, ["admin"]);
    for (visibility, expected) in [
        ("customer", &["admin", "customer_a"][..]),
        ("carrier", &["admin", "carrier_x"]),
        ("both", &["admin", "customer_a", "carrier_x"]),
    ] {
        assert_eq!(readers(&world, &upload(&format!("visibility={visibility}")).await.is(201)).await, expected);
        staff
            .patch(&format!("/freight/documents/{}", text(&document["id"])), json!({"visibility": visibility}))
            .await
            .is(200);
        assert_eq!(readers(&world, &document).await, expected);
    }
    upload("kind=rate_confirmation&visibility=both").await.refused_naming(
        400,
        "invalid_value",
        "never for the customer",
    );
    upload("kind=invoice&visibility=carrier").await.refused_naming(400, "invalid_value", "never for the carrier");
    upload(&format!("visibility=customer&customerId={}", world.party_id("customer_b"))).await.refused_naming(
        400,
        "invalid_value",
        "belong together",
    );
}

#[tokio::test]
async fn a_party_uploads_as_itself_and_deletes_only_its_own() {
    let world = World::new().await;
    let (customer, carrier) = (world.http("customer_a"), world.http("carrier_x"));
    let claimed = format!("customerId={}&carrierId={}", world.party_id("customer_b"), world.party_id("carrier_y"));
    for (caller, name, portal) in
        [(&customer, "customer_a", "/customer-portal/documents"), (&carrier, "carrier_x", "/carrier-portal/documents")]
    {
        let by_staff = caller.column(&format!("{portal}?uploadedBy=staff"), "id").await.remove(0);
        caller.delete(&format!("{portal}/{by_staff}")).await.refused(403, "not_your_upload");
        let reply = caller.upload(portal, &claimed, b"words").await;
        assert_eq!(readers(&world, &reply.is(201)).await, ["admin", name]);
        caller.delete(reply.header("location")).await.is(204);
        world.http("admin").delete(&format!("/freight/documents/{by_staff}")).await.is(204);
    }
    carrier.upload("/carrier-portal/documents", "visibility=both", b"words").await.refused(400, "invalid_value");

    // Being staff of an org of one's own is no licence, even in mid-statement.
    customer.create("/orgs", json!({"name": "Own", "slug": "own"})).await;
    let sql = world.sql("customer_a", "customer_write").await;
    let switching = "set fence.org = 'acme'; delete from freight.documents
                     where uploaded_by <> 'customer' and set_config('fence.org', 'own' || left(file_name, 0), true) = 'own'";
    sql.refuses(switching, "not_your_upload").await;
}

#[tokio::test]
async fn the_papers_of_a_withdrawn_offer_reach_no_carrier() {
    let world = World::new().await;
    let job = Job::offered(&world).await;
    let fields = format!("loadId={}&visibility=carrier", job.load);
    let document = world.http("admin").upload("/freight/documents", &fields, b"$700").await.is(201);
    assert_eq!(readers(&world, &document).await, ["admin", "carrier_x"]);
    world.http("carrier_x").upload("/carrier-portal/documents", &fields, b"early").await.refused(409, "wrong_state");
    job.offer_to(&world, "carrier_y").await.is(200);
    assert_eq!(readers(&world, &document).await, ["admin"]);
}
