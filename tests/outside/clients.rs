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
async fn a_generated_typescript_client_compiles_and_runs_an_order_and_its_screens() {
    let world = World::new().await;
    let script = "cd \"$0\" && npx openapi-typescript \"$1/openapi.json\" --output generated/api.ts >&2 &&
        npx tsc --strict --skipLibCheck --types node --module nodenext --target es2022 --outDir generated *.ts >&2 &&
        node generated/order.js \"$@\" && node generated/screens.js \"$@\"";
    let [customer, staff, carrier] =
        ["customer_a", "admin", "carrier_x"].map(|name| world.account(name).token.as_str());
    let (folder, party) = (in_repository("tests/outside/node"), world.party_id("carrier_x"));
    let said = run("sh", &["-c", script, &folder, &world.base_url, &party, customer, staff, carrier], &[]).await;
    assert_eq!(said, "delivered paid\n20.75\n");
}

#[tokio::test]
#[ignore = "needs SQLAlchemy"]
async fn sqlalchemy_and_psql_find_an_analysts_tables_with_no_schema_named() {
    let world = World::new().await;
    let script = "import sys, sqlalchemy as sa
url = sa.make_url(sys.argv[1])
assert url.get_backend_name() == 'postgresql'
engine, tables = sa.create_engine(url.set(drivername='postgresql+psycopg')), sa.MetaData()
tables.reflect(engine, views=True)
with engine.connect() as connection:
    print(connection.scalar(sa.select(sa.func.count()).select_from(tables.tables['orders'])))
    print(*connection.scalars(sa.select(tables.tables['receivables'].c.customer_name)))";
    let url = text(&world.reporting_login("customer_a").await["url"]);
    let said = run(&in_repository("target/python/bin/python"), &["-c", script, &url], &[]).await;
    let orders = world.http("customer_a").list("/customer-portal/orders").await.len();
    let name = world
        .root
        .value(&format!("select name from freight.customers where id = '{}'", world.party_id("customer_a")))
        .await;
    assert_eq!(said, format!("{orders}\n{name}\n"));

    let psql = rowfence::db::cluster::find_programs(None).unwrap().join("psql");
    assert!(run(psql.to_str().unwrap(), &[&url, "-XAt", "-c", "\\dt"], &[]).await.contains("freight|orders|table"));
}

#[tokio::test]
#[ignore = "needs openapi-python-client"]
async fn a_generated_python_client_has_every_route_and_downloads_a_file() {
    let (world, folder) = (World::new().await, tempfile::tempdir().unwrap());
    let file = world.http("admin").upload("/freight/documents", "", b"%PDF").await.is(201);
    let program = "import sys, uuid, portal
from portal.api.freight import get_freight_documents_by_id_download as download
from portal.api.portal import post_portal_pages as create
from portal.models import BlockProps, BlockType, PageBlock, PostPortalPagesBody
client = portal.AuthenticatedClient(sys.argv[1], sys.argv[2], httpx_args={'trust_env': False})
block = PageBlock(type_=BlockType.TEXT, props=BlockProps(text='Hello'))
page = create.sync(client=client, body=PostPortalPagesBody(title='T', slug='t', blocks=[block]))
print(download.sync(uuid.UUID(sys.argv[3]), client=client).payload.read(), page.blocks[0].props.text)";
    // A warning is about a route or a schema that it left out. Other types of a file that it knows are no loss.
    let script = r#"cd "$0" && echo 'post_hooks: []' > settings.yml &&
        openapi-python-client generate --url "$2/openapi.json" --meta none --output-path portal --config settings.yml > said 2>&1 &&
        ! grep -A3 -E 'will not be generated|Unable to' said >&2 && "$5" -c "$1" "$2" "$3" "$4""#;
    let (token, python) = (&world.account("admin").token, in_repository("target/python/bin/python"));
    let arguments =
        ["-c", script, folder.path().to_str().unwrap(), program, &world.base_url, token, &text(&file["id"]), &python];
    assert_eq!(run("sh", &arguments, &[]).await, "b'%PDF' Hello\n");
}

#[tokio::test]
#[ignore = "needs Python"]
async fn the_example_keeps_a_copy_of_a_customers_orders_in_step() {
    let (world, folder) = (World::new().await, tempfile::tempdir().unwrap());
    let (http, file) = (world.http("customer_a"), folder.path().join("orders.db").display().to_string());
    let assert_in_step = async || {
        let variables = [("ROWFENCE_URL", &*world.base_url), ("ROWFENCE_TOKEN", &world.account("customer_a").token)];
        run("/usr/bin/python3", &[&in_repository("examples/python/follow_orders.py"), &file, "--once"], &variables)
            .await;
        let dump = "import sqlite3, sys; rows = sqlite3.connect(sys.argv[1]).execute('select record from orders order by id desc'); \
                    print('[', ','.join(row[0] for row in rows), ']')";
        let copy: Value = serde_json::from_str(&run("/usr/bin/python3", &["-c", dump, &file], &[]).await).unwrap();
        let list = http.get("/customer-portal/orders?limit=500").await;
        assert_eq!(copy, if list.status == 403 { json!([]) } else { list.is(200) });
        copy.as_array().unwrap().len()
    };
    let raw = world.sql("customer_a", "customer_write").await;
    let add = "insert into freight.orders (origin) select 'Copied' from generate_series(1, 60)";
    raw.run(add).await;
    let first = assert_in_step().await;
    raw.run(&format!("update freight.orders set reference = 'Old' where origin = 'Copied'; {add}")).await;
    world.root.run("delete from freight.orders where id = (select min(id::text)::uuid from freight.orders where origin = 'Copied')").await;
    assert_eq!(assert_in_step().await, first + 59);
    world.give_only("customer_a", &[]).await;
    assert_eq!(assert_in_step().await, 0);
}
