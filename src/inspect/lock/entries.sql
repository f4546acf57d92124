-- Follows catalog.sql. The lock file's sections and lines, but for those of each audience's tables.
select format('%s: %s', audience, name), 'call' from callable, unnest(audiences) as audience
union all
select 'function: ' || name, 'runs as ' || proowner::regrole from routines where prosecdef
union all
select 'function: ' || name, 'is there' from routines where name !~ '^fence\.'
union all
-- Each gate, with its first arguments where those are spelled out. A second of the same is numbered.
select 'function: ' || name, concat('checks ', gate, ' #' || nullif(row_number() over (partition by name, gate), 1))
from routines join code using (oid),
  regexp_matches(text, $$(fence\.(?:require\w*|admit|fail_unseen|check_reference|(?:my_)?org_\w+|party_\w+|member_id|$$
    || $$user_id|account_id|is_super_admin))\s*\(((?:\s*'[^']*'\s*,?)*)$$, 'g') as parts,
  format('%s(%s)', replace(parts[1], '.my_', '.'), trim(regexp_replace(parts[2], '\s+', ' ', 'g'), ' ,')) as gate
union all
-- And each function that it calls for a gate of that one's.
select 'function: ' || r.name, 'checks through ' || helper.name
from routines r join uses using (oid) join routines helper on helper.oid = used and helper.oid <> r.oid
where exists (select from reach join code on code.oid = reach.used
              where reach.oid = helper.oid
                and text ~ 'fence\.(require|admit|fail|check_reference|org_|party_|member_id)')
union all
-- Where a function decides access, any change to its code may widen that.
select 'function: ' || name, 'has the digest ' || left(md5(regexp_replace(text, '\s', '', 'g')), 12)
from routines join code using (oid)
where oid in (
  select used from reach where reach.oid in (
    select refobjid from pg_depend where (classid, refclassid) = ('pg_policy'::regclass, 'pg_proc'::regclass)
    union select oid from routines where prosecdef))
union all
select 'table: ' || name, 'is there' from relations where is_reachable or is_ours and name !~ '^fence'
union all
-- Those that hold a definer function's owner.
select 'table: ' || polrelid::regclass, format('checks %s by policy: %s', polroles::regrole[], rules) from policies
where not polroles && array(select oid from callers) and rules <> 'true'
union all
select 'table: ' || name, 'checks row security' from tables
where is_reachable and relrowsecurity and relforcerowsecurity
union all
select 'table: ' || name, 'checks as its caller' from relations, pg_options_to_table(reloptions)
where is_reachable and option_name = 'security_invoker' and option_value::boolean
union all
select 'table: ' || name,
  'checks by trigger ' || regexp_replace(pg_get_triggerdef(g.oid), '^.*?TRIGGER | ON \S+', '', 'g')
from tables t join pg_trigger g on tgrelid = t.oid and not tgisinternal and tgenabled in ('O', 'A')
where is_reachable and (tgfoid = any ('{fence.only_in_state,fence.require_seen,fence.require_own_tenant}'::regproc[])
  or starts_with(tgfoid::regproc::text, 'fence.require_seen_')
  or exists (select from reach join code on code.oid = used
             where reach.oid = tgfoid and text ~* 'fence\.(require|admit|fail|check_reference)|\mraise\M'))
union all
select 'role: ' || name, 'holds ' || key
from core.role_templates, unnest(coalesce(permissions, '{every permission of its audience}')) as key
union all
select 'permission: ' || key, 'may go to ' || audience from core.permissions, unnest(audiences) as audience
where audience <> 'staff'
union all
select 'waiver: ' || object, concat_ws(' ', kind, nullif(subject, ''), 'where ' || rule) from fence.waivers
union all
select 'waiver: ' || relation, format('%s may %s every row of the org', audience, verb) from fence.claims
where trim(rule) = 'true'
