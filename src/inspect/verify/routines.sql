-- Follows catalog.sql. As a Routine: each function that an audience may call, each view that calls one, and each
-- write that fires a module's trigger with rights of its own.
, reached as (
  select reach.oid, bool_or(r.prosecdef and r.name !~ '^fence\.') as calls_definer,
    bool_or(provolatile = 'v' and r.name !~ '^fence\.') as may_write,
    array_agg(t.name) filter (where t.name is not null) as tables,
    array_agg(w.subject) filter (where w.subject is not null) as revealed,
    string_agg(text, ' ') as whole_code
  from reach left join routines r on r.oid = used left join pg_proc p on p.oid = used
  left join tables t on t.oid = used left join code on code.oid = used
  left join fence.waivers w on (w.object, w.kind) = (r.name, 'reveal')
  group by reach.oid
), entries (oid, name, audiences, is_open, subject, command, write_role, key, rules) as (
  select oid, name, audiences, is_open, subject, null::"char", null::name, null::text[], null
  from callable left join actions on signature = name
  union all
  -- Its route calls it on the auth login, whose role is closed to us. A definer function is the same to any role.
  select r.oid, r.name, array_agg(distinct a.name), false, subject, null,
    quote_ident(pg_get_userbyid(proowner))::name, null, null
  from fence.functions f join routines r on r.name = f.signature left join actions using (signature)
  join fence.audiences a on a.name = f.audience and a.kind <> 'member'
  where issues_credential and prosecdef and module <> 'core' and r.oid not in (select oid from callable)
  group by 1, 2, subject, proowner
  union all
  select r.oid, r.name,
    array(select name from fence.audiences
          where kind <> 'member' and has_any_column_privilege(read_role, r.oid, 'select')
          order by kind <> 'staff', kind <> 'party', name collate "C"),
    false, null, null, null, null, null
  from relations r
  where relkind = 'v' and is_reachable and r.oid in (select reach.oid from reach join code on code.oid = used)
  union all
  select r.oid, r.name, array[audience], false, w.name, command, write_role,
    case command when 'a' then '{}' else fence.key_of(w.oid, org_column)::text[] end,
    -- What a writer needs: the verb, and sight of the table and its parents.
    (select string_agg(rules, ' ') from policies
     where polrelid = w.oid and polcmd in (command, '*')
       or polcmd = 'r' and polrelid in (select w.oid union select confrelid from pg_constraint where conrelid = w.oid))
  from routines r join reached using (oid) join rights w on exists (
    select from pg_trigger
    where (tgrelid, tgfoid) = (w.oid, r.oid) and tgenabled in ('O', 'A')
      and tgtype & case command when 'a' then 4 when 'd' then 8 when 'w' then 16 end > 0)
  where calls_definer and r.name !~ '^(core|fence)\.' and exists (
    select from policies, unnest(polroles) as id
    where polrelid = w.oid and polpermissive and polcmd in (command, '*')
      and (id = 0 or pg_has_role(write_role, id, 'usage')))
)
select json_build_object(
  'name', e.name, 'audiences', audiences, 'is_open', is_open, 'role', write_role,
  'call', coalesce(pronamespace::regnamespace || '.' || quote_ident(proname), e.name),
  'kind', coalesce(prokind, 'v'), 'gives_value', coalesce(prorettype <> 'void'::regtype, true),
  'has_own_rights', (prosecdef or calls_definer) is true, 'may_write', may_write is true or command is not null,
  'module', (select module from fence_install.objects
             where removal = any (array['drop routine ' || e.name, 'drop view ' || e.name])),
  'tables', array(select name from unnest(reached.tables || subject) as name where name is not null
                  group by name order by name is distinct from subject, name),
  'permissions', fence.permissions_named(case when p.oid is not null then concat(whole_code, rules) end),
  'revealed', coalesce(revealed, '{}'),
  'fixture', (select query from fence.fixtures where object = e.name),
  'subject', case when key is distinct from '{}' then subject end,
  'write', case when command is not null then json_build_object(
    'table', subject, 'command', command, 'key_length', cardinality(key), 'deferred', coalesce(deferred, '{}'),
    -- All that the writer can read afterwards, but for what is new each time.
    'readings', array(
      select format('select %s from %s', string_agg(quote_ident(attname), ', '), attrelid::regclass)
      from pg_attribute left join pg_attrdef on (adrelid, adnum) = (attrelid, attnum)
      where attrelid = any ((reached.tables || subject)::regclass[]) and attnum > 0 and not attisdropped
        and has_column_privilege(write_role, attrelid, attnum, 'select') and attidentity = ''
        and (pg_get_expr(adbin, adrelid) ~ '^[\w.]+\(') is not true
        and not exists (select from pg_constraint
                        where conrelid = attrelid and contype = 'f' and attnum = any (conkey))
      group by attrelid order by attrelid)) end,
  'words', array(select distinct word[1] from regexp_matches(text, $$'(\w+)'$$, 'g') as word limit 6),
  'parameters', array(
    select json_build_object('cast', format_type(t.oid, null), 'mode', mode,
      -- The columns that a condition compares it with, each with its key if it is JSON.
      'compared', array(
        select json_build_array(quote_ident(lower(parts[1])), parts[2])
        from regexp_matches(text, format($$\m(?:where|and|or|on)\s+(?:\w*\()*(?:\w+\.)?"?(\w+)"?(?:::\w+)?\)*$$
          || $$\s*=\s*(?:\w*\s*\()*(?:\w+\.)?$$
          || $$(?:\m%s|\$%s)\M(?:\s*->>\s*'(\w+)'|(?!\s*->>))$$, pattern, n), 'gi') as parts),
      'is_read', command is null or whole_code ~* format('\mnew\."?%s\M', pattern)
        or split_part(firing, ' EXECUTE ', 1) ~ format('\m%s\M', pattern),
      'is_array', t.typcategory = 'A', 'key_type', format_type(coalesce(nullif(t.typelem, 0), base.oid), null),
      'field', json_build_object('name', coalesce(quote_ident(parameter), ''), 'type', base.typname,
        'category', base.typcategory, 'has_default', has_default,
        'tested', array(
          select distinct coalesce(literal[1], literal[2])
          from regexp_matches(firing || whole_code,
            format($$\mnew\."?%s"?\)?(?:::\w+)?\s*(?:[<>!]?=|<>|[<>]|in|= any)\s*(?:\(|array\[)*$$
              || $$(?:'([^']*)'|(-?[\d.]+))$$, pattern), 'gi') as literal),
        'labels', array(select enumlabel from pg_enum where enumtypid = base.oid order by enumsortorder)))
    from (select n, nullif(proargnames[n], ''), type, coalesce(proargmodes[n], 'i'),
            n > (select max(k) - pronargdefaults from generate_subscripts(types, 1) as k
                 where coalesce(proargmodes[k], 'i') in ('i', 'b', 'v'))
          from unnest(types) with ordinality as arguments (type, n)
          where coalesce(proargmodes[n], 'i') in ('i', 'b', 'v') or prokind = 'p'
          union all
          -- A write's are the key of its row, and then the columns that it may set.
          select coalesce(array_position(key, attname::text), 100 + attnum), attname, atttypid, 'i',
            attname <> all (key) and (command = 'w' or atthasdef or not attnotnull)
          from pg_attribute
          where attrelid = to_regclass(subject) and command is not null and attnum > 0 and not attisdropped
            and (attname = any (key) or command <> 'd' and attgenerated = '' and attidentity <> 'a'
              and has_column_privilege(write_role, attrelid, attnum,
                case command when 'a' then 'insert' else 'update' end))
    ) as parameters (n, parameter, type, mode, has_default)
    join pg_type t on t.oid = type join pg_type base on base.oid = coalesce(nullif(t.typbasetype, 0), t.oid),
      regexp_replace(coalesce(parameter, '_none_'), '\W', '.', 'g') as pattern
    order by n))
from entries e join reached using (oid) left join pg_proc p using (oid) left join code using (oid),
  lateral (select string_agg(pg_get_triggerdef(g.oid), ' '),
             array_agg(format('%s.%I', relnamespace::regnamespace, tgname)) filter (where tginitdeferred)
           from pg_trigger g join pg_class c on c.oid = tgrelid
           where (tgfoid, tgrelid) = (e.oid, to_regclass(subject))) as triggers (firing, deferred),
  coalesce(proallargtypes, array(select unnest(proargtypes::oid[]))) as types
order by e.name collate "C", subject collate "C", command, audiences
