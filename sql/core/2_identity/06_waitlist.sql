-- Who may create an account, and the waitlist, which super admins work through.
call fence.seal('core.waitlist');
call fence.add_audit('core.waitlist', 'waitlist_entry', null, 'id', 'email');
call fence.declare_personal('core.waitlist', 'email', '{name,email}');
create trigger stamp before update on core.waitlist for each row execute function fence.stamp();

create policy core on core.waitlist to rowfence_core using (true);
grant select, insert, update, delete on core.waitlist to rowfence_core;

create policy super_admins on core.waitlist as restrictive to rowfence_platform using ((select fence.is_super_admin()));
create policy manage on core.waitlist to rowfence_platform using (true);
grant select, delete on core.waitlist to rowfence_platform;

set local role rowfence_core;

-- It refuses alike whether or not the email has an account. An invite counts only for an email that
-- is proven, as otherwise the answer would tell who is invited.
-- Owner: rowfence_core.
create or replace function core.require_welcome(address text, is_verified boolean) returns void
language plpgsql as $$
declare
  mode text := (select sign_up from core.settings);
begin
  -- An approval lasts until the email is confirmed, since whoever used it first may not be its owner.
  update core.waitlist set status = 'joined'
  where email = address and (status = 'approved' or status = 'joined'
    and exists (select from core.users where email = address and email_verified_at is null));
  if found or mode = 'open'
     or is_verified and exists (select from core.invites i where email = address and core.invite_state(i) = 'pending')
  then
    return;
  end if;
  perform fence.fail(403, 'sign_up_closed', case mode
    when 'invite' then 'Sign-up is by invite. Open the link in yours.'
    else 'Sign-up is by approval. Join the waitlist, and a mail will tell you when it is your turn.' end);
end
$$;

-- A refused sign-up tells anyone the same. SECURITY DEFINER, because the auth login reads no table.
-- Owner: rowfence_core.
create or replace function core.sign_up_mode() returns text
language sql stable security definer set search_path = pg_catalog, pg_temp as $$
  select sign_up from core.settings;
$$;

-- Tells an approved email how to go on, which is to sign in if it has an account.
-- Owner: rowfence_core.
create or replace function core.mail_approval(address text) returns void
language sql as $$
  insert into core.outbox (kind, recipient)
  select case when exists (select from core.users where email = address and email_verified_at is not null)
    then 'has_account' else 'approval' end, address;
$$;

-- It answers alike for a repeated email. Returns the seconds to wait, or 0. SECURITY DEFINER, like
-- the next, because no audience writes the list.
-- Owner: rowfence_core.
create or replace function core.join_waitlist(email text, name text, client text) returns int
language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
declare
  address text := core.valid_email(email);
  retry_after int := core.throttle('waitlist from ' || client, 20, '1 hour');
begin
  perform fence.check_length('name', name, 200);
  if retry_after = 0 then
    insert into core.waitlist (email, name) values (address, name) on conflict do nothing;
    -- Someone whose account is gone waits again. Anyone else who is past waiting gets the mail that was promised.
    update core.waitlist w set status = 'waiting'
    where w.email = address and status = 'joined' and not exists (select from core.users u where u.email = address);
    if exists (select from core.waitlist w where w.email = address and status <> 'waiting') then
      perform core.mail_approval(address) where core.throttle('approvals for ' || address, 5, '1 hour') = 0;
    end if;
  end if;
  return retry_after;
end
$$;

-- Owner: rowfence_core.
create or replace function core.approve_waiting(entry uuid) returns void
language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
declare
  target core.waitlist;
begin
  perform fence.admit('platform');
  select * into target from core.waitlist where id = entry for update;
  perform fence.fail_unseen() where not found;
  perform fence.require_state('entry', target.status, 'waiting');
  update core.waitlist set status = 'approved' where id = entry;
  perform core.mail_approval(target.email);
end
$$;
comment on function core.approve_waiting is 'Let this email sign up, and tell it so by mail.';

grant execute on function core.sign_up_mode, core.join_waitlist to rowfence_auth;
grant execute on function core.approve_waiting to rowfence_platform;

set local role rowfence_owner;

call fence.expose('core.waitlist', 'platform', '/platform/waitlist', sort => 'id');
call fence.expose_action('core.approve_waiting', 'platform', '/platform/waitlist', 'approve');
comment on table core.waitlist is 'Someone who has asked for an account.';
