-- When each value of a loan or a lead was true, so that an older report changes no newer one. No audience reads it.
call fence.protect('lending.value_times', audited => false);
drop trigger zz_fence_note_key on lending.value_times;
create policy core on lending.value_times to rowfence_core using (true);
grant select, insert, update on lending.value_times to rowfence_core;

set local role rowfence_core;

-- A sync says in lending.as_of when its report was true. SECURITY DEFINER so that a DBA's correction counts too.
-- Owner: rowfence_core.
create or replace function lending.note_value_times() returns trigger
language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
begin
  insert into lending.value_times as known (org_id, record_id, loan_id, lead_id, times)
  select n.org_id, n.id, case tg_table_name when 'loans' then n.id end, case tg_table_name when 'leads' then n.id end,
    jsonb_object_agg(field, least(nullif(current_setting('lending.as_of', true), '')::timestamptz, now()))
  -- A full join is never a nested loop, which a plan made for one row would be.
  from (select * from old_rows offset 0) o full join (select * from new_rows offset 0) n
      on (o.org_id, o.id) = (n.org_id, n.id),
    unnest(array[
      case when n.status <> o.status then 'move' end,
      case when n.reported_status is distinct from o.reported_status then 'status' end,
      case when n.reference_number is distinct from o.reference_number then 'reference_number' end,
      case when n.borrower_name is distinct from o.borrower_name then 'borrower_name' end,
      case when n.amount is distinct from o.amount then 'amount' end,
      case when n.rate is distinct from o.rate then 'rate' end,
      case when n.closing_date is distinct from o.closing_date then 'closing_date' end]) as field
  where field is not null group by n.org_id, n.id having n.id is not null
  on conflict (org_id, record_id) do update set times = known.times || excluded.times;
  return null;
end
$$;
grant execute on function lending.note_value_times to rowfence_owner;

set local role rowfence_owner;
create trigger note_value_times after update on lending.loans referencing old table old_rows new table new_rows
  execute function lending.note_value_times();
create trigger note_value_times after update on lending.leads referencing old table old_rows new table new_rows
  execute function lending.note_value_times();

comment on table lending.value_times is 'When each changed value of a loan or a lead was true.';
comment on column lending.value_times.times is 'By the report''s name for the value. A change of status is a move.';
