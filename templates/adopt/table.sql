-- {{ table }}. {{ summary }}
{%- for (verb, word) in [("view", "See"), ("create", "Add"), ("update", "Change"), ("delete", "Delete")] %}
{%- if verbs.contains(verb) %}
call fence.declare_permission('{{ permission }}.{{ verb }}', '{{ word }} {{ noun }} records.');
{%- endif %}
{%- endfor %}

call fence.protect({{ protect_arguments }});
{%- if let Some(arguments) = personal_arguments %}
-- What `rowfence erase-user` clears in a row that has the person's email. It is a guess from the columns' names.
call fence.declare_personal({{ arguments }});
{%- endif %}
{%- if let Some(path) = path %}

-- Permission. The fence alone decides visibility: staff see their own org's rows.
create policy read on {{ table }} for select to rowfence_staff
  using ({{ org }} = (select * from fence.my_org_with('{{ permission }}.view')));
{%- if verbs.contains(&"create") %}
create policy add on {{ table }} for insert to rowfence_staff_write
  with check ({{ org }} = (select * from fence.my_org_with('{{ permission }}.create')));
{%- endif %}
{%- if verbs.contains(&"update") %}
create policy change on {{ table }} for update to rowfence_staff_write
  using (true) with check ({{ org }} = (select * from fence.my_org_with('{{ permission }}.update')));
{%- endif %}
{%- if verbs.contains(&"delete") %}
create policy remove on {{ table }} for delete to rowfence_staff_write
  using ({{ org }} = (select * from fence.my_org_with('{{ permission }}.delete')));
{%- endif %}
{%- if !guarded_events.is_empty() %}
-- One of its triggers has rights of its own, and fires before the policies judge the row.
create trigger fence_write before {{ guarded_events.join(" or ") }} on {{ table }}
  for each statement execute function fence.refuse_quiet_delete();
{%- endif %}

grant select {% if let Some(columns) = readable %}({{ columns }})
{% endif %}on {{ table }} to rowfence_staff;
{%- if !privileges.is_empty() %}
grant {{ privileges.join(",\n      ") }}
on {{ table }} to rowfence_staff_write;
{%- endif %}
{%- for sequence in sequences %}
grant usage on sequence {{ sequence }} to rowfence_staff_write;
{%- endfor %}

call fence.expose({{ literal }}, 'staff', '{{ path }}');
{%- else %}
-- Its key is a secret, so it has no grant and no route.
{%- endif %}
{%- for function in tenant_functions %}

-- The default of each column that names the tenant. SECURITY DEFINER because the caller may lack the
-- permission to read this table.
create or replace function {{ function.name }}(is_required boolean) returns {{ function.type_name }}
language plpgsql stable security definer set search_path = pg_catalog, pg_temp as {{ function.body }};
grant execute on function {{ function.name }} to rowfence_staff_write, rowfence_trigger;
call fence.declare_open_function({{ function.literal }}, 'It gives only the key of the caller''s own tenant.');
call fence.declare_revealed({{ function.literal }}, {{ literal }}, 'The key of the caller''s own tenant.');
{%- endfor %}
{%- if !references.is_empty() %}

-- A caller can refer only to a row of their own org.
{%- for reference in references %}
call fence.declare_reference({{ reference }});
{%- endfor %}
{%- endif %}
{%- for statement in tenant_defaults %}
{{ statement }};
{%- endfor %}
