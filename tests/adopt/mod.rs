mod kept_login;
mod leaving;
mod one_table;
mod plan;
mod served;
mod shapes;
mod surroundings;

use std::path::PathBuf;
use std::process::Output;

use rowfence::inspect::verify::{Breadth, Status, Verifier};

use crate::commands::{printed, rowfence_on};
use crate::support::*;

const GYMS: &str = include_str!("../fixtures/legacy/gyms.sql");
const BOARDS: &str = include_str!("../fixtures/legacy/boards.sql");

/// A running server, over a database that also has somebody else's tables.
struct Legacy {
    world: World,
    /// The migrating login, which owns those tables.
    dba: Sql,
    folder: PathBuf,
    _work: tempfile::TempDir,
}

impl Legacy {
    async fn new(sql: &str) -> Self {
        let (world, work) = (World::new().await, tempfile::tempdir().unwrap());
        let dba = Sql::connect(&world.database.urls.migrate_url).await;
        dba.run(&format!("create extension btree_gist; {sql}")).await;
        Self { world, dba, folder: work.path().join("old"), _work: work }
    }

    /// Runs a command, with the module's folder as its last argument.
    async fn run(&self, arguments: &[&str]) -> std::io::Result<Output> {
        rowfence_on(&self.world.database.urls, arguments).arg(&self.folder).output().await
    }

    async fn try_adopt(&self, schema: &str, tenant: &str, flags: &[&str]) -> std::io::Result<Output> {
        self.run(&[&["adopt", schema, "--tenant-table", tenant], flags, &["--out"]].concat()).await
    }

    /// Gives the plan.
    async fn adopt(&self, schema: &str, tenant: &str, flags: &[&str]) -> Value {
        serde_json::from_str(&printed(self.try_adopt(schema, tenant, &[flags, &["--json"]].concat()).await)).unwrap()
    }

    async fn scaffold(&self, table: &str, flags: &[&str]) -> String {
        printed(self.run(&[&["scaffold", table], flags, &["--out"]].concat()).await)
    }

    /// Migrates, and waits for the server to serve `route`.
    async fn migrate(&self, route: &str) {
        printed(self.run(&["migrate", "--module"]).await);
        eventually("the route is served", async || {
            (self.world.http("admin").get(route).await.status == 200).then_some(())
        })
        .await;
    }

    async fn check(&self, flags: &[&str]) -> std::io::Result<Output> {
        let _roles = CLUSTER_ROLES.read().await;
        self.run(&[&["check"], flags, &["--module"]].concat()).await
    }

    async fn assert_verified(&self, tables: &[&str]) {
        let verifier =
            Verifier::open(&self.world.database.urls.migrate_url, Breadth { orgs: 6, members: 2 }).await.unwrap();
        for verdict in verifier.verify(&tables.iter().map(|name| (*name).to_owned()).collect::<Vec<_>>()).await.unwrap()
        {
            assert_eq!(verdict.status, Status::Passed, "{verdict:?}");
        }
    }

    /// Has the super admin invite someone to the org that the query gives. Gives their token.
    async fn invite(&self, org_query: &str, role: &str) -> String {
        let world = &self.world;
        let slug = world.root.value(&format!("select slug from core.orgs where id = ({org_query})")).await;
        let (root, email) = (world.http("super_admin").in_org(&slug), format!("{role}@{slug}.example"));
        let role = root.column(&format!("/roles?name={role}"), "id").await;
        root.create("/invites", json!({"email": email, "roleIds": role})).await;
        let acceptance = json!({"token": world.mailed_token(&email, "Join").await, "password": "long enough"});
        text(&world.guest().post("/invites/accept", acceptance).await.is(200)["token"])
    }

    /// A query for every value that the schema's tables hold now, in the columns that they have now.
    async fn all_values(&self, schema: &str) -> String {
        let query = format!(
            "select string_agg(format('select %L || row(%s)::text from %s', c.oid::regclass, columns, c.oid::regclass), ' union all ') || ' order by 1'
             from pg_class c join pg_namespace n on n.oid = relnamespace,
               lateral (select string_agg(quote_ident(attname), ', ') from pg_attribute where attrelid = c.oid and attnum > 0) a (columns)
             where nspname = '{schema}' and relkind = 'r'"
        );
        self.world.root.value(&query).await
    }
}

/// One field of each record, as JSON spells it.
async fn values(client: &Client, path: &str, field: &str) -> Vec<Value> {
    client.list(path).await.iter().map(|record| record[field].clone()).collect()
}
