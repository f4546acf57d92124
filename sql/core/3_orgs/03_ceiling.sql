-- The ceiling: nobody gives a permission that they do not hold, and nobody changes a member who
-- outranks them. A member outranks you if they hold a permission that you lack, or are an owner
-- when you are not.
--
-- These are SECURITY DEFINER to look up the caller, and only the owner's functions may call them.
-- Each takes the org, so that a rank in one org counts for nothing in another.
set local role rowfence_core;

-- Owner: rowfence_core.
create or replace function core.is_owner(org uuid, member uuid) returns boolean
language sql stable as $$
  select exists (
    select from core.member_roles mr join core.roles r on (r.org_id, r.id) = (mr.org_id, mr.role_id)
    where (mr.org_id, mr.member_id) = (org, member) and r.is_system and r.name = 'owner');
$$;

-- Owner: rowfence_core.
create or replace function core.rank_of_caller(org uuid, out permissions text[], out is_owner boolean)
language plpgsql stable security definer set search_path = pg_catalog, pg_temp as $$
declare
  caller record := fence.caller();
begin
  permissions := '{}';
  is_owner := false;
  if caller.administered_org_id = org then
    permissions := array(
      select key from unnest(case when caller.is_super_admin then core.permissions_of_audience('staff')
                                  else core.permissions_of_member(org, caller.member_id) end) as key
      where caller.key_permissions is null or key = any (caller.key_permissions));
    is_owner := caller.key_permissions is null
      and (caller.is_super_admin is true or core.is_owner(org, caller.member_id));
  end if;
end
$$;

-- Owner: rowfence_core.
create or replace function core.require_under(
  held text[], holds_owner boolean, given text[], gives_owner boolean, field text)
returns void language plpgsql as $$
declare
  beyond text := (select string_agg(distinct key, ', ' order by key) from unnest(given) as key where key <> all (held));
begin
  if beyond is not null then
    perform fence.fail(403, 'above_ceiling',
      format('Nobody may give a permission that they do not hold: %s.', beyond), field);
  elsif gives_owner and not holds_owner then
    perform fence.fail(403, 'above_ceiling', 'Only an owner may name an owner.', field);
  end if;
end
$$;

-- Checks keys against the catalogue, the audience and the ceiling. Returns them sorted, once each.
-- Owner: rowfence_core.
create or replace function core.givable_permissions(org uuid, audience text, keys text[]) returns text[]
language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
declare
  allowed text[] := core.permissions_of_audience(audience);
  stray text;
begin
  for stray in select coalesce(key, 'null') from unnest(keys) as key where (key = any (allowed)) is not true loop
    if exists (select from core.permissions where key = stray) then
      perform fence.fail(400, 'wrong_audience_permission',
        format('The permission %s is not for the %s audience.', stray, audience), 'permissions');
    end if;
    perform fence.fail(400, 'unknown_permission', format('There is no permission %s.', left(stray, 100)),
      'permissions');
  end loop;
  perform core.require_under((core.rank_of_caller(org)).permissions, false, keys, false, 'permissions');
  return array(select distinct key collate "C" from unnest(keys) as key order by 1);
end
$$;

-- Owner: rowfence_core.
create or replace function core.rank_of_roles(org uuid, role_ids uuid[], out permissions text[], out is_owner boolean)
language sql stable as $$
  select coalesce(array_agg(key) filter (where key is not null), '{}'), bool_or(is_system and name = 'owner') is true
  from core.roles r left join unnest(r.permissions) as key on true
  where org_id = org and id = any (role_ids);
$$;

-- The same for roles. One of another audience fails like one that does not exist.
-- Owner: rowfence_core.
create or replace function core.givable_roles(org uuid, audience text, role_ids uuid[]) returns uuid[]
language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
declare
  known uuid[] := array(
    select id from core.roles r where org_id = org and id = any (role_ids) and r.audience = givable_roles.audience
      order by id);
  own record := core.rank_of_caller(org);
  given record := core.rank_of_roles(org, known);
begin
  perform fence.check_reference('role_ids', role_ids <@ known);
  perform core.require_under(own.permissions, own.is_owner, given.permissions, given.is_owner, 'role_ids');
  return known;
end
$$;

-- Owner: rowfence_core.
create or replace function core.outranks_caller(org uuid, member uuid) returns boolean
language sql stable security definer set search_path = pg_catalog, pg_temp as $$
  select not core.permissions_of_member(org, member) <@ own.permissions or core.is_owner(org, member)
    and not own.is_owner
  from core.rank_of_caller(org) as own;
$$;

-- Serializes changes of rank within one org, so that each is checked against the result of the one before. It
-- is an update and not just a lock, so that a REPEATABLE READ transaction fails instead of using stale rows.
-- Owner: rowfence_core.
create or replace function core.lock_org(org uuid) returns void
language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
begin
  -- One update for each transaction is enough, and each further row version would slow a bulk change.
  if not exists (select from core.orgs where id = org and xmin = pg_current_xact_id()::xid) then
    update core.orgs set name = name where id = org;
  end if;
end
$$;

grant execute on function
  core.rank_of_caller, core.givable_permissions, core.givable_roles, core.outranks_caller, core.lock_org
to rowfence_owner;
