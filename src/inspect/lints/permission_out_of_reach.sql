-- Staff can hold any permission.
select format('%s, for %s', s.name, a.name),
  format('It asks for %s, which that audience cannot hold. So it is of no use to them, or asks for the wrong one.',
    min(array_to_string(keys, ' or '))),
  format('%s; -- or name the audience in fence.declare_permission, or ask for another', removal)
from fence.audiences a
cross join lateral (
  select p.name, rules, coalesce(
    (select 'alter ' || p.name || ' to ' || string_agg(id::regrole::text, ', ') from unnest(polroles) as id
     where id not in (read_role::regrole, write_role::regrole)), 'drop ' || p.name)
  from policies p
  where polpermissive and rules !~ '\mOR\M' and polroles && array[read_role, write_role]::regrole[]::oid[]
  union all
  -- Only a gate that comes first holds for every call.
  select c.name,
    substring(text from '(?i)^\s*(?:declare\M(?:(?!\mbegin\M).)*)?(?:begin\s+)?((?:perform|select)\s[^;]*)'),
    format('revoke execute on routine %s from %I, %I', c.name, read_role, write_role)
  from callable c join code using (oid) join pg_proc using (oid)
  where exists (select from aclexplode(proacl) where grantee in (read_role::regrole, write_role::regrole))
) as s (name, text, removal)
cross join regexp_matches(text, 'fence\.\w+\([^)]*\)', 'g') as call
cross join fence.permissions_named(call[1]) as keys
where a.kind in ('party', 'sync') and text !~* '\m(case|where)\M'
  and (select bool_and(not audiences && array[a.name, a.kind]) from core.permissions where key = any (keys))
group by s.name, a.name, removal
