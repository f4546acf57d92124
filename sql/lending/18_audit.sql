-- Who reads the audit log's entries about loans and leads. Those who held a loan when it was deleted still do.

-- The entry for a deletion has no subject, so every auditor sees who deleted a record, and none of its contents.
create policy granted on core.audit_log as restrictive to rowfence_staff
  using (subject_id is null or exists (
    select from lending.grants g where (g.org_id, g.record_id) = (audit_log.org_id, audit_log.subject_id) offset 0)
    or exists (
      select from lending.former_holders h
      where (h.org_id, h.loan_id) = (audit_log.org_id, audit_log.subject_id) offset 0));

-- A report sync leaves an entry for each of its rows. These take the place of core.sees_audited, at the cost of an
-- index probe.
create policy instead_for_loan on core.audit_contents as restrictive to rowfence_staff
  using (entity_type <> 'loan' or exists (
    select from lending.loans l
    where (l.org_id, l.id) = (audit_contents.org_id, (select (coalesce(after, before) ->> 'id')::uuid)) offset 0)
    or exists (
      select from lending.deleted_loans l
      where (l.org_id, l.id) = (audit_contents.org_id, (select (coalesce(after, before) ->> 'id')::uuid)) offset 0));
create policy instead_for_lead on core.audit_contents as restrictive to rowfence_staff
  using (entity_type <> 'lead' or exists (
    select from lending.leads l
    where (l.org_id, l.id) = (audit_contents.org_id, (select (coalesce(after, before) ->> 'id')::uuid)) offset 0));

-- Whether the reader holds the loan or lead that a version of one of its parts belongs to, or held it to its end.
create or replace function lending.holds_part(org uuid, version jsonb) returns boolean
language plpgsql stable set debug_print_plan = off as $$
declare
  record uuid := coalesce(version ->> 'loan_id', version ->> 'lead_id');
begin
  return exists (select from lending.grants where (org_id, record_id) = (org, record))
    or exists (select from lending.former_holders where (org_id, loan_id) = (org, record));
end
$$;
grant execute on function lending.holds_part to rowfence_staff;

create policy instead_for_borrower on core.audit_contents as restrictive to rowfence_staff
  using (entity_type <> 'borrower' or org_id = (select * from fence.my_org_with('loans.view'))
    and lending.holds_part(org_id, coalesce(after, before)));
create policy instead_for_credit_order on core.audit_contents as restrictive to rowfence_staff
  using (entity_type <> 'credit_order' or org_id = (select * from fence.my_org_with('loans.view'))
    and lending.holds_part(org_id, coalesce(after, before)));
create policy instead_for_rate_lock on core.audit_contents as restrictive to rowfence_staff
  using (entity_type <> 'rate_lock' or org_id = (select * from fence.my_org_with('loans.view'))
    and lending.holds_part(org_id, coalesce(after, before)));
create policy instead_for_sync_request on core.audit_contents as restrictive to rowfence_staff
  using (entity_type <> 'sync_request' or org_id = (select * from fence.my_org_with('los.view'))
    and lending.holds_part(org_id, coalesce(after, before)));
