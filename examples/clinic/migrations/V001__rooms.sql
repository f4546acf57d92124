create schema if not exists clinic;

create table clinic.rooms (
  org_id uuid not null constraint rooms_org_fkey references core.orgs,
  id uuid not null default fence.new_id(),
  name varchar(200) not null,
  created_at timestamptz not null default now(),
  updated_at timestamptz not null default now(),
  constraint rooms_pkey primary key (org_id, id)
);
