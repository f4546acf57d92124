-- Grants: who sees which record. No audience writes one. They come from creating a record, a
-- report, a conversion, an import or a merge. Each sync is audited as a whole, in report_syncs.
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

-- `rowfence audit-visibility` gives every org's grants their keys as rowfence_core, in 14_resolve.sql.
create policy core on lending.loan_grants to rowfence_core using (true);
create policy core on lending.lead_grants to rowfence_core using (true);
grant select, update (loan_id) on lending.loan_grants to rowfence_core;
grant select, update (lead_id) on lending.lead_grants to rowfence_core;

-- An entry about a loan, a lead or one of their parts is seen by those who see the record. That of
-- a deleted loan or lead has no subject, so auditors see who deleted it, and none of its contents.
create policy granted on core.audit_log as restrictive to rowfence_staff
  using (subject_id is null or exists (
    select from lending.grants g where (g.org_id, g.record_id) = (audit_log.org_id, audit_log.subject_id) offset 0));

-- A report sync leaves an entry for each of its rows. These ask the record's own policies, as core.sees_audited
-- would, at the cost of an index probe.
create policy instead_for_loan on core.audit_contents as restrictive to rowfence_staff
  using (entity_type <> 'loan' or exists (
    select from lending.loans l
    where (l.org_id, l.id) = (audit_contents.org_id, (select (coalesce(after, before) ->> 'id')::uuid)) offset 0));
create policy instead_for_lead on core.audit_contents as restrictive to rowfence_staff
  using (entity_type <> 'lead' or exists (
    select from lending.leads l
    where (l.org_id, l.id) = (audit_contents.org_id, (select (coalesce(after, before) ->> 'id')::uuid)) offset 0));

-- Whether the caller has a grant for the record. Definer functions need this, since the grant policies do not
-- apply to them.
create or replace function lending.holds(record uuid) returns boolean
language sql stable as $$
  select exists (select from lending.grants where record_id = record and member_id = (select fence.member_id()));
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
    insert into lending.loan_grants (org_id, member_id, loan_id, vendor_number, reference_number)
    values (new.org_id, new.numbered_by, new.id, new.loan_number, new.reference_number);
  else
    insert into lending.lead_grants (org_id, member_id, lead_id, vendor_number, reference_number)
    values (new.org_id, new.numbered_by, new.id, new.lead_number, new.reference_number);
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

comment on table lending.loan_grants is 'One member''s sight of one loan, from one report or from none.';
comment on table lending.lead_grants is 'One member''s sight of one lead, from one report or from none.';
comment on view lending.grants is 'Your grants for loans and leads together.';
comment on column lending.loan_grants.loan_id is
  'Policies match on this alone. Left out, it is resolved from the numbers.';
comment on column lending.lead_grants.lead_id is
  'Policies match on this alone. Left out, it is resolved from the numbers.';
comment on column lending.loan_grants.report_name is 'Null for a grant from creating, importing or converting.';
comment on column lending.lead_grants.report_name is 'Null for a grant from creating.';
