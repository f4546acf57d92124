-- The tables that belong to no org and are not ours, for the migrating login. Each comes with a role that reads all
-- of its rows, if there is one, and a query that counts those that match a pattern.
select name,
  -- The inspector reads shared and sealed tables, and the login itself reads closed ones.
  case when has_table_privilege('rowfence_inspector', c.oid, 'select') then 'rowfence_inspector'
       when has_table_privilege(c.oid, 'select') and has_schema_privilege(relnamespace, 'usage')
         and not row_security_active(c.oid) then 'none' end,
  format($q$select count(*) from %s where concat_ws(' ', %s) collate "default" ~* $1$q$,
         name, string_agg(quote_ident(attname), ', '))
from pg_class c join pg_namespace n on n.oid = relnamespace
cross join format('%I.%I', nspname, relname) as name
join pg_attribute on attrelid = c.oid and attnum > 0 and not attisdropped and atttypid <> 'bytea'::regtype
where relkind in ('r', 'p', 'm') and not relispartition and relispopulated and c.oid <> all ($1)
  and nspname !~ '^pg_' and nspname not in ('information_schema', 'core', 'fence')
group by c.oid, relnamespace, name order by name
