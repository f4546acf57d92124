-- What a module adds to the OpenAPI document, where the catalog cannot tell. None of it changes what a route takes.

create or replace procedure fence.annotate(kind text, target text, field text, value json)
language plpgsql set search_path = pg_catalog, pg_temp set row_security = on as $$
begin
  if json_typeof(value) is distinct from 'object' then
    raise 'the % of % must be a JSON object', kind, target;
  elsif (kind in ('example', 'screen', 'picker') or kind = 'field' and target ~ '^/')
    and target not in (select path from fence.resources union all select path from fence.functions) then
    raise '% must be exposed first', target;
  elsif target !~ '^/' and target !~ '^[A-Z][A-Za-z0-9]*$' or kind = 'schema' and target ~ '^/' then
    raise 'the schema % must be named like PageBlock', target;
  end if;
  perform fence.require_undeclared('the ' || kind || ' of', trim(target || ' ' || field), (
    select module from fence.annotations a
    where (a.kind, a.target, a.field) = (annotate.kind, annotate.target, annotate.field)));
  insert into fence.annotations values (kind, target, field, fence.current_module(), value);
end
$$;

-- A body that works, for a resource's create or a function's route. Without one it is made of the required fields.
create or replace procedure fence.declare_example(path text, body json)
language sql set search_path = pg_catalog, pg_temp as $$
  call fence.annotate('example', path, '', body);
$$;

-- A schema that others can refer to, as #/components/schemas/NAME.
create or replace procedure fence.declare_schema(name text, schema json)
language sql set search_path = pg_catalog, pg_temp as $$
  call fence.annotate('schema', name, '', schema);
$$;

-- Adds to the schema of one field, as its name is in JSON. `target` is a route's path, or a schema's name.
create or replace procedure fence.describe_field(target text, field text, schema json)
language sql set search_path = pg_catalog, pg_temp as $$
  call fence.annotate('field', target, field, schema);
$$;
