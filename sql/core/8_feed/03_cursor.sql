-- A cursor is a snapshot: the set of transactions that its follower has heard of. So one that commits late is heard
-- when it does, and holds up no other. Its position is the text before encryption, which only the core sees.
set local role rowfence_core;

-- A position holds for one member with the same rights, in one history of the database: a restore or a failover
-- may lose transactions, and use their ids again.
-- Owner: rowfence_core.
create or replace function core.cursor_scope() returns text
language plpgsql stable as $$
declare
  history text := concat_ws(' ', 'core.change_log'::regclass::oid,
    (select oid from pg_database where datname = current_database()));
begin
  if has_function_privilege('pg_control_system()', 'execute')
     and has_function_privilege('pg_control_checkpoint()', 'execute') then
    history := concat_ws(' ', history, (pg_control_system()).system_identifier, (pg_control_checkpoint()).timeline_id);
  end if;
  return (
    select left(encode(sha256(convert_to(scope::text, 'UTF8')), 'hex'), 32)
    from fence.caller(),
      jsonb_build_array(history, administered_org_id, member_id, is_super_admin, key_permissions) as scope);
end
$$;

-- Gives the audiences whose lists the caller follows, or raises.
-- Owner: rowfence_core.
create or replace function fence.feed_audiences() returns text[]
language plpgsql stable as $$
declare
  own text := fence.audience();
begin
  if own = 'sync' then
    return array[own];
  end if;
  perform fence.admit('member');
  return array['member', coalesce(own, 'staff')];
end
$$;

-- The snapshot ends at the org's last entry. That was committed to disk, so no id below it is used again after a
-- crash.
-- Owner: rowfence_core.
create or replace function core.change_position() returns text
language plpgsql stable set debug_print_plan = off as $$
declare
  orgs uuid[] := array[fence.org_administered(), '00000000-0000-0000-0000-000000000000'];
  present pg_snapshot := pg_current_snapshot();
  own xid8 := coalesce(pg_current_xact_id_if_assigned(), '0');
  bound bigint;
  unfinished bigint[];
begin
  perform fence.feed_audiences();
  select coalesce(max(last::text::bigint), 2) + 1 into bound from unnest(orgs) as org, lateral (
    (select transaction_id from core.change_log
     where org_id = org and transaction_id < pg_snapshot_xmax(present) and transaction_id <> own
     order by transaction_id desc limit 1)
    union all
    (select transaction_id from core.audit_contents
     where org_id = org and transaction_id < pg_snapshot_xmax(present) and transaction_id <> own
     order by transaction_id desc limit 1)) as entries (last);
  unfinished := array(
    select id::text::bigint from (select pg_snapshot_xip(present) union select own) as ids (id)
    where id::text::bigint between 1 and bound - 1 order by id);
  -- A standby's snapshot lists no transaction as running. Any that has no entry in sight may still be.
  if pg_is_in_recovery() then
    if bound - pg_snapshot_xmin(present)::text::bigint > 100000 then
      perform fence.fail(409, 'transaction_too_old',
        'A standby gives no cursor while a transaction is open that 100,000 others have followed. Ask the primary.');
    end if;
    unfinished := array(
      select generate_series(pg_snapshot_xmin(present)::text::bigint, bound - 1)
      except select transaction_id::text::bigint from core.change_entries
      where org_id = any (orgs) and transaction_id >= pg_snapshot_xmin(present) order by 1);
  end if;
  return concat_ws('.', core.cursor_scope(), floor(extract(epoch from now()) / 3600),
    format('%s:%s:%s', coalesce(unfinished[1], bound), bound, array_to_string(unfinished, ',')), own,
    case when own = '0' then 0 else (
      select coalesce(max(place), 0) from core.change_entries where org_id = any (orgs) and transaction_id = own) end);
end
$$;

-- SECURITY DEFINER to read the log and the key.
-- Owner: rowfence_core.
create or replace function fence.change_cursor() returns text
language plpgsql stable security definer set search_path = pg_catalog, pg_temp as $$
begin
  return core.encrypt_cursor(core.change_position());
end
$$;
comment on function fence.change_cursor is 'From here, fence.changes gives what happens after this statement.';

-- Owner: rowfence_core.
create or replace function core.parse_position(org uuid, plain text) returns fence.cursor
language sql immutable as $$
  select org, split_part(plain, '.', 3)::pg_snapshot, split_part(plain, '.', 4)::xid8,
    split_part(plain, '.', 5)::bigint;
$$;

-- Owner: rowfence_core.
create or replace function core.position_age(plain text) returns interval
language sql stable as $$
  select now() - to_timestamp((split_part(plain, '.', 2)::bigint + 1) * 3600);
$$;

-- Null if the caller cannot go on from it. SECURITY DEFINER to read the key, the settings and the caller.
-- Owner: rowfence_core.
create or replace function fence.open_cursor(cursor text) returns fence.cursor
language plpgsql stable security definer set search_path = pg_catalog, pg_temp as $$
declare
  plain text := core.decrypt_cursor(cursor);
  since fence.cursor := core.parse_position(fence.org_administered(), plain);
begin
  -- Only a restore puts a cursor ahead of the primary.
  return case when split_part(plain, '.', 1) = core.cursor_scope()
    and core.position_age(plain) < (select change_days from core.settings) * interval '1 day'
    and (pg_is_in_recovery() or pg_snapshot_xmax(since.snapshot) <= pg_snapshot_xmax(pg_current_snapshot()))
    then since end;
end
$$;

grant execute on function fence.change_cursor to rowfence_any;
grant execute on function fence.open_cursor to rowfence__feed;
