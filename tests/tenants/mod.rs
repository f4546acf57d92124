//! Leaving: exporting, erasing and moving.

mod erase_org;
mod erase_user;
mod export;
mod moving;

use crate::commands::rowfence_on;
use crate::support::*;

pub async fn run(world: &World, arguments: &[&str]) -> std::io::Result<std::process::Output> {
    rowfence_on(&world.database.urls, arguments).output().await
}

/// For each table with an org, a count and a digest of one org's rows. It is written apart from the code under test.
pub async fn rows_of(root: &Sql, org: &str) -> Vec<String> {
    let queries = format!(
        "select format('select %L || count(*) || '' '' || md5(string_agg((t.*)::text, '''' order by (t.*)::text)) from %s t where %I = %L having count(*) > 0',
                       c.oid::regclass || ' ', c.oid::regclass, attname, '{org}')
         from pg_class c join pg_attribute on attrelid = c.oid
         where relkind = 'r' and relnamespace::regnamespace::text not in ('demo', 'fence') and relname <> 'usage'
           and (attname in ('org_id', 'key_org_id') or (relname, attname) = ('orgs', 'id'))"
    );
    // Counts are made anew, and folded at any time, so only their sums can be compared.
    let usage = format!(
        "select 'core.usage ' || name || ' ' || sum(amount) from core.usage
         where org_id = '{org}' and not isfinite(expires_at) group by name having sum(amount) <> 0"
    );
    root.column(&format!("{} union all {usage} order by 1", root.column(&queries).await.join(" union all "))).await
}

pub fn warnings(output: &std::io::Result<std::process::Output>) -> String {
    let said = String::from_utf8_lossy(&output.as_ref().unwrap().stderr);
    said.lines().filter(|line| line.starts_with("warning: ")).collect()
}

/// Does the scheduled work that is due, so that no row changes by itself during a test.
pub async fn settle(world: &World) {
    world.root.run("select from fence.chores for update").await;
    while world.root.run("select from core.do_chore()").await > 0 {}
    world.root.run("update fence.chores set due_at = 'infinity'").await;
}
