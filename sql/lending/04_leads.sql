-- Leads. The rules are those of loans, but deleting one needs loans.create.
call fence.protect('lending.leads', label_column => 'borrower_name', subject_column => 'id');
call fence.declare_personal('lending.leads', 'email', '{borrower_name,email,phone}');
alter table lending.leads alter numbered_by set default fence.member_id();

create policy granted on lending.leads as restrictive to rowfence_staff
  using (exists (select from lending.lead_grants g where (g.org_id, g.lead_id) = (leads.org_id, leads.id) offset 0))
  with check (true);
create policy true_creator on lending.leads as restrictive for insert to rowfence_staff_write
  with check (numbered_by = (select * from fence.my_member_id()));

create policy read on lending.leads for select to rowfence_staff
  using (org_id = (select * from fence.my_org_with('loans.view')));
create policy add on lending.leads for insert to rowfence_staff_write
  with check (org_id = (select * from fence.my_org_with('loans.create')));
create policy change on lending.leads for update to rowfence_staff_write
  using (true) with check (org_id = (select * from fence.my_org_with('loans.update')));
create policy remove on lending.leads for delete to rowfence_staff_write
  using (org_id = (select * from fence.my_org_with('loans.create')));

grant select on lending.leads to rowfence_staff;
grant insert (lead_number, reference_number, borrower_name, email, phone, amount, rate, purpose, closing_date),
      update (lead_number, reference_number, borrower_name, email, phone, amount, rate, purpose, closing_date),
      delete
on lending.leads to rowfence_staff_write;

-- `rowfence audit-visibility` reads every org's leads as rowfence_core, in 14_resolve.sql.
create policy core on lending.leads for select to rowfence_core using (true);
grant select on lending.leads to rowfence_core;

create trigger grant_to_creator after insert on lending.leads for each row
  when (new.numbered_by is not null) execute function lending.grant_to_creator();
create trigger note_numberer before update on lending.leads for each row
  when (new.lead_number is distinct from old.lead_number and row_security_active('lending.leads'::regclass))
  execute function lending.note_numberer('lead_number');

create or replace view lending.lead_list with (security_invoker) as
select org_id, id, lead_number, reference_number, status, reported_status, borrower_name, email, phone,
       amount, rate, purpose, closing_date, converted_to, created_at, updated_at
from lending.leads;
grant select on lending.lead_list to rowfence_staff;

-- SECURITY DEFINER to write grants and a status. The lead's lock makes a second call wait, and find the first one's
-- loan.
create or replace function lending.convert_lead(lead uuid, loan_number text default null) returns uuid
language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
declare
  target lending.leads;
  loan uuid;
  is_own boolean := lending.owns('lead', lead);
begin
  perform fence.require('loans.create');
  target := jsonb_populate_record(target, lending.own_record('lead', lead));
  if lending.holds(target.converted_to) then
    return target.converted_to;
  end if;
  -- A lead whose loan has gone can be converted again.
  perform fence.require_state('lead', target.status, 'new', 'contacted', 'qualified')
  where target.status <> 'converted' or target.converted_to is not null;
  perform fence.check_length('loan_number', loan_number, 50);

  insert into lending.loans (loan_number, reference_number, borrower_name, amount, rate, purpose, closing_date)
  values (loan_number, target.reference_number, target.borrower_name, target.amount, target.rate, target.purpose,
    target.closing_date)
  returning id into loan;
  -- A share stays a share, the converter's too, and what teams give follows by itself.
  delete from lending.loan_grants where loan_id = loan and not is_own;
  insert into lending.loan_grants (member_id, team_id, loan_id, vendor_number, reference_number, reason, granted_by)
  select distinct member_id, team_id, loan, loan_number, target.reference_number,
    case reason when 'shared' then reason else 'converted' end, granted_by
  from lending.lead_grants
  where lead_id = lead and source_id is null and (not is_own or member_id is distinct from (select fence.member_id()));

  insert into lending.borrowers (loan_id, name, email, phone, tax_id_last4)
  select loan, name, email, phone, tax_id_last4 from lending.borrowers where lead_id = lead order by id;
  if not found and target.borrower_name ~ '\S' then
    insert into lending.borrowers (loan_id, name, email, phone) values (loan, target.borrower_name, target.email,
      target.phone);
  end if;

  update lending.leads set status = 'converted', converted_to = loan where id = lead;
  insert into lending.history (lead_id, from_status, to_status) values (lead, target.status, 'converted');
  return loan;
end
$$;
comment on function lending.convert_lead is
  'Make the lead''s one loan, for all who see the lead. A repeat answers with the same loan.';
grant execute on function lending.convert_lead to rowfence_staff_write;

call fence.expose('lending.lead_list', 'staff', '/lending/leads', base => 'lending.leads',
                  grants => 'lending.lead_grants', grant_column => 'lead_id');
call fence.expose_action('lending.convert_lead', 'staff', '/lending/leads', 'convert', answers_with => '/lending/loans',
  creates => true);
call fence.offer_when('/lending/leads', '{convert}',
  $$t.status in ('new', 'contacted', 'qualified') or t.status = 'converted' and t.converted_to is null$$);

comment on table lending.leads is 'Someone who may take a loan. A member sees those that they hold a grant for.';
comment on view lending.lead_list is 'Someone who may take a loan.';
comment on column lending.leads.converted_to is 'The loan that converting made.';
comment on column lending.leads.reported_status is 'The status in the last report, in its own words.';
comment on constraint leads_number_form on lending.leads is
  'leadNumber must not be blank, or start or end with a space.';
comment on constraint leads_amount_in_range on lending.leads is 'amount must not be negative.';
comment on constraint leads_rate_in_range on lending.leads is 'rate must not be negative.';
