//! What each release promised, from its snapshot in `tests/released`. `scripts/snapshot` makes one.

use std::path::{Path, PathBuf};

use rowfence::migrate::{Module, migrate};

use super::{digest_queries, digests, postgres_program};
use crate::commands::{assert_fails_saying, printed, rowfence_on, schema};
use crate::support::*;

fn releases() -> Vec<PathBuf> {
    let found: Vec<_> = std::fs::read_dir("tests/released").unwrap().map(|entry| entry.unwrap().path()).collect();
    assert!(!found.is_empty());
    found
}

async fn unpacked(file: PathBuf) -> String {
    printed(tokio::process::Command::new("gzip").arg("-dc").arg(file).output().await)
}

async fn restored(release: &Path) -> (Scratch, Sql) {
    let (old, dump) = (Scratch::empty().await, tempfile::NamedTempFile::new().unwrap());
    std::fs::write(&dump, unpacked(release.join("database.sql.gz")).await).unwrap();
    let (file, url) = (dump.path().to_str().unwrap(), &old.urls.superuser_url);
    postgres_program("psql", &["-Xq1", "-v", "ON_ERROR_STOP=1", "--file", file, url]).await;
    let root = Sql::connect(url).await;
    root.run("drop schema demo cascade").await;
    (old, root)
}

/// Whether it came before version 0.3.0, which added permissions and derived columns.
fn is_early(release: &Path) -> bool {
    release.ends_with("0.1.0") || release.ends_with("0.2.0")
}

/// Each permission that is newer than the early releases, and the built-in roles that gain it.
const GAINS: [&str; 9] = [
    "freight.configure: admin owner",
    "invoices.credit: admin billing owner",
    "lending.configure: admin lending_admin owner",
    "loads.record: admin dispatcher owner",
    "loans.reassign: admin lending_admin owner",
    "loans.reopen: admin lending_admin owner underwriter",
    "loans.share: admin lending_admin loan_officer owner",
    "quotes.record: admin dispatcher owner",
    "webhooks.manage: admin carrier_admin customer_admin owner",
];

#[tokio::test]
async fn each_released_database_upgrades_whole_to_a_fresh_installs_catalog() {
    let (fresh, modules) = (Scratch::empty().await, Module::all_built_in().unwrap());
    migrate(&fresh.urls.migrate_url, &modules).await.unwrap();
    for release in releases() {
        let (old, root) = restored(&release).await;
        let mut queries = digest_queries(&root).await;
        // Passes are derived, and are compared with their sources below.
        queries.retain(|query| !query.contains("from core.passes)"));
        // New definitions add one entry to the change log, which has its readers start again. They also raise the
        // counter by which servers know to read the limits again.
        let reset = "relation = '' and created_at > pg_postmaster_start_time()";
        for query in &mut queries {
            *query = query.replace("from core.change_log)", &format!("from core.change_log where not ({reset}))"));
            *query =
                query.replace(", version)::text as r from core.limit_state)", ")::text as r from core.limit_state)");
        }
        let before = digests(&root, &queries).await;
        root.run(
            "create temp table old_roles as select id, updated_at from core.roles;
             create temp table old_permissions as table core.permissions",
        )
        .await;

        // So that the definitions are replaced even while they equal the release's.
        root.run("update fence_install.modules set checksum = ''").await;
        assert!(migrate(&old.urls.migrate_url, &modules).await.unwrap().reapplied);
        // The only changes are new permissions for built-in roles, and the wording of old ones.
        let gains = "select key || ': ' || string_agg(distinct name, ' ' order by name)
                     from core.roles, unnest(permissions) as key where key not in (select key from old_permissions)
                     group by key order by key collate \"C\"";
        assert_eq!(root.column(gains).await, if is_early(&release) { &GAINS[..] } else { &[] });
        let known = "array(select k from unnest(permissions) with ordinality as listed (k, n)
                           where k in (select key from old_permissions) order by n)";
        root.run(&format!(
            "begin; set local session_replication_role = replica;
             delete from core.permissions where key not in (select key from old_permissions);
             update core.permissions p set description = o.description from old_permissions o where o.key = p.key;
             update core.roles r set permissions = {known}, updated_at = o.updated_at
             from old_roles o where o.id = r.id and permissions <> {known};
             update core.role_templates set permissions = {known} where permissions <> {known};
             update core.standings set permissions = {known}"
        ))
        .await;
        let changed: Vec<_> = digests(&root, &queries).await.into_iter().filter(|now| !before.contains(now)).collect();
        assert_eq!(changed, [""; 0], "{}", release.display());
        root.run("rollback; drop table old_roles, old_permissions").await;
        assert_eq!(root.run(&format!("select from core.change_log where {reset}")).await, 1);
        assert_eq!(root.run("select from core.orgs_out_of_step()").await, 0);
        assert!(root.run("select from core.passes").await > 10);
        let (upgraded, wanted) = (schema(&old).await, schema(&fresh).await);
        let lacking = |all: &[String], some: &[String]| -> Vec<String> {
            all.iter().filter(|line| some.binary_search(line).is_err()).cloned().collect()
        };
        assert_eq!((lacking(&upgraded, &wanted), lacking(&wanted, &upgraded)), (vec![], vec![]));
        assert_eq!(upgraded.len(), wanted.len());
    }
}

/// The ids that each member reads in each of these tables, in their own audience's role.
async fn sights(database: &Scratch, root: &Sql, tables: &[String]) -> Vec<String> {
    let (api, mut seen) = (Sql::connect(&database.urls.api_url).await, Vec::new());
    let members = "select concat_ws(' ', user_id, org_id, audience) from core.members
                   where user_id is not null and status = 'active' order by id";
    for member in root.column(members).await {
        let [user, org, audience] = member.split(' ').collect::<Vec<_>>()[..] else { panic!("{member}") };
        api.run(&format!("set role rowfence_{audience}; set fence.proof = '{user}'; set fence.org = '{org}'")).await;
        for table in tables {
            if root.value(&format!("select has_table_privilege('rowfence_{audience}', '{table}', 'select')")).await
                == "t"
            {
                seen.extend(api.column(&format!("select '{user} {table} ' || id from {table} order by 1")).await);
            }
        }
    }
    seen
}

#[tokio::test]
async fn an_upgrade_changes_no_members_sight_and_fills_in_the_new_columns() {
    for release in releases() {
        let (old, root) = restored(&release).await;
        let api = Sql::connect(&old.urls.api_url).await.value("select session_user").await;
        root.run(&format!(
            "insert into fence.logins (name, role_oid, kind) values ('{api}', '{api}'::regrole, 'api')
             on conflict (name) do update set role_oid = excluded.role_oid;
             select core.open_session(id, id::text, '1 hour') from core.users;
             set session_replication_role = replica;
             update freight.invoices set status = 'paid', paid_at = now()
             where id = (select id from freight.invoices where status = 'issued' limit 1);
             reset session_replication_role"
        ))
        .await;
        let officer = root.value("select id from core.users where email = 'officer_a@acme.example'").await;
        let own = format!("set role rowfence_staff_write; set fence.proof = '{officer}'");
        let create = format!("{own}; insert into lending.loans (borrower_name) values ('By hand')");
        Sql::connect(&old.urls.api_url).await.run(&create).await;
        if is_early(&release) {
            root.run(
                "insert into lending.loan_grants (org_id, member_id, loan_id)
                 select org_id, m.id, l.id from lending.loans l join core.members m using (org_id)
                 where borrower_name = 'By hand' and email = 'officer_b@acme.example'",
            )
            .await;
        }
        let tables = "select attrelid::regclass::text from pg_attribute join pg_class c on c.oid = attrelid
                      where attname = 'id' and relkind = 'r' and relnamespace::regnamespace::text in ('freight', 'lending')";
        let tables = root.column(tables).await;
        let before = sights(&old, &root, &tables).await;
        for table in ["lending.loans", "lending.leads", "lending.borrowers", "freight.loads", "freight.invoices"] {
            assert!(before.iter().any(|line| line.contains(table)), "nobody sees {table}");
        }

        root.run("update fence_install.modules set checksum = ''").await;
        migrate(&old.urls.migrate_url, &Module::all_built_in().unwrap()).await.unwrap();
        assert_eq!(sights(&old, &root, &tables).await, before);
        if !is_early(&release) {
            continue;
        }
        let balances = "select distinct status || ' ' || (balance = 0) from freight.invoices order by 1";
        assert_eq!(root.column(balances).await, ["draft false", "issued false", "paid true"]);
        let reasons = "select distinct reason || ' ' || (report_name is not null) from lending.loan_grants order by 1";
        assert_eq!(root.column(reasons).await, ["created false", "loaded false", "report true"]);
        assert_eq!(
            root.column("select borrower_name from lending.loans where created_by = numbered_by").await,
            ["By hand"]
        );
    }
}

#[test]
fn no_released_migration_was_edited() {
    for release in releases() {
        for line in std::fs::read_to_string(release.join("migrations.sha256")).unwrap().lines() {
            let (digest, file) = line.split_once("  ").unwrap();
            let now = rowfence::secret::proof(&std::fs::read_to_string(file).unwrap());
            assert_eq!(now, digest, "{file} is released. Restore it, and add a new migration");
        }
    }
}

/// Where `new` takes something from a client that was written against `old`.
fn breaks(old: &Value, new: &Value, at: &str, is_sent: bool) -> Vec<String> {
    let name = at.rsplit(' ').next().unwrap();
    match old {
        Value::String(_) if ["description", "summary", "title", "version", "example"].contains(&name) => Vec::new(),
        Value::Object(fields) if new.is_object() => {
            let added = ["required", "enum", "pattern", "minimum", "maximum", "minLength", "maxLength"]
                .into_iter()
                .filter(|rule| {
                    is_sent
                        && name != "properties"
                        && new.get(rule).is_some_and(|rule| rule != false)
                        && !fields.contains_key(*rule)
                });
            let changed = fields.iter().flat_map(|(key, value)| {
                breaks(value, &new[key], &format!("{at} {key}"), is_sent || key == "requestBody" || key == "parameters")
            });
            changed.chain(added.map(|rule| format!("{at} {rule}"))).collect()
        }
        Value::Array(items) => {
            let offered = new.as_array().map_or(&[][..], Vec::as_slice);
            let is_in =
                |list: &[Value], item: &Value| list.iter().any(|other| breaks(item, other, "", is_sent).is_empty());
            let is_broken = if name == "required" && is_sent {
                offered.iter().any(|field| !items.contains(field))
            } else {
                let is_new_demand =
                    |one: &Value| one["required"] == true && items.iter().all(|item| item["name"] != one["name"]);
                items.iter().any(|item| !is_in(offered, item)) || offered.iter().any(is_new_demand)
            };
            Vec::from_iter(is_broken.then(|| at.to_owned()))
        }
        _ => Vec::from_iter((old != new).then(|| at.to_owned())),
    }
}

/// The document's paths, with each reference replaced by what it names.
fn paths(document: &str) -> Value {
    fn inlined(value: &Value, root: &Value, depth: u8) -> Value {
        match value {
            Value::Object(fields) => match fields.get("$ref").and_then(Value::as_str) {
                Some(target) if depth < 4 => inlined(root.pointer(&target[1..]).unwrap(), root, depth + 1),
                _ => fields.iter().map(|(key, value)| (key.clone(), inlined(value, root, depth))).collect(),
            },
            Value::Array(items) => items.iter().map(|item| inlined(item, root, depth)).collect(),
            other => other.clone(),
        }
    }
    let root: Value = serde_json::from_str(document).unwrap();
    inlined(&root["paths"], &root, 0)
}

#[tokio::test]
async fn the_openapi_document_breaks_no_released_one() {
    let now = paths(&std::fs::read_to_string(Path::new("openapi/openapi.json")).unwrap());
    for release in releases() {
        assert_eq!(breaks(&paths(&unpacked(release.join("openapi.json.gz")).await), &now, "paths", false), [""; 0]);
    }
}

#[test]
fn a_loss_or_a_new_demand_is_a_break_and_an_addition_is_none() {
    let route = |sent: Value, given: Value| json!({"post": {"requestBody": sent, "responses": {"properties": given}}});
    let old = route(json!({"required": ["a"]}), json!({"id": {"type": "string"}}));
    for (sent, given, is_break) in [
        (json!({"required": []}), json!({"id": {"type": "string"}, "more": {}}), false),
        (json!({"required": ["a", "b"]}), json!({"id": {"type": "string"}}), true),
        (json!({"required": ["a"], "maxLength": 5}), json!({"id": {"type": "string"}}), true),
        (json!({"required": ["a"]}), json!({"id": {"type": "integer"}}), true),
        (json!({"required": ["a"]}), json!({}), true),
    ] {
        assert_eq!(!breaks(&old, &route(sent, given), "", false).is_empty(), is_break);
    }
}

#[tokio::test]
async fn a_binary_that_is_older_or_newer_than_the_schema_says_so() {
    let world = World::new().await;
    let serve = async || rowfence_on(&world.database.urls, &["serve", "--listen", "127.0.0.1:0"]).output().await;
    let later = "insert into fence_install.core_history select 999, 'later', applied_on, checksum from fence_install.core_history limit 1";
    world.root.run(later).await;
    assert_fails_saying(serve().await, "too old for the schema");
    assert_fails_saying(rowfence_on(&world.database.urls, &["migrate"]).output().await, "the database is newer");
    world.http("admin").get("/freight/orders").await.is(200);
    world.root.run("delete from fence_install.core_history where version > 1").await;
    assert_fails_saying(serve().await, "Run `rowfence migrate`");
}
