-- Background work, done once however many servers there are, and the retention that it enforces.

set local role rowfence_core;

-- Runs one scheduled job that is due, if there is one. A job that fails waits for its next interval, so that
-- it cannot starve the others. SECURITY DEFINER because there is no caller.
-- Owner: rowfence_core.
create or replace function core.do_chore() returns table (chore text, failure text)
language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
begin
  update fence.chores set due_at = now() + every
  where function = (select function from fence.chores where due_at <= now()
    order by due_at limit 1 for update skip locked)
  returning function into chore;
  if found then
    begin
      execute format('select %s()', chore::regproc);
    exception when others or query_canceled then
      failure := sqlerrm;
    end;
    return next;
  end if;
end
$$;
grant execute on function core.do_chore to rowfence_auth;

-- Owner: rowfence_core.
create or replace function core.clean_up() returns void
language sql as $$
  delete from core.sessions where id in (select id from core.sessions where expires_at < now() for update skip locked);
  delete from core.throttles
  where bucket in (select bucket from core.throttles where expires_at < now() for update skip locked);
  delete from core.sent_forms where expires_at < now();
  delete from core.link_tokens where expires_at < now();
  delete from core.idempotency_keys
    where created_at < now() - (select idempotency_hours from core.settings) * interval '1 hour';
$$;

-- An id starts with its time, so each org's old entries are the start of its index. A bounded batch
-- keeps a first run over years of entries short.
-- Owner: rowfence_core.
create or replace function core.prune_audit_log() returns void
language plpgsql as $$
declare
  cutoff timestamptz := now() - (select audit_days from core.settings) * interval '1 day';
  bound uuid := lpad(to_hex(greatest(0, extract(epoch from cutoff) * 1000)::bigint), 12, '0') || repeat('0', 20);
begin
  with old as (
    select e.org_id, e.id
    from (select id from core.orgs union all values ('00000000-0000-0000-0000-000000000000'::uuid), (fence.nobody())) o,
         lateral (select org_id, id from core.audit_log where org_id = o.id and id < bound order by id limit 50000) e
    where cutoff is not null limit 50000
  ), entries as (
    delete from core.audit_log l using old where (l.org_id, l.id) = (old.org_id, old.id)
  ), contents as (
    delete from core.audit_contents c using old where (c.org_id, c.id) = (old.org_id, old.id)
    returning c.org_id, transaction_id
  )
  -- Some were the change log's entries too. This resets whoever has not read them. While a cursor that they
  -- concern can still be used, each transaction needs its own reset, as it may have committed after a later one.
  insert into core.change_log (org_id, transaction_id, created_at, relation)
  select org_id, max(transaction_id), cutoff, '' from contents
  where transaction_id < pg_snapshot_xmax(pg_current_snapshot())
  group by org_id, case when (select audit_days <= change_days + 1 from core.settings) then transaction_id end;
end
$$;

set local role rowfence_owner;
call fence.schedule('core.clean_up', '5 minutes');
call fence.schedule('core.prune_audit_log', '1 minute');
