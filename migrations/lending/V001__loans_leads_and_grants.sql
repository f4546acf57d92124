create schema lending;

-- One row of a report, as the server reads it from a file.
create type lending.report_row as (
  number text, reference_number text, borrower_name text, amount numeric, rate numeric, status text, closing_date date
);

create table lending.transitions (
  kind text not null constraint transitions_kind_known check (kind in ('loan', 'lead')),
  status text not null,
  next_statuses text[] not null,
  id text not null generated always as (kind || '.' || status) stored constraint transitions_pkey primary key
);
insert into lending.transitions values
  ('loan', 'draft', '{processing,submitted,withdrawn}'),
  ('loan', 'processing', '{submitted,withdrawn}'),
  ('loan', 'submitted', '{processing,underwriting,approved,denied,withdrawn}'),
  ('loan', 'underwriting', '{processing,approved,denied,withdrawn}'),
  ('loan', 'approved', '{underwriting,clear_to_close,withdrawn}'),
  ('loan', 'clear_to_close', '{underwriting,funded,withdrawn}'),
  ('loan', 'funded', '{}'),
  ('loan', 'denied', '{}'),
  ('loan', 'withdrawn', '{}'),
  ('lead', 'new', '{contacted,qualified,lost}'),
  ('lead', 'contacted', '{qualified,lost}'),
  ('lead', 'qualified', '{lost}'),
  ('lead', 'lost', '{contacted}'),
  ('lead', 'converted', '{}');

create table lending.reports (
  org_id uuid not null constraint reports_org_fkey references core.orgs,
  id uuid not null default fence.new_id(),
  name varchar(200) not null constraint reports_name_form check (name ~ '^\S(.*\S)?$'),
  kind text not null default 'loan' constraint reports_kind_known check (kind in ('loan', 'lead')),
  description varchar(2000),
  is_active boolean not null default true,
  created_at timestamptz not null default now(),
  updated_at timestamptz not null default now(),
  constraint reports_pkey primary key (org_id, id),
  constraint reports_name_unique unique (org_id, name)
);

create table lending.report_syncs (
  org_id uuid not null,
  id uuid not null default fence.new_id(),
  report_name varchar(200) not null,
  member_id uuid not null,
  added integer not null,
  kept integer not null,
  removed integer not null,
  created_at timestamptz not null default now(),
  constraint report_syncs_pkey primary key (org_id, id),
  constraint report_syncs_member_fkey foreign key (org_id, member_id) references core.members
);

-- A number is unique only among the records that the LOS holds. If a member's entry could collide
-- with one, the error would reveal a hidden record.
create table lending.loans (
  org_id uuid not null constraint loans_org_fkey references core.orgs,
  id uuid not null default fence.new_id(),
  loan_number varchar(50) constraint loans_number_form check (loan_number ~ '^\S(.*\S)?$'),
  reference_number varchar(50),
  status text not null default 'draft' constraint loans_status_known check (status in (
    'draft', 'processing', 'submitted', 'underwriting', 'approved', 'clear_to_close', 'funded', 'denied', 'withdrawn')),
  reported_status varchar(100),
  borrower_name varchar(200),
  amount numeric(14, 2) constraint loans_amount_in_range check (amount between 0 and 999999999999.99),
  rate numeric(7, 5) constraint loans_rate_in_range check (rate between 0 and 99.99999),
  purpose text constraint loans_purpose_known check (purpose in ('purchase', 'refinance', 'construction', 'other')),
  closing_date date,
  property_street varchar(200),
  property_city varchar(100),
  property_state varchar(50),
  property_postal_code varchar(20),
  numbered_by uuid,
  merged_into uuid,
  created_at timestamptz not null default now(),
  updated_at timestamptz not null default now(),
  constraint loans_pkey primary key (org_id, id),
  constraint loans_numberer_fkey foreign key (org_id, numbered_by) references core.members,
  constraint loans_survivor_fkey foreign key (org_id, merged_into) references lending.loans on delete cascade
);
create unique index loans_by_number on lending.loans (org_id, loan_number, numbered_by, (case when numbered_by is not null then id end))
  nulls not distinct where loan_number is not null;
create index loans_by_reference on lending.loans (org_id, reference_number) where reference_number is not null;
create index loans_by_survivor on lending.loans (org_id, merged_into) where merged_into is not null;

create table lending.leads (
  org_id uuid not null constraint leads_org_fkey references core.orgs,
  id uuid not null default fence.new_id(),
  lead_number varchar(50) constraint leads_number_form check (lead_number ~ '^\S(.*\S)?$'),
  reference_number varchar(50),
  status text not null default 'new' constraint leads_status_known
    check (status in ('new', 'contacted', 'qualified', 'lost', 'converted')),
  reported_status varchar(100),
  borrower_name varchar(200),
  email varchar(254),
  phone varchar(50),
  amount numeric(14, 2) constraint leads_amount_in_range check (amount between 0 and 999999999999.99),
  rate numeric(7, 5) constraint leads_rate_in_range check (rate between 0 and 99.99999),
  purpose text constraint leads_purpose_known check (purpose in ('purchase', 'refinance', 'construction', 'other')),
  closing_date date,
  converted_to uuid,
  numbered_by uuid,
  merged_into uuid,
  created_at timestamptz not null default now(),
  updated_at timestamptz not null default now(),
  constraint leads_pkey primary key (org_id, id),
  constraint leads_loan_fkey foreign key (org_id, converted_to) references lending.loans on delete set null (converted_to),
  constraint leads_numberer_fkey foreign key (org_id, numbered_by) references core.members,
  constraint leads_survivor_fkey foreign key (org_id, merged_into) references lending.leads on delete cascade
);
create unique index leads_by_number on lending.leads (org_id, lead_number, numbered_by, (case when numbered_by is not null then id end))
  nulls not distinct where lead_number is not null;
create index leads_by_reference on lending.leads (org_id, reference_number) where reference_number is not null;
create index leads_by_survivor on lending.leads (org_id, merged_into) where merged_into is not null;
create index leads_by_loan on lending.leads (org_id, converted_to) where converted_to is not null;

create table lending.loan_grants (
  org_id uuid not null,
  id uuid not null default fence.new_id(),
  member_id uuid not null,
  loan_id uuid,
  vendor_number varchar(50),
  reference_number varchar(50),
  report_name varchar(200),
  last_synced_at timestamptz,
  constraint loan_grants_pkey primary key (org_id, id),
  constraint loan_grants_once_per_report unique (org_id, member_id, report_name, vendor_number),
  constraint loan_grants_member_fkey foreign key (org_id, member_id) references core.members,
  constraint loan_grants_loan_fkey foreign key (org_id, loan_id) references lending.loans on delete cascade,
  constraint loan_grants_report_fkey foreign key (org_id, report_name) references lending.reports (org_id, name)
);
create index loan_grants_by_member on lending.loan_grants (org_id, member_id, loan_id) include (report_name);
create index loan_grants_by_loan on lending.loan_grants (org_id, loan_id, member_id);

create table lending.lead_grants (
  org_id uuid not null,
  id uuid not null default fence.new_id(),
  member_id uuid not null,
  lead_id uuid,
  vendor_number varchar(50),
  reference_number varchar(50),
  report_name varchar(200),
  last_synced_at timestamptz,
  constraint lead_grants_pkey primary key (org_id, id),
  constraint lead_grants_once_per_report unique (org_id, member_id, report_name, vendor_number),
  constraint lead_grants_member_fkey foreign key (org_id, member_id) references core.members,
  constraint lead_grants_lead_fkey foreign key (org_id, lead_id) references lending.leads on delete cascade,
  constraint lead_grants_report_fkey foreign key (org_id, report_name) references lending.reports (org_id, name)
);
create index lead_grants_by_member on lending.lead_grants (org_id, member_id, lead_id) include (report_name);
create index lead_grants_by_lead on lending.lead_grants (org_id, lead_id, member_id);

-- The tables below belong to one loan or one lead. record_id is whichever it is, so a policy needs no OR.

create table lending.borrowers (
  org_id uuid not null,
  id uuid not null default fence.new_id(),
  loan_id uuid,
  lead_id uuid,
  record_id uuid generated always as (coalesce(loan_id, lead_id)) stored,
  name varchar(200) not null constraint borrowers_name_given check (name ~ '\S'),
  email varchar(254),
  phone varchar(50),
  tax_id_last4 varchar(4) constraint borrowers_tax_id_form check (tax_id_last4 ~ '^[0-9]{4}$'),
  created_at timestamptz not null default now(),
  updated_at timestamptz not null default now(),
  constraint borrowers_pkey primary key (org_id, id),
  constraint borrowers_one_record check (num_nonnulls(loan_id, lead_id) = 1),
  constraint borrowers_loan_fkey foreign key (org_id, loan_id) references lending.loans on delete cascade,
  constraint borrowers_lead_fkey foreign key (org_id, lead_id) references lending.leads on delete cascade
);
create index borrowers_by_record on lending.borrowers (org_id, record_id, id);
create index borrowers_by_loan on lending.borrowers (org_id, loan_id) where loan_id is not null;
create index borrowers_by_lead on lending.borrowers (org_id, lead_id) where lead_id is not null;

create table lending.rate_locks (
  org_id uuid not null,
  id uuid not null default fence.new_id(),
  loan_id uuid not null,
  rate numeric(7, 5) not null,
  days integer not null,
  expires_at timestamptz not null,
  locked_by uuid,
  created_at timestamptz not null default now(),
  constraint rate_locks_pkey primary key (org_id, id),
  constraint rate_locks_loan_fkey foreign key (org_id, loan_id) references lending.loans on delete cascade
);
create index rate_locks_by_loan on lending.rate_locks (org_id, loan_id, id);

create table lending.credit_orders (
  org_id uuid not null,
  id uuid not null default fence.new_id(),
  loan_id uuid,
  lead_id uuid,
  record_id uuid generated always as (coalesce(loan_id, lead_id)) stored,
  status text not null default 'pending' constraint credit_orders_status_known
    check (status in ('pending', 'completed', 'cancelled')),
  provider varchar(100),
  score integer constraint credit_orders_score_in_range check (score between 250 and 900),
  completed_at timestamptz,
  created_at timestamptz not null default now(),
  updated_at timestamptz not null default now(),
  constraint credit_orders_pkey primary key (org_id, id),
  constraint credit_orders_one_record check (num_nonnulls(loan_id, lead_id) = 1),
  constraint credit_orders_loan_fkey foreign key (org_id, loan_id) references lending.loans on delete cascade,
  constraint credit_orders_lead_fkey foreign key (org_id, lead_id) references lending.leads on delete cascade
);
create index credit_orders_by_record on lending.credit_orders (org_id, record_id, id);
create index credit_orders_by_loan on lending.credit_orders (org_id, loan_id) where loan_id is not null;
create index credit_orders_by_lead on lending.credit_orders (org_id, lead_id) where lead_id is not null;

create table lending.history (
  org_id uuid not null,
  id uuid not null default fence.new_id(),
  loan_id uuid,
  lead_id uuid,
  record_id uuid generated always as (coalesce(loan_id, lead_id)) stored,
  from_status text not null,
  to_status text not null,
  note varchar(2000),
  changed_by uuid,
  created_at timestamptz not null default now(),
  constraint history_pkey primary key (org_id, id),
  constraint history_one_record check (num_nonnulls(loan_id, lead_id) = 1),
  constraint history_loan_fkey foreign key (org_id, loan_id) references lending.loans on delete cascade,
  constraint history_lead_fkey foreign key (org_id, lead_id) references lending.leads on delete cascade
);
create index history_by_record on lending.history (org_id, record_id, id);
create index history_by_loan on lending.history (org_id, loan_id) where loan_id is not null;
create index history_by_lead on lending.history (org_id, lead_id) where lead_id is not null;

create table lending.sync_requests (
  org_id uuid not null,
  id uuid not null default fence.new_id(),
  loan_id uuid,
  lead_id uuid,
  record_id uuid generated always as (coalesce(loan_id, lead_id)) stored,
  vendor_number varchar(50),
  status text not null default 'pending' constraint sync_requests_status_known
    check (status in ('pending', 'succeeded', 'failed')),
  message varchar(2000),
  requested_by uuid,
  answered_at timestamptz,
  created_at timestamptz not null default now(),
  constraint sync_requests_pkey primary key (org_id, id),
  constraint sync_requests_one_record check (num_nonnulls(loan_id, lead_id) = 1),
  constraint sync_requests_loan_fkey foreign key (org_id, loan_id) references lending.loans on delete cascade,
  constraint sync_requests_lead_fkey foreign key (org_id, lead_id) references lending.leads on delete cascade
);
create index sync_requests_by_record on lending.sync_requests (org_id, record_id, id);
create index sync_requests_by_loan on lending.sync_requests (org_id, loan_id) where loan_id is not null;
create index sync_requests_by_lead on lending.sync_requests (org_id, lead_id) where lead_id is not null;
create index sync_requests_by_status on lending.sync_requests (org_id, status, id);
