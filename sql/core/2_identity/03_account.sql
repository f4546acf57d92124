-- A user's own account: passwords, sessions and deletion.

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
create or replace function core.reset_password(proof text, password_hash text) returns void
language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
declare
  account core.users := core.user_of_link('reset', proof);
begin
  if account.email_verified_at is null then
    if account.has_second_factor
       and not exists (select from core.rival_claims r where user_id = account.id and r.password_hash is not null) then
      -- With no second sign-up, a reset removes no factor. It may be a squatter's, so the mailbox gets a way to say so.
      perform core.note_rival_claim(account.email, null);
    else
      perform core.evict_holder(account.id), core.mark_confirmed(account.id);
    end if;
  end if;
  perform core.replace_password(account.id, password_hash), core.lift_lockout(account.email);
end
$$;

-- For each change that asks for the password again. Guesses count as those of a sign-in do.
-- Owner: rowfence_core.
create or replace function core.begin_confirmation(client text, out retry_after int, out user_id uuid,
  out password_hash text)
language sql security definer set search_path = pg_catalog, pg_temp as $$
  select fence.admit('user');
  select attempt.retry_after, u.id, case when attempt.retry_after = 0 then p.hash end
  from core.users u left join core.passwords p on p.user_id = u.id, core.begin_sign_in(u.email, client) as attempt
  where u.id = (select fence.account_id());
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
  perform core.require_own_factor(), core.forgive_attempt(account.email, client);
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
  core.mail_link, core.reset_password, core.begin_confirmation, core.change_password, core.delete_account
to rowfence_auth;
