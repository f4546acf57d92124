-- What the feed's plan is made from, as a Catalog.
with audiences as (select * from fence.audiences where kind in ('member', 'staff', 'party', 'sync')),
schemas as (
  select oid, nspname from pg_namespace
  where nspname not in ('information_schema', 'fence', 'fence_install') and nspname !~ '^pg_'
), relations as (
  select c.oid, c.oid::regclass::text as name, nspname, relname, relkind, relowner, reloptions, relrowsecurity,
    coalesce(t.org_column, (
      select attname from pg_attribute
      where (attrelid, attname, atttypid) = (c.oid, 'org_id', 'uuid'::regtype) and attnotnull and s.relation is null))
      as org_column
  from pg_class c join schemas n on n.oid = relnamespace
  left join fence.tables t on t.relation = c.oid::regclass::text
  left join fence.shared_tables s on s.relation = c.oid::regclass::text
  where relkind in ('r', 'p', 'v')
), sources (relation, audience, name, classid, objid, tree, rule) as (
  -- A view's query, and each policy by which an audience reads a table.
  select ev_class, null, rulename, 'pg_rewrite'::regclass, w.oid, ev_action::text, null
  from pg_rewrite w join relations r on r.oid = ev_class where ev_type = '1'
  union all
  select polrelid, a.name, polname, 'pg_policy'::regclass, p.oid, polqual::text,
    case when not polpermissive then fence.rule_text(polqual, polrelid) end
  from pg_policy p join relations r on r.oid = polrelid and relrowsecurity, audiences a
  where polcmd in ('r', '*') and polqual is not null and has_any_column_privilege(read_role, polrelid, 'select')
    and exists (select from unnest(polroles) as id where id = 0 or pg_has_role(read_role, id, 'usage'))
), definitions as (
  select relation, audience,
    json_agg(json_build_object('tree', tree,
      'columns', array(select json_build_array(refobjid::bigint, refobjsubid) from pg_depend d
                       where (d.classid, d.objid, refclassid) = (s.classid, s.objid, 'pg_class'::regclass)),
      -- A policy's dependencies include those of its WITH CHECK, so these come from the tree.
      'functions', array(select id[1]::bigint from regexp_matches(tree, ':(?:op)?funcid (\d{5,})', 'g') as id))
      order by name) as parts,
    min(substring(rule from '^\(([a-z_][a-z0-9_]*) = \( SELECT fence\.(?:party|member)_id\(\) AS \w+\)\)$'))
      as owner_column
  from sources s group by relation, audience)
select json_build_object(
  'equalities', array(
    select oid::bigint from pg_operator
    where oprname = '=' and array[oprleft, oprright]::regtype[] <@ '{uuid, int2, int4, int8, text, date}'),
  'relations', (select json_object_agg(r.oid::bigint, json_build_object(
    'name', name, 'schema', nspname, 'bare_name', relname, 'org_column', org_column,
    'is_ours', relowner = 'rowfence_owner'::regrole and relkind <> 'v',
    'is_open_to_owner', not relrowsecurity or exists (
      select from pg_policy
      where polrelid = r.oid and polname in ('owner', 'declarations') and 'rowfence_owner'::regrole = any (polroles)),
    'key', coalesce((select conkey from pg_constraint where conrelid = r.oid and contype = 'p'), '{}'),
    'columns', array(
      select json_build_object('number', attnum, 'name', attname, 'type', format_type(atttypid, atttypmod),
        'link_type', case coalesce(nullif(typbasetype, 0), atttypid)::regtype::text
          when 'uuid' then 'uuid' when 'date' then 'date'
          when 'smallint' then 'bigint' when 'integer' then 'bigint' when 'bigint' then 'bigint'
          else case when coalesce(nullif(typbasetype, 0), atttypid) in ('text'::regtype, 'varchar'::regtype)
            and (select collisdeterministic from pg_collation where oid = attcollation) then 'text' end end)
      from pg_attribute join pg_type t on t.oid = atttypid
      where attrelid = r.oid and attnum > 0 and not attisdropped order by attnum),
    'view', case when relkind = 'v' then json_build_object(
      'text', rtrim(pg_get_viewdef(r.oid), ';'), 'parts', (select parts from definitions where relation = r.oid),
      'is_invoker', exists (select from pg_options_to_table(reloptions)
                            where option_name = 'security_invoker' and option_value::boolean)) end,
    'readers', coalesce((
      select json_object_agg(a.name, json_build_object(
        'text', case when relrowsecurity then fence.condition_for(r.oid, read_role, 'r') else 'true' end,
        'parts', coalesce(d.parts, '[]'), 'owner_column', owner_column,
        'readable', array(
          select attnum from pg_attribute
          where attrelid = r.oid and attnum > 0 and has_column_privilege(read_role, r.oid, attnum, 'select'))))
      from audiences a left join definitions d on (d.relation, d.audience) = (r.oid, a.name)
      where has_any_column_privilege(read_role, r.oid, 'select')), '{}')))
    from relations r),
  'functions', (select json_object_agg(p.oid::bigint, json_build_object(
    'schema', nspname, 'bare_name', proname, 'is_definer', prosecdef,
    'body', concat(prosrc, pg_get_function_sqlbody(p.oid)),
    'reads', (select json_agg(json_build_array(to_regclass(nullif(relation, ''))::oid::bigint, rule) order by relation)
              from fence.function_reads where signature = p.oid::regprocedure::text)))
    from pg_proc p join schemas n on n.oid = pronamespace join pg_language l on l.oid = prolang
    where lanispl or lanname = 'sql'),
  'lists', array(
    select json_build_object('path', path, 'audience', audience, 'relation', to_regclass(relation)::oid::bigint,
      'key_columns', key_columns, 'read_permissions', read_permissions)
    from fence.resources
    where audience in (select name from audiences) and 'read' = any (verbs) and to_regclass(relation) is not null
      and path not in (select path from fence.unfollowed_paths)
    order by audience, path collate "C"))::text
