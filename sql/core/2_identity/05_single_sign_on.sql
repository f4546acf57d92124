-- Single sign-on. A provider says who someone is and no more: nothing here takes a role, a
-- membership or a flag from it.
call fence.seal('core.identities');
create policy core on core.identities to rowfence_core using (true);
grant select, insert, update, delete on core.identities to rowfence_core;
call fence.add_audit('core.identities', 'identity', null, 'user_id', 'issuer');
call fence.declare_personal('core.identities', 'user_id', '{subject}');

set local role rowfence_core;

-- The server has checked the provider's token. These lead to a session, so they are the auth login's, and SECURITY
-- DEFINER.

-- It comes first, in a transaction of its own, since the sign-in that makes a rival claim is refused.
-- Owner: rowfence_core.
create or replace function core.begin_provider_sign_in(issuer text, subject text, email text) returns void
language sql security definer set search_path = pg_catalog, pg_temp as $$
  select core.note_rival_claim(u.email, null) from core.users u
  where u.email = core.fold_email($3) and email_verified_at is null
    and not exists (select from core.identities i where (i.issuer, i.subject) = ($1, $2));
$$;

-- `invite_proof` is that of an invite's link. For a new account it proves the email, where the provider does not.
-- Owner: rowfence_core.
create or replace function core.sign_in_by_provider(
  issuer text, subject text, email text, is_verified boolean, name text, proof text, lifetime interval,
  challenge text default null, invite_proof text default null)
returns timestamptz language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
declare
  account core.users;
begin
  -- The lock makes a sign-in wait for a change that ends this tie.
  select u.* into account from core.identities i join core.users u on u.id = i.user_id
    where (i.issuer, i.subject) = ($1, $2) for share of i;
  if not found then
    if email is null then
      perform fence.fail(400, 'email_required', 'The provider gave no email, and a first sign-in needs one.');
    end if;
    email := core.valid_email(email);
    select * into account from core.users u where u.email = sign_in_by_provider.email;
    if not found then
      is_verified := is_verified or exists (
        select from core.link_tokens t join core.invites i on (i.org_id, i.id) = (t.invite_org_id, t.invite_id)
        where t.hash = fence.hash_proof(invite_proof) and t.expires_at > now() and i.email = sign_in_by_provider.email);
      perform core.require_welcome(email, is_verified);
      account.id := core.create_user(email, left(name, 200), null);
      update core.users set email_verified_at = now() where id = account.id and is_verified;
      insert into core.outbox (kind, user_id) select 'verify', account.id where not is_verified;
      select * into account from core.users where id = account.id;
      -- A sign-up with this email got in between. The server tries again.
      if not found then
        raise serialization_failure;
      end if;
    elsif not is_verified or account.email_verified_at is null then
      -- Unless both have verified the address, the account or the provider's user may not own it.
      perform fence.fail(409, 'email_not_verified',
        'An account has this email. To link the two, both it and the provider must have confirmed the email.');
    end if;
    insert into core.identities values (issuer, subject, account.id, is_verified) on conflict do nothing;
  end if;

  if account.email_verified_at is null and (select require_verified_email from core.settings) then
    perform fence.fail(403, 'email_not_verified', 'Confirm your email with the provider first.');
  end if;
  perform core.require_allowance('provider sessions of ' || account.id, 100, '15 minutes');
  return core.sign_user_in(account.id, proof, lifetime, challenge);
end
$$;
grant execute on function core.begin_provider_sign_in, core.sign_in_by_provider to rowfence_auth;
