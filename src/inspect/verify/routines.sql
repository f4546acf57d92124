-- Follows catalog.sql. Each function that an audience may call, and each view that calls one, as a Routine.
, entries as (
  select oid, name, audiences, whole_code, is_open from callable
  union all
  select r.oid, r.name,
    array(select name from fence.audiences
          where kind <> 'member' and has_any_column_privilege(read_role, r.oid, 'select')
          order by kind <> 'staff', kind <> 'party', name collate "C"),
    null, false
  from relations r
  where relkind = 'v' and is_reachable and r.oid in (select reach.oid from reach join code on code.oid = used)
), reached as (
  select reach.oid, bool_or(r.prosecdef and r.name !~ '^fence\.') as calls_definer,
    bool_or(provolatile = 'v' and r.name !~ '^fence\.') as may_write,
    array_agg(t.name) filter (where t.name is not null) as tables,
    array_agg(w.subject) filter (where w.subject is not null) as revealed
  from reach left join routines r on r.oid = used left join pg_proc p on p.oid = used
  left join tables t on t.oid = used
  left join fence.waivers w on (w.object, w.kind) = (r.name, 'reveal')
  group by reach.oid
)
select json_build_object(
  'name', e.name, 'audiences', audiences, 'is_open', is_open,
  'call', coalesce(pronamespace::regnamespace || '.' || quote_ident(proname), e.name),
  'kind', coalesce(prokind, 'v'), 'gives_value', coalesce(prorettype <> 'void'::regtype, true),
  'has_own_rights', (prosecdef or calls_definer) is true, 'may_write', may_write is true,
  'module', (select module from fence_install.objects 
             where removal = any (array['drop routine ' || e.name, 'drop view ' || e.name])),
  'tables', array(select name from unnest(reached.tables || subject) as name where name is not null
                  group by name order by name is distinct from subject, name),
  'permissions', fence.permissions_named(whole_code),
  'revealed', coalesce(revealed, '{}'),
  'fixture', (select query from fence.fixtures where object = e.name),
  'subject', subject,
  'words', array(select distinct word[1] from regexp_matches(text, $$'(\w+)'$$, 'g') as word limit 6),
  'parameters', array(
    select json_build_object('cast', format_type(t.oid, null), 'mode', coalesce(proargmodes[n], 'i'),
      -- The columns that a condition compares it with, each with its key if it is JSON.
      'compared', array(
        select json_build_array(quote_ident(lower(parts[1])), parts[2])
        from regexp_matches(text, format($$\m(?:where|and|or|on)\s+(?:\w*\()*(?:\w+\.)?"?(\w+)"?(?:::\w+)?\)*$$
          || $$\s*=\s*(?:\w*\s*\()*(?:\w+\.)?$$
          || $$(?:\m%s|\$%s)\M(?:\s*->>\s*'(\w+)'|(?!\s*->>))$$,
          regexp_replace(coalesce(nullif(proargnames[n], ''), '_none_'), '\W', '.', 'g'), n), 'gi') as parts),
      'is_array', t.typcategory = 'A', 'key_type', format_type(coalesce(nullif(t.typelem, 0), base.oid), null),
      'field', json_build_object('name', coalesce(quote_ident(nullif(proargnames[n], '')), ''), 'type', base.typname,
        'category', base.typcategory,
        'has_default', n > (select max(k) - pronargdefaults from generate_subscripts(types, 1) as k
                            where coalesce(proargmodes[k], 'i') in ('i', 'b', 'v')),
        'labels', array(select enumlabel from pg_enum where enumtypid = base.oid order by enumsortorder)))
    from unnest(types) with ordinality as parameters (type, n) join pg_type t on t.oid = type
    join pg_type base on base.oid = coalesce(nullif(t.typbasetype, 0), t.oid)
    where coalesce(proargmodes[n], 'i') in ('i', 'b', 'v') or prokind = 'p' order by n))
from entries e join reached using (oid) left join pg_proc p using (oid) left join code using (oid),
  lateral (select min(r.base) from fence.functions f join fence.resources r on r.path = split_part(f.path, '/{id}', 1)
           where signature = e.name and f.path ~ '/\{id\}') as route (subject),
  coalesce(proallargtypes, array(select unnest(proargtypes::oid[]))) as types
order by e.name collate "C"
