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
