-- The tables that belong to no org and are not ours, with a condition for the rows that match a pattern.
select format('%s.%I', relnamespace::regnamespace, relname),
  has_table_privilege(c.oid, 'select') and has_schema_privilege(relnamespace, 'usage')
    and (not row_security_active(c.oid) or current_user = 'rowfence_inspector') as is_readable,
  format('concat_ws('' '', %s) collate "default" ~* $1',
         string_agg(quote_ident(attname), ', '))
from pg_class c join pg_namespace n on n.oid = relnamespace
join pg_attribute on attrelid = c.oid and attnum > 0 and not attisdropped and atttypid <> 'bytea'::regtype
where relkind in ('r', 'p', 'm') and not relispartition and relispopulated and c.oid <> all ($1)
  and nspname !~ '^pg_' and nspname not in ('information_schema', 'core', 'fence')
group by c.oid, relnamespace, relname order by 1
