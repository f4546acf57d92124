-- A user's own account: verification, passwords, sessions and deletion.

create or replace view core.session_list with (security_invoker) as
select id, id = (select fence.session_id()) as is_current, address, user_agent, created_at, expires_at
  from core.sessions;
grant select on core.session_list to rowfence_user;

call fence.expose('core.session_list', 'user', '/sessions', base => 'core.sessions');
comment on view core.session_list is 'A sign-in of the caller that has not ended.';

-- These issue or redeem a credential, so they are the auth login's, and SECURITY DEFINER.
set local role rowfence_core;

-- It answers alike for any email. Returns the seconds to wait, or 0.
-- Owner: rowfence_core.
create or replace function core.mail_link(kind text, email text, client text) returns int
language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
declare
  address text := core.valid_email(email);
  retry_after int := core.throttle('links from ' || client, 100, '1 hour');
begin
  if retry_after = 0 then
    retry_after := core.throttle(concat_ws(' ', kind, 'for', address), 5, '1 hour');
  end if;
  insert into core.outbox (kind, user_id)
  select kind, id from core.users u
  where retry_after = 0 and u.email = address and status = 'active' and (kind = 'reset' or email_verified_at is null);
  return retry_after;
end
$$;

-- Owner: rowfence_core.
create or replace function core.verify_email(proof text) returns void
language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
declare
  link core.link_tokens := core.find_link('verify', proof);
begin
  -- Whoever made the account through a provider may not own this address, so they lose their access.
  perform core.shut_others_out(link.user_id) where fence.account_id() is distinct from link.user_id
    and exists (select from core.identities i where i.user_id = link.user_id and not has_verified_email);
  update core.users set email_verified_at = coalesce(email_verified_at, now()) where id = link.user_id;
  delete from core.link_tokens where user_id = link.user_id and kind = 'verify';
end
$$;

-- Owner: rowfence_core.
create or replace function core.reset_password(proof text, password_hash text) returns void
language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
declare
  link core.link_tokens := core.find_link('reset', proof);
begin
  update core.users set email_verified_at = coalesce(email_verified_at, now()) where id = link.user_id;
  perform core.replace_password(link.user_id, password_hash);
end
$$;

-- For the two below, which ask for the password again. Guesses count as those of a sign-in do.
-- Owner: rowfence_core.
create or replace function core.begin_confirmation(client text, out retry_after int, out user_id uuid,
  out password_hash text)
language sql security definer set search_path = pg_catalog, pg_temp as $$
  select fence.admit('user');
  select * from core.begin_sign_in((select email from core.users where id = fence.account_id()), client);
$$;

-- Owner: rowfence_core.
create or replace function core.confirmed_user(verified_hash text, client text) returns uuid
language plpgsql as $$
declare
  account core.users;
begin
  perform fence.admit('user');
  select u.* into account from core.users u join core.passwords p on p.user_id = u.id
  where u.id = fence.account_id() and p.hash = verified_hash for no key update;
  if not found then
    perform fence.fail(403, 'wrong_password', 'The password is wrong.');
  end if;
  perform core.forgive_attempt(account.email, client);
  return account.id;
end
$$;

-- Owner: rowfence_core.
create or replace function core.change_password(verified_hash text, client text, new_hash text) returns void
language sql security definer set search_path = pg_catalog, pg_temp as $$
  select core.replace_password(core.confirmed_user(verified_hash, client), new_hash, fence.session_id());
$$;

-- Owner: rowfence_core.
create or replace function core.delete_account(verified_hash text, client text) returns void
language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
declare
  account uuid;
begin
  -- Locks the orgs before the user, in the same order as any other change to a member.
  perform core.lock_org(org_id)
    from (select org_id from core.members where user_id = (select fence.account_id()) order by org_id) own;
  account := core.confirmed_user(verified_hash, client);
  update core.members set status = 'removed' where user_id = account and external_id is null;
  delete from core.users where id = account;
end
$$;

grant execute on function
  core.mail_link, core.verify_email, core.reset_password, core.begin_confirmation, core.change_password,
    core.delete_account
to rowfence_auth;
