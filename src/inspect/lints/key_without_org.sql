select format('%s on %s', indexrelid::regclass, t.name), 'It is unique across orgs, so a conflict tells one org of another''s row.',
  case when c.oid is null
    then format('drop index %s; %s;', indexrelid::regclass, regexp_replace(pg_get_indexdef(indexrelid), '\(', format('(%I, ', org_column)))
    else format('alter table %s drop constraint %2$I, add constraint %2$I %3$s;', t.name, conname,
                regexp_replace(pg_get_constraintdef(c.oid), '\(', format('(%I%s, ', org_column, case contype when 'x' then ' with =' end))) end
from tables t
join pg_index on indrelid = t.oid and (indisunique or indisexclusion)
join pg_attribute org on (attrelid, attname) = (t.oid, org_column)
left join pg_constraint c on (conindid, conrelid) = (indexrelid, t.oid) and contype <> 'f'
where (is_ours or is_reachable) and org_column is distinct from key_column and org.attnum <> all ((indkey::int2[])[:indnkeyatts - 1])
union all
select format('%I on %s', conname, t.name), format('It can refer to another org''s row of %s, since constraints ignore row security.', parent.name),
  format('alter table %s drop constraint %2$I, add constraint %2$I %3$s;', t.name, conname,
    case when t.org_column is null then '/* give the table an org column first */ ' || pg_get_constraintdef(c.oid)
         else regexp_replace(pg_get_constraintdef(c.oid), '\((.*?) REFERENCES (.*?)\(', format('(%I, \1 REFERENCES \2(%I, ', t.org_column, parent.org_column)) end)
from pg_constraint c join tables t on t.oid = conrelid join tables parent on parent.oid = confrelid
where contype = 'f' and conparentid = 0 and parent.org_column is not null and (t.is_reachable or t.module is not null)
  and not exists (
    select from unnest(conkey, confkey) as pair (own, other)
    join pg_attribute a on (a.attrelid, a.attnum, a.attname) = (conrelid, own, t.org_column)
    join pg_attribute b on (b.attrelid, b.attnum, b.attname) = (confrelid, other, parent.org_column))
