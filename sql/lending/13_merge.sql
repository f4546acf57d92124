-- Dedup. The duplicate stays, with no grants, so that its number still leads to the survivor.

create or replace function lending.merge(kind text, survivor uuid, duplicate uuid) returns void
language plpgsql as $$
declare
  kept jsonb;
  merged jsonb;
  child text;
  fillable text;
begin
  perform fence.fail_unseen() where not lending.holds(survivor) or not lending.holds(duplicate);
  if survivor = duplicate then
    perform fence.fail(400, 'invalid_value', 'duplicateId must name another record.', 'duplicate_id');
  end if;
  perform lending.lock_reports(kind);
  -- Each writer of a child waits on one of these locks, so no child is left with the duplicate.
  execute format('select from lending.%I where id in ($1, $2) order by id for update', kind || 's')
    using survivor, duplicate;
  kept := lending.own_record(kind, survivor);
  merged := lending.own_record(kind, duplicate);
  -- The survivor's values win, so merging into one's own draft must not remove a record that one may not delete.
  if merged ->> 'status' in ('converted', 'funded') and kept ->> 'status' <> merged ->> 'status' then
    perform fence.fail(409, 'wrong_state', format('The duplicate is %s. Make it the survivor.', merged ->> 'status'),
      'duplicate_id');
  elsif merged ->> 'numbered_by' is null and kept ->> 'numbered_by' is not null then
    perform fence.fail(409, 'held_by_los', 'The loan origination system holds the duplicate. Make it the survivor.',
      'duplicate_id');
  end if;

  -- Otherwise, by merging in a record of their own, a member could turn a grant that a report can revoke into
  -- a permanent one.
  execute format($sql$
    delete from lending.%1$s_grants g where %1$s_id in ($1, $2) and report_name is null
      and (select bool_and(report_name is not null) from lending.%1$s_grants other
           where other.member_id = g.member_id and other.%1$s_id in ($1, $2) and other.%1$s_id <> g.%1$s_id)
  $sql$, kind) using survivor, duplicate;

  foreach child in array array[kind || '_grants', 'borrowers', 'credit_orders', 'history', 'sync_requests']
                         || case kind when 'loan' then '{rate_locks}'::text[] end loop
    execute format('update lending.%I set %2$I = $1 where %2$I = $2', child, kind || '_id') using survivor, duplicate;
  end loop;
  update lending.leads set converted_to = survivor where converted_to = duplicate;
  execute format('update lending.%I set merged_into = $1 where id = $2 or merged_into = $2', kind || 's')
    using survivor, duplicate;

  select string_agg(format('%1$I = coalesce(s.%1$I, d.%1$I)', field), ', ') into fillable
  from jsonb_object_keys(kept) as field
  where field ~ '^(reference_number|borrower_name|email|phone|amount|rate|purpose|closing_date|property_.*)$';
  execute format('update lending.%1$I s set %2$s from lending.%1$I d where s.id = $1 and d.id = $2',
    kind || 's', fillable)
  using survivor, duplicate;
  execute format('insert into lending.history (%I, from_status, to_status, note) values ($1, $2, $2, $3)',
    kind || '_id')
  using survivor, kept ->> 'status',
    format('Merged the duplicate %s.', coalesce(merged ->> (kind || '_number'), duplicate::text));
end
$$;

-- SECURITY DEFINER to move grants and children.

create or replace function lending.merge_loans(loan uuid, duplicate_id uuid) returns void
language sql security definer set search_path = pg_catalog, pg_temp as $$
  select fence.require('loans.update');
  select lending.merge('loan', loan, duplicate_id);
$$;
comment on function lending.merge_loans is
  'Fold a duplicate into this loan, with its grants and children. You must see both.';

create or replace function lending.merge_leads(lead uuid, duplicate_id uuid) returns void
language sql security definer set search_path = pg_catalog, pg_temp as $$
  select fence.require('loans.update');
  select lending.merge('lead', lead, duplicate_id);
$$;
comment on function lending.merge_leads is
  'Fold a duplicate into this lead, with its grants and children. You must see both.';

grant execute on function lending.merge_loans, lending.merge_leads to rowfence_staff_write;

call fence.expose_action('lending.merge_loans', 'staff', '/lending/loans', 'merge');
call fence.expose_action('lending.merge_leads', 'staff', '/lending/leads', 'merge');
