select s.name,
  format('It is of the module %s, and asks for %s, which the module %s declares for its own purpose.',
    o.module, key, p.module),
  format('call fence.use_permission(%L, ''Why.''); -- in the module %s, if that is meant', key, o.module)
from (select name, 'drop ' || name, rules, polrelid, polcmd from policies
      union all
      select name, 'drop routine ' || name, text, null, null from routines join code using (oid)
) as s (name, removal, text, relation, command)
join fence_install.objects o using (removal)
cross join unnest(fence.permissions_named(text)) as key
join core.permissions p using (key)
where p.module <> o.module
  and not exists (select from fence.waivers w where (object, kind) = (key, 'use') and module in (o.module, '(by hand)')
                    and subject in ('', s.name))
  -- A child may be read by whoever may read its parent.
  and not exists (
    select from policies parent
    where (command, parent.polcmd) = ('r', 'r') and key = any (fence.permissions_named(parent.rules))
      and parent.polrelid in (
        select confrelid from pg_constraint where conrelid = s.relation and confrelid::regclass::text !~ '^core\.'
        union select to_regclass(d.parent) from fence.declared_references d where to_regclass(d.relation) = s.relation))
