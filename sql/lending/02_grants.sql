-- Grants: who sees which record. No audience writes one. They come from creating a record, a report, a conversion, an
-- import, a merge, a share, a team or a reassignment. Each sync is audited as a whole, in report_syncs.
call fence.protect('lending.loan_grants', audited => false);
call fence.protect('lending.lead_grants', audited => false);
-- A client never inserts here, so there is no key to note.
drop trigger zz_fence_note_key on lending.loan_grants;
drop trigger zz_fence_note_key on lending.lead_grants;

create policy own_member on lending.loan_grants as restrictive to rowfence_staff
  using (member_id = (select * from fence.my_member_id()));
create policy own_member on lending.lead_grants as restrictive to rowfence_staff
  using (member_id = (select * from fence.my_member_id()));
-- The policies of loans and leads read these tables, so a permission required here would be required for
-- every verb there.
create policy read on lending.loan_grants for select to rowfence_staff using (true);
create policy read on lending.lead_grants for select to rowfence_staff using (true);

create or replace view lending.grants with (security_invoker) as
select org_id, member_id, loan_id as record_id, last_synced_at from lending.loan_grants
union all
select org_id, member_id, lead_id, last_synced_at from lending.lead_grants;

grant select on lending.loan_grants, lending.lead_grants, lending.grants to rowfence_staff;

-- These open both tables to rowfence_core, which writes the grants that teams give. A DBA loads grants in that role,
-- and `rowfence audit-visibility` gives them their keys, in 14_resolve.sql.
call fence.keep_grants('lending.loan_grants', 'loan_id', 'loans');
call fence.keep_grants('lending.lead_grants', 'lead_id', 'leads');
grant update (loan_id) on lending.loan_grants to rowfence_core;
grant update (lead_id) on lending.lead_grants to rowfence_core;

-- Whether the caller has a grant for the record. Definer functions need this, since the grant policies do not
-- apply to them.
create or replace function lending.holds(record uuid) returns boolean
language sql stable as $$
  select exists (select from lending.grants where record_id = record and member_id = (select fence.member_id()));
$$;

-- Whether the caller holds the record in their own right, and not by a share or through a team.
create or replace function lending.owns(kind text, record uuid) returns boolean
language plpgsql stable as $$
declare
  is_own boolean;
begin
  execute format('select exists (select from lending.%1$s_grants where (member_id, %1$s_id) = ($1, $2) '
    'and source_id is null and granted_by is null)', kind) into is_own using fence.member_id(), record;
  return is_own;
end
$$;

-- The loan or lead as JSON, locked, if the caller holds a grant for it. That is judged again under the
-- lock, since a merge may have moved the grant meanwhile.
create or replace function lending.own_record(kind text, record uuid) returns jsonb
language plpgsql as $$
declare
  target jsonb;
begin
  if lending.holds(record) then
    execute format('select to_jsonb(r) from lending.%I r where id = $1 for no key update', kind || 's') into target
      using record;
  end if;
  perform fence.fail_unseen() where target is null or not lending.holds(record);
  return target;
end
$$;

-- SECURITY DEFINER because no audience writes grants.
create or replace function lending.grant_to_creator() returns trigger
language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
begin
  if tg_table_name = 'loans' then
    insert into lending.loan_grants (org_id, member_id, loan_id, vendor_number, reference_number, reason)
    values (new.org_id, new.numbered_by, new.id, new.loan_number, new.reference_number, 'created');
  else
    insert into lending.lead_grants (org_id, member_id, lead_id, vendor_number, reference_number, reason)
    values (new.org_id, new.numbered_by, new.id, new.lead_number, new.reference_number, 'created');
  end if;
  return null;
end
$$;

-- Records which member gave a record its number. A report takes over a member's record only for that member.
-- Otherwise anyone could create a record with a future number and receive that loan's data.
create or replace function lending.note_numberer() returns trigger language plpgsql as $$
begin
  if old.numbered_by is null then
    perform fence.fail(409, 'held_by_los', 'The loan origination system holds this number.', tg_argv[0]);
  end if;
  new.numbered_by := fence.member_id();
  if new.numbered_by is null then
    raise insufficient_privilege;
  end if;
  return new;
end
$$;

comment on table lending.loan_grants is 'One member''s or one team''s sight of one loan, for one reason.';
comment on table lending.lead_grants is 'One member''s or one team''s sight of one lead, for one reason.';
comment on view lending.grants is 'Your grants for loans and leads together.';
comment on column lending.loan_grants.loan_id is
  'Policies match on this alone. Left out, it is resolved from the numbers.';
comment on column lending.lead_grants.lead_id is
  'Policies match on this alone. Left out, it is resolved from the numbers.';
comment on column lending.loan_grants.report_name is 'Null unless the grant is from a report.';
comment on column lending.lead_grants.report_name is 'Null unless the grant is from a report.';
