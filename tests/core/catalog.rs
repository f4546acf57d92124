//! Rules that hold for every object, taken from the catalog and never from a list.

use crate::support::*;

const OURS: &str =
    "(select oid from pg_namespace where nspowner = 'rowfence_owner'::regrole and nspname <> 'fence_install')";

#[tokio::test]
async fn every_object_is_fenced() {
    let world = World::new().await;
    assert!(world.root.run(&format!("select from pg_class where relnamespace in {OURS} and relkind = 'r'")).await > 20);
    for (rule, offenders) in [
        (
            "forced row security",
            "pg_class where relnamespace in :ours and relkind = 'r' and not (relrowsecurity and relforcerowsecurity)",
        ),
        (
            "security_invoker",
            // The tests of passes hold that one view to its caller's own row.
            "pg_class where relnamespace in :ours and relkind = 'v' and reloptions::text !~ 'security_invoker' is not false
               and oid <> 'fence.pass'::regclass",
        ),
        (
            "a fixed search_path",
            "pg_proc where pronamespace in :ours and prosecdef and proconfig::text !~ 'search_path' is not false",
        ),
        ("a grant", "pg_proc where pronamespace in :ours and has_function_privilege('public', oid, 'execute')"),
        (
            "an owner of ours",
            "pg_proc where pronamespace in :ours and proowner::regrole::text !~ coalesce(
               (select '^rowfence__feed_' || name || '$' from fence.audiences where proname = 'changes_for_' || name),
               '^rowfence_(owner|core|logins)$')",
        ),
    ] {
        let name = if offenders.starts_with("pg_class") { "relname" } else { "proname" };
        let found = world.root.column(&format!("select {name} from {}", offenders.replace(":ours", OURS))).await;
        assert!(found.is_empty(), "{found:?} lack {rule}");
    }
}

#[tokio::test]
async fn no_table_shows_another_org_to_any_audience() {
    let world = World::new().await;
    let acme = world.org_id("admin");
    for role in world.root.column("select distinct substr(write_role, 10) from fence.audiences").await {
        let readable = format!(
            "select attrelid::regclass from pg_attribute join pg_class c on c.oid = attrelid
             where attname = 'org_id' and relkind in ('r', 'v') and has_table_privilege('rowfence_{role}', attrelid, 'select')"
        );
        let sql = world.sql("rival_admin", &role).await;
        for relation in world.root.column(&readable).await {
            let theirs = format!("select from {relation} where org_id = '{acme}'");
            // Whoever names an org is a guest of its published site.
            let is_site =
                role == "guest" && ["pages.themes", "pages.live_pages", "pages.live_blocks"].contains(&&*relation);
            for org in ["", if is_site { "" } else { "acme" }] {
                assert_eq!(sql.run(&format!("set fence.org = '{org}'; {theirs}")).await, 0, "{role} reads {relation}");
            }
        }
    }
}

#[tokio::test]
async fn no_policy_recurses_for_any_table_verb_or_audience() {
    let world = World::new().await;
    let statements = format!(
        "select format('set role %I; explain %s', write_role, statement)
         from fence.audiences, pg_class c, lateral (
           select format('select from %s', c.oid::regclass) where has_table_privilege(write_role, c.oid, 'select')
           union all select format('delete from %s', c.oid::regclass) where has_table_privilege(write_role, c.oid, 'delete')
           union all (select format('insert into %s (%I) values (null)', c.oid::regclass, attname) from pg_attribute
                      where attrelid = c.oid and has_column_privilege(write_role, c.oid, attnum, 'insert') and attnum > 0 limit 1)
           union all (select format('update %s set %2$I = %2$I', c.oid::regclass, attname) from pg_attribute
                      where attrelid = c.oid and has_column_privilege(write_role, c.oid, attnum, 'update') and attnum > 0 limit 1)
         ) as verbs (statement)
         where relnamespace in {OURS} and relkind in ('r', 'v')"
    );
    let statements = world.root.column(&statements).await;
    assert!(statements.len() > 10);
    let sql = world.sql("admin", "staff").await;
    for statement in statements {
        sql.run(&statement).await;
    }
}
