use super::{in_repository, run};
use crate::support::*;

#[tokio::test]
#[ignore = "needs psql, psycopg and the JDBC driver"]
async fn psql_psycopg_and_jdbc_see_a_customers_own_orders() {
    let world = World::new().await;
    let login = world.reporting_login("customer_a").await;
    let (url, own) = (text(&login["url"]), world.http("customer_a").column("/customer-portal/orders", "id").await);

    let psql = rowfence::db::cluster::find_programs(None).unwrap().join("psql");
    let copy = "copy (select id from freight.orders order by id desc) to stdout";
    let said = run(psql.to_str().unwrap(), &[&url, "-X", "-c", "\\d+ freight.orders", "-c", copy], &[]).await;
    assert!(said.contains("Where the freight is picked up.") && said.ends_with(&(own.join("\n") + "\n")), "{said}");

    for (url, token) in [
        (&world.database.urls.api_url, &*world.account("customer_a").token),
        (&url, &world.account("customer_b").token),
    ] {
        let said = run(
            "/usr/bin/python3",
            &[&in_repository("examples/python/orders.py")],
            &[("ROWFENCE_API_URL", url), ("ROWFENCE_TOKEN", token)],
        )
        .await;
        assert_eq!(said.lines().map(|line| &line[..36]).collect::<Vec<_>>(), own);
    }

    // Debian's driver asks about the RULE privilege, which Postgres 18 no longer has.
    if world.root.value("select current_setting('server_version_num')::int >= 180000").await == "t" {
        return;
    }
    let jdbc = format!("jdbc:postgresql://{}?hideUnprivilegedObjects=true", url.split('@').nth(1).unwrap());
    let (source, user, password) =
        (in_repository("tests/outside/Browse.java"), text(&login["username"]), text(&login["password"]));
    let said = run("java", &["-cp", "/usr/share/java/postgresql.jar", &source, &jdbc, &user, &password], &[]).await;
    assert!(said.contains(&format!("freight.orders {}\n", own.len())) && !said.contains("freight.loads"), "{said}");
}

#[tokio::test]
#[ignore = "needs Node.js"]
async fn a_generated_typescript_client_compiles_and_runs_an_order() {
    let world = World::new().await;
    let script = "cd \"$0\" && npx openapi-typescript \"$1/openapi.json\" --output generated/api.ts >&2 &&
        npx tsc --strict --skipLibCheck --types node --module nodenext --target es2022 --outDir generated order.ts >&2 &&
        node generated/order.js \"$@\"";
    let [customer, staff, carrier] =
        ["customer_a", "admin", "carrier_x"].map(|name| world.account(name).token.as_str());
    let (folder, party) = (in_repository("tests/outside/node"), world.party_id("carrier_x"));
    let said = run("sh", &["-c", script, &folder, &world.base_url, &party, customer, staff, carrier], &[]).await;
    assert_eq!(said, "delivered paid\n");
}
