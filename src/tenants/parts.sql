-- The tables that hold a part of one org. Reporting logins are left out, since their roles belong to the cluster.
with parts (relation, role, owner_column, is_of_users) as (
  select relation, case when is_log then 'rowfence_core' else 'rowfence_owner' end, org_column, false
  from fence.tenant_tables() where relation <> 'core.reporting_logins'::regclass
  union all
  values ('core.credentials'::regclass, 'rowfence_core', 'key_org_id'::name, false),
    ('core.link_tokens', 'rowfence_core', 'invite_org_id', false),
    ('core.webhook_senders', 'rowfence_core', 'org_id', false),
    ('core.org_limits', 'rowfence_core', 'org_id', false),
    ('core.users', 'rowfence_core', 'id', true),
    ('core.passwords', 'rowfence_core', 'user_id', true),
    ('core.rival_claims', 'rowfence_core', 'user_id', true),
    ('core.second_factors', 'rowfence_core', 'user_id', true),
    ('core.identities', 'rowfence_core', 'user_id', true))
select json_build_object(
  'relation', format('%s.%I', relnamespace::regnamespace, relname), 'role', role,
  'owner_column', quote_ident(owner_column), 'is_of_users', is_of_users,
  'columns', array(
    select json_build_object(
      'name', quote_ident(attname),
      -- With no length, since a cast would cut a longer value in silence.
      'cast', format_type(atttypid, -1),
      'is_user', exists (select from pg_constraint
                         where (conrelid, confrelid) = (relation, 'core.users'::regclass) and conkey = array[attnum]),
      'sequence', case when atttypid = any ('{int2, int4, int8, numeric}'::regtype[]) then coalesce(
        pg_get_serial_sequence(relation::text, attname),
        (select min(refobjid::regclass::text) from pg_attrdef d
         join pg_depend on (classid, objid) = ('pg_attrdef'::regclass, d.oid) and refclassid = 'pg_class'::regclass
         join pg_sequence on seqrelid = refobjid
         where (adrelid, adnum) = (attrelid, attnum))) end)
    from pg_attribute where attrelid = relation and attnum > 0 and not attisdropped and attgenerated = ''
    order by attnum))
from parts join pg_class c on c.oid = relation
order by not is_of_users, relation <> 'core.users'::regclass, relation::text
