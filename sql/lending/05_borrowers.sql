-- Borrowers. They follow their loan or lead.
call fence.protect('lending.borrowers', subject_column => 'record_id');
call fence.declare_personal('lending.borrowers', 'email', '{name,email,phone,tax_id_last4}');

-- It runs as the writer, so a hidden record fails like a missing one.
create or replace function lending.check_record(loan uuid, lead uuid) returns boolean
language sql stable as $$
  select fence.fail(400, 'required', 'Give loanId or leadId, and not both.', 'loan_id')
    where num_nonnulls(loan, lead) <> 1;
  select fence.check_reference('loan_id', loan is null or exists (select from lending.loans where id = loan))
     and fence.check_reference('lead_id', lead is null or exists (select from lending.leads where id = lead));
$$;
grant execute on function lending.check_record to rowfence_staff_write;

-- Checks again after the insert: a merge may have moved the record's grants while the foreign key waited,
-- which would leave this row visible to nobody.
create or replace function lending.check_record_again() returns trigger language plpgsql as $$
begin
  perform lending.check_record(new.loan_id, new.lead_id);
  return null;
end
$$;
create trigger still_granted after insert on lending.borrowers for each row
  when (row_security_active('lending.borrowers'::regclass)) execute function lending.check_record_again();

create policy granted on lending.borrowers as restrictive to rowfence_staff
  using (exists (select from lending.grants g
    where (g.org_id, g.record_id) = (borrowers.org_id, borrowers.record_id) offset 0))
  with check (lending.check_record(loan_id, lead_id));

create policy read on lending.borrowers for select to rowfence_staff
  using (org_id = (select * from fence.my_org_with('loans.view')));
create policy add on lending.borrowers for insert to rowfence_staff_write
  with check (org_id = (select * from fence.my_org_with('loans.update')));
create policy change on lending.borrowers for update to rowfence_staff_write
  using (true) with check (org_id = (select * from fence.my_org_with('loans.update')));
create policy remove on lending.borrowers for delete to rowfence_staff_write
  using (org_id = (select * from fence.my_org_with('loans.update')));

grant select on lending.borrowers to rowfence_staff;
grant insert (loan_id, lead_id, name, email, phone, tax_id_last4), update (name, email, phone, tax_id_last4), delete
on lending.borrowers to rowfence_staff_write;

call fence.expose('lending.borrowers', 'staff', '/lending/borrowers', grants => 'lending.grants',
  grant_column => 'record_id');

comment on table lending.borrowers is 'A borrower on one loan or one lead.';
comment on column lending.borrowers.tax_id_last4 is 'The last four digits. A full tax id is never stored.';
comment on constraint borrowers_name_given on lending.borrowers is 'name must not be blank.';
comment on constraint borrowers_tax_id_form on lending.borrowers is 'taxIdLast4 must be four digits.';
