-- Dedup. The duplicate stays, with no grants, so that its number still leads to the survivor.

-- A borrower of the duplicate is one of the survivor's if their names match and neither their emails nor their tax
-- ids differ. Each takes the place of one at most, and fills the other's empty fields.
create or replace function lending.merge_borrowers(survivor uuid, duplicate uuid) returns void
language plpgsql as $$
declare
  twin lending.borrowers;
  matched uuid[] := '{}';
  original uuid;
begin
  for twin in select * from lending.borrowers where record_id = duplicate order by id loop
    update lending.borrowers
    set email = coalesce(email, twin.email), phone = coalesce(phone, twin.phone),
      tax_id_last4 = coalesce(tax_id_last4, twin.tax_id_last4)
    where id = (
      select id from lending.borrowers
      where record_id = survivor and id <> all (matched)
        and lower(regexp_replace(name, '[\s.,]', '', 'g')) = lower(regexp_replace(twin.name, '[\s.,]', '', 'g'))
        and (lower(email) <> lower(twin.email) or tax_id_last4 <> twin.tax_id_last4) is not true
      order by id limit 1)
    returning id into original;
    if found then
      matched := matched || original;
      delete from lending.borrowers where id = twin.id;
    end if;
  end loop;
end
$$;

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
  elsif merged ->> 'status' = 'denied' and kept ->> 'status' <> 'denied' and lending.is_strict() then
    perform fence.fail(409, 'wrong_state', 'The duplicate is denied. Have it reopened first.', 'duplicate_id');
  elsif not lending.owns(kind, duplicate) then
    perform fence.fail(403, 'not_your_record', 'You see the duplicate only by a share or through a team.',
      'duplicate_id');
  end if;

  -- Whoever has the survivor only by a share or through a team can give no more than a share of it, and no number by
  -- which a report would reach it.
  if not lending.owns(kind, survivor) then
    perform fence.fail(403, 'not_your_record', 'The loan origination system holds the duplicate, so you must hold both '
      'in your own right.', 'duplicate_id') where merged ->> 'numbered_by' is null;
    execute format($sql$
      update lending.%1$s_grants set reason = 'shared', granted_by = $2, follows_reports = false
      where %1$s_id = $1 and source_id is null and granted_by is null
    $sql$, kind) using duplicate, fence.member_id();
    execute format('update lending.%1$ss set %1$s_number = null '
      'where (id = $1 or merged_into = $1) and numbered_by is not null', kind) using duplicate;
  end if;

  -- Otherwise, by merging in a record of their own, a member could turn a grant that a report can revoke into a
  -- permanent one.
  execute format($sql$
    with held as (
      select id, member_id, %1$s_id as record, report_name is not null or follows_reports as is_revocable
      from lending.%1$s_grants where %1$s_id in ($1, $2) and source_id is null and granted_by is null)
    delete from lending.%1$s_grants where id in (
      select id from held g where not is_revocable
        and (select bool_and(is_revocable) from held where member_id = g.member_id and record <> g.record))
  $sql$, kind) using survivor, duplicate;
  perform lending.merge_borrowers(survivor, duplicate);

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
