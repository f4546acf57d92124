-- Puts the org into the keys that the old application needs as they are. Once that is off, delete
-- sql/zz_kept_logins.sql, move this file into migrations/ with the next number, as in
-- V002__keys_gain_the_org.sql, and run `rowfence migrate`.
set local role none;
set local search_path = {{ plan.schema.sql }}, {% if plan.schema.name != "public" %}public, {% endif %}pg_temp;
{% if !rekeying.checked.is_empty() %}
-- Postgres checks a new foreign key with a query, which the fence would blind.
{%- for table in rekeying.checked %}
alter table {{ table }} no force row level security;
{%- endfor %}
{% endif %}
{%- for statement in rekeying.statements %}
{{ statement }};
{%- endfor %}
{% for table in rekeying.checked %}
alter table {{ table }} force row level security;
{%- endfor %}

set local role rowfence_owner;
