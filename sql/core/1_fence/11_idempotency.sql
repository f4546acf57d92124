-- Idempotency-Key. The key is claimed in the write's own transaction, so both commit or neither does. A
-- concurrent request with the same key waits on the primary key until the first has ended.
call fence.seal('core.idempotency_keys', holds_secrets => true);
create policy core on core.idempotency_keys to rowfence_core using (true);
grant select, insert, update, delete on core.idempotency_keys to rowfence_core;

set local role rowfence_core;

-- Owner: rowfence_core.
create or replace function core.idempotency_scope(key text) returns bytea
language plpgsql stable as $$
declare
  caller record := fence.caller();
begin
  if caller.user_id is null and caller.key_id is null then
    perform fence.fail(401, 'invalid_token', 'An Idempotency-Key needs a valid token.');
  end if;
  -- On a route outside any org the scope leaves the org out, since creating an org changes the caller's org.
  return sha256(convert_to(concat_ws(' ', coalesce(caller.key_id, caller.user_id),
    case when current_setting('role') not in ('rowfence_user', 'rowfence_platform')
      then caller.administered_org_id end, key), 'UTF8'));
end
$$;

-- SECURITY DEFINER, like the next: callers reach only their own keys, and only through these.
-- Owner: rowfence_core.
create or replace function fence.claim_request(key text, fingerprint text, out is_repeat boolean, out outcome text)
language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
declare
  own_scope bytea := core.idempotency_scope(key);
  earlier core.idempotency_keys;
begin
  -- The header's standard puts a key in quotes, and most clients send it bare. 0.2 stored the quotes too.
  if key ~ '^"([^"\\]|\\["\\])+"$' and not exists (select from core.idempotency_keys where scope = own_scope) then
    own_scope := core.idempotency_scope(regexp_replace(substr(key, 2, length(key) - 2), '\\(.)', '\1', 'g'));
  end if;
  insert into core.idempotency_keys (scope, fingerprint, made_in)
  values (own_scope, left(fingerprint, 64), fence.org_administered())
  on conflict do nothing;
  is_repeat := not found;
  if is_repeat then
    select * into earlier from core.idempotency_keys where scope = own_scope;
    if earlier.fingerprint is distinct from fingerprint then
      perform fence.fail(409, 'idempotency_key_reused',
        'This Idempotency-Key was used for a different request.', 'Idempotency-Key');
    end if;
    outcome := earlier.outcome;
  end if;
  perform set_config('fence.claim', encode(own_scope, 'hex'), true);
end
$$;

-- Stores the outcome. It finds the row by fence.claim and not by the caller, whom the write itself may have
-- signed out or removed.
-- Owner: rowfence_core.
create or replace function fence.settle_request(outcome text) returns void
language sql security definer set search_path = pg_catalog, pg_temp as $$
  update core.idempotency_keys set outcome = settle_request.outcome
  where scope = decode(current_setting('fence.claim'), 'hex') and created_at = now();
$$;

grant execute on function fence.claim_request, fence.settle_request
to rowfence_member_write, rowfence_sync, rowfence_user, rowfence_platform, rowfence_guest, rowfence_auth;
