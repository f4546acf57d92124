-- A list needs an index that has the org, then any column that holds its caller to a part of the org, and then the
-- first column of its default order.
select format('list %s', r.path),
  format('No index gives its default order, by %s, so each page sorts all of the caller''s rows.', sorted.attname),
  format('create index on %s (%s);%s', r.base,
    fence.quoted_list(wanted || array_remove(fence.key_columns_of(r), sorted.attname)),
    case when sorted.attlen = -1 and sorted.atttypmod = -1 then ' -- An index refuses a value of over 2,700 bytes.' end)
from fence.resources r
join fence.tables t on t.relation = r.base and t.org_column <> t.key_column
join pg_attribute sorted on attrelid = to_regclass(r.base) and attnum > 0
  and coalesce(ltrim(split_part(r.sort, ',', 1), '-+ '), r.key_column::text) in (attname, fence.camel_case(attname))
cross join array_remove(array[t.org_column, (
  select min(attname)::name from restrictions join pg_attribute on attrelid = relation
  where (relation, audience, command) = (sorted.attrelid, r.audience, 'r')
    and attname not in (t.org_column, sorted.attname)
    and starts_with(rule, format('(%I = ( SELECT fence.', attname))), sorted.attname], null) as wanted
where 'read' = any (r.verbs) and not exists (
  select from pg_index i, lateral (select array(
    select attname from unnest((indkey::int2[])[:indnkeyatts - 1]) with ordinality as keys (attnum, n)
    left join pg_attribute a on (a.attrelid, a.attnum) = (indrelid, keys.attnum) order by n)) as key (columns)
  where indrelid = sorted.attrelid and fence.is_whole(i)
    -- A unique key among those columns leaves one row to sort.
    and (columns[:cardinality(wanted)] = wanted or indisunique and columns <@ trim_array(wanted, 1)))
