-- The migrating login belongs to every role of ours, and counts only if it is registered to serve.
select distinct format('role %I', login.rolname), risk, fix
from pg_roles login
join pg_roles held on held.oid = login.oid or not login.rolsuper and pg_has_role(login.oid, held.oid, 'member')
cross join lateral (values
  (held.rolsuper, 'is a superuser', 'alter role %2$I nosuperuser;'),
  (held.rolbypassrls, 'has BYPASSRLS', 'alter role %2$I nobypassrls;'),
  (held.rolreplication, 'has REPLICATION', 'alter role %2$I noreplication;'),
  (held.rolcreaterole and held.rolname <> 'rowfence_logins', 'has CREATEROLE', 'alter role %2$I nocreaterole;'),
  (login.rolcanlogin
    and held.rolname in ('rowfence_owner', 'rowfence_core', 'rowfence_logins', 'rowfence_inspector', 'rowfence_trigger',
      'rowfence__feed', 'pg_read_server_files', 'pg_execute_server_program'),
    'is outside the fence', 'revoke %2$I from %1$I;')
) as faults (applies, fault, mend)
cross join format('%s %s, so row security does not hold it.', case when held.oid = login.oid then
  'It' else format('It belongs to %I, which', held.rolname) end, fault) as risk
cross join format(mend, login.rolname, held.rolname) as fix
where applies and (
  login.rolname in (select name from fence.logins union select rolname from callers
    union values ('rowfence_owner'), ('rowfence_core'))
  or login.rolcanlogin and not login.rolsuper
    and not pg_has_role(login.oid, (select datdba from pg_database where datname = current_database()), 'member')
     and (pg_has_role(login.oid, 'rowfence_any', 'member')
          or held.rolbypassrls and exists (select from tables
            where module is not null and has_any_column_privilege(login.oid, tables.oid, 'select'))))
union all
select format('kept login %I', login),
  format('It reaches every org''s rows in the module %s. For its sake, that module''s keys may still be unique across '
    'orgs.', module),
  format('-- Once the old application is off, take fence.keep_login out of the module %s, and run `rowfence migrate`.',
    module)
from fence.kept_logins
