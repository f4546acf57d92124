-- The backfills below, and the checks of new foreign keys, must see every org's rows.
alter table lending.loans no force row level security;
alter table lending.leads no force row level security;
alter table lending.loan_grants no force row level security;
alter table lending.lead_grants no force row level security;
alter table core.teams no force row level security;
alter table core.audit_log no force row level security;
-- A backfill is no change to a loan, so it must leave updated_at alone.
alter table lending.loans disable trigger user;

-- `dated_at` is the time that the report which made a record was true at.
alter table lending.loans add created_by uuid, add dated_at timestamptz;
alter table lending.leads add dated_at timestamptz;

-- Who made a record is known from the audit log, or else from who numbered it.
update lending.loans l set created_by = creator
from (select org_id, id, coalesce((
        select member_id from core.audit_log a
        where (a.org_id, a.entity_id, a.action) = (l.org_id, l.id::text, 'loan_create') limit 1), numbered_by)
      from lending.loans l) as found (org_id, id, creator)
where (l.org_id, l.id) = (found.org_id, found.id) and creator is not null;

alter table lending.loan_grants
  alter member_id drop not null,
  add team_id uuid,
  add reason text not null default 'report',
  add source_id uuid,
  add granted_by uuid,
  -- Once the member's own report has named the record, this grant goes when the reports move it to a colleague.
  add follows_reports boolean not null default false,
  -- The time that its report was true at, and the status that it gave.
  add as_of timestamptz,
  add reported_status varchar(100),
  add constraint loan_grants_holder_given check (num_nonnulls(member_id, team_id) > 0),
  add constraint loan_grants_team_fkey foreign key (org_id, team_id) references core.teams on delete cascade,
  add constraint loan_grants_source_fkey foreign key (org_id, source_id) references lending.loan_grants
    on delete cascade;
alter table lending.loan_grants alter reason set default 'loaded';
update lending.loan_grants set reason = 'loaded' where report_name is null;
update lending.loan_grants g set reason = 'created', follows_reports = r.numbered_by is null
from lending.loans r
where (r.org_id, r.id) = (g.org_id, g.loan_id) and g.report_name is null and g.member_id = coalesce((
  select member_id from core.audit_log a
  where (a.org_id, a.entity_id, a.action) = (r.org_id, r.id::text, 'loan_create') limit 1), r.numbered_by);
create index loan_grants_by_team on lending.loan_grants (org_id, team_id) where team_id is not null;
create index loan_grants_by_source on lending.loan_grants (org_id, source_id) where source_id is not null;
create index loan_grants_following on lending.loan_grants (org_id) where follows_reports;

alter table lending.lead_grants
  alter member_id drop not null,
  add team_id uuid,
  add reason text not null default 'report',
  add source_id uuid,
  add granted_by uuid,
  -- Once the member's own report has named the record, this grant goes when the reports move it to a colleague.
  add follows_reports boolean not null default false,
  -- The time that its report was true at, and the status that it gave.
  add as_of timestamptz,
  add reported_status varchar(100),
  add constraint lead_grants_holder_given check (num_nonnulls(member_id, team_id) > 0),
  add constraint lead_grants_team_fkey foreign key (org_id, team_id) references core.teams on delete cascade,
  add constraint lead_grants_source_fkey foreign key (org_id, source_id) references lending.lead_grants
    on delete cascade;
alter table lending.lead_grants alter reason set default 'loaded';
update lending.lead_grants set reason = 'loaded' where report_name is null;
update lending.lead_grants g set reason = 'created', follows_reports = r.numbered_by is null
from lending.leads r
where (r.org_id, r.id) = (g.org_id, g.lead_id) and g.report_name is null and g.member_id = coalesce((
  select member_id from core.audit_log a
  where (a.org_id, a.entity_id, a.action) = (r.org_id, r.id::text, 'lead_create') limit 1), r.numbered_by);
create index lead_grants_by_team on lending.lead_grants (org_id, team_id) where team_id is not null;
create index lead_grants_by_source on lending.lead_grants (org_id, source_id) where source_id is not null;
create index lead_grants_following on lending.lead_grants (org_id) where follows_reports;

alter table lending.loans enable trigger user;
alter table lending.loans force row level security;
alter table lending.leads force row level security;
alter table lending.loan_grants force row level security;
alter table lending.lead_grants force row level security;
alter table core.teams force row level security;
alter table core.audit_log force row level security;

alter table lending.report_syncs add as_of timestamptz;

-- For each value of a record that has changed since it was made, the time that the value was true at.
create table lending.value_times (
  org_id uuid not null,
  record_id uuid not null,
  loan_id uuid,
  lead_id uuid,
  times jsonb not null,
  constraint value_times_pkey primary key (org_id, record_id),
  constraint value_times_loan_fkey foreign key (org_id, loan_id) references lending.loans on delete cascade,
  constraint value_times_lead_fkey foreign key (org_id, lead_id) references lending.leads on delete cascade
);
create index value_times_by_loan on lending.value_times (org_id, loan_id) where loan_id is not null;
create index value_times_by_lead on lending.value_times (org_id, lead_id) where lead_id is not null;

create table lending.settings (
  org_id uuid not null constraint settings_pkey primary key constraint settings_org_fkey references core.orgs,
  strict_underwriting boolean not null default false,
  updated_at timestamptz not null default now()
);

-- It has the id of the loan, and stays for as long as that is not restored.
create table lending.deleted_loans (
  org_id uuid not null constraint deleted_loans_org_fkey references core.orgs,
  id uuid not null,
  loan_number varchar(50),
  borrower_name varchar(200),
  deleted_by uuid,
  restorable_until timestamptz not null default now() + interval '30 days',
  created_at timestamptz not null default now(),
  constraint deleted_loans_pkey primary key (org_id, id)
);
create index deleted_loans_by_time on lending.deleted_loans (org_id, created_at, id) where created_at >= '-infinity';

create table lending.former_holders (
  org_id uuid not null,
  member_id uuid not null,
  loan_id uuid not null,
  constraint former_holders_pkey primary key (org_id, member_id, loan_id),
  constraint former_holders_member_fkey foreign key (org_id, member_id) references core.members,
  constraint former_holders_loan_fkey foreign key (org_id, loan_id) references lending.deleted_loans on delete cascade
);
create index former_holders_by_loan on lending.former_holders (org_id, loan_id);

-- The rows that went with a deleted loan, until it can no longer be restored.
create table lending.deleted_rows (
  org_id uuid not null,
  id uuid not null default fence.new_id(),
  loan_id uuid not null,
  relation text not null,
  -- So that the erasure of a borrower finds their row.
  email text,
  contents jsonb not null,
  created_at timestamptz not null default now(),
  constraint deleted_rows_pkey primary key (org_id, id),
  constraint deleted_rows_loan_fkey foreign key (org_id, loan_id) references lending.deleted_loans on delete cascade
);
create index deleted_rows_by_loan on lending.deleted_rows (org_id, loan_id);
create index deleted_rows_by_age on lending.deleted_rows (created_at);
