-- Who may enter which portal, and the invites on a user's dashboard. These span the user's orgs, so
-- they are rowfence_core's, and SECURITY DEFINER.
set local role rowfence_core;

-- Raises 401 or 403 unless the caller may enter. fence.org names the org, where the portal has one.
-- Owner: rowfence_core.
create or replace function core.enter(portal text, permissions text[], out user_id uuid, out org_id uuid,
  out member_id uuid)
language plpgsql stable security definer set search_path = pg_catalog, pg_temp as $$
declare
  caller record := fence.caller();
begin
  if caller.session_id is null then
    perform fence.admit('user');
  end if;
  if (case portal
      when 'personal' then true
      when 'orgs' then caller.is_super_admin or caller.member_id is not null or caller.has_several_orgs
      when 'org' then caller.administered_org_id is not null
      when 'org-admin' then caller.administered_org_id is not null and caller.is_super_admin or (
        select core.is_administrator(m) from core.members m where (m.org_id, m.id) = (caller.org_id, caller.member_id))
      when 'permission' then fence.org_with_any(variadic permissions) is not null
      when 'platform' then caller.is_super_admin
    end) is not true
  then
    perform core.explain_missing_org(caller.session_id)
    where portal <> 'platform' and caller.administered_org_id is null and caller.has_several_orgs is not true;
    perform fence.fail(403, 'access_denied', 'You may not enter this page.');
  end if;
  user_id := caller.user_id;
  org_id := caller.administered_org_id;
  member_id := caller.member_id;
end
$$;

-- Until an email is confirmed, its invites may be someone else's.
-- Owner: rowfence_core.
create or replace function core.invites_of_caller() returns setof core.invites
language sql stable as $$
  select i.* from core.users u
  join core.invites i on i.email = u.email and i.status = 'pending' and core.invite_state(i) = 'pending'
  join core.orgs o on o.id = i.org_id and o.status = 'active'
  where u.id = (select fence.account_id()) and u.email_verified_at is not null;
$$;

-- Owner: rowfence_core.
create or replace function core.own_invites()
  returns table (id uuid, org_name text, audience text, expires_at timestamptz)
language sql stable security definer set search_path = pg_catalog, pg_temp as $$
  select i.id, o.name, i.audience, i.expires_at from core.invites_of_caller() i join core.orgs o on o.id = i.org_id
    order by i.id;
$$;
comment on function core.own_invites is 'The pending invites to your email, once you have confirmed it.';

-- It redeems an invite, so it is the auth login's.
-- Owner: rowfence_core.
create or replace function core.accept_own_invite(invite uuid) returns void
language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
declare
  target core.invites;
begin
  select i.* into target from core.invites i
  where (i.org_id, i.id) in (select org_id, id from core.invites_of_caller() where id = invite)
    and i.status = 'pending' for update;
  perform fence.fail_unseen() where not found;
  perform core.admit_invited(target, u) from core.users u where u.id = fence.account_id();
end
$$;
comment on function core.accept_own_invite is 'Accept one of those invites.';

grant execute on function core.enter, core.own_invites to rowfence_user;
grant execute on function core.accept_own_invite to rowfence_auth;

set local role rowfence_owner;
call fence.expose_function('core.own_invites', 'user', 'GET', '/me/invites');
call fence.expose_function('core.accept_own_invite', 'user', 'POST', '/me/invites/{id}/accept',
  issues_credential => true);
