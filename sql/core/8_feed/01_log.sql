-- The change log, from which the feed is worked out. No audience reads it.
--
-- `migrate` puts the trigger on each table that an exposed list reads. It keeps only the key, and the columns that
-- a policy or a view uses. The audit log has no grants and no secret columns, and skips an update that changes
-- nothing but the time. So it serves only for the new rows of most audited tables, which then cost no second write.
call fence.seal('core.change_log', holds_secrets => true);
create policy core on core.change_log to rowfence_core using (true);
grant select, insert, delete on core.change_log to rowfence_core;
grant usage on sequence core.change_log_place_seq to rowfence_core;

comment on column core.audit_contents.transaction_id is 'For the change feed: the transaction that made a new row.';
comment on column core.audit_contents.place is 'For the change feed: its place among all changes.';
comment on column core.audit_contents.snapshot is 'For the change feed: which transactions had committed by then.';

set local role rowfence_core;

-- Both kinds of entry. Those that were restored from another cluster are left out: they name a later transaction
-- than the one that stored them.
-- Owner: rowfence_core.
create or replace view core.change_entries with (security_invoker) as
select org_id, transaction_id, place, created_at, snapshot, relation, is_new, version from (
  select *, xmin as stored_by from core.change_log
  union all
  select org_id, transaction_id, place, null, snapshot, relation, true, after - left_out, c.xmin
  from core.audit_contents c join fence.audited_feeds on entity = entity_type) as entries
where age(stored_by) <= age(transaction_id::xid);

-- Some orgs' entries after a snapshot.
-- Owner: rowfence_core.
create or replace function fence.entries_after(orgs uuid[], since pg_snapshot) returns setof core.change_entries
language sql stable as $$
  select * from core.change_entries
  where org_id = any (orgs || '00000000-0000-0000-0000-000000000000'::uuid)
    and transaction_id between pg_snapshot_xmin(since)
      and greatest(pg_snapshot_xmax(pg_current_snapshot()), pg_current_xact_id_if_assigned())
    and not pg_visible_in_snapshot(transaction_id, since);
$$;

-- Owner: rowfence_core.
create or replace function fence.log_since(since fence.cursor) returns setof core.change_log
language sql stable as $$
  select * from fence.entries_after(array[since.org_id], since.snapshot)
  where transaction_id <> since.own_transaction or place > since.own_place;
$$;

-- The same in the caller's org alone, for one relation or with null for all. SECURITY DEFINER because the feed's roles
-- have only an audience's sight of the audit log.
-- Owner: rowfence_core.
create or replace function fence.own_log_since(since fence.cursor, wanted text, most int default null)
returns setof core.change_log
language sql stable security definer set search_path = pg_catalog, pg_temp set enable_seqscan = off as $$
  select * from fence.log_since(since)
  where since.org_id = (select fence.org_administered()) and (wanted is null or relation = wanted) limit most;
$$;
grant execute on function fence.own_log_since to rowfence__feed;

-- Arguments: the table's name, its org column, and the columns to leave out, as an array.
-- SECURITY DEFINER because no audience may write the log.
-- Owner: rowfence_core.
create or replace function fence.log_change() returns trigger
language plpgsql security definer set search_path = pg_catalog, pg_temp set timezone = 'UTC'
  set bytea_output = 'hex' set intervalstyle = 'postgres' set extra_float_digits = 1
  set plan_cache_mode = force_generic_plan as $$
begin
  -- A migration ends by resetting every follower, and so does the erasure of a person in their orgs.
  if current_setting('fence.migrating', true) = 'on' then
    if pg_has_role(session_user, 'rowfence_owner', 'member') or fence.org_in_maintenance() is not null then
      return null;
    end if;
  end if;
  if tg_op in ('UPDATE', 'DELETE') then
    insert into core.change_log (org_id, relation, is_new, version)
    select coalesce((whole ->> tg_argv[1])::uuid, '00000000-0000-0000-0000-000000000000'), tg_argv[0], false,
      whole - tg_argv[2]::text[]
    from (select to_jsonb(r.*) from old_rows r offset 0) as rows (whole);
  end if;
  if tg_op in ('UPDATE', 'INSERT') then
    insert into core.change_log (org_id, relation, version)
    select coalesce((whole ->> tg_argv[1])::uuid, '00000000-0000-0000-0000-000000000000'), tg_argv[0],
      whole - tg_argv[2]::text[]
    from (select to_jsonb(r.*) from new_rows r offset 0) as rows (whole);
  elsif tg_op = 'TRUNCATE' then
    insert into core.change_log (org_id, relation) values ('00000000-0000-0000-0000-000000000000', tg_argv[0]);
  end if;
  return null;
end
$$;

-- Notes each member whose standing really changed, which resets their feed. SECURITY DEFINER as above.
-- Owner: rowfence_core.
create or replace function core.log_standings() returns trigger
language plpgsql security definer set search_path = pg_catalog, pg_temp set row_security = on as $$
begin
  if tg_op = 'UPDATE' then
    insert into core.change_log (org_id, relation, version)
    select org_id, 'core.standings', jsonb_build_object('member_id', member_id, 'user_id', user_id)
    from (table changed_rows except table old_rows) as changed;
  else
    insert into core.change_log (org_id, relation, version)
    select org_id, 'core.standings', jsonb_build_object('member_id', member_id, 'user_id', user_id) from changed_rows;
  end if;
  return null;
end
$$;

-- Has every follower in the org read again, or with no org every follower.
-- Owner: rowfence_core.
create or replace function core.reset_feed(org uuid default '00000000-0000-0000-0000-000000000000') returns void
language sql set row_security = on as $$
  insert into core.change_log (org_id, relation) values (org, '');
$$;

-- An org's oldest entries give way to one that resets whoever has not read them. They are kept a day longer than
-- a cursor lasts, for transactions that were open when it was given.
-- Owner: rowfence_core.
create or replace function core.prune_change_log() returns void
language plpgsql as $$
declare
  cutoff timestamptz := now() - (select change_days + 1 from core.settings) * interval '1 day';
  orgs uuid[] := array(select id from core.orgs) || '{00000000-0000-0000-0000-000000000000}' || fence.nobody();
begin
  -- Only a restore into another cluster leaves entries of transactions that are yet to come.
  delete from core.change_log
  where org_id = any (orgs) and transaction_id >= pg_snapshot_xmax(pg_current_snapshot())
    and age(xmin) > age(transaction_id::xid);
  with old as (
    select e.* from unnest(orgs) as org, lateral (
      select org_id, transaction_id, place, created_at from core.change_log
      where org_id = org and cutoff > (
        select created_at from core.change_log where org_id = org order by transaction_id, place limit 1 offset 1)
      order by transaction_id, place limit 50000) e
    where created_at < cutoff limit 200000
  ), gone as (
    delete from core.change_log l using old
    where (l.org_id, l.transaction_id, l.place) = (old.org_id, old.transaction_id, old.place))
  insert into core.change_log (org_id, transaction_id, created_at, relation)
  select org_id, max(transaction_id), min(created_at), '' from old group by org_id;
end
$$;

grant execute on function fence.log_change, core.log_standings to rowfence_owner;

set local role rowfence_owner;
create trigger log_given after insert on core.standings referencing new table changed_rows
  execute function core.log_standings();
create trigger log_changed after update on core.standings referencing old table old_rows new table changed_rows
  execute function core.log_standings();
create trigger log_taken after delete on core.standings referencing old table changed_rows
  execute function core.log_standings();

call fence.schedule('core.prune_change_log', '1 minute');
