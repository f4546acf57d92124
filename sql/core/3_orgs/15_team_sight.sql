-- The sight that teams give. Triggers write it out as ordinary grants, one for each member and reason, so a module's
-- policy stays one index probe, and losing one reason leaves the others.
--
--   member_id  team_id  reason    source_id
--   Ann        null     any       null       Ann's own grant
--   null       Sales    shared    null       The team's grant
--   Bob        Sales    team      that one   Bob is in the team
--   Cy         Sales    manager   Ann's      Cy manages the team, and Ann shows it her records
--
-- A foreign key takes a derived grant away with its source. A manager's grant is the source of none.

-- For a table of grants that has these columns, after its fence.protect.
create or replace procedure fence.keep_grants(grants regclass, record_column name, noun text)
language plpgsql set search_path = pg_catalog, pg_temp set row_security = on as $$
begin
  perform fence.require_columns(grants,
    '{org_id, id, member_id, team_id, reason, source_id, granted_by}'::text[] || record_column::text);
  if (select count(distinct confrelid) from pg_constraint
      where conrelid = grants and confrelid in (grants, 'core.teams'::regclass) and confdeltype = 'c') < 2 then
    raise '% needs foreign keys from source_id to itself and from team_id to core.teams, both on delete cascade',
      grants;
  end if;
  insert into fence.grant_tables values (grants::text, fence.current_module(), record_column, noun);
  execute format('create policy teams on %s to rowfence_core using (true)', grants);
  execute format('grant select, insert, delete on %s to rowfence_core', grants);
  execute format('create trigger derive_given after insert on %s referencing new table new_rows '
    'execute function core.follow_grants()', grants);
  execute format('create trigger derive_changed after update of member_id, %2$I on %1$s for each row '
    'when ((new.member_id, new.%2$I) is distinct from (old.member_id, old.%2$I)) '
    'execute function core.follow_grants()', grants, record_column);
  call fence.declare_revealed('core.sole_records', grants, 'How many records only that member sees.');
end
$$;

set local role rowfence_core;

-- SQL for the derived grants that follow from the grants `s`, with the team `m.team_id`, that meet a condition.
-- Owner: rowfence_core.
create or replace function core.due_grants(kept fence.grant_tables, condition text) returns text
language sql immutable
return format($sql$
  select s.org_id, m.member_id, m.team_id, s.%2$I, 'team' as reason, s.id as source_id
  from %1$s s join core.team_members m on (m.org_id, m.team_id) = (s.org_id, s.team_id)
  where s.member_id is null and s.%2$I is not null and %3$s
  union all
  select s.org_id, manager.member_id, m.team_id, s.%2$I, 'manager', s.id
  from %1$s s join core.team_members m on (m.org_id, m.member_id) = (s.org_id, s.member_id) and m.shows_records
  join core.team_members manager on (manager.org_id, manager.team_id) = (m.org_id, m.team_id)
    and manager.is_manager and manager.member_id <> m.member_id
  where s.reason <> 'manager' and s.%2$I is not null and %3$s
$sql$, kept.relation, kept.record_column, condition);

-- `condition` is as above, over the org $1 and the ids $2. A grant is looked for by its source alone, since the index
-- by team or by member would be read whole for each.
-- Owner: rowfence_core.
create or replace function core.add_due_grants(kept fence.grant_tables, condition text, org uuid, ids uuid[])
returns void language plpgsql as $$
begin
  execute format($sql$
    insert into %1$s (org_id, member_id, team_id, %2$I, reason, source_id)
    select * from (%3$s) due
    where not exists (
      select from (select * from %1$s where (org_id, source_id) = (due.org_id, due.source_id) offset 0) g
      where (g.team_id, g.member_id) = (due.team_id, due.member_id) offset 0)
  $sql$, kept.relation, kept.record_column, core.due_grants(kept, 's.org_id = $1 and ' || condition)) using org, ids;
end
$$;

-- Derives from grants that are new or changed. It first locks their teams, as each change of a team does, so the
-- later of the two sees the earlier. SECURITY DEFINER because a DBA's load has no caller.
-- Owner: rowfence_core.
create or replace function core.follow_grants() returns trigger
language plpgsql security definer set search_path = pg_catalog, pg_temp set row_security = on as $$
declare
  given record;
begin
  if tg_op = 'UPDATE' then
    execute format('delete from %s where (org_id, source_id) = ($1, $2)', tg_relid::regclass) using new.org_id, new.id;
    perform core.derive_grants(tg_relid, new.org_id, new.member_id, new.team_id, array[new.id]);
    return null;
  end if;
  for given in
    select org_id, member_id, case when member_id is null then team_id end as team_id, array_agg(id) as ids
    from new_rows where reason <> 'manager' group by 1, 2, 3
  loop
    perform core.derive_grants(tg_relid, given.org_id, given.member_id, given.team_id, given.ids);
  end loop;
  return null;
end
$$;

-- Owner: rowfence_core.
create or replace function core.derive_grants(grants regclass, org uuid, member uuid, team uuid, ids uuid[])
returns void language plpgsql as $$
begin
  -- A lock alone would not stop a change of the team from an older snapshot, which cannot see these grants.
  update core.teams set name = name where (org_id, id) = (org, team) and member is null;
  perform from core.teams
  where org_id = org and (id = team or managers_see)
    and id = any (team || array(select team_id from core.team_members where (org_id, member_id) = (org, member)))
  order by id for share;
  if found then
    perform core.add_due_grants(kept, 's.id = any ($2)', org, ids)
    from fence.grant_tables kept where relation = grants::text;
  end if;
end
$$;

-- Makes the grants that each changed team gives equal to what is due. SECURITY DEFINER because whoever edits a team,
-- as a super admin may, need not reach the grants.
-- Owner: rowfence_core.
create or replace function core.follow_teams() returns trigger
language plpgsql security definer set search_path = pg_catalog, pg_temp set row_security = on as $$
declare
  changed record;
  kept fence.grant_tables;
begin
  for changed in select org_id, array_agg(distinct team_id) as teams from changed_rows group by org_id loop
    update core.teams set name = name where org_id = changed.org_id and id = any (changed.teams);
    for kept in select * from fence.grant_tables where to_regclass(relation) is not null loop
      execute format($sql$
        delete from %1$s where org_id = $1 and id = any (array(
          select g.id from (select * from %1$s where org_id = $1 and team_id = any ($2) and source_id is not null) g
          full join (%2$s) due using (source_id, team_id, member_id) where due.org_id is null))
      $sql$, kept.relation, core.due_grants(kept, 's.org_id = $1 and m.team_id = any ($2)'))
      using changed.org_id, changed.teams;
      perform core.add_due_grants(kept, 'm.team_id = any ($2)', changed.org_id, changed.teams);
    end loop;
  end loop;
  return null;
end
$$;

-- Turning it on again shows nothing until each member agrees again. SECURITY DEFINER as above.
-- Owner: rowfence_core.
create or replace function core.stop_showing() returns trigger
language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
begin
  update core.team_members set shows_records = false where (org_id, team_id) = (new.org_id, new.id) and shows_records;
  return null;
end
$$;

-- The ceiling: whoever brings someone into a team, or makes them its manager, must have all the sight that gives.
-- It locks the team. SECURITY DEFINER as above.
-- Owner: rowfence_core.
create or replace function core.require_sight_to_give(team uuid, member_ids uuid[], as_managers boolean) returns void
language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
declare
  org uuid := fence.org_administered();
  caller uuid := fence.member_id();
  present record;
  kept fence.grant_tables;
  has_unseen boolean;
begin
  update core.teams set name = name where (org_id, id) = (org, team);
  select coalesce(array_agg(member_id), '{}') as members,
    coalesce(array_agg(member_id) filter (where is_manager), '{}') as managers,
    bool_or(shows_records and member_id is distinct from caller) as shows_others
  into present from core.team_members where (org_id, team_id) = (org, team);

  if as_managers and present.shows_others and not member_ids <@ present.managers
     and (caller = any (present.managers)) is not true then
    perform fence.fail(403, 'above_ceiling', 'Its members show their records to its managers, so only one of those '
      'can add another. Or turn its managersSee off and on, and each member then decides again.', 'member_ids');
  end if;
  for kept in select * from fence.grant_tables where not member_ids <@ present.members loop
    execute format($sql$
      select exists (select from %1$s s where (org_id, team_id) = ($1, $2) and member_id is null and not exists (
        select from %1$s g where (g.org_id, g.member_id, g.%2$I) = ($1, $3, s.%2$I) offset 0))
    $sql$, kept.relation, kept.record_column) into has_unseen using org, team, caller;
    if has_unseen then
      perform fence.fail(403, 'above_ceiling', format('The team holds %s that you cannot see, so only someone who '
        'sees them can add a member.', kept.noun), 'member_ids');
    end if;
  end loop;
end
$$;

-- Whether the caller would see what this member is granted. SECURITY DEFINER for a module's action.
-- Owner: rowfence_core.
create or replace function fence.sees_records_of(member uuid) returns boolean
language sql stable security definer set search_path = pg_catalog, pg_temp as $$
  select member = fence.member_id() or exists (
    select from core.team_members m join core.team_members manager using (org_id, team_id)
    where (org_id, m.member_id, manager.member_id) = (fence.org_id(), member, fence.member_id())
      and m.shows_records and manager.is_manager);
$$;

-- For each kind of record, how many no other active member would see without this one.
-- SECURITY DEFINER because whoever manages members need not see any.
-- Owner: rowfence_core.
create or replace function core.sole_records(member uuid) returns table (kind text, count bigint)
language plpgsql stable security definer set search_path = pg_catalog, pg_temp as $$
declare
  org uuid := fence.org_administered();
  kept fence.grant_tables;
begin
  perform fence.require('members.manage');
  perform fence.fail_unseen() where not exists (
    select from core.members where (org_id, id) = (org, member) and (org = fence.org_overseen()
      or party_id = fence.party_id()));
  for kept in select * from fence.grant_tables order by noun loop
    return query execute format($sql$
      select $3, count(distinct own.%2$I) from %1$s own where (org_id, member_id) = ($1, $2) and not exists (
        select from %1$s g join core.standings using (org_id, member_id)
        where (org_id, g.%2$I) = ($1, own.%2$I) and member_id <> $2 and not exists (
          select from %1$s s where (s.org_id, s.id, s.member_id) = ($1, g.source_id, $2) offset 0) offset 0)
      having count(own.%2$I) > 0
    $sql$, kept.relation, kept.record_column) using org, member, kept.noun;
  end loop;
end
$$;
comment on function core.sole_records is 'How many records of each kind only this member sees.';

grant execute on function
  core.follow_grants, core.follow_teams, core.stop_showing, core.require_sight_to_give, fence.sees_records_of,
  core.sole_records
to rowfence_owner;
grant execute on function core.sole_records to rowfence_member;

set local role rowfence_owner;

create trigger derive_joined after insert on core.team_members referencing new table changed_rows
  execute function core.follow_teams();
create trigger derive_changed after update on core.team_members referencing new table changed_rows
  execute function core.follow_teams();
create trigger derive_left after delete on core.team_members referencing old table changed_rows
  execute function core.follow_teams();
create trigger stop_showing after update of managers_see on core.teams for each row
  when (old.managers_see and not new.managers_see) execute function core.stop_showing();

call fence.expose_action('core.sole_records', 'member', '/members', 'sole-records', method => 'GET');
