select distinct name, format('No restrictive policy holds the %s audience to its own org, so one careless policy would '
  'show it others.', audience),
  case when org_column is null or audience = any (open_to)
         then format('create policy fence_%s on %s as restrictive to %I using (false); -- or a rule of your own',
           audience, name, read_role)
       else format('drop policy if exists fence_%1$s on %2$s; create policy fence_%1$s on %2$s as restrictive to %3$I '
         'using (%4$s);', audience, name, read_role,
         case when kind in ('user', 'platform', 'guest') then 'false'
              when administrative and kind <> 'sync' then format('%I = (select fence.org_administered())', org_column)
              else format('%I = (select * from fence.my_org_as(%L))', org_column, audience) end) end
from rights r
where relrowsecurity and case
  -- A table that belongs to no org must at least ask who is calling.
  when org_column is null then not exists (select from policies where polrelid = r.oid and rules ~ 'fence\.')
  else not exists (
    select from restrictions
    where (relation, audience, command) = (r.oid, r.audience, r.command) and new_row_rule = rule and (
      rule = 'false' or rule = any (fence.fence_texts(org_column, audience))
      or administrative and rule = format('(%I = ( SELECT fence.org_administered() AS org_administered))', org_column)
      or audience = any (open_to) and rule <> 'true')) end
union all
select name, 'No restrictive policy holds its owner to the caller''s org, so a fault in a definer function could cross '
  'tenants.',
  format('drop policy if exists fence_owner on %1$s; create policy fence_owner on %1$s as restrictive to '
    'rowfence_owner, rowfence_trigger using (%2$I = (select fence.%3$s()));',
         name, org_column, case when administrative then 'org_administered' else 'org_id' end)
from tables t
where module is not null and not exists (
  select from policies where polrelid = t.oid and not polpermissive and polcmd = '*'
    and 'rowfence_owner'::regrole = any (polroles)
    and using_rule in ('false', format('(%I = ( SELECT fence.org_id() AS org_id))', org_column),
                       format('(%I = ( SELECT fence.org_administered() AS org_administered))', org_column),
                       format('((%I = ( SELECT fence.org_id() AS org_id)) OR ( SELECT fence.is_kept_login() AS '
                         'is_kept_login))', org_column)))
