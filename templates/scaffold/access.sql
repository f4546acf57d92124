{%- let table = plan.table() -%}
{%- let name = plan.name.as_str() -%}
{%- let org = plan.org.as_str() -%}
{%- let audience = plan.audience.as_str() -%}
{%- let grants = "{}.{}_grants"|format(plan.schema, plan.one) -%}
{%- if plan.lists_parties() -%}
call fence.declare_audience('{{ audience }}');
call fence.declare_role('{{ audience }}_admin', '{{ audience|capitalize }}', 'Does all that the {{ audience }} audience can.', null, '{{ audience }}');

{% endif -%}
{%- for (verb, word) in [("view", "See"), ("create", "Add"), ("update", "Change"), ("delete", "Delete")] -%}
call fence.declare_permission('{{ name }}.{{ verb }}', '{{ word }} {{ name.replace('_', " ") }}.'{% if plan.is_party %}, '{{ "{" }}{{ audience }}}'{% endif %});
{% endfor %}
call fence.protect('{{ table }}'{% if org != "org_id" %}, org_column => '{{ org }}'{% endif %});
{%- if plan.lists_parties() %}

-- Each row is a party, whose id an invite takes as partyId.
create trigger keep_party after insert or update or delete on {{ table }}
  for each row execute function fence.keep_party('{{ audience }}');
{%- endif %}
{%- if plan.is_party %}
alter table {{ table }} alter {{ plan.owner }} set default fence.party_id();

-- Visibility.
create policy own_{{ audience }} on {{ table }} as restrictive to rowfence_{{ audience }}
  using ({{ plan.owner }} = (select fence.party_id()));
create policy seen_{{ audience }} on {{ table }} as restrictive for insert to rowfence_staff_write
  with check (fence.check_reference('{{ plan.owner }}', exists (
    select from core.parties p where (p.org_id, p.id, p.audience) = ({{ name }}.{{ org }}, {{ name }}.{{ plan.owner }}, '{{ audience }}'))));
create policy read_for_{{ name }} on core.parties for select to rowfence_staff
  using (audience = '{{ audience }}' and org_id = (select fence.org_with('{{ name }}.create')));
{%- else if plan.is_member %}
alter table {{ table }} alter {{ plan.owner }} set default fence.member_id();

-- Visibility, and the same in other words for `rowfence verify`.
create policy own_member on {{ table }} as restrictive to rowfence_staff
  using ({{ plan.owner }} = (select fence.member_id()));
call fence.claim('{{ table }}', 'staff', 'the member''s own', 't.{{ plan.owner }} = caller.member_id');
{%- else if plan.is_grants %}
call fence.protect('{{ grants }}'{% if org != "org_id" %}, org_column => '{{ org }}'{% endif %});

-- Visibility. `offset 0` keeps it one index probe a row. A new row gets its grant from the trigger below.
create policy granted on {{ table }} as restrictive to rowfence_staff
  using (exists (select from {{ grants }} g where (g.{{ org }}, g.{{ plan.one }}_id) = ({{ name }}.{{ org }}, {{ name }}.{{ plan.key }}) offset 0))
  with check (true);
create policy own_member on {{ grants }} as restrictive to rowfence_staff
  using (member_id = (select fence.member_id()));
create policy read on {{ grants }} for select to rowfence_staff using (true);
grant select on {{ grants }} to rowfence_staff;

-- The same in other words, for `rowfence verify`.
call fence.claim('{{ grants }}', 'staff', 'the member''s own', 't.member_id = caller.member_id');
call fence.claim('{{ table }}', 'staff', 'those that the member holds a grant for',
  '(t.{{ org }}, t.{{ plan.key }}) in (select {{ org }}, {{ plan.one }}_id from {{ grants }} where member_id = caller.member_id)');
{%- endif %}

-- Permission.
create policy read on {{ table }} for select to {{ plan.roles("") }}
  using ({{ org }} = (select fence.org_with('{{ name }}.view')));
create policy add on {{ table }} for insert to {{ plan.roles("_write") }}
  with check ({{ org }} = (select fence.org_with('{{ name }}.create')));
create policy change on {{ table }} for update to {{ plan.roles("_write") }}
  using (true) with check ({{ org }} = (select fence.org_with('{{ name }}.update')));
create policy remove on {{ table }} for delete to {{ plan.roles("_write") }}
  using ({{ org }} = (select fence.org_with('{{ name }}.delete')));

grant select on {{ table }} to {{ plan.roles("") }};
grant insert ({{ plan.writable }}),
      update ({{ plan.writable }}),
      delete
on {{ table }} to {{ plan.roles("_write") }};
{%- if plan.is_party %}
grant insert ({{ plan.owner }}) on {{ table }} to rowfence_staff_write;
{%- endif %}
{%- if let Some(existing) = plan.existing %}
{%- for (column, parent, parent_column) in existing.references %}
create trigger seen_{{ column }} before insert or update on {{ table }} for each row
  when (row_security_active('{{ table }}'::regclass)) execute function fence.require_seen('{{ column }}', '{{ parent }}', '{{ parent_column }}');
{%- endfor %}
{%- for sequence in existing.sequences %}
grant usage on sequence {{ sequence }} to {{ plan.roles("_write") }};
{%- endfor %}
{%- endif %}
{%- if plan.is_grants %}

-- Both are SECURITY DEFINER because no audience writes grants.

create or replace function {{ plan.schema }}.grant_new_{{ plan.one }}() returns trigger
language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
begin
  insert into {{ grants }} select new.{{ org }}, member, new.{{ plan.key }} from fence.member_id() as member where member is not null;
  return null;
end
$$;
create trigger grant_to_creator after insert on {{ table }}
  for each row execute function {{ plan.schema }}.grant_new_{{ plan.one }}();

create or replace function {{ plan.schema }}.share_{{ plan.one }}(record {{ plan.key_type }}, member_id uuid, is_shared boolean default true) returns void
language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
begin
  perform fence.require('{{ name }}.update');
  perform from {{ grants }} g where (g.member_id, g.{{ plan.one }}_id) = (fence.member_id(), record);
  perform fence.fail_unseen() where not found;
  perform fence.check_reference('member_id', exists (select from core.members m where m.id = $2 and m.audience = 'staff'));
  insert into {{ grants }} (member_id, {{ plan.one }}_id) select $2, record where is_shared on conflict do nothing;
  delete from {{ grants }} g where (g.member_id, g.{{ plan.one }}_id) = ($2, record) and not is_shared;
end
$$;
comment on function {{ plan.schema }}.share_{{ plan.one }} is 'Give a member sight of it, or with isShared false take that away.';
grant execute on function {{ plan.schema }}.share_{{ plan.one }} to rowfence_staff_write;

call fence.expose('{{ table }}', 'staff', '{{ plan.path(plan.schema) }}', grants => '{{ grants }}', grant_column => '{{ plan.one }}_id');
call fence.expose_action('{{ plan.schema }}.share_{{ plan.one }}', 'staff', '{{ plan.path(plan.schema) }}', 'share');
{%- else %}

call fence.expose('{{ table }}', 'staff', '{{ plan.path(plan.schema) }}');
{%- endif %}
{%- if plan.is_party %}
call fence.expose('{{ table }}', '{{ audience }}', '{{ plan.path(format!("{}-portal", audience).as_str()) }}');
{%- endif %}

-- Comments are the documentation that the API and BI tools show.
call fence.comment_columns('{{ plan.schema }}');
