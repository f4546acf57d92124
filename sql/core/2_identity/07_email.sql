-- Whose an email is: confirming it, contesting it and changing it.
--
-- Anyone can type any address, so whoever holds an unconfirmed account may not own its mailbox. A second try to
-- get an account there is a rival claim. After one, the mailbox's owner keeps only what they prove to be theirs.
call fence.seal('core.rival_claims', holds_secrets => true);
create policy core on core.rival_claims to rowfence_core using (true);
grant select, insert, update, delete on core.rival_claims to rowfence_core;

set local role rowfence_core;

-- For a sign-up, a reset or a provider's first sign-in, with an email that has an account.
-- Owner: rowfence_core.
create or replace function core.note_rival_claim(address text, password_hash text) returns void
language plpgsql as $$
declare
  account core.users := (select u from core.users u where email = address);
begin
  if account.email_verified_at is null or (select require_verified_email from core.settings) then
    insert into core.rival_claims as r select account.id, password_hash where account.id is not null
    on conflict (user_id) do update set password_hash = coalesce(excluded.password_hash, r.password_hash);
    insert into core.outbox (kind, user_id)
    select case when account.email_verified_at is null then 'verify' else 'has_account' end, account.id
    where account.status = 'active' and core.throttle('claims on ' || address, 5, '1 hour') = 0;
  end if;
end
$$;

-- Whether the reader of a mailed link may be someone other than the account's holder. An account that a provider
-- made without vouching for the email is always in doubt. A session of the account settles it.
-- Owner: rowfence_core.
create or replace function core.is_in_doubt(account core.users) returns boolean
language sql stable as $$
  select account.email_verified_at is null and account.id is distinct from fence.account_id()
    and (exists (select from core.rival_claims where user_id = account.id)
         or exists (select from core.identities where user_id = account.id and not has_verified_email));
$$;

-- Ends each way back in that the holder of an unconfirmed account could have left. A second factor kept its
-- orgs from whoever has the mailbox alone, so those are not handed over: the memberships are suspended.
-- Owner: rowfence_core.
create or replace function core.evict_holder(account uuid) returns void
language sql as $$
  select core.shut_others_out(account);
  delete from core.passwords where user_id = account;
  delete from core.identities where user_id = account;
  update core.members set status = 'suspended'
  where user_id = account and status = 'active' and external_id is null
    and (select has_second_factor from core.users where id = account);
  select core.drop_second_factor(account);
  delete from core.api_keys k using core.credentials c
  where (c.key_org_id, c.key_id) = (k.org_id, k.id) and c.issuer_id = account;
  update core.invites set status = 'revoked' where invited_by = account and status = 'pending';
$$;

-- Whether its holder is evicted, and the mailbox's owner has not come in yet.
-- Owner: rowfence_core.
create or replace function core.is_vacant(account uuid) returns boolean
language sql stable as $$
  select exists (select from core.users where id = account and email_verified_at is null)
    and not exists (select from core.passwords where user_id = account)
    and not exists (select from core.identities where user_id = account);
$$;

-- Owner: rowfence_core.
create or replace function core.mark_confirmed(account uuid) returns void
language sql as $$
  update core.users set email_verified_at = now() where id = account and email_verified_at is null;
  delete from core.rival_claims where user_id = account;
  delete from core.outbox where user_id = account and kind = 'verify';
  delete from core.link_tokens where user_id = account and kind = 'verify';
$$;

-- Locks the user before the link, so that two links of one account are redeemed in turn.
-- Owner: rowfence_core.
create or replace function core.user_of_link(kind text, proof text) returns core.users
language plpgsql as $$
declare
  account core.users;
begin
  select * into account from core.users
  where id = (select user_id from core.link_tokens where hash = fence.hash_proof(proof)) for no key update;
  perform core.find_link(kind, proof);
  return account;
end
$$;

-- Owner: rowfence_core.
create or replace function core.adopt_new_email(proof text) returns void
language plpgsql as $$
declare
  account core.users := core.user_of_link('new_email', proof);
  address text := (core.find_link('new_email', proof)).email;
begin
  begin
    update core.users set email = address, email_verified_at = now() where id = account.id;
  exception when unique_violation then
    perform fence.fail(409, 'email_taken', 'This email has got an account of its own meanwhile.');
  end;
  update core.members set email = address where user_id = account.id and external_id is null;
  -- No provider has vouched for the new address, so a reset ends these ties.
  update core.identities set has_verified_email = false where user_id = account.id;
  perform core.mark_confirmed(account.id);
  -- What was mailed to the old address no longer proves anything.
  delete from core.outbox where user_id = account.id and kind in ('reset', 'new_email');
  delete from core.link_tokens where user_id = account.id;
  insert into core.outbox (kind, user_id, recipient, other_email)
  values ('email_changed', account.id, account.email, address);
end
$$;

-- The rest issue or redeem a credential, so they are the auth login's, and SECURITY DEFINER.

-- Whether confirming by this link will end the account's password. It uses nothing up.
-- Owner: rowfence_core.
create or replace function core.link_ends_password(proof text) returns boolean
language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
begin
  if exists (select from core.link_tokens where hash = fence.hash_proof(proof) and kind = 'new_email') then
    perform core.find_link('new_email', proof);
    return false;
  end if;
  return core.is_in_doubt(core.user_of_link('verify', proof));
end
$$;

-- The address that a link was mailed to. It uses nothing up.
-- Owner: rowfence_core.
create or replace function core.email_of_link(proof text, variadic kinds text[]) returns text
language plpgsql stable security definer set search_path = pg_catalog, pg_temp as $$
declare
  address text := (
    select coalesce(case when t.kind = 'new_email' then t.email end, u.email)
    from core.link_tokens t join core.users u on u.id = t.user_id
    where t.hash = fence.hash_proof(proof) and t.kind = any (kinds) and t.expires_at > now());
begin
  perform core.fail_link() where address is null;
  return address;
end
$$;

-- Confirms a first email or a new one. Someone who loses the password by it gives a new one, or is mailed a reset.
-- Owner: rowfence_core.
create or replace function core.verify_email(proof text, password_hash text default null) returns void
language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
declare
  ends_password boolean := core.link_ends_password(proof);
  link core.link_tokens := (select t from core.link_tokens t where hash = fence.hash_proof(proof));
begin
  if password_hash is not null and not ends_password then
    perform fence.fail(400, 'invalid_value', 'password is not needed, since the account keeps its own.', 'password');
  elsif link.kind = 'new_email' then
    perform core.adopt_new_email(proof);
    return;
  elsif ends_password then
    perform core.evict_holder(link.user_id), core.lift_lockout(email) from core.users where id = link.user_id;
    insert into core.passwords select link.user_id, password_hash where password_hash is not null;
    insert into core.outbox (kind, user_id) select 'reset', link.user_id where password_hash is null;
  end if;
  perform core.mark_confirmed(link.user_id);
end
$$;

-- It answers alike whether or not the new email has an account. Only that mailbox learns which.
-- Owner: rowfence_core.
create or replace function core.change_email(verified_hash text, client text, new_email text) returns void
language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
declare
  account_id uuid := core.confirmed_user(verified_hash, client);
  old_email text := (select email from core.users where id = account_id);
  holder uuid;
begin
  new_email := core.valid_email_in(new_email, 'new_email');
  if new_email = old_email then
    perform fence.fail(400, 'invalid_value', 'newEmail is your email already.', 'new_email');
  end if;
  -- Otherwise a squatter could walk off with somebody else's approval.
  perform core.fail_unconfirmed() from core.users u join core.waitlist w using (email)
  where u.id = account_id and email_verified_at is null and (select sign_up <> 'open' from core.settings);
  perform core.require_allowance('email changes by ' || account_id, 10, '1 hour'),
    core.require_allowance('email changes to ' || new_email, 10, '1 hour');
  delete from core.outbox where user_id = account_id and kind = 'new_email';
  delete from core.link_tokens where user_id = account_id and kind = 'new_email';

  holder := (select id from core.users where email = new_email);
  insert into core.outbox (kind, user_id, recipient, other_email) values
    (case when holder is null then 'new_email' else 'has_account' end, account_id, new_email, old_email),
    ('email_changing', account_id, old_email, new_email);
end
$$;

grant execute on function core.link_ends_password, core.email_of_link, core.verify_email, core.change_email
to rowfence_auth;
