//! Running Rowfence for years: faults, deployments and upgrades.

mod backup;
mod failover;
mod faults;
mod logins;
mod managed;
mod servers;
mod settings;
mod timeouts;
mod tls;
mod upgrades;

use crate::commands::printed;
use crate::support::*;

async fn postgres_program(name: &str, arguments: &[&str]) -> String {
    let program = rowfence::db::cluster::find_programs(None).unwrap().join(name);
    printed(tokio::process::Command::new(program).args(arguments).output().await)
}

/// For each table, a query for a digest of its rows, over the columns that it has now.
async fn digest_queries(root: &Sql) -> Vec<String> {
    root.column(
        "select format('select %L || count(*) || coalesce(md5(string_agg(r, '''' order by r)), '''') from (select row(%s)::text as r from %s) t',
                       c.oid::regclass || ': ', string_agg(quote_ident(attname), ', ' order by attnum), c.oid::regclass)
         from pg_class c join pg_attribute on attrelid = c.oid and attnum > 0 and not attisdropped
         where relkind = 'r' and relnamespace::regnamespace::text in ('core', 'freight', 'lending', 'pages')
         group by c.oid order by 1",
    )
    .await
}

async fn digests(root: &Sql, queries: &[String]) -> Vec<String> {
    assert!(queries.len() > 40);
    root.column(&format!("{} order by 1", queries.join(" union all "))).await
}
