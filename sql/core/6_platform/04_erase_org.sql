-- Erases an org: in short transactions, so that other tenants never wait long, and from where it stopped.
-- The org's status is `erasing` from the first step on, so nobody reaches or restores a part of it.

-- Deletes some rows of the org in maintenance, from a table that no remaining row refers to. Tables that refer to
-- each other go in one statement, after which their foreign keys are checked. Gives null once none has a row.
-- SECURITY DEFINER because only the owner reaches every table. With no maintenance it does nothing.
create or replace function core.delete_tenant_rows(out tables text, out row_count bigint)
language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
declare
  org uuid := fence.org_in_maintenance();
  tenant record;
  has_rows boolean;
  remaining regclass[] := '{}';
  chosen regclass[];
  is_batched boolean;
  resume text;
  statement text;
begin
  perform fence.require_reachable_tables();
  for tenant in select * from fence.tenant_tables() where not is_log and relation <> 'core.orgs'::regclass loop
    execute format('select exists (select from %s where %I = $1)', tenant.relation, tenant.org_column)
    into has_rows using org;
    remaining := remaining || case when has_rows then array[tenant.relation] end;
  end loop;
  if remaining = '{}' then
    return;
  end if;

  with links as (
    select coalesce(pg_partition_root(conrelid), conrelid) as child,
      coalesce(pg_partition_root(confrelid), confrelid) as parent
    from pg_constraint where contype = 'f')
  select array[relation], not exists (select from links where (child, parent) = (relation, relation))
  into chosen, is_batched
  from unnest(remaining) as relation
  where not exists (select from links where parent = relation and child <> parent and child = any (remaining)) limit 1;

  select string_agg(relation::text, ', '), string_agg(fence.pause_triggers(relation, 'delete'), ''),
    format('with %s select %s',
      string_agg(format('d%s as (delete from %s where %I = $1 %s returning 1)', relation::oid, relation, org_column,
        case when is_batched then format(
          'and ctid = any (array(select ctid from %s where %I = $1 limit 5000))', relation, org_column) end), ', '),
      string_agg(format('(select count(*) from d%s)', relation::oid), ' + '))
  into tables, resume, statement
  from fence.tenant_tables() where relation = any (coalesce(chosen, remaining));
  execute statement into row_count using org;
  execute resume;
end
$$;
grant execute on function core.delete_tenant_rows to rowfence_core;

-- Raises if a row outside the org refers to one of its rows, as adopted data may. Erasing would change that row,
-- or stop halfway. For the migrating login, in maintenance: the inspector sees other orgs' rows.
create or replace procedure core.require_no_outside_reference(org uuid)
language plpgsql set search_path = pg_catalog, pg_temp as $$
declare
  link record;
  outside bigint;
begin
  set local role rowfence_owner;
  for link in
    select conname, conrelid::regclass as child, confrelid::regclass as parent, c.org_column as child_org,
      p.org_column as parent_org, string_agg(format('c.%I = p.%I', own.attname, other.attname), ' and ') as pairs
    from pg_constraint
    join fence.tenant_tables() p on p.relation = confrelid
    left join fence.tenant_tables() c on c.relation = coalesce(pg_partition_root(conrelid), conrelid)
    cross join unnest(conkey, confkey) as columns (own_number, other_number)
    join pg_attribute own on (own.attrelid, own.attnum) = (conrelid, own_number)
    join pg_attribute other on (other.attrelid, other.attnum) = (confrelid, other_number)
    -- A table outside the fence keeps its own rule for a delete, such as a cascade.
    where contype = 'f' and conparentid = 0 and (c.relation is not null or confdeltype in ('a', 'r'))
    group by 1, 2, 3, 4, 5
    having bool_or(own.attname = c.org_column and other.attname = p.org_column) is not true
  loop
    perform set_config('role', case when link.child_org is null then 'none' else 'rowfence_inspector' end, true);
    link.child := coalesce(pg_partition_root(link.child), link.child);
    continue when not has_table_privilege(link.child, 'select');
    execute format('select count(*) from %s c where %s and exists (select from %s p where p.%I = $1 and %s)',
      link.child, coalesce('c.' || quote_ident(link.child_org) || ' <> $1', 'true'), link.parent, link.parent_org,
      link.pairs)
    into outside using org;
    if outside > 0 then
      raise '% rows of % are not this org''s, and refer to its rows of % by %. Move or delete them first',
        outside, link.child, link.parent, link.conname;
    end if;
  end loop;
  set local role rowfence_core;
end
$$;
grant execute on procedure core.require_no_outside_reference to rowfence_core;

set local role rowfence_core;

-- One step. Gives no table once the org is gone.
-- Owner: rowfence_core.
create or replace function core.erase_org_step(org uuid, out tables text, out row_count bigint)
language plpgsql set lock_timeout = '1s' as $$
declare
  target core.orgs;
begin
  select * into target from core.orgs where id = org and status = 'erasing' for no key update;
  if not found then
    return;
  end if;
  perform core.begin_maintenance(org);
  -- With their triggers on, so that core.sweep_logins drops the roles.
  delete from core.reporting_logins where org_id = org;
  select * into tables, row_count from core.delete_tenant_rows();
  if tables is null then
    with entries as (
      delete from core.audit_log
      where org_id = org and id = any (array(select id from core.audit_log where org_id = org limit 20000)) returning id
    ), contents as (
      delete from core.audit_contents where org_id = org and id = any (array(table entries)))
    select 'core.audit_log', count(*) into tables, row_count from entries having count(*) > 0;
  end if;
  if tables is null then
    with entries as (
      delete from core.change_log
      where ctid = any (array(select ctid from core.change_log where org_id = org limit 50000)) returning 1)
    select 'core.change_log', count(*) into tables, row_count from entries having count(*) > 0;
  end if;
  if tables is null then
    delete from core.audit_contents where org_id = org;
    delete from core.idempotency_keys where made_in = org;
    delete from core.orgs where id = org;
    delete from core.usage where org_id = org;
    delete from core.org_limits where org_id = org;
    delete from core.limit_locks where holder = org;
    perform core.log_operation('org_erase', 'org', org, target.slug);
  end if;
  perform core.end_maintenance();
end
$$;

-- For the servers: one step for an org whose time has come, if there is one. They are taken at random, so that one
-- that cannot be erased holds up no other. SECURITY DEFINER because there is no caller.
-- Owner: rowfence_core.
create or replace function core.erase_due_org() returns table (org uuid, tables text, row_count bigint)
language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
declare
  cause text;
begin
  select id into org from core.orgs o
  where closed_at is not null and (status = 'erasing' or status = 'closed' and core.erasure_time(o) <= now())
  order by random() limit 1 for no key update skip locked;
  if found then
    update core.orgs set status = 'erasing' where id = org and status = 'closed';
    return query select org, * from core.erase_org_step(org);
  end if;
exception when others then
  get stacked diagnostics cause = pg_exception_detail;
  raise 'org %: %', org, sqlerrm using errcode = sqlstate, detail = cause;
end
$$;
grant execute on function core.erase_due_org to rowfence_auth;
