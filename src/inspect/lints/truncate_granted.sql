select substr(object, 7), format('%s has %s on it, which row security does not cover.', holder, privilege_type),
  format('revoke %s%s on %s from %s;', privilege_type, columns, object, holder)
from grants, coalesce(nullif(grantee, 0)::regrole::text, 'public') as holder
where privilege_type in ('TRUNCATE', 'TRIGGER', 'REFERENCES')
  and substr(object, 7) in (select name from tables where is_ours or is_reachable)
  and grantee not in (select r.oid from fence.kept_logins join pg_roles r on rolname = login)
