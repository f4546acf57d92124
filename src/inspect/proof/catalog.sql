-- What it takes to read a parsed expression.
select json_build_object(
  'policies', array(
    select json_build_object('relation', polrelid::bigint, 'name', polname, 'is_permissive', polpermissive,
      'command', polcmd, 'using', polqual::text, 'check', polwithcheck::text, 'roles', array(
        select role from (select read_role from fence.audiences union select write_role from fence.audiences
                          union values ('rowfence_owner')) as roles (role)
        where exists (select from unnest(polroles) as id where id = 0 or pg_has_role(role, id, 'usage'))))
    from pg_policy order by polname),
  'fenced_tables', array(select oid::bigint from pg_class where relrowsecurity and relforcerowsecurity),
  'views', (select coalesce(json_object_agg(c.oid, ev_action::text), '{}')
            from pg_class c join pg_rewrite on ev_class = c.oid and rulename = '_RETURN'
            where relkind = 'v' and exists (select from pg_options_to_table(reloptions)
                                            where option_name = 'security_invoker' and option_value::boolean)),
  'vocabulary', (select json_object_agg(oid, proname) from pg_proc where pronamespace = 'fence'::regnamespace),
  -- These may give a policy one answer and a claim another.
  'impure_functions', array(select oid::bigint from pg_proc
    where provolatile = 'v' or provolatile = 's' and pronamespace <> 'pg_catalog'::regnamespace),
  'equalities', (select json_object_agg(oid, oprname = '=') from pg_operator
    where oprnamespace = 'pg_catalog'::regnamespace and case oprname when '=' then oid when '<>' then oprnegate end in (
      select amopopr from pg_amop join pg_am a on a.oid = amopmethod where (amname, amopstrategy) = ('btree', 3))),
  'loose_collations', array(select oid::bigint from pg_collation where not collisdeterministic),
  -- Types in which equal values have equal bytes.
  'exact_types', (select json_object_agg(oid, case when typname = 'varchar' then 'text' else oid::regtype::text end)
    from pg_type where typtype = 'e' or oid = any ('{text,varchar,bool,uuid,int2,int4,int8,date}'::regtype[])))
