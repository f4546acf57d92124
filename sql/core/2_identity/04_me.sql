-- What the caller may know about themself.
set local role rowfence_core;

-- A member's permissions: those of their roles, plus any given directly.
-- Owner: rowfence_core.
create or replace function core.permissions_of_member(org_id uuid, member_id uuid) returns text[]
language sql stable
return array(
  select key from (
    select unnest(m.permissions) from core.members m
    where (m.org_id, m.id) = (permissions_of_member.org_id, permissions_of_member.member_id)
    union
    select unnest(r.permissions)
    from core.member_roles mr join core.roles r on (r.org_id, r.id) = (mr.org_id, mr.role_id)
    where (mr.org_id, mr.member_id) = (permissions_of_member.org_id, permissions_of_member.member_id)
  ) as held (key) order by key collate "C");

-- An org's administrators are its staff who manage members.
-- Owner: rowfence_core.
create or replace function core.is_administrator(member core.members) returns boolean
language sql stable
return member.audience = 'staff' and 'members.manage' = any (core.permissions_of_member(member.org_id, member.id));

-- SECURITY DEFINER because it spans the user's orgs. A key sees its own org alone.
-- Owner: rowfence_core.
create or replace function core.me() returns json
language plpgsql stable security definer set search_path = pg_catalog, pg_temp as $$
declare
  caller record := fence.caller();
  session core.sessions := (select n from core.sessions n where id = caller.session_id);
begin
  if caller.user_id is null then
    perform fence.admit('user');
  end if;
  return (
    with memberships as (
      select o.id as "orgId", o.slug as "orgSlug", o.name as "orgName", m.id as "memberId", m.audience,
        m.party_id as "partyId", p.name as "partyName", m.attributes,
        (caller.is_super_admin or core.is_administrator(m))
          and (caller.key_permissions is null or 'members.manage' = any (caller.key_permissions)) as "isOrgAdmin",
        exists (select from core.team_members t where (t.org_id, t.member_id) = (m.org_id, m.id) and is_manager)
          as "hasManagerRole",
        true as "isParticipant", o.requires_second_factor as "requiresSecondFactor",
        array(select r.name from core.member_roles mr join core.roles r on (r.org_id, r.id) = (mr.org_id, mr.role_id)
              where (mr.org_id, mr.member_id) = (m.org_id, m.id) order by r.name) as roles,
        array(select key from unnest(case when caller.is_super_admin then core.permissions_of_audience(m.audience)
                                          else core.permissions_of_member(m.org_id, m.id) end) as key
              where caller.key_permissions is null or key = any (caller.key_permissions)) as permissions
      from core.members m
      join core.orgs o on o.id = m.org_id
      left join core.parties p on (p.org_id, p.id) = (m.org_id, m.party_id)
      where m.user_id = caller.user_id and m.status = 'active'
        and core.obstacle(o, m.status, session.has_second_factor is not false) is null
        and (caller.key_id is null or m.org_id = caller.org_id)
    ), blocked as (
      select o.id as "orgId", o.slug as "orgSlug", o.name as "orgName", code,
        core.describe_obstacle(code, o) as detail,
        o.status = 'closed' and m.status = 'active' and core.is_owner(o.id, m.id) as "mayRestore"
      from core.members m join core.orgs o on o.id = m.org_id,
        core.obstacle(o, m.status, session.has_second_factor) as code
      where m.user_id = session.user_id and m.status <> 'removed' and code is not null)
    select json_build_object(
      'id', u.id, 'email', u.email, 'name', u.name,
      'emailVerified', u.email_verified_at is not null, 'isSuperAdmin', u.is_super_admin,
      'hasSecondFactor', u.has_second_factor,
      'hasPassword', exists (select from core.passwords p where p.user_id = u.id),
      'mayCreateOrg', u.is_super_admin or (select org_creation from core.settings),
      'blockedMemberships', array(select to_json(b) from blocked b order by "orgSlug"),
      'memberships', array(select to_json(m) from memberships m order by "orgSlug"),
      'permissions', coalesce((select permissions from memberships where "orgId" = caller.org_id), '{}'))
    from core.users u where u.id = caller.user_id);
end
$$;
grant execute on function core.me to rowfence_user;

-- SECURITY DEFINER because no audience writes users. Each org keeps its own name for a member.
-- Owner: rowfence_core.
create or replace function core.rename_self(name text) returns void
language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
begin
  perform fence.admit('user'), fence.check_length('name', name, 200);
  if (name ~ '\S') is not true then
    perform fence.fail(400, 'invalid_value', 'name must not be blank.', 'name');
  end if;
  update core.users set name = trim(rename_self.name) where id = (select fence.account_id());
end
$$;
comment on function core.rename_self is 'Change your own name.';
grant execute on function core.rename_self to rowfence_user;

set local role rowfence_owner;
call fence.expose_function('core.rename_self', 'user', 'PUT', '/me/name');
