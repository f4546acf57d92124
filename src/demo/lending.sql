-- Books come through the real sync, as an integration would send them.

create procedure demo.send_report(account text, report text, variadic lines text[]) language plpgsql as $$
declare
  holder demo.accounts := (select a from demo.accounts a where name = account);
begin
  call demo.act_as(account);
  call demo.add_sync_key(holder.org_id, 'seed');
  perform set_config('fence.proof', 'seed', true);
  perform lending.sync_report(report, holder.member_id::text, (
    select json_agg(json_build_object('number', cells[1], 'reference_number', 'REF-' || right(cells[1], 4),
      'borrower_name', cells[2],
      'amount', cells[3], 'rate', cells[4], 'status', cells[5], 'closing_date', current_date + 12 * n::int))
    from unnest(lines) with ordinality as l (line, n), string_to_array(line, ',') as cells));
  call demo.act_as(account);
  delete from core.api_keys where member_id is null and name = 'Demo integration' and created_at = now();
end
$$;

insert into core.member_roles
select a.org_id, a.member_id, r.id, r.audience
from demo.accounts a join core.roles r on r.org_id = a.org_id
 and r.name = case when a.name like 'officer%' then 'loan_officer' when a.name = 'underwriter' then 'underwriter' end;

insert into lending.reports (org_id, name, kind, description, is_active)
select o.id, r.* from core.orgs o, (values
  ('active-pipeline', 'loan', 'Loans under way.', true),
  ('funded-last-year', 'loan', 'Closed business, kept out of the pipeline.', false),
  ('open-leads', 'lead', 'Leads to follow up.', true)) as r
where o.slug in ('acme', 'globex');

call demo.send_report('officer_a', 'active-pipeline',
  '0001001,Marta Quintero,412000,6.125,Processing', '0001002,Devon Achebe,285500,6.375,Underwriting',
  '0001003,Harborview Holdings,950000,6.875,Submitted');
call demo.send_report('officer_b', 'active-pipeline',
  '0001003,Harborview Holdings,950000,6.875,Submitted', '0001004,Priya Raman,338000,5.99,Approved',
  '0001005,Tomas Lindqvist,199900,6.25,Clear to Close');
call demo.send_report('underwriter', 'active-pipeline',
  '0001002,Devon Achebe,285500,6.375,Underwriting', '0001004,Priya Raman,338000,5.99,Approved');
call demo.send_report('officer_a', 'funded-last-year', '0000871,Noor Haddad,264000,6.75,Funded');
call demo.send_report('officer_a', 'open-leads', 'L-2001,Elena Petrova,350000,6.5,Contacted');
call demo.send_report('officer_b', 'open-leads', 'L-2002,Samuel Okafor,275000,6.5,New');
call demo.send_report('rival_admin', 'active-pipeline', '0001001,Wen Zhao,505000,6.0,Processing');
call demo.send_report('rival_admin', 'open-leads', 'L-2001,Ines Duarte,310000,6.25,New');

do $$
declare
  account text;
  loan lending.loans;
  lead uuid;
begin
  foreach account in array '{officer_a,officer_b,rival_admin}'::text[] loop
    call demo.act_as(account);
    select l.* into loan from lending.loans l
    where lending.holds(l.id) and loan_number in ('0001001', '0001005');
    select id into lead from lending.leads where lending.holds(id);
    update lending.loans
    set purpose = 'purchase', property_street = right(loan_number, 3) || ' Larch Street', property_city = 'Madison',
        property_state = 'WI', property_postal_code = '53703'
    where id = loan.id;
    insert into lending.borrowers (loan_id, name, email) values (loan.id, loan.borrower_name, 'borrower@mail.example');
    insert into lending.credit_orders (lead_id, provider) values (lead, 'Tri-merge');
    perform lending.lock_rate(loan.id, loan.rate, 45), lending.request_loan_sync(loan.id),
      lending.move_lead(lead, 'qualified');
  end loop;
end
$$;
