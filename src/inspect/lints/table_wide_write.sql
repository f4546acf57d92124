select substr(object, 7),
  format('%s may %s every column, with the org, the stamps and any that is added later.', grantee::regrole, verbs),
  format('revoke %s on %s from %s; -- and grant it for named columns', verbs, object, grantee::regrole)
from (select object, grantee, string_agg(lower(privilege_type), ', ' order by privilege_type) as verbs from grants
      where columns = '' and privilege_type in ('INSERT', 'UPDATE') and grantee in (select oid from callers)
        and substr(object, 7) in (select name from tables)
      group by object, grantee) as writes
