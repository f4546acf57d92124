-- Follows catalog.sql. For each table named in $1: what a new row must meet, as a Shape.
, conditions as (
  -- Where a column's values are spelled out. `decides` is true where access depends on them.
  select conrelid as relation, unnest(conkey) as attnum, pg_get_constraintdef(oid) as text, false as decides
  from pg_constraint where contype = 'c'
  union all
  select attrelid, attnum, regexp_replace(pg_get_constraintdef(k.oid), '\mVALUE\M', attname, 'g'), false
  from pg_constraint k join pg_attribute on atttypid = contypid where contype = 'c'
  union all
  select partrelid, unnest(partattrs::int2[]), pg_get_partition_constraintdef(inhrelid), false
  from pg_partitioned_table join pg_inherits on inhparent = partrelid
  union all
  select refobjid, refobjsubid, rules, true from policies p
  join pg_depend on (classid, objid, refclassid) = ('pg_policy'::regclass, p.oid, 'pg_class'::regclass)
  where polname !~ '^fence_'
  union all
  select attrelid, attnum, rule, true from fence.claims join pg_attribute on attrelid = to_regclass(relation)
  where strpos(rule, 't.' || quote_ident(attname)) > 0
), mentions as (
  select relation, attnum, decides, strpos(piece, '~') > 0 as is_pattern,
    coalesce(replace(literal[1], $$''$$, $$'$$), literal[2]) as value
  from conditions join pg_attribute a using (attnum)
  cross join regexp_split_to_table(regexp_replace(text, 'fence\.\w+\([^()]*\)', '', 'g'),
    '\m(AND|OR|and|or)\M') as piece
  left join regexp_matches(piece, $$'((?:[^']|'')*)'|(?<![\w."])(-?\d+(?:\.\d+)?)$$, 'g') as literal on true
  where attrelid = relation and relation = any ($1::oid[]) and strpos(piece, attname) > 0
)
select json_build_object(
  'name', r.name,
  'keeps_parties', (select rtrim(encode(tgargs, 'escape'), '\0') from pg_trigger
                    where tgrelid = r.oid and tgfoid = 'fence.keep_party'::regproc limit 1),
  'fixture', (select query from fence.fixtures where object = r.name),
  'columns', array(
    select json_build_object('name', quote_ident(attname), 'type', base.typname, 'category', base.typcategory,
      'length', case when base.typname in ('varchar', 'bpchar')
        then nullif(greatest(atttypmod, t.typtypmod), -1) - 4 end,
      'labels', array(select enumlabel from pg_enum where enumtypid = base.oid order by enumsortorder),
      'is_optional', not attnotnull and not t.typnotnull, 'has_default', atthasdef or attidentity <> '',
      'is_unique', exists (select from pg_index where indrelid = attrelid and indisunique and attnum = any (indkey)),
      'culprits', attname || array(
        select conname from pg_constraint where conrelid = attrelid and attnum = any (conkey) or contypid = atttypid
        union select relname from pg_index join pg_class on oid = indexrelid
        where indrelid = attrelid and indisunique and attnum = any (indkey)),
      'decides', exists (select from mentions m where (relation, m.attnum) = (attrelid, a.attnum) and decides),
      'allowed', array(select distinct value from mentions m
        where (relation, m.attnum) = (attrelid, a.attnum) and not decides and not is_pattern and value is not null),
      'tested', array(select distinct value from mentions m
        where (relation, m.attnum) = (attrelid, a.attnum) and decides and value is not null),
      -- What a function sets it to or compares it with, where that is spelled out.
      'used', array(
        select coalesce(word[1], word[2], 'now') from uses join code using (oid),
          regexp_matches(text, format($$\m%s"?\s*(?:[<>!]?=|<>|[<>]|in\s*\()\s*$$
            || $$(?:'(\w+)'|(-?[\d.]+)|now|current_|clock_)$$,
            regexp_replace(attname, '\W', '.', 'g')), 'gi') as word
        where used = attrelid
        union
        -- A policy's own function may call it by another name.
        select coalesce(word[1], word[2]) from pg_depend own
        join pg_depend called using (classid, objid) join reach on reach.oid = called.refobjid
        join code on code.oid = used, regexp_matches(text, $$'(\w+)'|[<>=]\s*(\d+)$$, 'g') as word
        where (own.classid, own.refobjid, own.refobjsubid) = ('pg_policy'::regclass, attrelid, a.attnum)
          and called.refclassid = 'pg_proc'::regclass
        limit 8))
    from pg_attribute a join pg_type t on t.oid = atttypid
    join pg_type base on base.oid = coalesce(nullif(t.typbasetype, 0), t.oid)
    where attrelid = r.oid and attnum > 0 and not attisdropped and attgenerated = '' and attidentity <> 'a'
    order by attnum))
from tables r where r.oid = any ($1)
