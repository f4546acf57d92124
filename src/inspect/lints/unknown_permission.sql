select name, format('It names the permission %s, which no module declares, so only a super admin holds it.', key),
  format('call fence.declare_permission(%L, ''What it allows.''); -- in your module, or mend the spelling', key)
from (select name, rules from policies union all select name, body from routines where matters) sources,
     unnest(fence.permissions_named(rules)) as key
where key not in (select key from core.permissions)
