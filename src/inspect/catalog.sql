-- What every lint may use. A lint is one more SELECT, of an object, a risk and the SQL that mends it.
with recursive
callers as (
  select role.oid, role.rolname from pg_roles role
  where rolname in (select read_role from fence.audiences union select write_role from fence.audiences
                    union select name from fence.logins where kind in ('api', 'auth') union values ('rowfence_auth'))
),
schemas as (
  select oid, nspname, nspacl, nspowner = 'rowfence_owner'::regrole as is_ours from pg_namespace
  where nspname not in ('information_schema', 'fence_install') and nspname !~ '^pg_'
),
shared as (
  select coalesce(relid, to_regclass(relation))::oid as oid from fence.shared_tables
    left join pg_partition_tree(to_regclass(relation)) on true
),
relations as (
  select c.oid, c.oid::regclass::text as name, relkind, relrowsecurity, relforcerowsecurity, reloptions,
    relacl, relowner,
    s.is_ours or relowner = 'rowfence_owner'::regrole as is_ours,
    exists (select from callers r where has_any_column_privilege(r.oid, c.oid, 'select, insert, update')
      or has_table_privilege(r.oid, c.oid, 'delete'))
      or exists (select from aclexplode(relacl) join fence.logins l on l.role_oid = grantee) as is_reachable,
    coalesce(t.org_column,
      (select attname from pg_attribute where attrelid = c.oid and attname = 'org_id' and s.nspname <> 'fence'
                            and c.oid not in (select oid from shared))) as org_column,
    t.key_column, t.administrative, t.open_to, t.module
  from pg_class c join schemas s on s.oid = relnamespace left join fence.tables t on to_regclass(t.relation) = c.oid
  where relkind in ('r', 'p', 'v', 'm', 'f')
    and not exists (select from pg_depend where (classid, objid, deptype) = ('pg_class'::regclass, c.oid, 'e'))
),
tables as (select * from relations where relkind in ('r', 'p', 'f')),
routines as (
  select p.oid, p.oid::regprocedure::text as name, prosecdef, proconfig, proowner,
    concat(prosrc, pg_get_function_sqlbody(p.oid)) as body,
    s.is_ours or exists (select from callers r where has_function_privilege(r.oid, p.oid, 'execute')) as matters
  from pg_proc p join schemas s on s.oid = pronamespace
  where not exists (select from pg_depend where (classid, objid, deptype) = ('pg_proc'::regclass, p.oid, 'e'))
),
-- A routine's code, less its comments. That of the fence's own is taken on trust.
code as (
  select oid, proconfig, name ~ '^core\.' as is_core,
    regexp_replace(body, $$('(?:[^']|'')*')|--[^\n]*|/\*(?:[^*]|\*(?!/))*\*/$$, '\1', 'g') as text
  from routines where name !~ '^fence\.'
),
-- Postgres records no dependency for a body, so the routines and relations that it uses are found by name.
uses as (
  select distinct words.oid, named.oid as used, named.is_routine
  from (select distinct oid, proconfig, is_core, word[1]
        from code, regexp_matches(lower(replace(text, '"', '')), '[\w$]+(?:\.[\w$]+)?', 'g') as word) words
  join (select p.oid, true, nspname, proname from pg_proc p join schemas s on s.oid = pronamespace
        union all
        select c.oid, false, nspname, relname from relations join pg_class c using (oid)
        join schemas s on s.oid = relnamespace) as named (oid, is_routine, schema, name)
    on lower(name) = split_part(word, '.', -1)
  -- The core knows no table of an adopter's, though one may be called `staff`.
  where word = lower(schema || '.' || name)
    or word = lower(name) and (schema = 'public' and not is_core or proconfig::text ~ schema)
  union
  select ev_class, refobjid, refclassid = 'pg_proc'::regclass
  from pg_rewrite w join relations r on r.oid = ev_class
  join pg_depend on (classid, objid) = ('pg_rewrite'::regclass, w.oid) and refobjid <> ev_class
  where refclassid in ('pg_proc'::regclass, 'pg_class'::regclass)
),
-- Each routine and view, beside itself and all that it uses at any remove.
reach (oid, used) as (
  select oid, oid from routines union select oid, oid from relations where relkind = 'v'
  union select reach.oid, uses.used from reach join uses on uses.oid = reach.used
),
-- The routines that an audience may call.
callable as (
  select r.oid, r.name, r.prosecdef, audiences, whole_code,
    whole_code ~ $$fence\.((require|(my_)?org_with(_any)?)\s*\(|admit\('\w+', *'\{\w)$$ as asks_permission,
    asks_caller, r.name ~ '^fence\.' or r.name in (select object from fence.waivers where kind = 'call')
      -- What a policy asks about the caller must answer whatever they hold.
      or asks_caller and provolatile <> 'v' and exists (
        select from pg_depend
        where (classid, refclassid, refobjid) = ('pg_policy'::regclass, 'pg_proc'::regclass, r.oid)
      ) as is_open
  from routines r join pg_proc p using (oid)
  left join (select reach.oid, string_agg(text, ' ') from reach join code on code.oid = used group by 1)
    as reached (oid, whole_code) using (oid),
    lateral (select array(
      select name from fence.audiences where kind <> 'member' and has_function_privilege(write_role, r.oid, 'execute')
        and has_schema_privilege(write_role, pronamespace, 'usage')
      order by kind <> 'staff', kind <> 'party', name collate "C"),
      whole_code ~ 'fence\.(admit|require|require_audience|caller|is_super_admin|\w+_id|party_as|(my_)?org_\w+)\s*\('
    ) as facts (audiences, asks_caller)
  where audiences <> '{}' and prorettype not in ('trigger'::regtype, 'event_trigger'::regtype) and prokind in ('f', 'p')
),
-- Each function whose route names a record, beside that record's table.
actions as (
  select signature, min(r.base) as subject
  from fence.functions f join fence.resources r on r.path = split_part(f.path, '/{id}', 1)
  where f.path ~ '/\{id\}' group by signature
),
-- A state starts from a fixed value, and is named as one or is moved on by functions with rights of their own.
states as materialized (
  select relation, attname, array_remove(array_agg(c.oid), null) as movers
  from (select t.oid, t.name, attname, start, attname ~* '(^|_)(status|state|stage)$'
        from tables t join pg_attribute on attrelid = t.oid join pg_type on pg_type.oid = atttypid
        join pg_attrdef on (adrelid, adnum) = (attrelid, attnum), pg_get_expr(adbin, adrelid) as start
        where typcategory in ('S', 'E', 'B') and start ~ '^(''|true$|false$)' offset 0
  ) as columns (relation, name, attname, start, is_named)
  left join (select oid, used from reach union select to_regprocedure(signature), to_regclass(subject) from actions)
    as users on used = relation
  left join callable c on c.oid = users.oid and prosecdef
    and whole_code ~* format($$\mset\s(?:(?!\mwhere\M)[^;])*\m%s\M"?\s*%s$$, regexp_replace(attname, '\W', '.', 'g'),
      case when is_named then '(?:,[\w\s,]*)?\)?\s*=' when start = 'true' then '=\s*false'
        when start = 'false' then '=\s*true' else $$=\s*'$$ end)
  group by relation, attname, is_named having is_named or count(c.oid) > 0
),
policies as (
  select p.oid, polrelid, polname, polpermissive, polcmd, polroles, format('policy %I on %s', polname, r.name) as name,
    using_rule, check_rule, concat_ws(' ', using_rule, check_rule) as rules
  from pg_policy p join relations r on r.oid = polrelid,
    lateral (select fence.rule_text(polqual, polrelid), fence.rule_text(polwithcheck, polrelid) offset 0)
      as texts (using_rule, check_rule)
  where r.is_ours or r.is_reachable
),
-- Each command (r, a, w or d) that an audience has a grant for.
rights as (
  select t.*, a.name as audience, a.kind, a.read_role, a.write_role, command
  from tables t, fence.audiences a, unnest('{r,a,w,d}'::"char"[]) as command
  where a.kind <> 'member' and case command
    when 'd' then has_table_privilege(write_role, t.oid, 'delete')
    else has_any_column_privilege(write_role, t.oid, case command when 'r' then 'select' when 'a' then
      'insert' else 'update' end) end
),
-- The restrictive policies that hold for each of those.
restrictions as (
  select r.oid as relation, r.audience, r.command, p.oid as policy,
    case r.command when 'a' then coalesce(check_rule, using_rule) else using_rule end as rule,
    case when r.command in ('a', 'w') then coalesce(check_rule, using_rule) else using_rule end as new_row_rule
  from rights r join policies p on polrelid = r.oid and not polpermissive and polcmd in (r.command, '*')
  where exists (select from unnest(polroles) as id
                where id = 0 or pg_has_role(case r.command when 'r' then r.read_role else r.write_role end,
                  id, 'usage'))
),
grants as (
  select format('table %s', name) as object, '' as columns, acl.* from relations, aclexplode(relacl) acl
    where grantee <> relowner
  union all
  select format('table %s', name), format(' (%I)', attname), acl.*
  from relations join pg_attribute on attrelid = relations.oid and not attisdropped, aclexplode(attacl) acl
)
