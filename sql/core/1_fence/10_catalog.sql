-- What the server reads to learn its routes: types, grants, constraints and comments, as JSON.
-- The functions that run for each column or resource are PL/pgSQL, which keeps their plans.

create or replace function fence.describe_type(type oid, modifier int default -1) returns json
language plpgsql stable as $$
declare
  t pg_type := (select pg_type from pg_type where oid = type);
begin
  if t.typtype = 'd' then
    return fence.describe_type(t.typbasetype, t.typtypmod);
  end if;
  return json_build_object(
    -- An adopter's own type may have the name of a built-in one.
    'name', case when t.typnamespace = 'pg_catalog'::regnamespace or t.typname = 'citext' then t.typname else '' end,
    -- Whether it has =, < and > on the search path of the server's statements.
    'is_ordered', t.typtype in ('r', 'm') or exists (
      select from pg_opclass join pg_am on pg_am.oid = opcmethod join pg_namespace n on n.oid = opcnamespace
      where amname = 'btree' and opcdefault and opcintype = type and nspname in ('pg_catalog', 'public')),
    'is_row_or_pseudo', t.typtype in ('c', 'p'),
    'cast', format_type(type, -1),
    'modifier', modifier,
    'labels', case when t.typtype = 'e' then
      array(select enumlabel from pg_enum where enumtypid = type order by enumsortorder) end,
    'element', case when t.typinput = 'array_in'::regproc then fence.describe_type(t.typelem, modifier) end);
end
$$;

-- The values that a constraint of the form `column in (…)` allows.
create or replace function fence.allowed_values(relation regclass, column_number smallint) returns text[]
language plpgsql stable as $$
begin return (
  select array(select replace(label[1], '''''', '''')
               from regexp_matches(rule, '''((?:[^'']|'''')*)''', 'g') as labels (label))
  from pg_constraint, pg_get_expr(conbin, conrelid) as rule
  where conrelid = relation and contype = 'c' and convalidated and conkey = array[column_number]
    and rule ~ '^\(\(?[^ ]+ = ANY \(\(?ARRAY\[(''([^'']|'''')*''::[a-z ]+(, )?)+\](\)::text\[\])?\)\)$'
  order by conname limit 1);
end
$$;

-- The row triggers that fire before an event (in tgtype, 4 is INSERT, 8 DELETE and 16 UPDATE) and are not
-- the fence's own. Any of them may change the row, or skip it.
create or replace function fence.own_triggers(relation regclass, event int) returns table (routine oid, arguments text)
language plpgsql stable rows 1 as $$
begin
  return query select tgfoid, encode(tgargs, 'escape') from pg_trigger join pg_proc p on p.oid = tgfoid
  where tgrelid = any (relation::oid || array(select relid::oid from pg_partition_tree(relation)))
    and tgtype & (3 + event) = 3 + event and pronamespace <> 'fence'::regnamespace;
end
$$;

-- Whether nothing but the audit log follows an event, so that RETURNING gives a row as it will stay. An update is
-- that of one column. In tgtype, 2 is BEFORE.
create or replace function fence.is_final_after(relation regclass, event int, updated smallint default null)
returns boolean language plpgsql stable as $$
begin return not exists (select from pg_rewrite where ev_class = relation) and not exists (
  select from pg_trigger
  where tgrelid = any (relation::oid || array(select relid::oid from pg_partition_tree(relation))) and not tgisinternal
    and tgtype & (2 + event) = event and tgfoid not in ('fence.audit'::regproc, to_regproc('fence.count_usage'))
    and (updated is null or tgrelid <> relation or cardinality(tgattr::int2[]) = 0 or exists (
      select from pg_attribute
      where attrelid = relation and attnum = any (tgattr) and (attnum = updated or attgenerated <> ''))));
end
$$;

-- Whether a trigger that came with an adopted table seems to fill this column in a new row.
create or replace function fence.is_filled_by_trigger(relation regclass, column_name name) returns boolean
language plpgsql stable as $$
begin
  return exists (
    select from fence.own_triggers(relation, 4) join pg_proc p on p.oid = routine
      join pg_namespace n on n.oid = pronamespace,
      concat('new\."?', regexp_replace(column_name, '\W', '\\\&', 'g'), '"?') as field
    where nspowner <> 'rowfence_owner'::regrole and (starts_with(arguments, column_name || '\000')
      or prosrc ~* format('%1$s\s*:=|(;|\m(begin|then|else|loop))\s*(--[^\n]*\s*)*%1$s\s*=|\minto\s+%1$s\W', field)));
end
$$;

-- A module that was installed by an earlier release, and not since, has one key column.
create or replace function fence.key_columns_of(resource fence.resources) returns name[]
language sql immutable
return coalesce(resource.key_columns, array[resource.key_column]);

-- The columns of a resource. A view's column takes its rules from the base table's of that name.
create or replace function fence.describe_columns(resource fence.resources, audience fence.audiences)
returns json language plpgsql stable as $$
begin return (
  select json_agg(json_build_object(
    'name', attname,
    'type', fence.describe_type(coalesce(b.atttypid, r.atttypid), coalesce(b.atttypmod, r.atttypmod)),
    'comment', coalesce(col_description(r.attrelid, r.attnum), col_description(b.attrelid, b.attnum)),
    'choices', fence.allowed_values(b.attrelid, b.attnum),
    'constant_default', coalesce(
      replace(substring(pg_get_expr(d.adbin, d.adrelid) from '^''((?:[^'']|'''')*)''::[\w ."]+$'), '''''', ''''),
      substring(pg_get_expr(d.adbin, d.adrelid) from '^(true|false|[0-9.]+)$')),
    'is_retyped', r.atttypid <> b.atttypid is true,
    'not_null', b.attnotnull is true,
    'has_default', has_default and not is_party or b.attnotnull is true and (
      is_key and cardinality(key_columns) = 1 and exists (select from fence.own_triggers(b.attrelid, 4))
      or fence.is_filled_by_trigger(b.attrelid, attname)),
    'is_checked', exists (select from pg_constraint
      where contype = 'c' and (conrelid = b.attrelid and b.attnum = any (conkey) or contypid = b.atttypid)),
    'is_key', is_key,
    'is_only_in_view', b.attnum is null,
    'domain', (select format_type(oid, null) from pg_type where oid = b.atttypid and typtype = 'd'),
    'readable', has_column_privilege(audience.read_role, r.attrelid, r.attnum, 'select') is true,
    'insertable', insertable,
    'updatable', is_stored and has_column_privilege(audience.write_role, b.attrelid, b.attnum, 'update') is true,
    -- A client gives a key only where the database has none to give, or as one part of several.
    'set_by_server', is_key and (not insertable or has_default and cardinality(key_columns) = 1)
      or attname in ('created_at', 'updated_at') and (has_default or not insertable)
      or attname = coalesce(t.org_column, 'org_id') or attname = any (coalesce(t.server_columns, '{}'))
      or t.chunks is not null and attname in ('content_type', 'size_bytes', 'sha256')
      or is_party and audience.kind = 'party',
    'is_final_when_updated', is_stored and has_column_privilege(audience.write_role, b.attrelid, b.attnum, 'update')
      and fence.is_final_after(b.attrelid, 16, b.attnum),
    'can_hide_row', exists (
      select from pg_depend join pg_policy p on classid = 'pg_policy'::regclass and p.oid = objid
      where refobjid = b.attrelid and refobjsubid = b.attnum and p.polrelid = b.attrelid and p.polcmd = 'r')
  ) order by r.attnum, b.attnum)
  from (select * from pg_attribute where attrelid = resource.relation::regclass and attnum > 0 and not attisdropped) r
  full join (select * from pg_attribute where attrelid = resource.base::regclass and attnum > 0 and not attisdropped) b
    using (attname)
  left join pg_attrdef d on (d.adrelid, d.adnum) = (b.attrelid, b.attnum)
  left join fence.tables t on t.relation = resource.base
  cross join fence.key_columns_of(resource) as key_columns
  cross join lateral (select pg_get_expr(d.adbin, d.adrelid) ~ '^fence\.party_(id|as)\(' is true as is_party,
                             attname = any (key_columns) as is_key,
                             (b.attidentity <> '' or b.atthasdef) is true as has_default,
                             (b.attgenerated = '' and b.attidentity <> 'a') is true as is_stored) as facts
  cross join lateral (select is_stored
    and has_column_privilege(audience.write_role, b.attrelid, b.attnum, 'insert') is true) as grants (insertable));
end
$$;

-- Whether an index has every row. One by time may have a condition that always holds, which a list then repeats.
create or replace function fence.is_whole(index pg_index) returns boolean
language plpgsql stable as $$
begin return index.indisvalid and (index.indpred is null or exists (
  select from pg_attribute where attrelid = index.indrelid and attnotnull and attnum = any (index.indkey)
    and pg_get_expr(index.indpred, attrelid) = format('(%I >= ''-infinity''::timestamp with time zone)', attname)));
end
$$;

-- The indexes that are missing for a role to read one org's rows in a column's order. Each is given by what comes
-- between the org and that column: nothing, or an indexed column that the role's policies compare.
create or replace function fence.indexes_lacked(resource fence.resources, role name, sorted name) returns setof name
language plpgsql stable rows 1 as $$
declare
  number int := (select attnum from pg_attribute where (attrelid, attname) = (resource.base::regclass, sorted));
  -- Null for a table that belongs to no org.
  org int := (select attnum from fence.tables t join pg_attribute on attname = t.org_column
              where t.relation = resource.base and attrelid = resource.base::regclass and attname <> t.key_column);
  skipped int := num_nonnulls(org);
begin return query
  with indexes as (
    select indkey[skipped] as second, indkey[skipped + 1] as third from pg_index
    where indrelid = resource.base::regclass and fence.is_whole(pg_index)
      and (org is null or indkey[0] = org)
  ), compared as (
    select refobjsubid as attnum from pg_policy p join pg_depend on (classid, objid) = ('pg_policy'::regclass, p.oid)
    where (polrelid, refobjid) = (resource.base::regclass, polrelid) and polcmd in ('r', '*')
      and exists (select from unnest(polroles) as roles (id) where id = 0 or pg_has_role(role, id, 'usage'))
      and refobjsubid not in (
        select attnum from pg_attribute where attrelid = polrelid and attname = resource.key_column
          and (resource.narrowing is not null or resource.grants is not null))
  )
  select null::name where not exists (select from indexes where second = number)
  union all
  select attname from indexes join pg_attribute on (attrelid, attnum) = (resource.base::regclass, second)
  where second <> number and second in (table compared)
  group by attname having not bool_or(third is not distinct from number);
end
$$;

-- The columns of each index, less the org. A partial index gives no order, so its columns stand alone.
create or replace function fence.describe_indexes(resource fence.resources) returns json
language plpgsql stable as $$
begin return (
  select coalesce(json_agg(columns), '[]') from (
    select array_agg(attname order by n) as columns
    from pg_index, fence.is_whole(pg_index),
      unnest(indkey) with ordinality as keys (attnum, n) join pg_attribute using (attnum)
    where indrelid = resource.base::regclass and attrelid = indrelid and indisvalid
      and attname is distinct from (select org_column from fence.tables where relation = resource.base)
    group by indexrelid, case when not is_whole then n end) as indexes);
end
$$;

create or replace function fence.describe_resource(resource fence.resources) returns json
language sql stable
return (
  select json_build_object(
    'path', resource.path, 'audience', to_json(a),
    'relation', resource.relation, 'base', resource.base, 'key_columns', fence.key_columns_of(resource),
    'key_column', resource.key_column, 'module', resource.module,
    'org_column', coalesce((select org_column from fence.tables where relation = resource.base), 'org_id'),
    'label_column', (select split_part(encode(tgargs, 'escape'), '\000', 4) from pg_trigger
                     where (tgrelid, tgname) = (base, 'fence_audit_insert')),
    -- The columns whose values an insert leaves in fence.outcome.
    'noted_key', array(select unnest(fence.key_of(base, org_column)) from fence.tables
                       where relation = resource.base and resource.key_columns is not null),
    'may_skip', json_build_object(
      'create', exists (select from fence.own_triggers(base, 4)),
      'update', exists (select from fence.own_triggers(base, 16)),
      'delete', exists (select from fence.own_triggers(base, 8))),
    'entity', coalesce((select entity from fence.tables where relation = resource.base),
                       fence.singular(split_part(resource.relation, '.', 2))),
    'comment', coalesce(obj_description(resource.relation::regclass, 'pg_class'), obj_description(base, 'pg_class')),
    'sort', resource.sort, 'page_size', resource.page_size, 'search', resource.search, 'verbs', resource.verbs,
    'grants', resource.grants, 'grant_column', resource.grant_column,
    'narrowing', resource.narrowing,
    -- Kept from sorting, Postgres may join two tables row by row. So a view must have no join but a lateral one.
    'ordered_by', case when pg_relation_is_updatable(resource.relation::regclass, false) > 0
        or pg_get_viewdef(resource.relation::regclass) ~ '^(?!.*JOIN (?!LATERAL)).*LEFT JOIN LATERAL'
      then array(select attname from pg_attribute where attrelid = base and case
        when attnum in (select unnest(indkey[0:1]) from pg_index where indrelid = base)
        then not exists (select from fence.indexes_lacked(resource, a.read_role, attname)) end)
      else '{}' end,
    'indexes', fence.describe_indexes(resource),
    'search_index', (select (fence.indexed_search(s.path)).columns from fence.search_indexes s
                     where s.path = resource.path),
    'chunks', (select chunks from fence.tables
               where relation = resource.base and has_table_privilege(a.read_role, chunks, 'select')),
    'deletable', has_table_privilege(a.write_role, base, 'delete'),
    'is_gated', resource.relation = resource.base and resource.read_permissions is null and a.kind in ('staff', 'party')
      and exists (select from pg_policy where polrelid = base and not polpermissive and polcmd = '*'
                  and polname = 'fence_' || a.name and pg_get_expr(polqual, polrelid) ~ 'fence\.(my_)?org_as\(')
      and not exists (select from pg_policy where polrelid = base and polpermissive
                      and pg_get_expr(coalesce(polwithcheck, polqual), polrelid) ~ 'fence\.(my_)?org_with'
                      and pg_get_expr(coalesce(polwithcheck, polqual), polrelid) ~ '\m(OR|CASE|COALESCE)\M'),
    'is_final_when_inserted', fence.is_final_after(base, 4),
    'takes_many', fence.takes_many(base),
    'columns', fence.describe_columns(resource, a),
    'origins', fence.describe_origins(resource),
    'hints', fence.describe_hints(resource, a),
    'permissions', json_build_object(
      'read', coalesce(resource.read_permissions, fence.permissions_for(base, a.read_role, 'r')),
      'create', fence.permissions_for(base, a.write_role, 'a'),
      'update', fence.permissions_for(base, a.write_role, 'w'),
      'delete', fence.permissions_for(base, a.write_role, 'd')))
  from fence.audiences a, cast(resource.base as regclass) as base where a.name = resource.audience);

-- The body is quoted: a parsed one would spell out each column of a system catalog, and its dump would
-- not restore on another major version.
create or replace function fence.describe_function(route fence.functions) returns json
language sql stable as $$
select (
  with p as (select * from pg_proc where oid = route.signature::regprocedure),
  arguments as (
    select name, type, coalesce(mode, 'i') as mode, n
    from p, unnest(proargnames, coalesce(proallargtypes, proargtypes::oid[]), proargmodes)
      with ordinality as arguments (name, type, mode, n))
  select json_build_object(
    'method', route.method, 'path', route.path, 'module', route.module, 'audience', to_json(a),
    'name', format('%s.%I', p.pronamespace::regnamespace, p.proname),
    'comment', obj_description(p.oid, 'pg_proc'),
    'answers_with', route.answers_with, 'creates', route.creates, 'issues_credential', route.issues_credential,
    'reader', route.reader,
    'runs_alone', exists (select from fence.lone_functions l where l.signature = route.signature),
    'permissions', fence.permissions_named(
      substring(pg_get_functiondef(p.oid) from 'fence\.require\([^)]*\)')),
    'required_states', fence.required_states(coalesce(pg_get_function_sqlbody(p.oid), p.prosrc)),
    'callable', has_function_privilege(
      case when route.issues_credential then 'rowfence_auth'
           when route.method = 'GET' then a.read_role else a.write_role end, p.oid, 'execute'),
    'arguments', array(
      select json_build_object('name', coalesce(name, ''), 'type', fence.describe_type(type),
        'has_default', row_number() over (order by n) > p.pronargs - p.pronargdefaults)
      from arguments where mode in ('i', 'b') order by n),
    'outputs', array(
      select json_build_object('name', name, 'type', fence.describe_type(type))
      from arguments where mode in ('o', 'b', 't') order by n),
    'returns', fence.describe_type(p.prorettype),
    'returns_set', p.proretset)
  from p, fence.audiences a where a.name = route.audience);
$$;

-- Each constraint's comment is the message that a client gets for breaking it.
create or replace function fence.describe_constraints() returns json
language sql stable
return (
  with rules as (
    select conrelid as relation, conname as name, conkey as columns, obj_description(oid, 'pg_constraint') as message
    from pg_constraint
    union all
    select indrelid, relname, indkey::smallint[], obj_description(indexrelid, 'pg_class')
    from pg_index join pg_class on pg_class.oid = indexrelid
    where indisunique and not exists (select from pg_constraint where conindid = indexrelid and contype in ('p', 'u')))
  select json_agg(json_build_object(
    'schema', n.nspname, 'table', c.relname, 'name', name, 'message', message,
    'rule', (select pg_get_expr(conbin, conrelid) from pg_constraint
             where (conrelid, conname) = (rules.relation, rules.name) and cardinality(conkey) = 1),
    'columns', array(
      select attname from unnest(columns) with ordinality as keys (attnum, n) join pg_attribute using (attnum)
      where attrelid = rules.relation and attname <> coalesce(t.org_column, 'org_id') order by keys.n)))
  from rules join pg_class c on c.oid = rules.relation join pg_namespace n on n.oid = c.relnamespace
  left join fence.tables t on t.relation = c.oid::regclass::text
  where c.relrowsecurity);

-- SECURITY DEFINER to read the declarations, which hold no tenant's data.
create or replace function fence.catalog() returns json
language sql stable security definer set search_path = pg_catalog, pg_temp set row_security = on set jit = off
set plan_cache_mode = force_generic_plan
return json_build_object(
  'resources', array(select fence.describe_resource(r) from fence.resources r order by path collate "C"),
  'functions', array(select fence.describe_function(f) from fence.functions f order by path collate "C", method),
  'constraints', fence.describe_constraints(),
  'references', fence.describe_references(),
  'labels', array(select to_json(l) from fence.labels l order by relation collate "C", audience),
  'annotations', array(select to_json(a) from fence.annotations a order by kind, target collate "C", field));

-- Changes whenever `migrate` changes anything, which tells a running server to read the catalog again.
create or replace function fence.catalog_version() returns text
language sql stable security definer set search_path = pg_catalog, pg_temp
return (select string_agg(checksum, '' order by name) from fence_install.modules);

-- How many migrations each module has had, for a binary to compare with its own.
create or replace function fence.migrations_applied() returns jsonb
language plpgsql stable security definer set search_path = pg_catalog, pg_temp as $$
declare
  counts jsonb;
begin
  execute (select format('select jsonb_build_object(%s)', string_agg(
             format('%L, (select count(*) from fence_install.%I)', name, name || '_history'), ', '))
           from fence_install.modules) into counts;
  return counts;
end
$$;

-- What kind of login this is here: api, auth, or null if it is not registered.
create or replace function fence.login_kind() returns text
language sql stable security definer set search_path = pg_catalog, pg_temp
return (select kind from fence.logins where name = session_user and pg_get_userbyid(role_oid) = session_user);

set local role rowfence_core;
grant execute on function fence.org_visited to rowfence_guest;
set local role rowfence_owner;
grant execute on function fence.catalog, fence.catalog_version, fence.migrations_applied, fence.login_kind
to rowfence_guest, rowfence_auth;
