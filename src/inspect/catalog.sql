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
