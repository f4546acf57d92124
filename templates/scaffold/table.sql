{%- let table = plan.table.as_str() -%}
{%- let org = plan.org.sql.as_str() -%}
{%- if plan.schema == "public" -%}
set local role none;
grant create on schema public to rowfence_owner;
set local role rowfence_owner;
{%- else -%}
create schema if not exists {{ plan.schema }};
{%- endif %}

create table {{ table }} (
  {%- if !plan.is_shared() %}
  {{ org }} uuid not null constraint {{ plan.slug }}_org_fkey references core.orgs,
  {%- endif %}
  id uuid not null default fence.new_id(),
  {%- if plan.has_owner() %}
  {{ plan.owner.sql }} uuid not null,
  {%- endif %}
  {%- if let Some(parent) = plan.parent %}
  {{ parent.own_columns[0].sql }} {{ parent.key_type }} not null,
  {%- endif %}
  {%- for definition in plan.definitions %}
  {{ definition }},
  {%- endfor %}
  {%- if plan.is_shared() %}
  constraint {{ plan.slug }}_pkey primary key (id)
  {%- else %}
  created_at timestamptz not null default now(),
  updated_at timestamptz not null default now(),
  {%- if let Some(parent) = plan.parent %}
  constraint {{ plan.slug }}_parent_fkey foreign key ({% if parent.has_org_in_key %}{{ org }}, {% endif %}{{ parent.own_columns[0].sql }})
    references {{ parent.table }} ({% if parent.has_org_in_key %}{{ parent.org }}, {% endif %}{{ parent.columns[0].sql }}) on delete cascade,
  {%- endif %}
  constraint {{ plan.slug }}_pkey primary key ({{ org }}, id)
  {%- endif %}
);
{%- if !plan.is_shared() %}
-- For sort=-createdAt. The condition holds for every row, and keeps the index from queries that are not by time.
create index {{ plan.slug }}_by_time on {{ table }} ({{ org }}, created_at, id) where created_at >= '-infinity';
{%- endif %}
{%- if let Some(parent) = plan.parent %}
create index {{ plan.slug }}_by_parent on {{ table }} ({{ org }}, {{ parent.own_columns[0].sql }}, id);
{%- endif %}
{%- include "scaffold/holders.sql" %}
{%- if plan.has_owner() %}
create index {{ plan.slug }}_by_owner_and_time on {{ table }} ({{ org }}, {{ plan.owner.sql }}, created_at, id)
  where created_at >= '-infinity';
{%- endif %}
