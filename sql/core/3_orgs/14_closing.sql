-- An owner closes an org, and may restore it for 30 days. 6_platform/04_erase_org.sql erases it after that.
set local role rowfence_core;

-- Owner: rowfence_core.
create or replace function core.erasure_time(org core.orgs) returns timestamptz
language sql stable
return org.closed_at + interval '30 days';

-- It checks a password, so it is the auth login's, and SECURITY DEFINER.
-- Owner: rowfence_core.
create or replace function core.close_org(org uuid, verified_hash text, client text) returns void
language sql security definer set search_path = pg_catalog, pg_temp as $$
  -- The first check keeps an outsider from locking the org, and the second sees any change that held the lock.
  select core.require_org_owner(org, 'active');
  select core.lock_org(org);
  select core.require_org_owner(org, 'active'), core.confirmed_user(verified_hash, client);
  update core.orgs set status = 'closed', closed_at = now() where id = org;
$$;
grant execute on function core.close_org to rowfence_auth;

-- SECURITY DEFINER because no audience writes an org's status.
-- Owner: rowfence_core.
create or replace function core.reopen_org(org uuid) returns void
language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
begin
  perform core.require_org_owner(org, 'closed');
  update core.orgs o set status = 'active', closed_at = null
  where id = org and status = 'closed' and core.erasure_time(o) > now();
  if not found then
    perform fence.fail(409, 'wrong_state', 'The org was closed over 30 days ago, and is being erased.');
  end if;
end
$$;
comment on function core.reopen_org is 'Restore an org that you own, within 30 days of its closing.';
grant execute on function core.reopen_org to rowfence_user;

set local role rowfence_owner;
call fence.expose_action('core.reopen_org', 'user', '/orgs', 'restore');
