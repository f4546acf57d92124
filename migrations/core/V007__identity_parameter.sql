-- As one expression, it is inlined. In PL/pgSQL it would be parsed again whenever the search path changed,
-- which is twice in each write. The number is the milliseconds, and twelve bits of their fraction.
create or replace function fence.new_id() returns uuid
language sql volatile parallel safe
return (overlay(lpad(to_hex((date_part('epoch', clock_timestamp()) * 4096000)::bigint), 15, '0') placing '7' from 13 for 0)
        || right(gen_random_uuid()::text, 17))::uuid;

-- Only its lock is used. Each of a server's transactions reads it first, and `migrate` alters it first,
-- so the two take turns and never deadlock. Any login could close an advisory lock.
create sequence fence.turnstile;

-- Postgres checks a bound value before it applies a statement's policies. So a statement with one more
-- parameter of this type sets its own caller, for its own transaction, and is a single message. Any
-- login may SET these variables, so the type lends no right.
create domain fence.identity as text[] constraint identity_assumed check (num_nulls(
  set_config('role', value[1], true),
  set_config('fence.proof', value[2], true),
  set_config('fence.org', value[3], true),
  set_config('fence.request', value[4], true),
  set_config('statement_timeout', value[5], true),
  -- Locks are taken before the statement's own clock starts.
  set_config('lock_timeout', value[5], true),
  set_config('transaction_read_only', value[6], true),
  set_config('enable_sort', value[7], true),
  set_config('search_path', 'pg_catalog, public, pg_temp', true),
  set_config('timezone', 'UTC', true),
  set_config('datestyle', 'ISO', true),
  set_config('jit', 'off', true),
  set_config('max_parallel_workers_per_gather', '0', true),
  coalesce(pg_sequence_last_value('fence.turnstile'), 0)) = 0);
