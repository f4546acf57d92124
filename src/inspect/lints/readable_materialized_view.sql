select name, 'A materialized view has no row security, so each reader sees all of it.',
  format('revoke all on %s from %s;', name,
    (select string_agg(distinct case grantee when 0 then 'public' else grantee::regrole::text end, ', ')
     from grants where object = 'table ' || name))
from relations where relkind = 'm' and is_reachable
