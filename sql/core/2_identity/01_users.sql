-- Users, passwords and sessions. Only the auth login may create a user or a session: otherwise SQL
-- as the API's login could mint a session for somebody else.
call fence.seal('core.users');
call fence.seal('core.passwords', holds_secrets => true);
call fence.seal('core.sessions');
call fence.seal('core.credentials', holds_secrets => true);
call fence.seal('core.throttles', holds_secrets => true);
call fence.seal('core.settings');

create policy core on core.users to rowfence_core using (true);
create policy core on core.passwords to rowfence_core using (true);
create policy core on core.sessions to rowfence_core using (true);
create policy core on core.credentials to rowfence_core using (true);
create policy core on core.throttles to rowfence_core using (true);
create policy core on core.settings to rowfence_core using (true);
grant select, update on core.settings to rowfence_core;
grant select, insert, update, delete
on core.users, core.passwords, core.sessions, core.credentials, core.throttles to rowfence_core;

-- The platform's super admins see every row.
create policy super_admins on core.users as restrictive to rowfence_platform using ((select fence.is_super_admin()));
create policy read_platform on core.users for select to rowfence_platform using (true);
grant select on core.users to rowfence_platform;

-- A user sees and ends their own sessions.
create policy own on core.sessions as restrictive to rowfence_user
  using (user_id = (select fence.account_id()) and expires_at > now());
create policy manage on core.sessions to rowfence_user using (true);
grant select, delete on core.sessions to rowfence_user;

create trigger stamp before update on core.users for each row when (new is distinct from old)
  execute function fence.stamp();
call fence.add_audit('core.users', 'user', null, 'id', 'name');
call fence.declare_personal('core.users', 'id', '{name,email}');

set local role rowfence_core;

-- Owner: rowfence_core.
create or replace function core.fold_email(email text) returns text
language sql immutable
return lower(normalize(regexp_replace(email, '^[\s\u00a0]+|[\s\u00a0]+$', '', 'g')));

-- Owner: rowfence_core.
create or replace function core.valid_email_in(email text, field text) returns text
language plpgsql as $$
declare
  folded text := core.fold_email(email);
begin
  if (length(folded) <= 254
      and folded ~ '^[^\s[:cntrl:]@<>()\[\],;:"\\.]+(\.[^\s[:cntrl:]@<>()\[\],;:"\\.]+)*'
                   '@[[:alnum:]-]+(\.[[:alnum:]-]+)*$')
     is not true then
    perform fence.fail(400, 'invalid_value',
      format('%s must be an address such as name@example.com.', fence.camel_case(field)), field);
  end if;
  return folded;
end
$$;

-- Owner: rowfence_core.
create or replace function core.valid_email(email text) returns text
language sql as $$ select core.valid_email_in(email, 'email') $$;
grant execute on function core.fold_email, core.valid_email_in, core.valid_email to rowfence_any;

-- Counts a hit in a sliding window. Returns 0, or the seconds to wait if the window is full.
-- Owner: rowfence_core.
create or replace function core.throttle(name text, most int, period interval) returns int
language plpgsql as $$
declare
  own_bucket bytea := sha256(convert_to(name, 'UTF8'));
  recent timestamptz[];
begin
  insert into core.throttles as t values (own_bucket, '{}', now() + period)
  on conflict (bucket) do update
    set hits = array(select hit from unnest(t.hits) as hit where hit > now() - period)
  returning hits into recent;
  if cardinality(recent) >= most then
    return greatest(1, ceil(extract(epoch from recent[1] + period - now())));
  end if;
  update core.throttles set hits = hits || now(), expires_at = now() + period where bucket = own_bucket;
  return 0;
end
$$;

-- `what` names the allowance in the error, such as 'orgs a day'.
-- Owner: rowfence_core.
create or replace function core.require_allowance(name text, most int, period interval, what text default null)
returns void language plpgsql as $$
declare
  seconds int := core.throttle(name, most, period);
begin
  if seconds > 0 then
    perform fence.fail_throttled(seconds) where what is null;
    raise using errcode = 'RF429', detail = 'throttled', hint = seconds,
      message = format('This would pass the limit of %s %s.', most, what);
  end if;
end
$$;

-- The functions below are SECURITY DEFINER because they run before there is a caller.

-- `client` is the address, or its /64. The attempt is counted before the password is tried, so
-- parallel guesses cannot outrun the count. Unknown emails are counted alike.
--
-- Where emails must be confirmed, the password of any sign-up is told so, whether or not it made the account.
-- Otherwise a sign-up and then a sign-in would reveal whether an email has one. `rival_hash` is for that alone.
-- Owner: rowfence_core.
create or replace function core.begin_sign_in(
  email text, client text, out retry_after int, out user_id uuid, out password_hash text,
  out checks_rival boolean, out rival_hash text)
language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
begin
  email := core.fold_email(email);
  retry_after := core.throttle(concat_ws(' ', 'sign-in', client, email), 10, '15 minutes');
  if retry_after = 0 then
    retry_after := core.throttle(concat_ws(' ', 'sign-in from', client), 200, '15 minutes');
  end if;
  if retry_after = 0 then
    retry_after := core.throttle(concat_ws(' ', 'sign-in as', email), 100, '15 minutes');
  end if;
  update core.throttles set subject = fence.hash_proof(email)
  where bucket = fence.hash_proof(concat_ws(' ', 'sign-in', client, email)) and subject is null;
  checks_rival := (select require_verified_email from core.settings);
  if retry_after = 0 then
    select u.id, case when not checks_rival or u.email_verified_at is not null or r.password_hash is null
      then p.hash end, r.password_hash
    into user_id, password_hash, rival_hash
    from core.users u
    left join core.passwords p on p.user_id = u.id left join core.rival_claims r on r.user_id = u.id
    where u.email = begin_sign_in.email;
  end if;
end
$$;

-- Takes a successful attempt off the rate limits, since only failures count. It locks in the same order as
-- begin_sign_in.
-- Owner: rowfence_core.
create or replace function core.forgive_attempt(email text, client text) returns void
language sql as $$
  delete from core.throttles where bucket = sha256(convert_to(concat_ws(' ', 'sign-in', client, email), 'UTF8'));
  update core.throttles set hits = hits[2:] where bucket = sha256(convert_to('sign-in from ' || client, 'UTF8'));
  update core.throttles set hits = hits[2:] where bucket = sha256(convert_to('sign-in as ' || email, 'UTF8'));
$$;

-- For someone who has proved that the mailbox is theirs.
-- Owner: rowfence_core.
create or replace function core.lift_lockout(email text) returns void
language sql as $$
  delete from core.throttles where subject = fence.hash_proof(email);
  delete from core.throttles where bucket = fence.hash_proof('sign-in as ' || email);
$$;

-- A sign-in goes through core.sign_user_in, which asks for the second factor first.
-- Writing passes locks the rows that they copy, so a long transaction sets has_passes to false.
-- Owner: rowfence_core.
create or replace function core.open_session(user_id uuid, proof text, lifetime interval,
  has_passes boolean default true, has_second_factor boolean default false)
returns timestamptz language plpgsql as $$
declare
  session core.sessions;
begin
  -- Locking the user serializes this with core.derive_standings. It is an update for the reason given at
  -- core.lock_org. It never waits, or one org's slow change could tie up the auth login's few connections.
  update core.users set name = name
  where id = (select u.id from core.users u where u.id = user_id and has_passes for no key update skip locked);
  has_passes := found;
  insert into core.sessions (user_id, address, user_agent, expires_at, has_second_factor)
  select user_id, address, user_agent, now() + lifetime, has_second_factor from fence.request_details()
  returning * into session;
  insert into core.credentials (hash, session_id, has_passes) values (fence.hash_proof(proof), session.id, has_passes);
  insert into core.passes select * from core.due_passes due
  where (due.user_id, due.session_id) = (session.user_id, session.id);
  return session.expires_at;
end
$$;

-- It takes the hash that was verified, so a reset that lands in between opens no session.
-- Owner: rowfence_core.
create or replace function core.finish_sign_in(
  user_id uuid, password_hash text, client text, proof text, lifetime interval, challenge text default null)
returns timestamptz language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
declare
  account core.users;
begin
  select u.* into account from core.users u join core.passwords p on p.user_id = u.id
  where u.id = finish_sign_in.user_id and p.hash = password_hash for share;
  if not found then
    perform fence.fail(401, 'invalid_credentials', 'The email or the password is wrong.');
  elsif account.email_verified_at is null and (select require_verified_email from core.settings) then
    perform core.fail_unconfirmed();
  end if;
  perform core.forgive_attempt(account.email, client);
  return core.sign_user_in(account.id, proof, lifetime, challenge);
end
$$;

-- Owner: rowfence_core.
create or replace function core.fail_unconfirmed() returns void language sql as $$
  select fence.fail(403, 'email_not_verified',
    'Confirm your email first, by the link that was mailed to it. You can ask for a new link.');
$$;

-- Returns null if the email has an account already.
-- Owner: rowfence_core.
create or replace function core.create_user(email text, name text, password_hash text) returns uuid
language plpgsql as $$
declare
  new_id uuid;
begin
  email := core.valid_email(email);
  name := coalesce(substring(name from '\S(?:.*\S)?'), left(split_part(email, '@', 1), 200));
  perform fence.check_length('name', name, 200);
  insert into core.users (email, name) values (email, name) on conflict do nothing returning id into new_id;
  insert into core.passwords select new_id, password_hash where new_id is not null and password_hash is not null;
  return new_id;
end
$$;

-- It answers alike for a new email and a known one. Returns the seconds to wait, or 0.
-- Owner: rowfence_core.
create or replace function core.sign_up(email text, name text, password_hash text, client text) returns int
language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
declare
  retry_after int := core.throttle('sign-up from ' || client, 200, '1 hour');
  new_user uuid;
begin
  if retry_after = 0 then
    perform core.require_welcome(core.valid_email(email), is_verified => false);
    new_user := core.create_user(email, name, password_hash);
    perform core.note_rival_claim(core.fold_email(email), password_hash) where new_user is null;
  end if;
  insert into core.outbox (kind, user_id) select 'verify', new_user where new_user is not null;
  return retry_after;
end
$$;

-- For `rowfence setup`. No role is granted it, so only the migrating login can call it.
-- Owner: rowfence_core.
create or replace function core.install_super_admin(email text, password_hash text) returns void
language plpgsql as $$
declare
  admin_id uuid;
begin
  perform core.create_user(email, null, null);
  perform core.evict_holder(u.id) from core.users u
  where u.email = core.fold_email(install_super_admin.email) and email_verified_at is null;
  update core.users u set is_super_admin = true, status = 'active',
    email_verified_at = coalesce(email_verified_at, now())
  where u.email = core.fold_email(install_super_admin.email) returning id into admin_id;
  perform core.replace_password(admin_id, password_hash);
end
$$;

-- Whoever knew the old password may have left a session, a key, a login or a webhook behind, so those end too.
-- Owner: rowfence_core.
create or replace function core.shut_others_out(user_id uuid, kept_session uuid default null)
returns void language sql as $$
  delete from core.sessions s where s.user_id = shut_others_out.user_id and s.id is distinct from kept_session;
  delete from core.outbox o where o.user_id = shut_others_out.user_id and kind in ('reset', 'new_email');
  delete from core.link_tokens t where t.user_id = shut_others_out.user_id and kind <> 'verify';
  update core.second_factors f set pending_secret = null where f.user_id = shut_others_out.user_id;
  delete from core.api_keys k using core.members m
  where (m.org_id, m.id) = (k.org_id, k.member_id) and m.user_id = shut_others_out.user_id and kept_session is null;
  delete from core.identities i where i.user_id = shut_others_out.user_id and not has_verified_email
    and kept_session is null;
  delete from core.reporting_logins r using core.members m
  where (m.org_id, m.id) = (r.org_id, r.member_id) and m.user_id = shut_others_out.user_id and kept_session is null;
  delete from core.webhooks w using core.members m
  where (m.org_id, m.id) = (w.org_id, w.member_id) and m.user_id = shut_others_out.user_id and kept_session is null;
$$;

-- Owner: rowfence_core.
create or replace function core.replace_password(user_id uuid, password_hash text, kept_session uuid default null)
returns void language sql as $$
  insert into core.passwords values (user_id, password_hash) on conflict (user_id) do update set hash = excluded.hash;
  select core.shut_others_out(user_id, kept_session);
$$;

-- Owner: rowfence_core.
create or replace function core.sign_out() returns void
language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
begin
  perform fence.admit('user');
  delete from core.sessions where id = (select fence.session_id());
end
$$;
comment on function core.sign_out is 'End this session.';

grant execute on function core.begin_sign_in, core.finish_sign_in, core.fail_unconfirmed, core.sign_up to rowfence_auth;
grant execute on function core.sign_out to rowfence_user;

set local role rowfence_owner;
call fence.expose_function('core.sign_out', 'user', 'POST', '/auth/sign-out');
