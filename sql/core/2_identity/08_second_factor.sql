-- The second factor: a time-based code, or a recovery code. As with a password, the server checks the code, since
-- it alone can decrypt the secret. The database decides when one is needed, counts guesses, and takes each once.
call fence.seal('core.second_factors', holds_secrets => true);
create policy core on core.second_factors to rowfence_core using (true);
grant select, insert, update, delete on core.second_factors to rowfence_core;

set local role rowfence_core;

-- Every way of signing in ends here. A user who has a second factor gets no session, and null is returned.
-- `challenge` then stands for the first factor for five minutes, until core.finish_challenge takes it with a code.
-- Owner: rowfence_core.
create or replace function core.sign_user_in(user_id uuid, proof text, lifetime interval, challenge text)
returns timestamptz language plpgsql as $$
declare
  account core.users := (select u from core.users u where id = user_id);
begin
  if account.status <> 'active' then
    perform core.fail_blocked('account_suspended');
  elsif not account.has_second_factor then
    return core.open_session(user_id, proof, lifetime);
  elsif challenge is null then
    perform fence.fail(401, 'second_factor_required', 'This account needs its second factor.');
  end if;
  insert into core.link_tokens (hash, kind, user_id, expires_at)
  values (fence.hash_proof(challenge), 'challenge', user_id, now() + interval '5 minutes');
  return null;
end
$$;

-- Marks this session alone as having the factor, or none if null. The caller has locked the user.
-- Owner: rowfence_core.
create or replace function core.mark_session(account uuid, session uuid) returns void
language sql as $$
  -- It is an update for the reason given at core.lock_org, even if the value stays.
  update core.users set has_second_factor = session is not null where id = account;
  update core.sessions set has_second_factor = id is not distinct from session where user_id = account;
  delete from core.passes where user_id = account;
  insert into core.passes select * from core.due_passes where user_id = account;
$$;

-- Owner: rowfence_core.
create or replace function core.drop_second_factor(account uuid) returns void
language sql as $$
  delete from core.second_factors where user_id = account;
  delete from core.link_tokens where user_id = account and kind = 'challenge';
  select core.mark_session(id, null) from core.users where id = account and has_second_factor;
$$;

-- For a super admin or the operator. Whoever has the lost device may be signed in, so the sessions end.
-- Owner: rowfence_core.
create or replace function core.clear_lost_factor(account core.users) returns void
language plpgsql as $$
begin
  if not account.has_second_factor then
    perform fence.fail(409, 'wrong_state', 'This user has no second factor.');
  end if;
  delete from core.sessions where user_id = account.id;
  perform core.drop_second_factor(account.id), core.notify(account.id, 'factor_cleared');
  perform core.write_audit_entry(
    core.audit_header('00000000-0000-0000-0000-000000000000'), 'user_clear_second_factor', 'user', account.id::text);
end
$$;

-- A password and an older session are not enough to change an account that has a factor.
-- Owner: rowfence_core.
create or replace function core.require_own_factor() returns void
language sql as $$
  select fence.fail(403, 'second_factor_required', 'Sign in again, with your second factor, to do this.')
  from core.sessions n join core.users u on u.id = n.user_id
  where n.id = (select fence.session_id()) and u.has_second_factor and not n.has_second_factor;
$$;

-- The guess is counted before it is checked, so parallel guesses cannot outrun the count.
-- Owner: rowfence_core.
create or replace function core.count_guess(account uuid) returns int
language plpgsql as $$
declare
  retry_after int := core.throttle('codes of ' || account, 10, '15 minutes');
begin
  return case when retry_after = 0 then core.throttle('daily codes of ' || account, 100, '1 day') else retry_after end;
end
$$;

-- Owner: rowfence_core.
create or replace function core.forgive_guess(account uuid) returns void
language sql as $$
  update core.throttles set hits = hits[2:] where bucket = fence.hash_proof('codes of ' || account);
  update core.throttles set hits = hits[2:] where bucket = fence.hash_proof('daily codes of ' || account);
$$;

-- Owner: rowfence_core.
create or replace function core.challenged_user(challenge text) returns core.users
language plpgsql as $$
begin
  return core.user_of_link('challenge', challenge);
exception when sqlstate 'RF400' then
  perform fence.fail(401, 'invalid_challenge', 'This sign-in took too long, or is finished. Start again.');
end
$$;

-- The rest issue or redeem a credential, so they are the auth login's, and SECURITY DEFINER.

-- Owner: rowfence_core.
create or replace function core.begin_challenge(challenge text, out retry_after int, out user_id uuid, out secret bytea)
language sql security definer set search_path = pg_catalog, pg_temp as $$
  select core.count_guess(u.id), u.id, f.secret
  from core.challenged_user(challenge) u left join core.second_factors f on f.user_id = u.id;
$$;

-- `step` is the time step whose code was given, if it was one. Otherwise the code may be a recovery code.
-- Owner: rowfence_core.
create or replace function core.finish_challenge(
  challenge text, step bigint, recovery_proof text, proof text, lifetime interval)
returns timestamptz language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
declare
  account core.users := core.challenged_user(challenge);
begin
  update core.second_factors
  set used_steps = array(select used from unnest(used_steps || step) as used
                         where used is not null order by used desc limit 10),
      recovery_hashes = array_remove(recovery_hashes, fence.hash_proof(recovery_proof))
  where user_id = account.id and secret is not null
    and (step is not null and step <> all (used_steps) or fence.hash_proof(recovery_proof) = any (recovery_hashes));
  if not found then
    perform fence.fail(401, 'invalid_code', 'The code is wrong, or was used already.', 'code');
  elsif account.status <> 'active' then
    perform core.fail_blocked('account_suspended');
  end if;
  delete from core.link_tokens where hash = fence.hash_proof(challenge);
  perform core.forgive_guess(account.id);
  return core.open_session(account.id, proof, lifetime, has_second_factor => true);
end
$$;

-- A factor that the user has already stays in force until the new one is confirmed. Returns the user's email.
-- Owner: rowfence_core.
create or replace function core.start_enrolment(verified_hash text, client text, secret bytea) returns text
language sql security definer set search_path = pg_catalog, pg_temp as $$
  select core.confirmed_user(verified_hash, client);
  insert into core.second_factors (user_id, pending_secret) values (fence.account_id(), $3)
  on conflict (user_id) do update set pending_secret = excluded.pending_secret;
  select email from core.users where id = (select fence.account_id());
$$;

-- Owner: rowfence_core.
create or replace function core.begin_enrolment_check(out retry_after int, out user_id uuid, out secret bytea)
language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
begin
  perform fence.admit('user');
  select f.user_id, pending_secret into user_id, secret from core.second_factors f
  where f.user_id = (select fence.account_id()) and pending_secret is not null;
  if not found then
    perform fence.fail(409, 'wrong_state', 'No second factor is being set up. Start with your password.');
  end if;
  retry_after := core.count_guess(user_id);
end
$$;

-- It takes the secret that was checked, so that another enrolment in between turns nothing on.
-- Owner: rowfence_core.
create or replace function core.finish_enrolment(checked_secret bytea, step bigint, recovery_proofs text[]) returns void
language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
declare
  account uuid := fence.account_id();
begin
  perform from core.users where id = account for no key update;
  perform fence.admit('user'), core.require_own_factor();
  update core.second_factors
  set secret = pending_secret, pending_secret = null, used_steps = array[step],
      recovery_hashes = array(select fence.hash_proof(unnest(recovery_proofs)))
  where user_id = account and pending_secret = checked_secret and step is not null;
  if not found then
    perform fence.fail(400, 'invalid_code', 'The code is wrong. Check the clock of the device.', 'code');
  end if;
  delete from core.link_tokens where user_id = account and kind = 'challenge';
  perform core.mark_session(account, fence.session_id()), core.forgive_guess(account),
    core.notify(account, 'factor_added');
end
$$;

-- Owner: rowfence_core.
create or replace function core.remove_second_factor(verified_hash text, client text) returns void
language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
declare
  account uuid := core.confirmed_user(verified_hash, client);
begin
  if not (select has_second_factor from core.users where id = account) then
    perform fence.fail(409, 'wrong_state', 'You have no second factor.');
  end if;
  perform core.drop_second_factor(account), core.notify(account, 'factor_removed');
end
$$;

grant execute on function
  core.begin_challenge, core.finish_challenge, core.start_enrolment, core.begin_enrolment_check,
  core.finish_enrolment, core.remove_second_factor
to rowfence_auth;
