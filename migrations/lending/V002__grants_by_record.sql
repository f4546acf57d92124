-- With the member in them, these could also serve a list of one member's grants, by reading all of the
-- org's. Where one member holds most grants, Postgres saw no difference.
drop index lending.loan_grants_by_loan, lending.lead_grants_by_lead;
create index loan_grants_by_loan on lending.loan_grants (org_id, loan_id);
create index lead_grants_by_lead on lending.lead_grants (org_id, lead_id);
