-- A partition is judged by the grants and declarations of its root.
select format('%s on %s', indexrelid::regclass, t.name),
  'It is unique across orgs, so a conflict tells one org of another''s row.',
  case when c.oid is null
    then format('drop index %s; %s;', indexrelid::regclass,
                regexp_replace(replace(pg_get_indexdef(indexrelid), ' ON ONLY ', ' ON '), '( USING \w+ )\(',
                  format('\1(%I, ', root.org_column)))
    else format('alter table %s drop constraint %2$I, add constraint %2$I %3$s;', t.name, conname,
                regexp_replace(pg_get_constraintdef(c.oid), '\(',
                  format('(%I%s, ', root.org_column, case contype when 'x' then ' with =' end))) end
from tables t
join tables root on root.oid = coalesce(pg_partition_root(t.oid), t.oid)
join pg_index i on indrelid = t.oid and (indisunique or indisexclusion)
  and indexrelid not in (select inhrelid from pg_inherits)
left join pg_constraint c on (conindid, conrelid) = (indexrelid, t.oid) and contype <> 'f'
-- The columns in which two rows must be equal to conflict.
cross join lateral (select array(
  select attname from unnest((indkey::int2[])[:indnkeyatts - 1], conexclop) as parts (attnum, operator)
  join pg_attribute using (attnum) left join pg_operator o on o.oid = operator
  where attrelid = t.oid and coalesce(oprname, '=') = '=' and (attnotnull or not indnullsnotdistinct))) as key (columns)
where (root.is_ours or root.is_reachable) and root.org_column is distinct from root.key_column
  and root.org_column <> all (key.columns)
  -- `login_bypasses_rls` speaks for the keys that an old application still needs.
  and coalesce(root.module, '') not in (select module from fence.kept_logins)
  -- No caller writes a pass.
  and root.name <> 'core.passes'
  -- With one row for each org, a key is the org's own name, as public as its slug.
  and not exists (select from pg_index join pg_attribute on (attrelid, attnum) = (indrelid, indkey[0])
                  where indrelid = root.oid and indisunique and indnkeyatts = 1 and indpred is null
                    and attname = root.org_column)
  -- No caller can provoke a conflict on a value that only the database gives, and that is new each time.
  and not exists (
    select from pg_attribute a left join pg_attrdef d on (adrelid, adnum) = (attrelid, attnum)
    where attrelid = root.oid and attname = any (key.columns)
      and not exists (select from callers r where has_column_privilege(r.oid, attrelid, attnum, 'insert, update'))
      and (attidentity <> '' or pg_get_expr(adbin, adrelid) ~ '\m(nextval|random|\w*uuid\w*|new_id)\(' or exists (
        select from pg_depend join pg_proc p on (refclassid, refobjid) = ('pg_proc'::regclass, p.oid)
        where (classid, objid) = ('pg_attrdef'::regclass, d.oid) and provolatile = 'v')))
  -- Nor on a reference that can only be to a row of their own.
  and not exists (select from fence.declared_references r
                  where to_regclass(relation) = root.oid and r.columns <@ key.columns
                    and fence.is_unique(to_regclass(parent), parent_columns))
union all
select format('%I on %s', conname, t.name),
  format('It can refer to another org''s row of %s, since constraints ignore row security.', parent.name),
  format('alter table %s drop constraint %2$I, add constraint %2$I %3$s;', t.name, conname,
    case when t.org_column is null then '/* give the table an org column first */ ' || pg_get_constraintdef(c.oid)
         else regexp_replace(regexp_replace(pg_get_constraintdef(c.oid),
           '\((.*?) REFERENCES (.*?)\(', format('(%I, \1 REFERENCES \2(%I, ', t.org_column, parent.org_column)),
           -- Or else a delete would clear the org too.
           '(ON DELETE SET (NULL|DEFAULT))(?! \()', format('\1 (%s)', fence.quoted_list(own.columns))) end)
from pg_constraint c join tables t on t.oid = conrelid join tables parent on parent.oid = confrelid
cross join lateral (
  select array(select attname from unnest(conkey) with ordinality as keys (attnum, n) join pg_attribute using (attnum)
                                 where attrelid = conrelid order by n)) as own (columns)
where contype = 'f' and conparentid = 0 and parent.org_column is not null and (parent.is_ours or parent.is_reachable)
  and (t.is_reachable or t.module is not null)
  and not exists (
    select from unnest(conkey, confkey) as pair (own, other)
    join pg_attribute a on (a.attrelid, a.attnum, a.attname) = (conrelid, pair.own, t.org_column)
    join pg_attribute b on (b.attrelid, b.attnum, b.attname) = (confrelid, other, parent.org_column))
  and not exists (select from fence.declared_references r
                  where (to_regclass(r.relation), to_regclass(r.parent)) = (t.oid, parent.oid)
                    and r.columns = own.columns)
  -- A shared table is written by no caller.
  and t.oid not in (select oid from shared)
