select name, 'It reads its tables as its owner, so the caller''s policies do not apply.',
  format('alter view %s set (security_invoker);', name)
from relations
where relkind = 'v' and (is_reachable or is_ours)
  -- It shows a caller their own pass alone. The lint `drift` reports any change to it.
  and name <> 'fence.pass'
  and not exists (select from pg_options_to_table(reloptions)
    where option_name = 'security_invoker' and option_value::boolean)
