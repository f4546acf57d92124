-- Goes by the names that `scaffold` gives, as in orders.view. A name of another form says nothing here,
-- but staff should not need a sync key's own permission for their work.
with keys as (
  select key, module, audiences, substring(key from '^(.*)\.') as noun,
    case substring(key from '\w+$') when 'view' then 'read' when 'read' then 'read' when 'create' then 'create'
      when 'update' then 'change' when 'edit' then 'change' when 'delete' then 'delete' end as verb
  from core.permissions
), nouns as (
  select t.oid, relname::text as noun, module from tables t join pg_class using (oid)
), deeds as (
  -- A policy on the core's tables lends them to a module's own work, such as choosing a party for a new row.
  select p.name, t.oid as relation, verb, rules as text, polroles as roles
  from policies p join tables t on t.oid = polrelid and t.name !~ '^(core|fence)\.'
  join (values ('r', 'read'), ('a', 'create'), ('w', 'change'), ('d', 'delete'), ('*', 'write')) as verbs (letter, verb)
    on letter::"char" = polcmd
  where polpermissive
  union all
  -- The policies judge what a function does with its caller's rights.
  select name, to_regclass(subject),
    case when updates or inserts and deletes then 'write' when inserts then 'create' when deletes then 'delete'
      else 'read' end,
    array_to_string(array(select (regexp_matches(whole_code, 'fence\.require\([^)]*\)', 'g'))[1]), ' '), null
  from callable left join actions on signature = name,
    lateral (select whole_code ~* '\minsert\s+into\s', whole_code ~* '\mdelete\s+from\s',
      whole_code ~* '\m(merge\s+into|update\s+(\S+(\s+\w+){0,2}\s+)?set)\s') as writes (inserts, deletes, updates)
  where prosecdef and name !~ '^(core|fence)\.'
), demands as (
  -- Each call asks for one of its permissions.
  select d.*, n as clause, k.key, k.noun, k.verb as meant_for, k.module, 'sync' = any (audiences) as is_for_sync
  from deeds d
  cross join regexp_matches(text, 'fence\.\w+\([^)]*\)', 'g') with ordinality as calls (call, n)
  join keys k on k.key = any (fence.permissions_named(call[1]))
), doubts as (
  select name, clause, d.key,
    case
      when (d.key, d.name) in (select w.object, subject from fence.waivers w where kind = 'use') then null
      when meant_for is null then case
        when is_for_sync and roles <@ '{rowfence_staff,rowfence_staff_write}'::regrole[]::oid[]
        then 'which lets them make a sync key that has it' end
      when own.key <> d.key then format('though the table has %s for that', own.key)
      when exists (select from keys k
                   where k.noun = d.noun
                     and (k.verb = d.verb or meant_for = 'read' and k.verb is distinct from 'read'))
        and case meant_for
          -- Whoever may look at a record may keep a note of their own on it.
          when 'read' then verb <> 'read' and not exists (
            select from policies where polrelid = relation and roles is not null and using_rule ~ 'member_id\(\)')
          -- Those who write may read too, beside those who only read.
          else verb = 'read' and not exists (
              select from demands o
              where (o.relation, o.verb, o.meant_for) = (d.relation, 'read', 'read') and o.roles && d.roles)
            and roles is not null
            or (verb, meant_for) in (('create', 'delete'), ('change', 'delete'), ('change', 'create'),
                                     ('delete', 'create'))
        end
      then format('which is named for those who %s', meant_for)
      when roles is null and exists (select from keys join nouns using (noun, module) where oid = relation)
        and exists (select from nouns n where (n.noun, n.module) = (d.noun, d.module) and n.oid <> relation
                      and (to_regprocedure(d.name)::oid, n.oid) not in (select * from reach))
      then format('which is named for a table that it does not use, and not for %s', relation::regclass)
    end as doubt
  from demands d
  -- The table's own permission for the verb, unless a policy asks for that too or the audience cannot hold it.
  left join lateral (
    select k.key from keys k join nouns n using (noun, module)
    join fence.audiences a on array[a.name, a.kind] && k.audiences,
      cast(array[read_role, write_role]::regrole[] as oid[]) as theirs
    where n.oid = relation and k.verb = d.verb and theirs && roles and not exists (
      select from demands o where (o.relation, o.key) = (d.relation, k.key) and o.verb in (d.verb, 'write')
        and theirs && o.roles)
    limit 1) own on true
)
-- A caller must pass every call, so one that is right is enough.
select name, format('It is open to whoever holds %s.', min(doubt)),
  format('call fence.use_permission(%L, ''Why.'', %L); -- if that is meant. Else ask for the right one',
    min(key), name)
from (select name, min(key) filter (where doubt is not null) as key, min(key || ', ' || doubt) as doubt
      from doubts group by name, clause) as clauses
group by name having every(doubt is not null)
union all
select subject, format('Its module says that it asks for %s, and it does not.', object),
  format('delete from fence.waivers where (object, subject) = (%L, %L); '
    '-- and its fence.use_permission, if that is meant', object, subject)
from fence.waivers
join (select name, rules from policies union all select name, whole_code from callable) as users (subject, text)
  using (subject)
where kind = 'use' and object <> all (fence.permissions_named(text))
