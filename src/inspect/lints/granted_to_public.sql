select regexp_replace(object, '^(table|routine|sequence) ', ''),
  format('PUBLIC has %s on it, and so every login has.', string_agg(distinct privilege_type, ', ')),
  format('revoke %s on %s from public;', string_agg(distinct privilege_type || columns, ', '), object)
from (
  select object, columns, grantee, privilege_type from grants
  union all
  select 'sequence ' || c.oid::regclass, '', grantee, privilege_type
  from pg_class c join schemas s on s.oid = relnamespace, aclexplode(relacl) where relkind = 'S'
  union all
  select 'routine ' || name, '', grantee, privilege_type
  from routines join pg_proc using (oid), aclexplode(coalesce(proacl, acldefault('f', pg_proc.proowner)))
  union all
  select format('schema %I', nspname), '', grantee, privilege_type
  from schemas, aclexplode(nspacl) where is_ours or privilege_type = 'CREATE'
  union all
  select format('database %I', datname), '', grantee, privilege_type
  from pg_database, aclexplode(coalesce(datacl, acldefault('d', datdba)))
    where datname = current_database() and privilege_type <> 'CONNECT'
) everything
where grantee = 0 group by object
union all
select name, 'It is a permissive policy for PUBLIC, so it gives every audience its permission.',
  format('alter %s to rowfence_staff; -- or the audience that it is meant for', name)
from policies where polpermissive and 0 = any (polroles)
