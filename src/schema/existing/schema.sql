-- Describes the schema $1 as a Schema. Its tables come with those that a foreign key ties to them, and with
-- the table $2. The search path must be pg_catalog alone, so that each name is written in full.
with recursive
schemas as (
  select oid, nspname, nspowner, nspacl from pg_namespace
  where nspname !~ '^pg_' and nspname not in ('information_schema', 'fence_install')
),
extension_members as (select classid, objid from pg_depend where deptype = 'e'),
relations as (
  select c.*, nspname from pg_class c join schemas s on s.oid = relnamespace
  where relkind in ('r', 'p', 'v', 'm', 'f', 'S')
    and ('pg_class'::regclass::oid, c.oid) not in (table extension_members)
),
-- A foreign key of a partition counts as one of its root.
foreign_keys as (
  select k.*, coalesce(pg_partition_root(conrelid), conrelid)::oid as child,
    coalesce(pg_partition_root(confrelid), confrelid)::oid as parent
  from pg_constraint k where contype = 'f' and conparentid = 0
),
wanted as (select oid from relations where nspname = $1::text or oid = to_regclass($2)),
tables as (
  select *,
    r.oid || array(select relid::oid from pg_partition_tree(r.oid) where level > 0 order by relid::text) as tree
  from relations r
  where relkind in ('r', 'p') and not relispartition and oid in (
    table wanted union select child from foreign_keys where parent in (table wanted)
    union select parent from foreign_keys where child in (table wanted))
),
-- Each type, with the type under its domains.
types (oid, base, modifier, not_null, default_value) as (
  select oid, oid, -1, false, null::text collate "C" from pg_type where typtype <> 'd'
  union all
  select d.oid, base, greatest(modifier, typtypmod), not_null or typnotnull, coalesce(typdefault, default_value)
  from pg_type d join types on types.oid = typbasetype
),
-- What each column's default refers to.
default_uses as (
  select adrelid, adnum, refclassid, refobjid, refobjsubid
  from pg_attrdef d join pg_depend on (classid, objid) = ('pg_attrdef'::regclass, d.oid)
),
sequences as (
  select adrelid as relation, adnum as attnum, refobjid as sequence
  from default_uses join pg_sequence on (refclassid, refobjid) = ('pg_class'::regclass, seqrelid)
),
-- Serial and identity sequences, which change owner with their table.
owned_sequences as (
  select refobjid as relation, refobjsubid as attnum, objid as sequence, deptype = 'i' as is_identity
  from pg_depend join pg_sequence on (classid, objid) = ('pg_class'::regclass, seqrelid)
  where refclassid = classid and deptype in ('a', 'i')
),
partition_keys as (
  select t.oid as relation, attname from tables t join pg_partitioned_table on partrelid = any (tree)
  cross join unnest(partattrs::int2[]) as parts (attnum)
    left join pg_attribute a on (attrelid, a.attnum) = (partrelid, parts.attnum)
),
columns as (
  select attrelid as relation, json_agg(json_build_object(
    'name', attname, 'sql', quote_ident(attname), 'type_name', format_type(atttypid, null),
    'family', case when typcategory = 'S' then 'text' when typname in ('int2', 'int4', 'int8') then 'integer'
                   when typname in ('timestamp', 'timestamptz', 'date') then 'time' when typcategory = 'N' then 'number'
                   when typname in ('uuid', 'bool', 'bytea') then typname
                   when typname in ('json', 'jsonb', 'hstore') then 'document' else 'other' end,
    'max_length', case when typcategory = 'S' then nullif(greatest(atttypmod, modifier), -1) - 4 end,
    'not_null', attnotnull or not_null,
    'default', default_text,
    'is_identity', attidentity <> '', 'is_computed', attgenerated <> '',
    'computed_from', array(
      select source.attname from default_uses u
        join pg_attribute source on (source.attrelid, source.attnum) = (refobjid, refobjsubid)
      where (u.adrelid, u.adnum, refclassid) = (a.attrelid, a.attnum, 'pg_class'::regclass)
        and source.attnum <> a.attnum),
    'is_fresh', attidentity <> '' or (default_text ~ '\m(nextval|random|\w*uuid\w*|new_id)\(') is true or exists (
      select from default_uses u join pg_proc p on (refclassid, refobjid) = ('pg_proc'::regclass, p.oid)
      where (u.adrelid, u.adnum) = (attrelid, attnum) and provolatile = 'v'),
    'sequence', (select min(sequence)::int8 from (
      select sequence from sequences s where (s.relation, s.attnum) = (attrelid, a.attnum)
      union all
      select sequence from owned_sequences s where (s.relation, s.attnum) = (attrelid, a.attnum)
        and is_identity) found),
    'equals', coalesce((
      select format('operator(%s.=)', oprnamespace::regnamespace) from pg_operator
      where (oprname, oprleft, oprright) = ('=', base, base) and oprnamespace <> 'pg_catalog'::regnamespace
        limit 1), '='),
    'is_partition_key', ((attrelid, attname) in (table partition_keys)) is true,
    'is_indexed', exists (select from pg_index where indrelid = attrelid and indkey[0] = attnum and indpred is null)
  ) order by attnum) as list
  from tables t join pg_attribute a on attrelid = t.oid and attnum > 0 and not attisdropped
  join types on types.oid = atttypid join pg_type on pg_type.oid = base
  left join pg_attrdef d on (d.adrelid, d.adnum) = (attrelid, attnum) and attgenerated = ''
  cross join coalesce(pg_get_expr(adbin, d.adrelid), default_value) as default_text
  group by attrelid
),
keys as (
  select t.oid as relation, json_agg(json_build_object(
    'index', indexrelid::int8, 'name', quote_ident(coalesce(conname, i.relname)), 'on', indrelid::int8,
    'kind', case contype when 'p' then 'primary' when 'u' then 'unique' when 'x' then 'exclusion' else 'index' end,
    'definition', coalesce(pg_get_constraintdef(k.oid), substr(pg_get_indexdef(indexrelid), 1 + length(
      format('CREATE UNIQUE INDEX %I ON %s%s ', i.relname, case i.relkind when 'I' then
        'ONLY ' end, indrelid::regclass)))),
    'columns', array(select attname from unnest((indkey::int2[])[:indnkeyatts - 1]) with ordinality as parts (attnum, n)
                     join pg_attribute using (attnum) where attrelid = indrelid order by n),
    'equal_columns', array(
      select attname from unnest((indkey::int2[])[:indnkeyatts - 1], conexclop) as parts (attnum, operator)
      join pg_attribute using (attnum) left join pg_operator o on o.oid = operator
      where attrelid = indrelid and coalesce(oprname, '=') = '=' and (attnotnull or not indnullsnotdistinct)),
    'is_plain', indexprs is null and indpred is null and indisvalid and indisunique and indrelid = t.oid,
    'comment', coalesce(obj_description(k.oid, 'pg_constraint'), obj_description(indexrelid, 'pg_class')),
    'is_replica_identity', indisreplident, 'is_clustered', indisclustered,
    'views', array(select distinct ev_class::regclass::text from pg_depend
      join pg_rewrite w on (classid, objid) = ('pg_rewrite'::regclass, w.oid)
                   where (refclassid, refobjid) = ('pg_constraint'::regclass, k.oid))
  ) order by not indisprimary, i.relname) as list
  from tables t
  join pg_index on indrelid = any (tree) and (indisunique or indisexclusion)
    and indexrelid not in (select inhrelid from pg_inherits)
  join pg_class i on i.oid = indexrelid
  left join pg_constraint k on (conindid, conrelid) = (indexrelid, indrelid) and contype <> 'f'
  group by t.oid
),
references_made as (
  select child as relation, json_agg(json_build_object(
    'name', quote_ident(conname), 'on', conrelid::int8, 'parent', parent::int8, 'index', conindid::int8,
    'target', confrelid::int8,
    'columns', array(select attname from unnest(conkey) with ordinality as parts (attnum, n)
                     join pg_attribute using (attnum) where attrelid = conrelid order by n),
    'parent_columns', array(select attname from unnest(confkey) with ordinality as parts (attnum, n)
                            join pg_attribute using (attnum) where attrelid = confrelid order by n),
    'cleared_columns', array(select attname from pg_attribute
      where attrelid = conrelid and attnum = any (coalesce(confdelsetcols, conkey))),
    'on_update', confupdtype, 'on_delete', confdeltype, 'is_match_full', confmatchtype = 'f',
    'is_deferrable', condeferrable, 'is_deferred', condeferred, 'is_valid', convalidated,
    'comment', obj_description(oid, 'pg_constraint')
  ) order by conname, conrelid::regclass::text) as list
  from foreign_keys group by child
),
grants as (
  select oid as relation, '' as columns, acl.* from relations, aclexplode(relacl) acl where grantee <> relowner
  union all
  select attrelid, format(' (%I)', attname), acl.* from pg_attribute, aclexplode(attacl) acl where not attisdropped
)
select json_build_object(
  'name', s.nspname, 'sql', quote_ident(s.nspname), 'login', quote_ident(session_user),
  'owner', s.nspowner::regrole, 'is_controlled', pg_has_role(s.nspowner, 'usage'),
  'public_may_create', has_schema_privilege('public', s.oid, 'create'),
  'relations', (select coalesce(json_object_agg(r.oid, json_build_object(
    'schema', nspname, 'schema_sql', quote_ident(nspname), 'name', relname, 'sql', r.oid::regclass,
    'kind', case relkind when 'v' then 'view' when 'm' then 'materialized_view' when 'S' then 'sequence' when 'f' then
      'foreign_table' else 'table' end,
    'owner', relowner::regrole, 'is_controlled', pg_has_role(relowner, 'usage'),
    'owner_is_superuser', (select rolsuper from pg_roles where oid = relowner),
    'grants', array(
      select json_build_object('role', nullif(grantee, 0)::regrole, 'privilege', lower(privilege_type) || columns)
                    from grants where relation = r.oid order by grantee::regrole::text, privilege_type, columns),
    'sequences', array(select distinct sequence::int8 from sequences where relation = r.oid),
    'belongs_to', (select min(relation)::int8 from owned_sequences where sequence = r.oid),
    'sources', array(select distinct refobjid::int8 from pg_rewrite w
      join pg_depend on (classid, objid) = ('pg_rewrite'::regclass, w.oid)
                     where ev_class = r.oid and refclassid = 'pg_class'::regclass and refobjid <> r.oid),
    -- In tgtype, 1 is ROW, 2 BEFORE, 4 INSERT and 16 UPDATE.
    'triggers', array(select json_build_object('routine', tgfoid::int8, 'may_skip', tgtype & 3 = 3 and tgtype & 20 > 0)
                      from pg_trigger where tgrelid = r.oid and not tgisinternal order by tgname),
    'calls', array(
      select refobjid::int8 from default_uses where adrelid = r.oid and refclassid = 'pg_proc'::regclass
      union
      select refobjid::int8 from pg_constraint k join pg_depend on (classid, objid) = ('pg_constraint'::regclass, k.oid)
      where conrelid = r.oid and refclassid = 'pg_proc'::regclass),
    'policies', array(select quote_ident(polname) from pg_policy where polrelid = r.oid order by 1)
  )), '{}') from relations r),
  'tables', array(
    select json_build_object(
      'oid', t.oid::int8, 'schema', nspname, 'name', relname, 'sql', t.oid::regclass, 'tree', tree::int8[],
      'bytes', (select sum(pg_total_relation_size(part))::int8 from unnest(tree) as part),
      'columns', coalesce(columns.list, '[]'), 'keys', coalesce(keys.list, '[]'), 'foreign_keys',
        coalesce(references_made.list, '[]'),
      'is_fenced', exists (select from pg_policy where polrelid = t.oid and polname in ('fence_owner', 'inspect')
                           and relowner::regrole::text = 'rowfence_owner'),
      'hides_rows', row_security_active(t.oid),
      'uses_inheritance', relkind = 'r' and exists (select from pg_inherits where t.oid in (inhrelid, inhparent)),
      'is_partitioned_by_expression', exists (select from partition_keys where relation = t.oid and attname is null),
      'ruled_verbs', array(select distinct case ev_type when '2' then 'update' when '3' then 'create' else 'delete' end
                           from pg_rewrite where ev_class = t.oid),
      'row_type_users', array(
        select format('%s.%I', attrelid::regclass, attname) from pg_attribute
          join relations holder on holder.oid = attrelid
        where atttypid in (t.reltype, (select typarray from pg_type where oid = t.reltype)) and not attisdropped
          and holder.relkind <> 'v'),
      'type_schemas', array(
        select distinct jsonb_build_object(
          'sql', quote_ident(n.nspname), 'is_grantable', has_schema_privilege(n.oid, 'usage with grant option'))
        from pg_attribute join types on types.oid = atttypid
        join pg_type y on y.oid in (atttypid, base) join schemas n on n.oid = y.typnamespace
        where attrelid = t.oid and n.oid <> t.relnamespace and not has_schema_privilege('public', n.oid, 'usage')))
    from tables t left join columns on columns.relation = t.oid left join keys on keys.relation = t.oid
    left join references_made on references_made.relation = t.oid
    order by nspname <> $1::text, nspname, relname),
  'routines', (select coalesce(json_object_agg(p.oid, json_build_object(
    'schema', n.nspname, 'name', proname, 'sql', p.oid::regprocedure, 'owner', proowner::regrole,
    'is_controlled', pg_has_role(proowner, 'usage'), 'is_definer', prosecdef,
    'is_trigger', prorettype = 'trigger'::regtype, 'schema_sql', quote_ident(n.nspname),
    'is_public', has_function_privilege('public', p.oid, 'execute'),
    'has_search_path', exists (select from unnest(proconfig) as setting where starts_with(setting, 'search_path=')),
    'returns_rows_of', (select nullif(typrelid, 0)::int8 from pg_type where oid = prorettype),
    'body', concat(prosrc, pg_get_function_sqlbody(p.oid))
  )), '{}')
    from pg_proc p join schemas n on n.oid = pronamespace
    where ('pg_proc'::regclass::oid, p.oid) not in (table extension_members)
      and proowner::regrole::text not in ('rowfence_core', 'rowfence_logins')
      and n.nspname not in ('fence', 'core')),
  'other_names', array(select typname from pg_type where typnamespace = s.oid and typtype in ('e', 'd', 'b', 'r')
    and typelem = 0
                       union select proname from pg_proc where pronamespace = s.oid))
from schemas s where s.nspname = $1::text
