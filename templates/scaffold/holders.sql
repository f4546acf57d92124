{%- if plan.has_owner() %}
{%- let owners = plan.owners() %}

-- Postgres checks a new foreign key with a query, which the fence would blind.
alter table {{ owners }} no force row level security;
alter table {{ table }} add constraint {{ plan.slug }}_owner_fkey foreign key ({{ org }}, {{ plan.owner.sql }}) references {{ owners }};
alter table {{ owners }} force row level security;
create index {{ plan.slug }}_by_owner on {{ table }} ({{ org }}, {{ plan.owner.sql }}, {{ plan.key.join(", ") }});
{%- endif %}
{%- if plan.is_grants() %}

create table {{ plan.grants_table() }} (
  {{ org }} uuid not null,
  member_id uuid not null,
  {{ plan.one }}_id {{ plan.key_type }} not null,
  constraint {{ plan.one }}_grants_pkey primary key ({{ org }}, member_id, {{ plan.one }}_id),
  constraint {{ plan.one }}_grants_member_fkey foreign key ({{ org }}, member_id) references core.members,
  constraint {{ plan.one }}_grants_record_fkey foreign key ({{ org }}, {{ plan.one }}_id) references {{ table }} ({{ org }}, {{ plan.key.join(", ") }}) on delete cascade
);
create index {{ plan.one }}_grants_by_record on {{ plan.grants_table() }} ({{ org }}, {{ plan.one }}_id);
{%- if plan.existing.is_some() %}
-- Nobody sees a row until it has a grant. Insert the first ones here.
{%- endif %}
{%- endif %}
{%- if plan.is_team() %}
{%- let grants = plan.grants_table() %}
{%- let one = plan.one.as_str() %}

create table {{ grants }} (
  org_id uuid not null,
  id uuid not null default fence.new_id(),
  {{ one }}_id {{ plan.key_type }} not null,
  member_id uuid,
  team_id uuid,
  reason text not null default 'loaded',
  source_id uuid,
  granted_by uuid,
  constraint {{ one }}_grants_pkey primary key (org_id, id),
  constraint {{ one }}_grants_holder_given check (num_nonnulls(member_id, team_id) > 0),
  constraint {{ one }}_grants_member_fkey foreign key (org_id, member_id) references core.members,
  constraint {{ one }}_grants_team_fkey foreign key (org_id, team_id) references core.teams on delete cascade,
  constraint {{ one }}_grants_source_fkey foreign key (org_id, source_id) references {{ grants }} on delete cascade,
  constraint {{ one }}_grants_record_fkey foreign key (org_id, {{ one }}_id) references {{ table }} ({{ org }}, {{ plan.key.join(", ") }}) on delete cascade
);
create index {{ one }}_grants_by_member on {{ grants }} (org_id, member_id, {{ one }}_id);
create index {{ one }}_grants_by_record on {{ grants }} (org_id, {{ one }}_id);
create index {{ one }}_grants_by_team on {{ grants }} (org_id, team_id) where team_id is not null;
create index {{ one }}_grants_by_source on {{ grants }} (org_id, source_id) where source_id is not null;
{%- if plan.existing.is_some() %}
-- Nobody sees a row until it has a grant. Insert the first ones here.
{%- endif %}
{%- endif %}
