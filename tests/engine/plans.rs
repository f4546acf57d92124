//! What a page of each exposed list reads, in buffers, as rows are added.

use std::collections::BTreeMap;

use crate::support::*;

const CALLERS: [&str; 6] = ["admin", "officer_a", "customer_a", "carrier_x", "super_admin", "sync"];
const FILTERED: [&str; 16] = [
    "/freight/orders?expand=customer,loads.carrier,invoices&allowed=true",
    "/freight/loads?expand=order.customer,payments",
    "/customer-portal/orders?expand=invoices,shipments",
    "/carrier-portal/loads?expand=payments,driver",
    "/lending/loans?expand=borrowers,locks",
    "/members?expand=party,apiKeys",
    "/customer-portal/orders?status=booked",
    "/freight/orders?status=booked",
    "/freight/orders?sort=-createdAt&status=booked",
    "/roles?name=dispatcher",
    "/audit?action=role_create",
    "/audit?action=no_such",
    "/audit?entityType=role",
    "/audit?entityType=no_such",
    "/audit?createdAt[gte]=2020-01-01T00:00:00Z",
    "/audit?createdAt[lt]=2020-01-01T00:00:00Z",
];

/// Copies each row of each protected table, with its references. The copies go to other `orgs`, to other
/// `people` of the same org, or to the `same` people.
const COPY: &str = r#"
set client_min_messages = warning;
create procedure public.copy_rows(first int, last int, goes_to text) language plpgsql as $$
declare
  t record;
begin
  for t in
    select base, string_agg(quote_ident(attname), ', ') as columns, string_agg(case
        when attname = 'org_id' then case goes_to when 'orgs' then 'md5((n % 200)::text)::uuid' else 'org_id' end
        when goes_to = 'same' and (attname in ('customer_id', 'carrier_id', 'party_id')
          or attname = 'member_id' and base in ('core.api_keys', 'core.reporting_logins')
          or attname = 'member_id' and base ~ '_grants$' and first = 1) then attname
        when atttypid = 'uuid'::regtype then format('md5(%I::text || n)::uuid', attname)
        when (base, attname, goes_to) = ('core.roles', 'audience', 'people') then '''staff'''
        when attname in ('loan_number', 'lead_number') or exists (
          select from pg_index where indrelid = attrelid and indisunique and not exists (
            select from pg_attribute k where k.attrelid = indrelid and k.attname = 'id' and k.attnum = any (indkey))
            and (attnum = indkey[indnkeyatts - 1] or pg_get_expr(indexprs, indrelid) ~ ('\m' || attname || '\M')))
        then case when atttypid = 'int'::regtype then 'nextval(''public.fresh'')'
                  when atttypid in ('text'::regtype, 'varchar'::regtype) then format('''c'' || nextval(''public.fresh'') || %I', attname)
                  else quote_ident(attname) end
        else quote_ident(attname) end, ', ') as copied
    from (select relation as base from fence.tables) r
    join pg_attribute on attrelid = base::regclass and attnum > 0 and not attisdropped and attgenerated = ''
    group by base
  loop
    execute format('create table if not exists public.%I as select * from %s limit 40', t.base, t.base);
    execute format('insert into %1$s (%2$s) select %3$s from public.%1$I, generate_series(%4$s, %5$s) n on conflict do nothing',
                   t.base, t.columns, t.copied, first, last);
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
                let buffers = "select sum(shared_blks_hit + shared_blks_read) from pg_stat_statements where query like '%select t.% order by t.%'";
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
    let lists = "select path || query from fence.resources, unnest(array['', '?sort=-createdAt']) as query
        where 'read' = any (verbs) and (query = '' or fence.has_column(relation::regclass, 'created_at'))";
    let mut lists = root.column(lists).await;
    let admin = &own.manifest.accounts["admin"];
    let order = root.value("select min(entity_id) from core.audit_log where entity_type = 'order'").await;
    // The filters of the screens and of the manual.
    let (loan, order_of_load) = (
        root.value("select loan_id from lending.borrowers where loan_id is not null order by id limit 1").await,
        root.value(&format!("select order_id from freight.loads where org_id = '{}' limit 1", admin.org_id.unwrap()))
            .await,
    );
    lists.extend([
        format!("/freight/loads?order.id={order_of_load}&expand=order"),
        format!("/freight/orders?loads.orderId={order_of_load}"),
        format!("/lending/borrowers?loan.id={loan}"),
        format!("/api-keys?memberId={}", admin.member_id.unwrap()),
        format!("/audit?userId={}", admin.user_id),
        format!("/audit?entityId={order}"),
    ]);
    lists.extend(FILTERED.map(str::to_owned));
    root.run(COPY).await;
    root.run("call public.copy_rows(1, 120, 'same'); call public.copy_rows(1001, 1600, 'orgs')").await;
    let first = read_pages(&own, &root, &lists).await;
    let unread: Vec<_> = lists.iter().filter(|list| first.keys().all(|(path, ..)| path != *list)).collect();
    assert!(lists.len() > 40 && unread.is_empty(), "nobody read {unread:?}");

    let (mut most, mut grown) = (first, Vec::new());
    for copies in ["2001, 3200, 'orgs'", "4001, 4600, 'people'", "5001, 5600, 'same'"] {
        root.run(&format!("call public.copy_rows({copies})")).await;
        for (page, now) in read_pages(&own, &root, &lists).await {
            let before = most.get_mut(&page).unwrap();
            // An index that gains a level costs a little more.
            if now > *before * 3 / 2 + 20 {
                grown.push(format!("{page:?} read {before} and then, after {copies}, {now}"));
            }
            *before = now.max(*before);
        }
    }
    assert!(grown.is_empty(), "{}", grown.join("\n"));
}
