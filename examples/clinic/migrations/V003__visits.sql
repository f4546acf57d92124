create schema if not exists clinic;

create table clinic.visits (
  org_id uuid not null constraint visits_org_fkey references core.orgs,
  id uuid not null default fence.new_id(),
  patient_id uuid not null,
  starts_at timestamptz not null,
  reason varchar(500),
  created_at timestamptz not null default now(),
  updated_at timestamptz not null default now(),
  constraint visits_pkey primary key (org_id, id)
);

-- Postgres checks a new foreign key with a query, which the fence would blind.
alter table core.parties no force row level security;
alter table clinic.visits add constraint visits_owner_fkey foreign key (org_id, patient_id) references core.parties;
alter table core.parties force row level security;
create index visits_by_owner on clinic.visits (org_id, patient_id, id);
