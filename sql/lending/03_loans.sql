-- Loans. Every verb but create needs a grant, whoever the caller is.
call fence.protect('lending.loans', label_column => 'loan_number', subject_column => 'id');
alter table lending.loans alter numbered_by set default fence.member_id();
alter table lending.loans alter created_by set default fence.member_id();

-- `offset 0` keeps this one index probe a row. Without it the planner hashes all of the member's
-- grants for each statement. A new row has no grant until the trigger below has run.
create policy granted on lending.loans as restrictive to rowfence_staff
  using (exists (select from lending.loan_grants g where (g.org_id, g.loan_id) = (loans.org_id, loans.id) offset 0))
  with check (true);
create policy true_creator on lending.loans as restrictive for insert to rowfence_staff_write
  with check (numbered_by = (select * from fence.my_member_id()));

create policy read on lending.loans for select to rowfence_staff
  using (org_id = (select * from fence.my_org_with('loans.view')));
create policy add on lending.loans for insert to rowfence_staff_write
  with check (org_id = (select * from fence.my_org_with('loans.create')));
create policy change on lending.loans for update to rowfence_staff_write
  using (true) with check (org_id = (select * from fence.my_org_with('loans.update')));
create policy remove on lending.loans for delete to rowfence_staff_write
  using (org_id = (select * from fence.my_org_with('loans.delete')));

grant select on lending.loans to rowfence_staff;
grant insert (loan_number, reference_number, borrower_name, amount, rate, purpose, closing_date,
              property_street, property_city, property_state, property_postal_code),
      update (loan_number, reference_number, borrower_name, amount, rate, purpose, closing_date,
              property_street, property_city, property_state, property_postal_code),
      delete
on lending.loans to rowfence_staff_write;

-- `rowfence audit-visibility` reads every org's loans as rowfence_core, in 14_resolve.sql.
create policy core on lending.loans for select to rowfence_core using (true);
grant select on lending.loans to rowfence_core;

create trigger grant_to_creator after insert on lending.loans for each row
  when (new.numbered_by is not null) execute function lending.grant_to_creator();
create trigger note_numberer before update on lending.loans for each row
  when (new.loan_number is distinct from old.loan_number and row_security_active('lending.loans'::regclass))
  execute function lending.note_numberer('loan_number');

create or replace view lending.loan_list with (security_invoker) as
select l.org_id, l.id, l.loan_number, l.reference_number, l.status, l.reported_status, l.borrower_name,
       (select coalesce(jsonb_agg(jsonb_build_object(
                 'id', b.id, 'name', b.name, 'email', b.email, 'phone', b.phone, 'taxIdLast4', b.tax_id_last4)
                   order by b.id), '[]')
        from lending.borrowers b where (b.org_id, b.record_id) = (l.org_id, l.id)) as borrowers,
       l.amount, l.rate, l.purpose, l.closing_date,
       l.property_street, l.property_city, l.property_state, l.property_postal_code, l.created_at, l.updated_at
from lending.loans l;

create or replace view lending.my_loans with (security_invoker) as
select l.*
from (select distinct on (loan_id) org_id, loan_id from lending.loan_grants order by loan_id) g,
     lateral (select * from lending.loans l where (l.org_id, l.id) = (g.org_id, g.loan_id) offset 0) l;

grant select on lending.loan_list, lending.my_loans to rowfence_staff;

call fence.expose('lending.loan_list', 'staff', '/lending/loans', base => 'lending.loans',
                  grants => 'lending.loan_grants', grant_column => 'loan_id');

comment on table lending.loans is 'A mortgage loan. A member sees those that they hold a grant for.';
comment on view lending.loan_list is 'A mortgage loan, with its borrowers.';
comment on view lending.my_loans is
  'The same rows as loans, found from your grants. Faster if you hold a small part of the org''s.';
comment on column lending.loans.loan_number is 'It cannot change once a report has named it.';
comment on column lending.loans.rate is 'The note rate, in percent.';
comment on column lending.loans.reported_status is 'The status in the last report, in its own words.';
comment on column lending.loans.borrower_name is 'The primary borrower.';
comment on column lending.loans.numbered_by is
  'The member who entered the number. Null once the loan origination system holds it.';
comment on column lending.loans.created_by is 'The member who made it. Null for a report.';
comment on column lending.loans.merged_into is 'Set on a merged duplicate, which nobody sees.';
comment on constraint loans_number_form on lending.loans is
  'loanNumber must not be blank, or start or end with a space.';
comment on constraint loans_amount_in_range on lending.loans is 'amount must not be negative.';
comment on constraint loans_rate_in_range on lending.loans is 'rate must not be negative.';
