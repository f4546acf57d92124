{%- let table = plan.table.as_str() -%}
{%- let org = plan.org.sql.as_str() -%}
-- Brings {{ table }} behind the fence. No value is changed, and no row or column is removed.

-- As the migrating login, which must own the table and the tables that refer to it.
set local role none;
set local search_path = {{ plan.schema }}, {% if plan.schema != "public" %}public, {% endif %}pg_temp;
{%- for statement in existing.opening %}
{{ statement }};
{%- endfor %}
{%- if !plan.is_shared() %}

-- The fence would blind the queries below, and the one that checks a new foreign key.
alter table core.orgs no force row level security;
{%- for other in existing.read_tables %}
alter table {{ other }} no force row level security;
{%- endfor %}
{% match existing.source %}
{%- when OrgSource::Column %}
-- A tenant that is no org yet becomes one, with the same id. A super admin then invites its owner.
insert into core.orgs (id, slug, name)
select distinct {{ org }}, 'org-' || {{ org }}, 'Org ' || {{ org }} from {{ table }} on conflict (id) do nothing;
alter table {{ table }} alter {{ org }} set not null;
{%- when OrgSource::Values(tenant) %}
-- Each tenant becomes an org whose id comes from its value. A super admin then invites its owner.
create function pg_temp.org_of(tenant text) returns uuid return md5('tenant ' || tenant)::uuid;
insert into core.orgs (id, slug, name)
select distinct org, 'org-' || org, coalesce(substring(tenant from '\S.{0,199}'), 'Org ' || org)
from (select {{ tenant }}::text as tenant, pg_temp.org_of({{ tenant }}::text) as org from {{ table }}) tenants
on conflict (id) do nothing;
{%- when OrgSource::Slugs(tenant) %}
-- Each tenant is the slug of its org. Anyone may have taken a slug, so check whose each of them is.
create function pg_temp.org_of(tenant text) returns uuid language plpgsql strict as $$
declare
  org uuid := (select id from core.orgs where slug = tenant);
begin
  if org is null then
    raise 'no org has the slug %', tenant;
  end if;
  return org;
end
$$;
{%- when _ %}
-- Each row gets the org of its parent. One that has no parent is nobody's.
{%- endmatch %}
{%- for statement in existing.backfills %}
{{ statement }};
{%- endfor %}
{%- if existing.source != OrgSource::Parent %}
alter table {{ table }} add constraint {{ plan.slug }}_org_fkey foreign key ({{ org }}) references core.orgs;
{%- endif %}
{%- if !existing.rekeying.is_empty() %}

-- Constraints ignore row security, so each key includes the org.
{%- for statement in existing.rekeying %}
{{ statement }};
{%- endfor %}
{%- endif %}
{%- if existing.needs_index %}
create unique index on {{ table }} ({{ org }}, {{ plan.key.join(", ") }});
{%- endif %}
{%- if let Some(tenant) = existing.source.replaced_column() %}
alter table {{ table }} alter {{ tenant }} drop not null;
drop function pg_temp.org_of;
{%- endif %}
{%- if let Some(parent) = plan.parent %}
create index on {{ table }} ({{ org }}{% for column in parent.own_columns %}, {{ column.sql }}{% endfor %});
{%- endif %}
{%- if plan.has_owner() && !existing.has_owner_column %}

-- A row is seen by no {% if plan.is_party() %}{{ plan.audience }}{% else %}member{% endif %} until this is filled in.
alter table {{ table }} add {{ plan.owner.sql }} uuid;
{%- endif %}

alter table core.orgs force row level security;
{%- for other in existing.read_tables %}
alter table {{ other }} force row level security;
{%- endfor %}
{%- endif %}
{% for statement in existing.closing %}
{{ statement }};
{%- endfor %}
set local role rowfence_owner;
{%- include "scaffold/holders.sql" %}
