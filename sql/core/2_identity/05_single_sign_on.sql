-- Single sign-on. A provider says who someone is and no more: nothing here takes a role, a
-- membership or a flag from it.
call fence.seal('core.identities');
create policy core on core.identities to rowfence_core using (true);
grant select, insert, delete on core.identities to rowfence_core;
call fence.add_audit('core.identities', 'identity', null, 'user_id', 'issuer');

set local role rowfence_core;

-- The server has checked the provider's token. It opens a session, so it is the auth login's, and SECURITY DEFINER.
-- Owner: rowfence_core.
create or replace function core.sign_in_by_provider(
  issuer text, subject text, email text, is_verified boolean, name text, proof text, lifetime interval)
returns timestamptz language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
declare
  account core.users;
begin
  select u.* into account from core.identities i join core.users u on u.id = i.user_id
    where (i.issuer, i.subject) = ($1, $2);
  if not found then
    if email is null then
      perform fence.fail(400, 'email_required', 'The provider gave no email, and a first sign-in needs one.');
    end if;
    email := core.valid_email(email);
    select * into account from core.users u where u.email = sign_in_by_provider.email;
    if not found then
      perform core.require_welcome(email, is_verified);
      account.id := core.create_user(email, left(name, 200), null);
      update core.users set email_verified_at = now() where id = account.id and is_verified;
      insert into core.outbox (kind, user_id) select 'verify', account.id where not is_verified;
      select * into account from core.users u where u.email = sign_in_by_provider.email;
    elsif not is_verified or account.email_verified_at is null then
      -- Unless both have verified the address, the account or the provider's user may not own it.
      perform fence.fail(409, 'email_not_verified',
        'An account has this email. To link the two, both it and the provider must have confirmed the email.');
    end if;
    insert into core.identities values (issuer, subject, account.id, is_verified) on conflict do nothing;
  end if;

  if account.status <> 'active' then
    perform fence.fail(403, 'account_suspended', 'This account is suspended.');
  elsif account.email_verified_at is null and (select require_verified_email from core.settings) then
    perform fence.fail(403, 'email_not_verified', 'Confirm your email with the provider first.');
  end if;
  perform core.require_allowance('provider sessions of ' || account.id, 100, '15 minutes');
  return core.open_session(account.id, proof, lifetime);
end
$$;
grant execute on function core.sign_in_by_provider to rowfence_auth;
