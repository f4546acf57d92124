-- Describes the table $1, whose tenant column is $2 and whose owner column is $3, as an Existing.
with target as (
  select c.oid, t.attnum as tenant, t.atttypid = 'uuid'::regtype as is_uuid,
         case when t.atttypid = 'uuid'::regtype then quote_ident($2) else 'org_id' end as org
  from pg_class c left join pg_attribute t on (t.attrelid, t.attname) = (c.oid, $2::text::name) where c.oid = to_regclass($1)
), columns as (
  select a.* from pg_attribute a, target where attrelid = target.oid and attnum > 0 and not attisdropped
), key as (
  select min(quote_ident(attname)) as name, min(format_type(atttypid, atttypmod)) as type,
         bool_and(atthasdef or attidentity <> '') as has_default
  from target join pg_constraint on conrelid = target.oid and contype = 'p' join columns on attnum = any (conkey) and attnum <> tenant
  having count(*) = 1
), loose_keys as (
  select indexrelid, k.oid as constraint_id, conname from target join pg_index on indrelid = target.oid and indisunique
  left join pg_constraint k on (conindid, conrelid) = (indexrelid, indrelid) and contype <> 'f'
  where not (is_uuid and tenant = any (indkey::int2[]))
), inbound as (
  select k.oid, conname, conrelid::regclass as child,
    exists (select from pg_attribute where (attrelid, attname) = (conrelid, $2::name) and (atttypid = 'uuid'::regtype) = is_uuid) as has_tenant
  from target, pg_constraint k where contype = 'f' and conindid in (select indexrelid from loose_keys)
)
select json_build_object(
  'key', (select name from key), 'key_type', (select type from key),
  'key_has_default', (select has_default from key) is true,
  'tenant_type', (select atttypid::regtype from columns where attnum = tenant),
  'owner_type', (select atttypid::regtype from columns where attname = $3::text::name),
  'is_protected', exists (select from fence.tables where to_regclass(relation) = target.oid),
  'writable', array(
    select quote_ident(attname) from columns
    where attnum <> tenant and quote_ident(attname) is distinct from (select name from key) and attgenerated = '' and attidentity = ''
      and attname not in ('org_id', 'created_at', 'updated_at') order by attnum),
  'sequences', array(
    select sequence from columns, pg_get_serial_sequence(target.oid::regclass::text, attname) as sequence
    where sequence is not null and attidentity = ''),
  'references', array(
    select json_build_array(own.attname, confrelid::regclass, other.attname)
    from pg_constraint, unnest(conkey, confkey) as pair (own, other), columns own, pg_attribute other
    where contype = 'f' and conrelid = target.oid and own.attnum = pair.own and own.attnum <> tenant and own.attname <> 'org_id'
      and (other.attrelid, other.attnum) = (confrelid, pair.other) order by conname),
  'tenant_holders', array(select target.oid::regclass union select child from inbound),
  'stranded', array(select format('%I on %s', conname, child) from inbound where not has_tenant),
  'rekeying', array(
    select statement from (
      select 1, format('alter table %s drop constraint %I', child, conname) from inbound
      union all
      select 2, case when constraint_id is null
        then format('drop index %s; %s', indexrelid::regclass, regexp_replace(pg_get_indexdef(indexrelid), '\(', '(' || org || ', '))
        else format('alter table %s drop constraint %2$I, add constraint %2$I %3$s', target.oid::regclass, conname,
               regexp_replace(replace(replace(pg_get_constraintdef(constraint_id), quote_ident($2) || ', ', ''), ', ' || quote_ident($2) || ')', ')'),
                              '\(', '(' || org || ', ')) end
      from loose_keys
      union all
      select 3, format('alter table %s add constraint %I %s', child, conname,
        regexp_replace(pg_get_constraintdef(inbound.oid), '\((.*?) REFERENCES (.*?)\(', format('(%1$s, \1 REFERENCES \2(%1$s, ', org)))
      from inbound) as steps (step, statement) order by step, statement))
from target
