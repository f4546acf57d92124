-- Checks a draft's blocks, and compiles them into the rows that publishing copies.

create or replace function pages.demand(holds boolean, field text, fault text) returns void
language plpgsql as $$
begin
  if holds is not true then
    perform fence.fail(400, 'invalid_value', format('%s %s.', field, fault), field);
  end if;
end
$$;

-- `shape` gives each key's JSON type, with a ! after it if the key is required. Null counts as left out.
create or replace function pages.check_shape(object jsonb, shape jsonb, field text, allows_others boolean default false)
  returns void
language plpgsql as $$
begin
  perform pages.demand(jsonb_typeof(object) = 'object', field, 'must be an object');
  perform pages.demand(false, field || '.' || left(key, 100), case when wanted is null then
    'is not known here' else 'must be a JSON ' || rtrim(wanted, '!') end)
  from jsonb_each(jsonb_strip_nulls(object)) full join jsonb_each_text(shape) as s (key, wanted) using (key)
  where case when wanted is null then not allows_others when value is null then wanted like '%!'
    else jsonb_typeof(value) <> rtrim(wanted, '!') end;
end
$$;

-- Maps each role's display name, name and id to its id. If two collide, the later in that order wins.
create or replace function pages.role_names(org uuid) returns jsonb
language sql stable as $$
  select coalesce(jsonb_object_agg(word, id order by n), '{}')
  from core.roles, unnest(array[display_name, name, id::text]) with ordinality as words (word, n)
  where org_id = org and word is not null;
$$;

create or replace function pages.role_ids(roles jsonb, names text[], field text) returns uuid[]
language plpgsql as $$
declare
  wanted text;
  ids uuid[] := '{}';
begin
  foreach wanted in array names loop
    ids := ids || (roles ->> wanted)::uuid;
    if ids[cardinality(ids)] is null then
      perform fence.fail(400, 'unknown_role',
        format('%s names %s, which is no role of this org.', field, left(coalesce(wanted, 'null'), 100)), field);
    end if;
  end loop;
  return ids;
end
$$;

create or replace function pages.check_permissions(keys text[], field text) returns void
language sql as $$
  select fence.fail(400, 'unknown_permission',
    format('%s names %s, which is no permission.', field, left(wanted, 100)), field)
  from unnest(keys) as wanted where not exists (select from core.permissions where key = wanted);
$$;

create or replace function pages.compile_guard(roles jsonb, guard jsonb, field text) returns jsonb
language plpgsql as $$
declare
  shape jsonb := '{"authenticated": {}, "role": {"roles": "array!"}, "permission": {"permissions": "array!"}, '
    '"custom": {"expression": "string!"}}';
  names text[];
begin
  perform pages.demand(shape ? (guard ->> 'type'), field || '.type',
    'must be one of authenticated, role, permission, custom');
  perform pages.check_shape(guard - 'type', shape -> (guard ->> 'type'), field);
  if guard ->> 'type' = 'authenticated' then
    return '{}';
  elsif guard ->> 'type' = 'custom' then
    return jsonb_build_object('steps', pages.parse_expression(guard ->> 'expression', field || '.expression'));
  end if;
  names := array(select jsonb_array_elements_text(guard -> (guard ->> 'type' || 's')));
  perform pages.demand(cardinality(names) between 1 and 50, format('%s.%ss', field, guard ->> 'type'),
    'must name from 1 to 50');
  if guard ->> 'type' = 'role' then
    return jsonb_build_object('roles', pages.role_ids(roles, names, field || '.roles'));
  end if;
  perform pages.check_permissions(names, field || '.permissions');
  return jsonb_build_object('permissions', names);
end
$$;

create or replace function pages.check_form(props jsonb, field text) returns void
language plpgsql as $$
declare
  input record;
begin
  perform pages.demand(jsonb_array_length(props -> 'fields') between 1 and 50, field || '.fields',
    'must have from 1 to 50 fields');
  for input in
    select value, format('%s.fields[%s]', field, n - 1) as place,
      count(*) over (partition by value -> 'name') as namesakes
    from jsonb_array_elements(props -> 'fields') with ordinality as inputs (value, n)
  loop
    perform pages.check_shape(input.value, '{"name": "string!", "label": "string", "type": "string", "required": '
      '"boolean", "options": "array", "isSender": "boolean"}', input.place, true);
    perform pages.demand(input.value ->> 'name' ~ '^[A-Za-z][\w-]{0,59}$' and input.namesakes = 1,
      input.place || '.name', 'must be one word, and unique in its form');
    perform pages.demand(coalesce(input.value ->> 'type', 'text') in (
      'text', 'textarea', 'email', 'tel', 'number', 'date', 'checkbox', 'select'),
      input.place || '.type', 'must be one of text, textarea, email, tel, number, date, checkbox, select');
    perform pages.demand(input.value ->> 'type' is distinct from 'select'
      or jsonb_array_length(input.value -> 'options') > 0
      and not input.value @? '$.options[*] ? (@.type() != "string")', input.place || '.options',
        'must be an array of strings');
  end loop;
end
$$;

-- Each type of block, with the shape of its props.
create or replace function pages.block_shapes() returns jsonb
language sql immutable
return '{
  "section": {"layout": "string"}, "divider": {},
  "heading": {"text": "string!", "level": "number"}, "text": {"text": "string!"},
  "image": {"src": "string!", "alt": "string"},
  "button": {"text": "string", "label": "string", "href": "string!"},
  "html": {"html": "string!"},
  "table": {"dataSourceId": "string", "columns": "array", "rows": "array"},
  "list": {"dataSourceId": "string", "columns": "array", "items": "array"},
  "form": {"name": "string", "fields": "array!", "submitLabel": "string"}}'::jsonb;

create or replace function pages.check_props(org uuid, type text, props jsonb, field text) returns void
language plpgsql as $$
declare
  shape jsonb := pages.block_shapes();
begin
  perform pages.demand(shape ? type, left(field, -5) || 'type',
    'must be one of section, divider, heading, text, image, button, html, table, list, form');
  perform pages.check_shape(props, shape -> type, field, allows_others => true);
  perform pages.demand(value ~* '^(https?://[^\s\\]+|mailto:\S+|tel:\S+|/(?![/\\])[^\s\\]*|#\S*)$'
    and value !~ '[[:cntrl:]]'
                       and (key <> 'src' or value !~* '^(mailto|tel|#)'),
                       field || '.' || key, 'must be an http, https, mailto or tel link, or a path')
  from jsonb_each_text(props) where key in ('href', 'src', 'url') and value is not null;
  perform pages.demand(length(props ->> 'html') <= 20000, field || '.html', 'must have at most 20,000 characters')
    where type = 'html';
  perform pages.demand(exists (select from pages.data_sources
    where org_id = org and id::text = props ->> 'dataSourceId'), field || '.dataSourceId', 'names no data source')
  where props ->> 'dataSourceId' is not null;
  perform pages.check_form(props, field) where type = 'form';
end
$$;

-- Each block with its place, parents first. It stops one level past the limit.
create or replace function pages.flatten(blocks jsonb) returns table (path int[], block jsonb)
language sql immutable as $$
  with recursive tree (path, block) as (
    select array[n::int - 1], block from jsonb_array_elements(blocks) with ordinality as top (block, n)
    union all
    select path || n::int - 1, child
    from tree, jsonb_array_elements(case when jsonb_typeof(block -> 'children') = 'array'
      then block -> 'children' end) with ordinality as below (child, n)
    where cardinality(path) <= 10)
  select * from tree order by path;
$$;

-- What the guards cost to parse, to keep and to test: each block has a copy of those above it. The page may be
-- malformed, since this comes before any other check.
create or replace function pages.guards_size(blocks jsonb, variants jsonb) returns bigint
language sql immutable as $$
  with recursive tree (depth, children, size) as (
    select 0, top, 0::bigint
    from unnest(blocks || array(select jsonb_path_query(variants, '$[*].blocks'))) as top
    union all
    select depth + 1, block -> 'children', size + coalesce(length(block ->> 'guards'), 0)
    from tree, jsonb_array_elements(case when jsonb_typeof(children) = 'array' then children end) as block
    where depth < 10)
  select sum(size) from tree;
$$;

create or replace function pages.compile_blocks(org uuid, roles jsonb, variant text, blocks jsonb, root text)
  returns jsonb
language plpgsql as $$
declare
  node record;
  field text;
  inherited jsonb[] := '{}';
  guards jsonb;
  rows jsonb[] := '{}';
begin
  perform pages.demand(jsonb_typeof(blocks) = 'array', root, 'must be an array');
  perform pages.demand(count(*) <= 500, root, 'must have at most 500 blocks'),
    pages.demand(coalesce(max(cardinality(path)), 0) <= 10, root, 'must be nested at most 10 deep'),
    pages.demand(count(block #>> '{props,dataSourceId}') <= 10, root, 'must have at most 10 blocks with a data source'),
    pages.demand(count(*)
      filter (where block ->> 'type' = 'form') = count(distinct coalesce(block #>> '{props,name}', 'form'))
      filter (where block ->> 'type' = 'form'),
                 root, 'must give each form a name of its own')
  from pages.flatten(blocks);

  for node in select * from pages.flatten(blocks) loop
    field := format('%s[%s]', root, array_to_string(node.path, '].children['));
    -- A misspelt "guards" must not leave a block open, so no other key is allowed.
    perform pages.check_shape(node.block,
      '{"id": "string", "type": "string!", "props": "object", "children": "array", "guards": "array"}', field);
    node.block := jsonb_strip_nulls(node.block);
    perform pages.check_props(org, node.block ->> 'type', coalesce(node.block -> 'props', '{}'), field || '.props');
    perform pages.demand(coalesce(jsonb_array_length(node.block -> 'guards'), 0) <= 10, field || '.guards',
      'must have at most 10 guards');
    select coalesce(inherited[cardinality(node.path) - 1], '[]')
           || coalesce(jsonb_agg(pages.compile_guard(roles, guard, format('%s.guards[%s]', field, n - 1))), '[]')
    into guards from jsonb_array_elements(node.block -> 'guards') with ordinality as own (guard, n);
    inherited[cardinality(node.path)] := guards;
    rows := rows || jsonb_build_object('variant', variant, 'path', node.path, 'type', node.block -> 'type',
      'props', coalesce(node.block -> 'props', '{}'), 'guards', guards);
  end loop;
  return to_jsonb(rows);
end
$$;

create or replace function pages.compile(org uuid, roles jsonb, blocks jsonb, variants jsonb) returns jsonb
language plpgsql as $$
declare
  compiled jsonb := pages.compile_blocks(org, roles, 'control', blocks, 'blocks');
  names text[] := '{control}';
  total numeric := 0;
  field text;
begin
  perform pages.demand(case when jsonb_typeof(variants) = 'array' then jsonb_array_length(variants) <= 4 end,
    'variants', 'must be an array of at most 4');
  for i in 0 .. jsonb_array_length(variants) - 1 loop
    field := format('variants[%s]', i);
    perform pages.check_shape(variants -> i, '{"name": "string!", "weight": "number!", "blocks": "array!"}', field);
    perform pages.demand(variants -> i ->> 'name' ~ '^[\w-]{1,40}$' and variants -> i ->> 'name' <> all (names),
      field || '.name', 'must be one word, and neither control nor another''s');
    names := names || (variants -> i ->> 'name');
    total := total + (variants -> i -> 'weight')::numeric;
    perform pages.demand((variants -> i -> 'weight')::numeric >= 0 and total <= 100, field || '.weight',
      'must be a percentage, and all must add up to at most 100');
    compiled := compiled || pages.compile_blocks(org, roles, variants -> i ->> 'name', variants -> i -> 'blocks',
      field || '.blocks');
  end loop;
  return compiled;
end
$$;
