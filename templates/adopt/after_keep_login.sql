-- Takes back the old application's grants, and puts the org into the keys that it needed as they were.
-- Once it is off, delete sql/zz_kept_logins.sql, move this file into migrations/ with the next number,
-- as in V002__after_keep_login.sql, and run `rowfence migrate`.
set local role none;
set local search_path = {{ plan.schema.sql }}, {% if plan.schema.name != "public" %}public, {% endif %}pg_temp;
{%- for statement in revocations %}
{{ statement }};
{%- endfor %}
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
