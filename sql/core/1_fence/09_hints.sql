-- What `allowed=true` goes by. It is read from the policies, triggers and functions, or declared. None of it decides.

-- Says when a record's `update`, its `delete` or one of its actions can succeed, in place of the states that would be
-- read from the code. The condition is SQL over the record `t`, and runs as the reader.
create or replace procedure fence.offer_when(path text, actions text[], condition text)
language plpgsql set search_path = pg_catalog, pg_temp set row_security = on as $$
declare
  relation text := (select r.relation from fence.resources r where r.path = offer_when.path);
  unknown text := (
    select min(action) from unnest(actions) as action where action not in ('update', 'delete')
      and not exists (select from fence.functions f where f.path = offer_when.path || '/{id}/' || action));
begin
  if relation is null then
    raise '% must be exposed before fence.offer_when', path;
  elsif unknown is not null then
    raise '% has no action %. Expose it before fence.offer_when', path, unknown;
  end if;
  execute format('select from %s as t where false and (%s)', relation, condition);
  insert into fence.hints select path, action, fence.current_module(), condition from unnest(actions) as action;
end
$$;

-- What the role's policies ask of a row for an update (w) or a delete (d), as SQL over the table. A policy counts as
-- met if the role that reads could not evaluate it, or if it may raise.
create or replace function fence.policy_condition(relation regclass, audience fence.audiences, command "char")
returns text language plpgsql stable as $$
begin return (
  with rules as (
    select polpermissive as is_permissive, side, case when rule !~ '\mfence\.(check_|require|fail)' and not exists (
        select from pg_depend where (classid, objid, deptype) = ('pg_policy'::regclass, p.oid, 'n') and case
          when refclassid = 'pg_proc'::regclass then not has_function_privilege(audience.read_role, refobjid, 'execute')
            or (select provolatile = 'v' or pronamespace <> 'fence'::regnamespace
                  and concat(prosrc, pg_get_function_sqlbody(oid)) ~* '\mraise\M|\mfence\.(check_|require|fail|admit\M)'
                from pg_proc where oid = refobjid)
          when refclassid <> 'pg_class'::regclass then false
          when refobjsubid = 0 then not has_any_column_privilege(audience.read_role, refobjid, 'select')
          else not has_column_privilege(audience.read_role, refobjid, refobjsubid::smallint, 'select') end)
      then rule else 'true' end as rule
    from pg_policy p,
      lateral (values ('using', pg_get_expr(polqual, polrelid)),
        ('check', case command when 'w' then pg_get_expr(coalesce(polwithcheck, polqual), polrelid) end)
      ) as sides (side, rule)
    -- A restrictive policy for all commands held when the row was read.
    where polrelid = relation and rule is not null and (polcmd = command or polcmd = '*' and polpermissive)
      and exists (select from unnest(polroles) as id where id = 0 or pg_has_role(audience.write_role, id, 'usage')))
  select string_agg(distinct '(' || rule || ')', ' and ') from (
    select rule from rules where not is_permissive
    union all
    select string_agg(rule, ' or ' order by rule) from rules where is_permissive group by side
    union all
    select 'false' where not exists (select from rules where is_permissive)) as parts
  where rule <> 'true' and (select relrowsecurity from pg_class where oid = relation));
end
$$;

-- For each fence.only_in_state trigger that fires for every row, the states that it allows, and the columns whose
-- update it guards. In tgtype, 8 is DELETE and 16 is UPDATE.
create or replace function fence.describe_state_triggers(relation regclass) returns json
language plpgsql stable as $$
begin return array_to_json(array(
  select json_build_object('on_delete', tgtype & 8 > 0, 'on_update', tgtype & 16 > 0,
    'states', (string_to_array(encode(tgargs, 'escape'), '\000'))[2:tgnargs],
    'columns', array(select attname from pg_attribute where attrelid = tgrelid and attnum = any (tgattr)))
  from pg_trigger g
  where (tgrelid, tgfoid) = (relation, 'fence.only_in_state'::regproc) and tgenabled in ('O', 'A')
    and pg_get_triggerdef(g.oid) !~* ' WHEN .*\m(old|new)\.'
  order by tgname));
end
$$;

create or replace function fence.describe_hints(resource fence.resources, audience fence.audiences) returns json
language plpgsql stable as $$
begin return json_build_object(
  'declared', (select coalesce(json_object_agg(action, condition), '{}') from fence.hints where path = resource.path),
  'update_policies', fence.policy_condition(resource.base::regclass, audience, 'w'),
  'delete_policies', fence.policy_condition(resource.base::regclass, audience, 'd'),
  'state_triggers', fence.describe_state_triggers(resource.base::regclass));
end
$$;

-- The column and the states of a function's call of fence.require_state, if it has one, spelled out, before any branch.
create or replace function fence.required_states(source text) returns json
language sql immutable
return (
  select json_build_object('column', parts[2],
    'states', array(select state[1] from regexp_matches(parts[3], '''([^'']*)''', 'g') as state))
  from regexp_match(source,
    '^(.*)fence\.require_state\(\s*''[^'']*''\s*,\s*(?:\w+\.)?(\w+)(?:::text)?((?:\s*,\s*''[^'']*'')+)\s*\)') as parts
  where parts[1] !~ 'fence\.require_state' and parts[1] !~* '\mreturn\s*;'
    and regexp_count(parts[1], '\mif\M', 1, 'i') = 2 * regexp_count(parts[1], '\mend\s+if\M', 1, 'i'));
