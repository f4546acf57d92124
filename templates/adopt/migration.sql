{%- let tenant = plan.tenant() -%}
-- Brings the schema {{ plan.schema.sql }} behind the fence, with an org for each row of {{ tenant.table.sql }}.
-- It changes no value and drops no row. `migrate` applies it and the sql folder in one transaction.

-- As the migrating login. The tables' own indexes and checks may need the search path.
set local role none;
set local search_path = {{ plan.schema.sql }}, {% if plan.schema.name != "public" %}public, {% endif %}pg_temp;

-- Nothing reads or writes these tables until the transaction ends.
lock table {{ locked }}
  in access exclusive mode;
{%- for (comment, statements) in steps %}
{%- if !statements.is_empty() %}

-- {{ comment }}
{%- for statement in statements %}
{{ statement }};
{%- endfor %}
{%- endif %}
{%- endfor %}

-- Running servers wait from here on. An org whose slug is taken gets one from its id.
alter sequence fence.turnstile owned by none;
alter table core.orgs no force row level security;
create temporary view fence_tenants as
select t.{{ tenant.org_column }} as id, {{ org.slug_sql() }} as slug,
  {{ org.name_sql() }} as name
from {{ tenant.table.sql }} t;
insert into core.orgs (id, slug, name) select id, slug, name from fence_tenants where slug is not null
on conflict do nothing;
insert into core.orgs (id, slug, name) select id, 'org-' || id, name from fence_tenants on conflict (id) do nothing;
drop view fence_tenants;
alter table core.orgs force row level security;

set local role rowfence_owner;
-- For the functions of this module, apart from the application's own.
create schema fence_{{ plan.module }};
