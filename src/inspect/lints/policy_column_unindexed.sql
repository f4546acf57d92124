-- A column that a policy compares with the caller must lead an index, at most behind the org.
-- One that it looks up in another table must be in some index there.
select distinct format('%s.%I', t.name, attname),
  format('The %s filters on it, and no index serves that, so each read scans.', p.name),
  format('create index on %s (%s);', t.name,
    concat_ws(', ', quote_ident(nullif(t.org_column, attname)), quote_ident(attname)))
from policies p
join pg_depend on (classid, objid, refclassid) = ('pg_policy'::regclass, p.oid, 'pg_class'::regclass)
join tables t on t.oid = refobjid
join pg_attribute on (attrelid, attnum) = (refobjid, refobjsubid)
where case when t.oid = polrelid then strpos(using_rule, format('(%I = ( SELECT fence.', attname)) > 0
           else strpos(using_rule, format('.%I = ', attname)) > 0
             and atttypid in ('uuid'::regtype, 'int8'::regtype, 'int4'::regtype) end
  and not exists (
    select from pg_index
    where indrelid = t.oid and indisvalid
      and attnum = any ((indkey::int2[])[:case when t.oid <> polrelid then indnkeyatts when attname = t.org_column
        then 1 else 2 end - 1]))
