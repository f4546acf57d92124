-- The operator changes a limit, for the platform or for one org. `migrate` brings a new limit into force.

-- Corrects each count, for a new meter and for rows that were changed while triggers were off. It is for the
-- migrating login: the inspector reads every org's rows and their counts, in one snapshot.
create or replace procedure core.recount_usage()
language plpgsql set search_path = pg_catalog, pg_temp set row_security = on as $$
declare
  recount text := (
    select format(
      'select jsonb_agg(wrong) from (select org_id, name, sum(amount) as amount from (
         select org_id, name, -amount as amount from core.usage where not isfinite(expires_at) %s) as parts
       group by 1, 2 having sum(amount) <> 0) as wrong',
      string_agg(format('union all select %I, %L, (%s)::bigint from %s', org_column, limit_name, amount, relation),
                 ' '))
    from fence.meters where to_regclass(relation) is not null);
  corrections jsonb;
begin
  set local role rowfence_inspector;
  execute recount into corrections;
  set local role rowfence_core;
  insert into core.usage (org_id, name, amount)
  select org_id, name, amount from jsonb_populate_recordset(null::core.usage, corrections);
  perform core.introduce_limits();
  set local role rowfence_owner;
end
$$;

set local role rowfence_core;

-- An org that a new limit finds full gets one of its own: what it has, and the limit again.
-- Owner: rowfence_core.
create or replace function core.introduce_limits() returns void
language sql as $$
  insert into core.org_limits (org_id, name, most)
  select org_id, name, own + q.most
  from (select org_id, name, sum(amount) as own from core.usage join fence.limits l using (name)
        where name <> all ((select known from core.limit_state)::text[])
        group by org_id, name, l.per_owner, l.standard, l.unconfirmed
        having l.per_owner or sum(amount) >= least(l.standard, l.unconfirmed)) as candidates,
    core.quota_of(org_id, name) q
  where core.used_by(q.orgs, name) >= q.most
  on conflict do nothing;
  update core.limit_state
  set known = array(select name from fence.limits union select unnest(known) order by 1), version = version + 1;
$$;

-- Sets a limit: for one org, or else for the platform's confirmed or unconfirmed orgs. `value` is a whole number,
-- `none` for no limit, or `default` to undo an earlier change.
-- Owner: rowfence_core.
create or replace function core.change_limit(org uuid, is_for_unconfirmed boolean, name text, value text) returns void
language plpgsql as $$
#variable_conflict use_variable
declare
  most bigint := case when value ~ '^[0-9]{1,18}$' then value::bigint
    when name ~ '_bytes$' and value ~ '^[0-9]{1,6} ?[KMGT]iB$' then pg_size_bytes(replace(value, 'i', '')) end;
begin
  if not exists (select from fence.limits l where l.name = name) then
    perform fence.fail(400, 'invalid_value',
      format('name must be one of %s.', string_agg(l.name, ', ' order by l.name)), 'name') from fence.limits l;
  elsif most is null and (value in ('none', 'default')) is not true then
    perform fence.fail(400, 'invalid_value', format('value must be a whole number%s, none or default.',
      case when name ~ '_bytes$' then ' or a size such as 5GiB' when value ~ '^[0-9]+$' then ' of up to 18 digits' end),
      'value');
  elsif name = 'requests_per_second' and most = 0 then
    perform fence.fail(400, 'invalid_value', 'value must be at least 1 for requests_per_second.', 'value');
  elsif name = 'share_percent' and most not between 1 and 75 then
    perform fence.fail(400, 'invalid_value', 'value must be from 1 to 75 for share_percent.', 'value');
  end if;

  -- This comes first, so that two changes take turns.
  update core.limit_state set version = version + 1;
  if org is null then
    delete from core.platform_limits p where (p.name, p.is_for_unconfirmed) = (name, is_for_unconfirmed);
    insert into core.platform_limits select name, is_for_unconfirmed, most where value <> 'default';
  else
    delete from core.org_limits o where (o.org_id, o.name) = (org, name);
    insert into core.org_limits select org, name, most where value <> 'default';
  end if;
  perform core.log_operation('limit_change', case when org is null then 'platform' else 'org' end, org,
    concat(name, case when is_for_unconfirmed then ', for unconfirmed owners' end, ': ', value));
end
$$;

-- The next three are SECURITY DEFINER because no audience reads or writes the limits.

-- Owner: rowfence_core.
create or replace function core.list_limits()
returns table (name text, description text, standard bigint, unconfirmed bigint)
language sql stable security definer set search_path = pg_catalog, pg_temp as $$
  select fence.admit('platform');
  select name, description, standard, unconfirmed from core.limit_values order by name collate "C";
$$;
comment on function core.list_limits is 'Each limit, for orgs whose owner is confirmed and for others. Null is none.';

-- Owner: rowfence_core.
create or replace function core.set_platform_limit(name text, value text, unconfirmed boolean default false)
returns void language sql security definer set search_path = pg_catalog, pg_temp as $$
  select fence.admit('platform');
  select core.change_limit(null, unconfirmed, name, value);
$$;
comment on function core.set_platform_limit is
  'Set a limit for all orgs, or those whose owner is unconfirmed. The value is a whole number, none or default.';

-- Owner: rowfence_core.
create or replace function core.set_org_limit(org uuid, name text, value text) returns void
language sql security definer set search_path = pg_catalog, pg_temp as $$
  select fence.admit('platform');
  select fence.fail_unseen() where not exists (select from core.orgs where id = org and status <> 'erasing');
  select core.change_limit(org, false, name, value);
$$;
comment on function core.set_org_limit is 'Set a limit for one org. The value is a whole number, none or default.';

grant execute on function core.list_limits, core.set_platform_limit, core.set_org_limit to rowfence_platform;

set local role rowfence_owner;

call fence.expose_function('core.list_limits', 'platform', 'GET', '/platform/limits');
call fence.expose_function('core.set_platform_limit', 'platform', 'PUT', '/platform/limits');
call fence.expose_action('core.set_org_limit', 'platform', '/platform/orgs', 'limits', method => 'PUT');
