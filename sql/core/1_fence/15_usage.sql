-- Counts each org's use of its limits, and refuses what would go beyond one.
--
-- A write adds a row for what it adds or frees, and a scheduled job folds an org's rows into one. So a read writes
-- nothing, and writers share no row until the org is close to a limit.
call fence.seal('core.usage');
call fence.seal('core.limit_locks');
create policy core on core.usage to rowfence_core using (true);
create policy core on core.limit_locks to rowfence_core using (true);
grant select, insert, update, delete on core.usage, core.limit_locks to rowfence_core;

set local role rowfence_core;

-- Owner: rowfence_core.
create or replace function core.used_by(orgs uuid[], name text) returns bigint
language plpgsql stable set enable_seqscan = off as $$
begin return (
  select coalesce(sum(amount), 0) from core.usage u
  where org_id = any (orgs) and u.name = used_by.name and expires_at > now());
end
$$;

-- An org's limit, and the orgs whose use counts against it. Those have one `holder`.
-- Owner: rowfence_core.
create or replace function core.quota_of(
  org uuid, name text, out most bigint, out source text, out holder uuid, out orgs uuid[])
language plpgsql stable as $$
declare
  tenant record := core.tenant_of(org);
begin
  select * into most, source from core.limit_for(org, tenant.is_confirmed, name);
  holder := org;
  orgs := array[org];
  if source = 'unconfirmed' or source = 'standard' and (select per_owner from fence.limits l where l.name = $2) then
    holder := left(core.share_name(tenant.id), 32)::uuid;
    orgs := org || array(
      select m.org_id from core.members m, core.tenant_of(m.org_id) t
      where m.user_id = tenant.owner_id and m.org_id <> org
        and (t.id, t.is_confirmed) = (tenant.id, tenant.is_confirmed)
        and not exists (select from core.org_limits o where (o.org_id, o.name) = (m.org_id, $2)));
  end if;
end
$$;

-- Raises unless the org has room for this much more. The operator's own work is held to no limit, and nor is an
-- adopted application's.
-- Owner: rowfence_core.
create or replace function core.require_room(org uuid, name text, amount bigint) returns void
language plpgsql as $$
declare
  quota record;
  excess numeric;
  seconds int;
  message text;
begin
  if pg_has_role(session_user, 'rowfence_owner', 'member') or fence.is_kept_login() then
    return;
  end if;
  quota := core.quota_of(org, name);
  if quota.most is null or core.used_by(quota.orgs, name) + 32.0 * amount <= quota.most then
    return;
  end if;
  -- This close, writes that cannot see each other could pass the limit together, so they take turns. It is an
  -- update for the reason given at core.lock_org.
  insert into core.limit_locks values (quota.holder, name)
  on conflict on constraint limit_locks_pkey do update set name = excluded.name;
  excess := core.used_by(quota.orgs, name)::numeric + amount - quota.most;
  if excess <= 0 then
    return;
  end if;

  select ceil(extract(epoch from min(expires_at) - now())) into seconds
  from (select expires_at, sum(u.amount) over (order by expires_at) as freed from core.usage u
        where org_id = any (quota.orgs) and u.name = $2 and expires_at > now() and isfinite(expires_at)) as ending
  where freed >= excess;
  message := format('This would pass the limit %s, which is %s for this org%s. %s',
    name, concat(to_char(quota.most, 'FM9,999,999,999,999,999,990'), case when name ~ '_bytes$' then ' bytes' end),
    case when cardinality(quota.orgs) > 1 and org = fence.org_overseen() then ' and its owner''s others together' end,
    case when quota.source = 'unconfirmed' and quota.most is distinct from (core.limit_for(org, true, name)).most
      then 'It rises when its first owner confirms their email.' else 'The operator can raise it.' end);
  perform fence.fail(409, 'limit_reached', message) where seconds is null;
  raise using errcode = 'RF429', detail = 'limit_reached', message = message, hint = seconds;
end
$$;

-- Arguments: the limit, the org's column, and SQL for what one row counts. SECURITY DEFINER because no audience
-- writes its own count.
-- Owner: rowfence_core.
create or replace function fence.count_usage() returns trigger
language plpgsql security definer set search_path = pg_catalog, pg_temp set row_security = on as $$
declare
  change record;
begin
  for change in execute format(
    'select org, sum(amount)::bigint as amount from (%s) as r (org, amount) group by 1 having sum(amount) <> 0',
    concat_ws(' union all ',
      case when tg_op <> 'DELETE' then format('select %I, (%s)::bigint from new_rows', tg_argv[1], tg_argv[2]) end,
      case when tg_op <> 'INSERT' then format('select %I, -(%s)::bigint from old_rows', tg_argv[1], tg_argv[2]) end))
  loop
    if change.amount > 0 and fence.org_in_maintenance() is null then
      perform core.require_room(change.org, tg_argv[0], change.amount);
    end if;
    insert into core.usage (org_id, name, amount) values (change.org, tg_argv[0], change.amount);
  end loop;
  return null;
end
$$;

-- Counts something that happens against a limit that has a period, for the caller's org. It is for a module's own
-- SECURITY DEFINER functions, and is one itself because they write no count.
-- Owner: rowfence_core.
create or replace function fence.spend(name text, amount bigint default 1) returns void
language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
declare
  org uuid := fence.org_administered();
  period interval := (select l.period from fence.limits l where l.name = spend.name);
begin
  if period is null or org is null or (amount >= 0) is not true then
    raise 'fence.spend needs a limit that has a period, a caller in an org, and no negative amount: %', name;
  elsif amount > 0 then
    perform core.require_room(org, name, amount);
    -- The end is rounded, so that the rows can be folded.
    insert into core.usage (org_id, name, amount, expires_at)
    values (org, name, amount,
      date_bin(make_interval(secs => extract(epoch from period) / 100), now() + period, '2000-01-01'));
  end if;
end
$$;
grant execute on function fence.count_usage, fence.spend to rowfence_owner;

-- Owner: rowfence_core.
create or replace function core.fold_usage() returns void
language sql as $$
  with folded as (
    delete from core.usage where (org_id, name, expires_at) in (
      select org_id, name, expires_at from core.usage group by 1, 2, 3 having count(*) > 1 or expires_at <= now())
    returning *)
  insert into core.usage (org_id, name, expires_at, amount)
  select org_id, name, expires_at, sum(amount) from folded where expires_at > now()
  group by 1, 2, 3 having sum(amount) <> 0;
$$;

-- Each limit of an org, with its own use. `is_shared` says that other orgs of its owner count too.
-- Owner: rowfence_core.
create or replace function core.limits_of(org uuid)
returns table (name text, description text, most bigint, used bigint, source text, is_shared boolean)
language sql stable as $$
  select l.name, l.description, q.most,
    case when l.name not in ('requests_per_second', 'share_percent') then core.used_by(array[org], l.name) end,
    q.source, cardinality(q.orgs) > 1
  from fence.limits l, core.quota_of(org, l.name) q order by l.name collate "C";
$$;

-- For the org's administrators. SECURITY DEFINER because the counts include rows that they may not see.
-- Owner: rowfence_core.
create or replace function core.own_limits()
returns table (name text, description text, most bigint, used bigint, source text, is_shared boolean)
language sql stable security definer set search_path = pg_catalog, pg_temp as $$
  select fence.admit('staff', '{members.manage}');
  select * from core.limits_of(fence.org_with('members.manage'));
$$;
comment on function core.own_limits is 'The limits of the caller''s org, and its use of each.';
grant execute on function core.own_limits to rowfence_staff;

set local role rowfence_owner;

-- Counts a protected table's rows against a limit. `amount` is SQL over a row's columns.
create or replace procedure fence.meter(relation regclass, limit_name text, amount text default '1')
language plpgsql set search_path = pg_catalog, pg_temp set row_security = on as $$
declare
  org_column name := (select t.org_column from fence.tables t where t.relation = meter.relation::text);
  event record;
begin
  if org_column is null then
    raise '% needs fence.protect before fence.meter', relation;
  elsif not exists (select from fence.limits where name = limit_name and period is null
                      and name not in ('requests_per_second', 'share_percent')) then
    raise 'there is no limit % that counts rows. Declare it first, with no period', limit_name;
  end if;
  execute format('explain select (%s)::bigint from (select * from %s) as r', amount, relation);
  insert into fence.meters values (relation::text, limit_name, fence.current_module(), org_column, amount);
  for event in values ('insert', 'new table new_rows'), ('delete', 'old table old_rows'),
                      ('update', 'old table old_rows new table new_rows')
  loop
    continue when event.column1 = 'update' and amount = '1';
    execute format('create trigger %I after %s on %s referencing %s execute function fence.count_usage(%L, %L, %L)',
      format('fence_meter_%s_%s', event.column1, limit_name), event.column1, relation, event.column2,
      limit_name, org_column, amount);
  end loop;
end
$$;

call fence.schedule('core.fold_usage', '10 seconds');
