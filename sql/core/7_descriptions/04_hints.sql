-- When each of the core's verbs and actions can succeed, for `allowed=true`.
set local role rowfence_core;

-- SECURITY DEFINER because whoever manages keys may not read a member's roles. A refusal would tell them the same.
-- Owner: rowfence_core.
create or replace function core.is_under_caller(member uuid) returns boolean
language sql stable security definer set search_path = pg_catalog, pg_temp as $$
  select exists (
    select from core.members m
    where (m.org_id, m.id) = (fence.org_with_any('members.manage', 'keys.manage'), member)
      and (m.org_id = fence.org_overseen() or m.party_id = fence.party_id())
      and not core.outranks_caller(m.org_id, m.id));
$$;

-- SECURITY DEFINER to read the caller's own rank.
-- Owner: rowfence_core.
create or replace function core.is_under_ceiling(permissions text[], is_owner boolean) returns boolean
language sql stable security definer set search_path = pg_catalog, pg_temp as $$
  select $1 <@ own.permissions and (own.is_owner or not $2)
  from core.rank_of_caller(fence.org_with_any('roles.manage', 'members.invite')) as own;
$$;
grant execute on function core.is_under_caller, core.is_under_ceiling to rowfence_member;

-- Owner: rowfence_core.
create or replace function core.is_org_owner(org uuid) returns boolean language plpgsql as $$
begin
  return core.require_org_owner(org, 'active');
exception when sqlstate 'RF000' then
  return false;
end
$$;
grant execute on function core.is_org_owner to rowfence_user;

set local role rowfence_owner;
do $do$
declare
  is_managed text := 't.external_id is null and core.is_under_caller(t.id)';
  may_leave text := $$ and (t.id is distinct from (select fence.member_id()) or (select fence.session_id()) is not null)
    and ('owner' <> all (t.role_names) or exists (select from core.member_list m
      where m.org_id = t.org_id and m.id <> t.id and m.status = 'active' and m.user_id is not null
        and 'owner' = any (m.role_names)))$$;
  is_open text := $$t.status in ('pending', 'expired', 'blocked') and not exists (select from core.roles r
    where r.id = any (t.role_ids) and not core.is_under_ceiling(r.permissions, r.is_system and r.name = 'owner'))$$;
  is_held text := $$(t.member_id = (select fence.member_id())
    or (select fence.org_with('keys.manage')) = t.org_id
      and (t.member_id is null or core.is_under_caller(t.member_id)))$$;
  has_session text := ' and (select fence.session_id()) is not null';
  is_another text := 't.id <> (select fence.user_id())';
begin
  call fence.offer_when('/members', '{update,roles,permissions}', is_managed);
  call fence.offer_when('/members', '{suspend}', $$t.status = 'active' and $$ || is_managed || may_leave);
  call fence.offer_when('/members', '{restore}', $$t.status = 'suspended' and $$ || is_managed);
  call fence.offer_when('/members', '{delete}', is_managed || may_leave);
  call fence.offer_when('/invites', '{resend,revoke,delete}', is_open);
  call fence.offer_when('/invites', '{roles}', 't.member_id is null and ' || is_open);
  call fence.offer_when('/api-keys', '{delete}', is_held || has_session);
  call fence.offer_when('/reporting-logins', '{revoke,delete}', is_held);
  call fence.offer_when('/reporting-logins', '{rotate}', 't.member_id = (select fence.member_id())' || has_session);
  call fence.offer_when('/platform/users', '{suspend}', $$t.status = 'active' and $$ || is_another);
  call fence.offer_when('/platform/users', '{restore}', $$t.status = 'suspended' and $$ || is_another);
  call fence.offer_when('/platform/users', '{super-admin}', is_another);
  call fence.offer_when('/platform/users', '{clear-second-factor}', 't.has_second_factor and ' || is_another);
end
$do$;
call fence.offer_when('/roles', '{update,delete}', 'not t.is_system and core.is_under_ceiling(t.permissions, false)');
call fence.offer_when('/teams', '{members}',
  $$(select fence.admits('staff', '{teams.manage}')) or t.id in (select core.own_team_ids(as_manager => true))$$);
call fence.offer_when('/teams', '{show}',
  't.managers_see and (select fence.member_id()) = any (t.member_ids) and (select fence.session_id()) is not null');
call fence.offer_when('/orgs', '{update}', 'core.is_org_owner(t.id)');
call fence.offer_when('/orgs', '{restore}', $$t.status = 'closed'$$);
call fence.offer_when('/platform/orgs', '{suspend}', $$t.status = 'active'$$);
call fence.offer_when('/platform/orgs', '{restore}', $$t.status in ('suspended', 'closed')$$);
call fence.offer_when('/platform/orgs', '{limits}', $$t.status <> 'erasing'$$);
