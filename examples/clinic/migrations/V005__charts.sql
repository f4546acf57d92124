create schema if not exists clinic;

create table clinic.charts (
  org_id uuid not null constraint charts_org_fkey references core.orgs,
  id uuid not null default fence.new_id(),
  title varchar(200) not null,
  findings text,
  created_at timestamptz not null default now(),
  updated_at timestamptz not null default now(),
  constraint charts_pkey primary key (org_id, id)
);

create table clinic.chart_grants (
  org_id uuid not null,
  member_id uuid not null,
  chart_id uuid not null,
  constraint chart_grants_pkey primary key (org_id, member_id, chart_id),
  constraint chart_grants_member_fkey foreign key (org_id, member_id) references core.members,
  constraint chart_grants_record_fkey foreign key (org_id, chart_id) references clinic.charts (org_id, id) on delete cascade
);
create index chart_grants_by_record on clinic.chart_grants (org_id, chart_id);
