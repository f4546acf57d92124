-- Limits: how much of something an org may have. 15_usage.sql counts its use, and 6_platform/07_set_limits.sql lets
-- the operator change a value. A limit never decides who sees a row.
call fence.seal('core.platform_limits');
call fence.seal('core.org_limits');
call fence.seal('core.limit_state');
create policy core on core.platform_limits to rowfence_core using (true);
create policy core on core.org_limits to rowfence_core using (true);
create policy core on core.limit_state to rowfence_core using (true);
grant select, insert, update, delete on core.platform_limits, core.org_limits to rowfence_core;
grant select, update on core.limit_state to rowfence_core;

create or replace procedure fence.declare_limit(
  name text, description text, standard bigint,
  -- For an org whose first owner is unconfirmed. All such orgs of one owner count together.
  unconfirmed bigint default null,
  -- For fence.spend: how long each use counts.
  period interval default null,
  -- True to count a confirmed owner's orgs together too.
  per_owner boolean default false)
language plpgsql set search_path = pg_catalog, pg_temp set row_security = on as $$
begin
  if name !~ '^[a-z][a-z0-9_]{0,59}$' then
    raise 'the limit % must be lowercase words with underscores between, such as open_tickets', name;
  elsif least(standard, unconfirmed) < 0 or period <= '0' then
    raise 'the limit % must not be negative, and its period must be positive', name;
  end if;
  perform fence.require_undeclared(
    'the limit', name, (select module from fence.limits l where l.name = declare_limit.name));
  insert into fence.limits values (name, fence.current_module(), description, standard, unconfirmed, period, per_owner);
end
$$;

-- The servers keep these two, each for itself and in memory.
call fence.declare_limit('requests_per_second', 'Requests a second to one server, over five seconds.', 5000, 100);
call fence.declare_limit('share_percent', 'The most of a server''s connections, uploads and the like.', 75, 15);
call fence.declare_limit('file_bytes', 'Bytes of stored files.', 1024::bigint << 30, 200 << 20);

set local role rowfence_core;

-- Whom an org counts against: its first owner, so that more orgs bring no greater share.
--
-- Anyone can make a colleague the owner of an org, and must not spend that colleague's share by it. So an org that
-- was handed over counts against the pair of its founder and its owner. Unconfirmed founders are all one, since
-- they cost nothing to make. An org that only super admins own, or nobody, is the operator's and stands alone.
-- Owner: rowfence_core.
create or replace function core.tenant_of(org uuid, out id uuid, out is_confirmed boolean, out owner_id uuid)
language plpgsql stable as $$
declare
  founder core.users := (
    select u from core.users u
    where u.id = (select m.user_id from core.members m where m.org_id = org order by m.id limit 1));
begin
  select u.id, u.email_verified_at is not null into owner_id, is_confirmed
  from core.roles r
  join core.member_roles mr on (mr.org_id, mr.role_id) = (r.org_id, r.id)
  join core.members m on (m.org_id, m.id) = (mr.org_id, mr.member_id)
  join core.users u on u.id = m.user_id and not u.is_super_admin
  where r.org_id = org and r.name = 'owner' and r.is_system order by m.id limit 1;
  id := case when owner_id is null then org when owner_id = founder.id then owner_id
    else left(core.share_name(owner_id, case when founder.email_verified_at is not null then founder.id
                                             else owner_id end), 32)::uuid end;
  if is_confirmed is not true then
    is_confirmed := owner_id is null
      or (select o.created_at < s.introduced_at from core.orgs o, core.limit_state s where o.id = org);
  end if;
end
$$;

-- Each limit's values for the platform. The unconfirmed one is never the higher.
-- Owner: rowfence_core.
create or replace view core.limit_values with (security_invoker) as
select l.name, l.description, l.period, l.per_owner, v.standard,
  least(v.standard, case when u.name is null then l.unconfirmed else u.most end) as unconfirmed
from fence.limits l
left join core.platform_limits s on s.name = l.name and not s.is_for_unconfirmed
left join core.platform_limits u on u.name = l.name and u.is_for_unconfirmed
cross join lateral (select case when s.name is null then l.standard else s.most end) as v (standard);

-- The value in force, and where it comes from: `org`, `standard` or `unconfirmed`.
-- Owner: rowfence_core.
create or replace function core.limit_for(org uuid, is_confirmed boolean, name text, out most bigint, out source text)
language plpgsql stable as $$
begin
  select o.most, 'org' into most, source from core.org_limits o where (o.org_id, o.name) = (org, limit_for.name);
  if not found then
    select case when is_confirmed then standard else unconfirmed end,
      case when is_confirmed then 'standard' else 'unconfirmed' end
    into most, source from core.limit_values v where v.name = limit_for.name;
  end if;
end
$$;

-- A name made of ids, which does not say whose they are.
-- Owner: rowfence_core.
create or replace function core.share_name(variadic ids uuid[]) returns text
language sql stable
return encode(sha256(convert_to(array_to_string(ids, ' '), 'UTF8')), 'hex');

-- An org's share, as the Rust type Tenant reads it.
-- Owner: rowfence_core.
create or replace function core.share_of(org uuid) returns json
language sql stable as $$
  select json_build_object('name', core.share_name(id), 'is_confirmed', is_confirmed,
    'percent', (core.limit_for(org, is_confirmed, 'share_percent')).most)
  from core.tenant_of(org);
$$;

-- SECURITY DEFINER, like the next, since no audience reads the limits.
-- Owner: rowfence_core.
create or replace function fence.limits_version() returns bigint
language sql stable security definer set search_path = pg_catalog, pg_temp as $$
  select version from core.limit_state;
$$;

-- What a server needs to share itself fairly: whose share the caller uses, and whose requests theirs count with.
-- Both are null for an invalid token. Nothing here decides access.
-- Owner: rowfence_core.
create or replace function fence.tenant(
  out share text, out counted_with uuid, out is_confirmed boolean, out requests_per_second bigint,
  out share_percent bigint, out version bigint)
language plpgsql stable security definer set search_path = pg_catalog, pg_temp as $$
declare
  caller record := fence.caller();
  tenant uuid;
  source text;
begin
  version := fence.limits_version();
  if caller.org_id is not null then
    select t.id, t.is_confirmed into tenant, is_confirmed from core.tenant_of(caller.org_id) t;
  elsif caller.user_id is not null then
    select u.id, u.email_verified_at is not null or u.created_at < s.introduced_at into tenant, is_confirmed
    from core.users u, core.limit_state s where u.id = caller.user_id;
  else
    return;
  end if;
  share := core.share_name(tenant);
  share_percent := (core.limit_for(caller.org_id, is_confirmed, 'share_percent')).most;
  select * into requests_per_second, source from core.limit_for(caller.org_id, is_confirmed, 'requests_per_second');
  counted_with := case when source <> 'unconfirmed' and caller.org_id is not null then caller.org_id
                       else left(share, 32)::uuid end;
end
$$;
grant execute on function fence.limits_version, fence.tenant to rowfence_guest;
