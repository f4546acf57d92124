select name,
  format('It runs with its owner''s rights, and never asks %s. The audiences %s may call it.',
    case when asks_caller then 'for a permission' else 'who is calling' end, array_to_string(audiences, ', ')),
  format('revoke execute on routine %s from %s; -- until it begins with fence.require, or '
    'fence.declare_open_function says why not', name,
    (select string_agg(coalesce(nullif(grantee, 0)::regrole::text, 'public'), ', ')
     from pg_proc p, aclexplode(coalesce(proacl, acldefault('f', proowner)))
     where p.oid = callable.oid and grantee <> proowner))
from callable
-- Outside an org there are no permissions to ask for.
where prosecdef and not is_open and not asks_permission and not (asks_caller and audiences <@ '{user,platform,guest}')
