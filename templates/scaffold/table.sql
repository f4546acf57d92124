{%- let table = plan.table() -%}
{%- let org = plan.org.as_str() -%}
{%- if let Some(existing) = plan.existing -%}
-- Brings {{ table }} behind the fence. No row or column is removed.

-- As the migrating login, which must own the table and the tables that refer to it.
set local role none;
grant usage, create on schema {{ plan.schema }} to rowfence_owner;
grant usage on schema {{ plan.schema }} to rowfence_any;
alter table core.orgs no force row level security;
{% if plan.org == plan.tenant_column %}
-- A tenant that is no org yet becomes one, with the same id. A super admin then invites its owner.
insert into core.orgs (id, slug, name)
select distinct {{ org }}, 'org-' || {{ org }}, 'Org ' || {{ org }} from {{ table }} on conflict (id) do nothing;
{%- else %}
{%- if plan.matches_slugs %}
-- Each tenant is the slug of its org. Anyone may have taken a slug, so check whose each of them is.
create function pg_temp.org_of(tenant text) returns uuid return (select id from core.orgs where slug = tenant);
{%- else %}
-- Each tenant becomes an org whose id comes from its value. A super admin then invites its owner.
create function pg_temp.org_of(tenant text) returns uuid return md5('tenant ' || tenant)::uuid;
insert into core.orgs (id, slug, name)
select distinct org, 'org-' || org, {{ plan.tenant_column }}::text
from (select {{ plan.tenant_column }}, pg_temp.org_of({{ plan.tenant_column }}::text) as org from {{ table }}) tenants on conflict (id) do nothing;
{%- endif %}
{%- for holder in existing.tenant_holders %}
alter table {{ holder }} add if not exists org_id uuid;
update {{ holder }} set org_id = pg_temp.org_of({{ plan.tenant_column }}::text);
{%- endfor %}
drop function pg_temp.org_of;
{%- endif %}
alter table {{ table }} alter {{ org }} set not null, add constraint {{ plan.name }}_org_fkey foreign key ({{ org }}) references core.orgs;
alter table core.orgs force row level security;

-- Constraints ignore row security, so each key includes the org.
{%- for statement in existing.rekeying %}
{{ statement }};
{%- endfor %}
{%- if plan.org != plan.tenant_column %}
alter table {{ table }} alter {{ plan.tenant_column }} drop not null;
{%- endif %}
create index {{ plan.name }}_by_org on {{ table }} ({{ org }}, {{ plan.key }});
{%- if plan.has_owner() && existing.owner_type.is_none() %}

-- A row is seen by no {% if plan.is_party %}{{ plan.audience }}{% else %}member{% endif %} until this is filled in.
alter table {{ table }} add {{ plan.owner }} uuid;
{%- endif %}

alter table {{ table }} owner to rowfence_owner;
set local role rowfence_owner;
{%- else -%}
{%- if plan.schema == "public" -%}
set local role none;
grant create on schema public to rowfence_owner;
set local role rowfence_owner;
{%- else -%}
create schema if not exists {{ plan.schema }};
{%- endif %}

create table {{ table }} (
  {{ org }} uuid not null constraint {{ plan.name }}_org_fkey references core.orgs,
  id uuid not null default fence.new_id(),
  {%- if plan.has_owner() %}
  {{ plan.owner }} uuid not null,
  {%- endif %}
  {%- for definition in plan.definitions %}
  {{ definition }},
  {%- endfor %}
  created_at timestamptz not null default now(),
  updated_at timestamptz not null default now(),
  constraint {{ plan.name }}_pkey primary key ({{ org }}, id)
);
{%- endif %}
{%- if plan.has_owner() %}
{%- let parent = plan.owners() %}

-- Postgres checks a new foreign key with a query, which the fence would blind.
alter table {{ parent }} no force row level security;
alter table {{ table }} add constraint {{ plan.name }}_owner_fkey foreign key ({{ org }}, {{ plan.owner }}) references {{ parent }};
alter table {{ parent }} force row level security;
create index {{ plan.name }}_by_owner on {{ table }} ({{ org }}, {{ plan.owner }}, {{ plan.key }});
{%- endif %}
{%- if plan.is_grants %}

create table {{ plan.schema }}.{{ plan.one }}_grants (
  {{ org }} uuid not null,
  member_id uuid not null,
  {{ plan.one }}_id {{ plan.key_type }} not null,
  constraint {{ plan.one }}_grants_pkey primary key ({{ org }}, member_id, {{ plan.one }}_id),
  constraint {{ plan.one }}_grants_member_fkey foreign key ({{ org }}, member_id) references core.members,
  constraint {{ plan.one }}_grants_record_fkey foreign key ({{ org }}, {{ plan.one }}_id) references {{ table }} ({{ org }}, {{ plan.key }}) on delete cascade
);
create index {{ plan.one }}_grants_by_record on {{ plan.schema }}.{{ plan.one }}_grants ({{ org }}, {{ plan.one }}_id);
{%- if plan.existing.is_some() %}
-- Nobody sees a row until it has a grant. Insert the first ones here.
{%- endif %}
{%- endif %}
