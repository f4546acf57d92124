create schema if not exists clinic;

create table clinic.reminders (
  org_id uuid not null constraint reminders_org_fkey references core.orgs,
  id uuid not null default fence.new_id(),
  member_id uuid not null,
  body varchar(2000) not null,
  created_at timestamptz not null default now(),
  updated_at timestamptz not null default now(),
  constraint reminders_pkey primary key (org_id, id)
);

-- Postgres checks a new foreign key with a query, which the fence would blind.
alter table core.members no force row level security;
alter table clinic.reminders add constraint reminders_owner_fkey foreign key (org_id, member_id) references core.members;
alter table core.members force row level security;
create index reminders_by_owner on clinic.reminders (org_id, member_id, id);
