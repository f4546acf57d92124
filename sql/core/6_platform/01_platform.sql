-- The platform: orgs and users as a whole, for super admins alone. No business table is open to it.

-- The exposed functions are SECURITY DEFINER because no audience writes these columns.
set local role rowfence_core;

-- Owner: rowfence_core.
create or replace function core.move_org(org uuid, new_status text, variadic old_statuses text[]) returns void
language plpgsql as $$
declare
  target core.orgs;
begin
  perform fence.admit('platform');
  select * into target from core.orgs where id = org for no key update;
  perform fence.fail_unseen() where not found;
  perform fence.require_state('org', target.status, variadic old_statuses);
  update core.orgs set status = new_status, closed_at = null where id = org;
end
$$;

-- Never the caller, so that the platform keeps a super admin. Both rows are locked before the
-- caller is judged, so two super admins cannot unseat each other at once.
-- Owner: rowfence_core.
create or replace function core.user_to_change(account uuid) returns core.users
language plpgsql as $$
declare
  target core.users;
begin
  perform fence.admit('platform');
  perform from core.users where id in (account, fence.user_id()) order by id for no key update;
  perform fence.admit('platform');
  select * into target from core.users where id = account;
  perform fence.fail_unseen() where not found;
  perform fence.fail(409, 'own_account', 'Another super admin must do this to your account.')
    where account = fence.user_id();
  return target;
end
$$;

-- Owner: rowfence_core.
create or replace function core.suspend_org(org uuid) returns void
language sql security definer set search_path = pg_catalog, pg_temp as $$
  select core.move_org(org, 'suspended', 'active');
$$;
comment on function core.suspend_org is 'Take access away from all of an org''s members and keys.';

-- Owner: rowfence_core.
create or replace function core.restore_org(org uuid) returns void
language sql security definer set search_path = pg_catalog, pg_temp as $$
  select core.move_org(org, 'active', 'suspended', 'closed');
$$;
comment on function core.restore_org is 'Give a suspended or closed org its access back.';

-- Owner: rowfence_core.
create or replace function core.suspend_user(account uuid) returns void
language sql security definer set search_path = pg_catalog, pg_temp as $$
  select fence.require_state('user', status, 'active') from core.user_to_change(account);
  -- The sessions stay, with no access, so that their holder can be told why. They do not come back.
  update core.users set status = 'suspended' where id = account;
$$;
comment on function core.suspend_user is 'End a user''s sessions, and stop their sign-ins and keys.';

-- Owner: rowfence_core.
create or replace function core.restore_user(account uuid) returns void
language sql security definer set search_path = pg_catalog, pg_temp as $$
  select fence.require_state('user', status, 'suspended') from core.user_to_change(account);
  delete from core.sessions where user_id = account;
  update core.users set status = 'active' where id = account;
$$;
comment on function core.restore_user is 'Let a suspended user sign in again.';

-- Owner: rowfence_core.
create or replace function core.set_super_admin(account uuid, is_super_admin boolean) returns void
language sql security definer set search_path = pg_catalog, pg_temp as $$
  select core.user_to_change(account);
  update core.users set is_super_admin = $2 where id = account;
$$;
comment on function core.set_super_admin is 'Name a super admin, or unseat one.';

-- Owner: rowfence_core.
create or replace function core.clear_second_factor(account uuid) returns void
language sql security definer set search_path = pg_catalog, pg_temp as $$
  select core.clear_lost_factor(core.user_to_change(account));
$$;
comment on function core.clear_second_factor is 'Remove a lost second factor, end the sessions, and mail the user.';

grant execute on function
  core.suspend_org, core.restore_org, core.suspend_user, core.restore_user, core.set_super_admin,
  core.clear_second_factor
to rowfence_platform;

set local role rowfence_owner;

call fence.expose('core.orgs', 'platform', '/platform/orgs');
call fence.expose_action('core.suspend_org', 'platform', '/platform/orgs', 'suspend');
call fence.expose_action('core.restore_org', 'platform', '/platform/orgs', 'restore');
call fence.expose('core.users', 'platform', '/platform/users');
call fence.expose_action('core.suspend_user', 'platform', '/platform/users', 'suspend');
call fence.expose_action('core.restore_user', 'platform', '/platform/users', 'restore');
call fence.expose_action('core.clear_second_factor', 'platform', '/platform/users', 'clear-second-factor');
call fence.expose_action('core.set_super_admin', 'platform', '/platform/users', 'super-admin', method => 'PUT');

comment on table core.users is 'An account, which may be a member of several orgs.';
comment on column core.users.has_second_factor is 'Whether a sign-in needs a code.';
