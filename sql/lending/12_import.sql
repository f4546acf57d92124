-- MISMO import. The server reads the file. The loan is always a new one, so its number can neither
-- change nor reveal a hidden loan.

-- SECURITY DEFINER because loans.create alone may bring borrowers with a new loan.
create or replace function lending.import_loan(file jsonb) returns uuid
language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
declare
  loan uuid;
begin
  perform fence.require_audience('staff'), fence.require('loans.create');
  insert into lending.loans (loan_number, reference_number, borrower_name, amount, rate, purpose, closing_date,
                             property_street, property_city, property_state, property_postal_code, numbered_by)
  select loan_number, reference_number, file #>> '{borrowers,0,name}', amount, rate, purpose, closing_date,
         property_street, property_city, property_state, property_postal_code, importer
  from jsonb_populate_record(null::lending.loans, file), fence.member_id() as importer where importer is not null
  returning id into strict loan;
  insert into lending.borrowers (loan_id, name, email, phone, tax_id_last4)
  select loan, name, email, phone, tax_id_last4
    from jsonb_populate_recordset(null::lending.borrowers, file -> 'borrowers');
  return loan;
end
$$;
comment on function lending.import_loan is 'Create a loan from a MISMO 3.x file.';
grant execute on function lending.import_loan to rowfence_staff_write;

call fence.expose_function('lending.import_loan', 'staff', 'POST', '/lending/loans/import',
                           answers_with => '/lending/loans', creates => true, reader => 'mismo');
