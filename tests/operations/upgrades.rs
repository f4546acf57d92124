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

#[tokio::test]
async fn each_released_database_upgrades_whole_to_a_fresh_installs_catalog() {
    let (fresh, modules) = (Scratch::empty().await, Module::all_built_in().unwrap());
    migrate(&fresh.urls.migrate_url, &modules).await.unwrap();
    for release in releases() {
        let (old, dump) = (Scratch::empty().await, tempfile::NamedTempFile::new().unwrap());
        std::fs::write(&dump, unpacked(release.join("database.sql.gz")).await).unwrap();
        let (file, url) = (dump.path().to_str().unwrap(), &old.urls.superuser_url);
        postgres_program("psql", &["-Xq1", "-v", "ON_ERROR_STOP=1", "--file", file, url]).await;
        let root = Sql::connect(url).await;
        root.run("drop schema demo cascade").await;
        let mut queries = digest_queries(&root).await;
        // Passes are derived, and are compared with their sources below.
        queries.retain(|query| !query.contains("from core.passes)"));
        let before = digests(&root, &queries).await;
        root.run("create temp table old_roles as select id, updated_at from core.roles").await;

        // So that the definitions are replaced even while they equal the release's.
        root.run("update fence_install.modules set checksum = ''").await;
        assert!(migrate(&old.urls.migrate_url, &modules).await.unwrap().reapplied);
        // The one change is a new permission, which only the roles that hold all of their audience's gain.
        let gainers = "select distinct name from core.roles where 'webhooks.manage' = any (permissions) order by 1";
        assert_eq!(root.column(gainers).await, ["admin", "carrier_admin", "customer_admin", "owner"]);
        root.run(
            "begin; set local session_replication_role = replica;
             delete from core.permissions where key = 'webhooks.manage';
             update core.roles r set permissions = array_remove(permissions, 'webhooks.manage'), updated_at = o.updated_at
             from old_roles o where o.id = r.id and 'webhooks.manage' = any (permissions);
             update core.standings set permissions = array_remove(permissions, 'webhooks.manage')",
        )
        .await;
        assert_eq!(digests(&root, &queries).await, before);
        root.run("rollback; drop table old_roles").await;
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
