-- For each of Rowfence's own roles: the tables that it reaches, grouped by its verbs and its policies' rule.
-- What a role only inherits from an audience is left to that audience's part of the matrix.
with verbs (place, verb, privilege, command) as (
  values (1, 'read', 'select', 'r'), (2, 'create', 'insert', 'a'), (3, 'change', 'update', 'w'),
    (4, 'delete', 'delete', 'd')
), allowed as (
  select role, c.oid::regclass::text as name, place, verb, rule
  from unnest(
    '{rowfence_owner,rowfence_trigger,rowfence_core,rowfence_logins,rowfence_auth,rowfence_inspector}'::text[])
    as role
  cross join pg_class c cross join verbs
  cross join lateral (
    select string_agg(condition, ' or ' order by polname) filter (where polpermissive) as any_of,
      count(*) filter (where polpermissive) as choices,
      bool_or(polpermissive and polroles && array[0, role::regrole::oid]) as is_named,
      bool_or(polpermissive and condition = 'true') as is_open,
      string_agg(condition, ' and ' order by polname) filter (where not polpermissive) as all_of
    from pg_policy, fence.rule_text(coalesce(polqual, polwithcheck), polrelid) as condition
    where polrelid = c.oid and polcmd::text in (command, '*')
      and exists (select from unnest(polroles) as id where id = 0 or pg_has_role(role, id, 'usage'))
  ) policies
  cross join coalesce(
    case when is_open then all_of
         else concat_ws(' and ', case when choices > 1 then '(' || any_of || ')' else any_of end, all_of) end,
    'true') as rule
  where relrowsecurity and relowner = 'rowfence_owner'::regrole and is_named and rule <> 'false'
    and case privilege when 'delete' then has_table_privilege(role, c.oid, privilege)
      else has_any_column_privilege(role, c.oid, privilege) end
), by_table as (
  select role, name, rule, array_agg(verb order by place) as verbs from allowed group by role, name, rule
)
select role, verbs, rule, array_agg(name order by name collate "C") from by_table
group by role, verbs, rule order by role collate "C", rule collate "C", verbs::text collate "C"
