select regexp_replace(removal, '^(drop|revoke|alter table) | drop default$', '', 'g'),
  format('The module %s installed it, and it %s. `rowfence migrate` restores it too, given --module for one of your '
    'own.', module, case when is_missing then 'is gone' else 'has changed' end),
  case when not is_missing and removal ~ '^drop (policy|trigger)' then removal || '; '
    else '' end || rtrim(definition, E';\n') || ';'
from fence_install.drift()
union all
select regexp_replace(removal, '^(drop|revoke) ', ''),
  format('It is on a table of the module %s, and in no module''s sql folder.', r.module),
  removal || '; -- or move it into a module of yours'
from fence_install.live_definitions() live join relations r on r.oid = live.relation
where removal ~ '^(drop policy|revoke) ' and r.module in (select name from fence_install.modules)
  and removal not in (select removal from fence_install.objects)
  and (removal !~ '^revoke ' or substring(removal from '\S+$') in (select rolname from callers union values ('public')))
