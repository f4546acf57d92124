{%- let table = plan.table.as_str() -%}
{%- let literal = plan.literal(table) -%}
{%- let name = plan.permission.as_str() -%}
{%- let org = plan.org.sql.as_str() -%}
{%- let audience = plan.audience.as_str() -%}
{%- let grants = plan.grants_table() -%}
{%- if plan.lists_parties() -%}
call fence.declare_audience('{{ audience }}');
call fence.declare_role('{{ audience }}_admin', '{{ audience|capitalize }}', 'Does all that the {{ audience }} audience can.', null, '{{ audience }}');

{% endif -%}
{%- for (verb, word) in [("view", "See"), ("create", "Add"), ("update", "Change"), ("delete", "Delete")] -%}
{%- if *verb != "view" || plan.parent.is_none() -%}
call fence.declare_permission('{{ name }}.{{ verb }}', '{{ word }} {{ plan.slug.replace('_', " ") }}.'{% if !plan.parties().is_empty() %}, '{{ "{" }}{{ plan.parties().join(",") }}}'{% endif %});
{% endif -%}
{% endfor %}
call fence.protect({{ literal }}{{ plan.protect_arguments() }});
{%- if plan.lists_parties() %}

-- Each row is a party, whose id an invite takes as partyId.
create trigger keep_party after insert or update or delete on {{ table }}
  for each row execute function fence.keep_party('{{ audience }}');
{%- endif %}
{%- if plan.is_party() %}
alter table {{ table }} alter {{ plan.owner.sql }} set default fence.party_id();

-- Visibility.
create policy own_{{ audience }} on {{ table }} as restrictive to rowfence_{{ audience }}
  using ({{ plan.owner.sql }} = (select * from fence.my_party_id()));
create policy seen_{{ audience }} on {{ table }} as restrictive for insert to rowfence_staff_write
  with check (fence.check_reference({{ plan.literal(plan.owner.text.as_str()) }}, exists (
    select from core.parties p
    where (p.org_id, p.id, p.audience) = ({{ plan.alias }}.{{ org }}, {{ plan.alias }}.{{ plan.owner.sql }}, '{{ audience }}'))));
create policy read_for_{{ plan.slug }} on core.parties for select to rowfence_staff
  using (audience = '{{ audience }}' and org_id = (select * from fence.my_org_with('{{ name }}.create')));
{%- else if plan.is_member() %}
alter table {{ table }} alter {{ plan.owner.sql }} set default fence.member_id();

-- Visibility, and the same in other words for `rowfence verify`.
create policy own_member on {{ table }} as restrictive to rowfence_staff
  using ({{ plan.owner.sql }} = (select * from fence.my_member_id()));
call fence.claim({{ literal }}, 'staff', 'the member''s own', {{ plan.literal(&("t.{} = caller.member_id"|format(plan.owner.sql))) }});
{%- else if plan.is_grants() || plan.is_team() %}
{%- let grants_org = plan.grants_org() %}
call fence.protect({{ plan.literal(grants.as_str()) }}{% if grants_org != "org_id" %}, org_column => {{ plan.literal(plan.org.text.as_str()) }}{% endif %});
{%- if plan.is_team() %}
-- It writes a grant for each member of a team that holds a row, and for each manager who is shown one.
call fence.keep_grants({{ plan.literal(grants.as_str()) }}, '{{ plan.one }}_id', '{{ plan.slug.replace('_', " ") }}');
{%- endif %}

-- Visibility. `offset 0` keeps it one index probe a row. A new row gets its grant from the trigger below.
create policy granted on {{ table }} as restrictive to rowfence_staff
  using (exists (
    select from {{ grants }} g where (g.{{ grants_org }}, g.{{ plan.one }}_id) = ({{ plan.alias }}.{{ org }}, {{ plan.alias }}.{{ plan.key[0] }}) offset 0))
  with check (true);
create policy own_member on {{ grants }} as restrictive to rowfence_staff
  using (member_id = (select * from fence.my_member_id()));
create policy read on {{ grants }} for select to rowfence_staff using (true);
grant select on {{ grants }} to rowfence_staff;

-- The same in other words, for `rowfence verify`.
call fence.claim({{ plan.literal(grants.as_str()) }}, 'staff', 'the member''s own', 't.member_id = caller.member_id');
call fence.claim({{ literal }}, 'staff', 'those that the member holds a grant for',
  {{ plan.literal(&("(t.{0}, t.{1}) in (select {4}, {2}_id from {3} where member_id = caller.member_id)"|format(org, plan.key[0], plan.one, grants, grants_org))) }});
{%- else if let Some(parent) = plan.parent %}

-- Visibility: the parent's own policies decide. `offset 0` keeps it one index probe a row.
create policy through_parent on {{ table }} as restrictive to {{ plan.roles("") }}
  using (exists (
    select from {{ parent.table }} p where p.{{ parent.org }} = {{ plan.alias }}.{{ org }} and {{ parent.condition(plan.alias.as_str()) }} offset 0));
call fence.declare_reference({{ literal }}, {{ parent.reference() }}, gives_sight => true);
{%- endif %}

-- Permission.
create policy read on {{ table }} for select to {{ plan.roles("") }}
  using ({{ org }} = (select * from {% if let Some(parent) = plan.parent %}{{ parent.permission_check() }}{% else %}fence.my_org_with('{{ name }}.view'){% endif %}));
create policy add on {{ table }} for insert to {{ plan.roles("_write") }}
  with check ({{ org }} = (select * from fence.my_org_with('{{ name }}.create')));
create policy change on {{ table }} for update to {{ plan.roles("_write") }}
  using (true) with check ({{ org }} = (select * from fence.my_org_with('{{ name }}.update')));
create policy remove on {{ table }} for delete to {{ plan.roles("_write") }}
  using ({{ org }} = (select * from fence.my_org_with('{{ name }}.delete')));

grant select on {{ table }} to {{ plan.roles("") }};
grant {{ plan.privileges(false).join(",\n      ") }}
on {{ table }} to {{ plan.roles("_write") }};
{%- if !plan.privileges(true).is_empty() %}
grant {{ plan.privileges(true).join(", ") }} on {{ table }} to rowfence_staff_write;
{%- endif %}
{%- if let Some(existing) = plan.existing %}
{%- for reference in existing.references %}
call fence.declare_reference({{ literal }}, {{ reference }});
{%- endfor %}
{%- for (column, arguments) in existing.early_references %}
create trigger {{ plan.trigger_name(column) }} before insert or update on {{ table }} for each row
  when (row_security_active({{ literal }}::regclass)) execute function fence.require_seen({{ arguments }});
{%- endfor %}
{%- if existing.guards_writes %}
-- One of its triggers has rights of its own, and fires before the policies judge the row.
create trigger fence_write before insert or update on {{ table }}
  for each statement execute function fence.refuse_quiet_delete();
{%- endif %}
{%- for sequence in existing.sequences %}
grant usage on sequence {{ sequence }} to {{ plan.roles("_write") }};
{%- endfor %}
{%- endif %}
{%- if plan.is_grants() %}

-- Both are SECURITY DEFINER because no audience writes grants.

create or replace function {{ plan.schema }}.grant_new_{{ plan.one }}() returns trigger
language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
begin
  insert into {{ grants }} select new.{{ org }}, member, new.{{ plan.key[0] }} from fence.member_id() as member
  where member is not null;
  return null;
end
$$;
create trigger grant_to_creator after insert on {{ table }}
  for each row execute function {{ plan.schema }}.grant_new_{{ plan.one }}();

create or replace function {{ plan.schema }}.share_{{ plan.one }}(record {{ plan.key_type }}, member_id uuid, is_shared boolean default true)
returns void language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
begin
  perform fence.require('{{ name }}.update');
  perform from {{ grants }} g where (g.member_id, g.{{ plan.one }}_id) = (fence.member_id(), record);
  perform fence.fail_unseen() where not found;
  perform fence.check_reference('member_id',
    exists (select from core.members m where m.id = $2 and m.audience = 'staff'));
  insert into {{ grants }} (member_id, {{ plan.one }}_id) select $2, record where is_shared on conflict do nothing;
  delete from {{ grants }} g where (g.member_id, g.{{ plan.one }}_id) = ($2, record) and not is_shared;
end
$$;
comment on function {{ plan.schema }}.share_{{ plan.one }} is
  'Give a member sight of it, or with isShared false take that away.';
grant execute on function {{ plan.schema }}.share_{{ plan.one }} to rowfence_staff_write;

call fence.expose({{ literal }}, 'staff', '{{ plan.staff_path() }}',
  grants => {{ plan.literal(grants.as_str()) }}, grant_column => '{{ plan.one }}_id');
call fence.expose_action({{ plan.literal(&("{}.share_{}"|format(plan.schema, plan.one))) }}, 'staff', '{{ plan.staff_path() }}', 'share');
{%- else if plan.is_team() %}
{%- include "scaffold/team.sql" %}
{%- else %}

call fence.expose({{ literal }}, 'staff', '{{ plan.staff_path() }}');
{%- endif %}
{%- for party in plan.parties() %}
call fence.expose({{ literal }}, '{{ party }}', '{{ plan.party_path(party) }}');
{%- endfor %}

-- Comments are the documentation that the API and BI tools show.
call fence.comment_columns({{ plan.literal(plan.schema.as_str()) }});
