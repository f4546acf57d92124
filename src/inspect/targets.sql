-- Follows catalog.sql. Each table and view that is protected or within an audience's reach, as a Target.
-- With $1, the rest of ours too.
, roles as (
  select name, kind, read_role, write_role from fence.audiences where kind <> 'member'
  union all select 'owner', 'owner', 'rowfence_owner', 'rowfence_owner'
)
select json_build_object(
  'oid', r.oid::bigint, 'module', coalesce(r.module, (select module from fence.shared_tables where relation = r.name)),
  'entity', (select entity from fence.tables where relation = r.name),
  'is_confined', case r.relkind when 'v' then exists (
      select from pg_options_to_table(r.reloptions) where option_name = 'security_invoker' and option_value::boolean)
    else r.relrowsecurity and r.relforcerowsecurity end,
  'unique_columns', array(select distinct quote_ident(attname) from pg_index
    join pg_attribute on attrelid = indrelid and attnum = any (indkey) where indrelid = r.oid and indisunique),
  'unique_texts', array(select distinct quote_ident(attname) from pg_index
    join pg_attribute on attrelid = indrelid and attnum = any (indkey)
    where indrelid = r.oid and indisunique and atttypid in ('text'::regtype, 'varchar'::regtype)),
  'has_own_writes', r.relkind = 'v' and (c.relhastriggers
    or exists (select from pg_rewrite where ev_class = r.oid and rulename <> '_RETURN')),
  'key_type', (select format_type(atttypid, null) from pg_attribute
               where attrelid = r.oid and attname = coalesce(r.key_column, 'id')),
  'name', r.name, 'alias', quote_ident(c.relname), 'is_view', r.relkind in ('v', 'm'),
  'is_inspectable', exists (select from policies where polrelid = r.oid and polname = 'inspect'),
  'org_column', quote_ident(r.org_column), 'key_column', quote_ident(r.key_column),
  'key', array(select quote_ident(unnest(fence.key_of(r.oid, r.org_column)))),
  'is_shared', r.oid in (select oid from shared),
  'is_protected', r.module is not null, 'is_administrative', r.administrative is true,
  'open_to', coalesce(r.open_to, '{}'),
  'primary_key', array(select quote_ident(attname) from pg_constraint
    join pg_attribute on attrelid = conrelid and attnum = any (conkey)
    where conrelid = r.oid and contype = 'p' order by attnum),
  'columns', array(select quote_ident(attname) from pg_attribute
    where attrelid = r.oid and attnum > 0 and not attisdropped),
  'base', (select min(base) from fence.resources where relation = r.name and base <> relation),
  'sources', array(select distinct t.name from pg_rewrite w
    join pg_depend on (classid, objid) = ('pg_rewrite'::regclass, w.oid)
    join relations t on t.oid = refobjid where ev_class = r.oid and t.oid <> r.oid),
  'grants', (select json_build_array(grants, quote_ident(grant_column),
                      quote_ident(case when exists (select from pg_attribute
                        where attrelid = r.oid and attname = grant_column) then grant_column else key_column end))
             from fence.resources where base = r.name and grants is not null order by path limit 1),
  'references', array(
    select jsonb_build_object('column', quote_ident(a.attname), 'parent', confrelid::regclass,
      'parent_column', quote_ident(b.attname), 'is_tenant', parent.key_column = parent.org_column)
    from pg_constraint k, unnest(conkey, confkey) as pair (own, other)
    join pg_attribute a on a.attnum = own join pg_attribute b on b.attnum = other
    join tables parent on parent.oid = b.attrelid and parent.key_column = b.attname
    where contype = 'f' and conrelid = r.oid and (a.attrelid, b.attrelid) = (conrelid, confrelid)
      and not exists (select from fence.declared_references d where (d.relation, d.parent) = (r.name, parent.name)
        and a.attname = any (d.columns))
    union
    select jsonb_build_object('column', quote_ident(columns[1]), 'parent', parent,
      'parent_column', quote_ident(parent_columns[1]), 'is_tenant', is_tenant)
    from fence.declared_references where relation = r.name order by 1),
  'foreign_keys', array(
    select json_build_object('parent', parent, 'gives_sight', bool_or(gives_sight), 'is_declared', bool_or(is_declared),
      'columns', array(select quote_ident(unnest(columns))),
      'parent_columns', array(select quote_ident(unnest(parent_columns))),
      'is_required', not exists (select from pg_attribute
                                 where attrelid = r.oid and attname = any (columns) and not attnotnull))
    from (select confrelid::regclass::text, array_agg(a.attname::text order by n),
            array_agg(b.attname::text order by n), false, false
          from pg_constraint k cross join unnest(conkey, confkey) with ordinality as pair (own, other, n)
          join pg_attribute a on (a.attrelid, a.attnum) = (conrelid, own)
          join pg_attribute b on (b.attrelid, b.attnum) = (confrelid, other)
          where contype = 'f' and conrelid = r.oid and conparentid = 0 and a.attname is distinct from r.org_column
          group by k.oid, confrelid
          union all
          select parent, columns::text[], parent_columns::text[], gives_sight, true from fence.declared_references
          where relation = r.name) as keys (parent, columns, parent_columns, gives_sight, is_declared)
    group by parent, columns, parent_columns order by cardinality(columns) desc, columns, parent),
  'audiences', array(
    select json_build_object(
      'name', a.name, 'kind', a.kind, 'write_role', write_role,
      -- The role for writing has all that the other has, and by mistake may read more.
      'read_role', case when exists (select from pg_attribute where attrelid = r.oid and attnum > 0 and not attisdropped
          and has_column_privilege(write_role, r.oid, attnum, 'select')
          and not has_column_privilege(read_role, r.oid, attnum, 'select')) then write_role else read_role end,
      'can_read', has_any_column_privilege(write_role, r.oid, 'select'),
      'update_numbers', array(select attnum from pg_attribute where attrelid = r.oid and attnum > 0 and not attisdropped
        and (attgenerated <> '' or has_column_privilege(write_role, r.oid, attnum, 'update'))),
      'selects', array(select quote_ident(attname) from pg_attribute
        where attrelid = r.oid and attnum > 0 and not attisdropped
          and has_column_privilege(write_role, r.oid, attnum, 'select') order by attnum),
      'can_delete', a.kind <> 'owner' and has_table_privilege(write_role, r.oid, 'delete'),
      'inserts', array(select quote_ident(attname) from pg_attribute
        where attrelid = r.oid and attnum > 0 and not attisdropped and a.kind <> 'owner'
          and attgenerated = '' and attidentity <> 'a'
          and has_column_privilege(write_role, r.oid, attnum, 'insert') order by attnum),
      'updates', array(select quote_ident(attname) from pg_attribute
        where attrelid = r.oid and attnum > 0 and not attisdropped and a.kind <> 'owner'
          and attgenerated = '' and attidentity <> 'a'
          and has_column_privilege(write_role, r.oid, attnum, 'update') order by attnum),
      'party_column', (
        select quote_ident(min(attname)) from pg_attribute
        where attrelid = r.oid and a.kind = 'party' and (attname in (a.name || '_id', 'party_id') or exists (
          select from pg_constraint where contype = 'f' and conrelid = r.oid and attnum = conkey[2] and (
            confrelid = 'core.parties'::regclass or exists (
              select from pg_trigger where tgrelid = confrelid and tgfoid = 'fence.keep_party'::regproc
                and tgargs = convert_to(a.name, 'UTF8') || '\x00'))))),
      'claims', array(select json_build_object('verb', verb, 'rule', rule, 'meaning', meaning) from fence.claims
                      where relation = r.name and audience in (a.name, case a.kind when 'party' then 'party' end)
                        order by meaning collate "C"),
      'openings', array(
        select json_build_object('verb', w.kind, 'rule', rule, 'meaning', meaning) from fence.waivers w
        where object = r.name and rule is not null
          and subject in (a.name, case a.kind when 'party' then 'party' end,
                          case when a.kind <> 'sync' then 'member' end)
        union all
        -- Policies read a member's grants for every verb, so those can ask for no one permission.
        select json_build_object('verb', 'read', 'rule', 'true', 'meaning', 'shared, or their own grants')
        where r.oid in (select oid from shared) or r.name in (select grants from fence.resources)),
      'policies', array(
        select json_build_object('name', polname, 'is_permissive', polpermissive, 'command', polcmd,
          'using', using_rule, 'check', check_rule, 'permissions', fence.permissions_named(rules),
          'for_readers', exists (select from unnest(polroles) as id
            where id = 0 or pg_has_role(read_role, id, 'usage')))
        from policies where polrelid = r.oid
          and exists (select from unnest(polroles) as id where id = 0 or pg_has_role(write_role, id, 'usage'))
        order by polpermissive, polname))
    from roles a order by a.kind <> 'staff', a.kind <> 'party', a.name collate "C"))
from relations r join pg_class c using (oid)
-- A pass would lock its member for as long as the sandbox lasts, so no actor has one to see in fence.pass.
where r.module is not null or (r.is_reachable or $1 and r.is_ours) and r.name <> 'fence.pass'
order by r.name collate "C"
