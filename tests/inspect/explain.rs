use crate::commands::{assert_fails_saying, printed, rowfence_on};
use crate::support::*;

async fn run(world: &World, arguments: &[&str]) -> String {
    printed(rowfence_on(&world.database.urls, arguments).output().await)
}

#[tokio::test]
async fn explain_names_the_gate_the_policy_and_the_role_or_grant() {
    let world = World::new().await;
    let order = &world.http("customer_a").column("/customer-portal/orders?status=delivered", "id").await[0];
    let loan = &world.http("officer_a").column("/lending/loans?loanNumber=0001002", "id").await[0];
    for (name, table, id, words) in [
        (
            "customer_a",
            "freight.orders",
            order,
            "Can read: both gates pass, with orders.view from the role customer_admin",
        ),
        ("customer_a", "orders", order, "Cannot delete: both gates pass, and a rule refuses: The order is delivered"),
        ("customer_b", "orders", order, "Cannot read: visibility: the row fails the policy own_customer"),
        ("technician", "orders", order, "Cannot read: permission: the member lacks orders.view"),
        ("carrier_x", "orders", order, "the carrier audience has no grant to read"),
        ("rival_admin", "orders", order, "Cannot change: visibility: the row fails the policy fence_staff"),
        ("super_admin", "orders", order, "Cannot read: visibility"),
        ("admin", "lending.loans", loan, "Cannot read: visibility: the row fails the policy granted"),
        ("officer_a", "loan_list", loan, "report_name active-pipeline"),
        ("underwriter", "loans", loan, "Cannot change: permission: the member lacks loans.update"),
    ] {
        let said = run(&world, &["explain", "--as", &world.account(name).email, table, id]).await;
        assert!(said.contains(words), "{said}");
    }
    // It is the live policy that answers.
    world.root.run("alter policy own_customer on freight.orders using (true)").await;
    let said = run(&world, &["explain", "--as", &world.account("customer_b").email, "orders", order, "--json"]).await;
    assert_eq!(serde_json::from_str::<Value>(&said).unwrap()["verbs"][0]["allowed"], true);

    let readers: Value = serde_json::from_str(&run(&world, &["who-sees", "loans", loan, "--json"]).await).unwrap();
    let readers: Vec<_> = readers["members"].as_array().unwrap().iter().map(|reader| text(&reader["member"])).collect();
    assert_eq!(readers, ["officer_a@acme.example", "underwriter@acme.example"]);
    for (table, id, words) in
        [("orders", MISSING, "has no row"), ("orders", "x'", "is no id"), ("nope", "1", "no table or view nope")]
    {
        assert_fails_saying(rowfence_on(&world.database.urls, &["who-sees", table, id]).output().await, words);
    }
}

#[tokio::test]
async fn the_matrix_is_committed_and_its_page_keeps_text_as_text() {
    let world = World::new().await;
    let matrix = run(&world, &["matrix"]).await;
    assert_committed("docs/access.md", &matrix);
    let reads_every_loan = |role: &str| {
        matrix.lines().any(|line| [role, "all, in every org", "`lending.loans`"].iter().all(|part| line.contains(part)))
    };
    assert!(reads_every_loan("rowfence_core") && !reads_every_loan("rowfence_owner"));
    world.http("admin").create("/roles", json!({"name": "<script>", "permissions": ["orders.view"]})).await;
    let page = run(&world, &["matrix", "--html", "--org", "acme"]).await;
    assert!(
        page.contains("own_customer")
            && page.contains("&#60;script")
            && !page.contains("<script")
            && !page.contains("http")
    );
}
