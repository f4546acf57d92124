//! What a page of each exposed list reads, in buffers, as rows are added.

use std::collections::BTreeMap;

use crate::support::*;

const CALLERS: [&str; 6] = ["admin", "officer_a", "customer_a", "carrier_x", "super_admin", "sync"];

/// These read more as the caller's own org grows, for the reasons in docs/performance.md.
const GROW_WITH_OWN_ORG: [&str; 12] = [
    "/customer-portal/documents",
    "/freight/margins",
    "/invites",
    "/members",
    "/parties",
    "/reporting-logins",
    "/lending/borrowers",
    "/lending/credit-orders",
    "/lending/history",
    "/lending/locks",
    "/lending/sync-requests",
    // The copies give each loan more borrowers, which are part of its answer.
    "/lending/loans",
];

/// Copies each row of each protected table, with new values where they must be unique. Copies that are
/// `foreign` go to other orgs, users and parties.
const COPY: &str = r#"
create procedure public.copy_rows(copies int, is_foreign boolean) language plpgsql as $$
declare
  t record;
begin
  for t in
    select base, string_agg(quote_ident(attname), ', ') as columns, string_agg(case
        when attname in ('org_id', 'user_id') and is_foreign then 'md5((n % 50)::text)::uuid'
        when attname = 'id' and atttypid = 'uuid'::regtype then 'fence.new_id()'
        when attname <> 'org_id' and exists (
          select from pg_index where indrelid = attrelid and indisunique and not exists (
            select from pg_attribute k where k.attrelid = indrelid and k.attname = 'id' and k.attnum = any (indkey))
            and (attnum = indkey[indnkeyatts - 1] or pg_get_expr(indexprs, indrelid) ~ ('\m' || attname || '\M')))
        then case when atttypid = 'uuid'::regtype then format('case when %I is not null then fence.new_id() end', attname)
                  when atttypid = 'int'::regtype then 'nextval(''public.fresh'')'
                  when atttypid in ('text'::regtype, 'varchar'::regtype) then format('''c'' || nextval(''public.fresh'') || %I', attname)
                  else quote_ident(attname) end
        else quote_ident(attname) end, ', ') as copied
    from (select relation as base from fence.tables) r
    join pg_attribute on attrelid = base::regclass and attnum > 0 and not attisdropped and attgenerated = ''
    group by base
    having bool_or(attname in ('org_id', 'user_id')) or not is_foreign
  loop
    execute format('create table if not exists public.%I as select * from %s', t.base, t.base);
    execute format('insert into %1$s (%2$s) select %3$s from public.%1$I, generate_series(1, %4$s / (select count(*) + 1 from public.%1$I) + 1) n
                    on conflict do nothing', t.base, t.columns, t.copied, copies);
  end loop;
end $$;
create sequence public.fresh start 1000;
create extension pg_stat_statements;
set session_replication_role = replica;
do $$ declare c record; begin
  for c in select conrelid::regclass as t, conname from pg_constraint where contype = 'c' and conrelid in (select relation::regclass from fence.tables)
  loop execute format('alter table %s drop constraint %I', c.t, c.conname); end loop;
end $$"#;

type Readings = BTreeMap<(String, &'static str, &'static str), u64>;

async fn read_pages(own: &OwnCluster, root: &Sql, lists: &[String]) -> Readings {
    root.run("vacuum analyze").await;
    let mut readings = Readings::new();
    for mode in ["force_custom_plan", "force_generic_plan"] {
        let mut logins = own.manifest.database.logins();
        logins.api_url += &format!("?options=-cplan_cache_mode%3D{mode}");
        let guest = Client::new(&start_server(&logins, &["--pool-size", "1"]).await);
        for (path, name) in lists.iter().flat_map(|path| CALLERS.map(|name| (path, name))) {
            let is_for_caller = match name {
                "super_admin" => path.starts_with("/platform"),
                "officer_a" | "sync" => path.starts_with("/lending"),
                _ => name == "admin" || !path.starts_with("/freight") && !path.starts_with("/lending"),
            };
            let token = own.manifest.accounts.get(name).map_or(&own.manifest.sync_key, |account| &account.token);
            let client = guest.header("authorization", &format!("Bearer {token}"));
            if is_for_caller && client.get(path).await.status == 200 {
                root.run("select pg_stat_statements_reset()").await;
                client.get(path).await.is(200);
                let buffers = "select sum(shared_blks_hit + shared_blks_read) from pg_stat_statements where query like 'select row_to_json%'";
                readings.insert((path.clone(), name, mode), root.value(buffers).await.parse().unwrap());
            }
        }
    }
    readings
}

#[tokio::test]
async fn a_page_of_any_list_reads_no_more_as_rows_are_added() {
    let own = OwnCluster::start(&["shared_preload_libraries=pg_stat_statements", "autovacuum=off"]).await;
    let root = Sql::connect(&own.manifest.database.superuser_url).await;
    let lists =
        root.column("select distinct path from fence.resources where 'read' = any (verbs) and path !~ '{'").await;
    root.run(COPY).await;
    root.run("call public.copy_rows(1500, false); call public.copy_rows(4000, true)").await;
    let first = read_pages(&own, &root, &lists).await;
    let unread: Vec<_> = lists.iter().filter(|list| first.keys().all(|(path, ..)| path != *list)).collect();
    assert!(lists.len() > 40 && unread.is_empty(), "nobody read {unread:?}");

    root.run("call public.copy_rows(12000, true)").await;
    let with_others = read_pages(&own, &root, &lists).await;
    // A lending list starts from the caller's grants, so those stay as they are.
    root.run(r#"truncate public."lending.loan_grants", public."lending.lead_grants""#).await;
    root.run("call public.copy_rows(4500, false)").await;
    let with_own = read_pages(&own, &root, &lists).await;

    // An index that gains a level costs a little more.
    let has_grown = |before: u64, after: u64| after > before * 3 / 2 + 20;
    let grown: Vec<_> = first
        .iter()
        .map(|(page, first)| (page, *first, with_others[page], with_own[page]))
        .filter(|(page, first, others, own)| {
            has_grown(*first, *others) || has_grown(*first.max(others), *own) && !GROW_WITH_OWN_ORG.contains(&&*page.0)
        })
        .map(|reading| format!("{reading:?}"))
        .collect();
    assert!(grown.is_empty(), "{}", grown.join("\n"));
}
