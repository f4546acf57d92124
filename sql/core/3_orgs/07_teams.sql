-- Teams of staff. A member sees the teams that they are in, and a manager runs their own.
-- 15_team_sight.sql has the sight that a team gives.
call fence.declare_permission('teams.view', 'See every team.');
call fence.declare_permission('teams.manage', 'Create, change and delete any team, and name its managers.');

call fence.protect('core.teams', administrative => true);
call fence.protect('core.team_members', administrative => true, entity_column => 'team_id');

create policy core on core.teams to rowfence_core using (true);
create policy core on core.team_members to rowfence_core using (true);
grant select, update (name) on core.teams to rowfence_core;
grant select, update (shows_records), delete on core.team_members to rowfence_core;

-- SECURITY DEFINER, or the policies of teams and of their members would refer to each other.
create or replace function core.own_team_ids(as_manager boolean) returns setof uuid
language sql stable security definer set search_path = pg_catalog, pg_temp as $$
  select team_id from core.team_members where member_id = (select fence.member_id()) and is_manager >= as_manager;
$$;

create policy staff_only on core.teams as restrictive to rowfence_member
  using (org_id = (select fence.org_overseen()));
create policy read on core.teams for select to rowfence_member
  using (org_id = (select * from fence.my_org_with_any('teams.view', 'teams.manage')));
create policy read_own on core.teams for select to rowfence_member
  using (id in (select core.own_team_ids(as_manager => false)));
create policy add on core.teams for insert to rowfence_member_write
  with check (org_id = (select * from fence.my_org_with('teams.manage')));
create policy change on core.teams for update to rowfence_member_write
  using (true) with check (org_id = (select * from fence.my_org_with('teams.manage')));
create policy change_own on core.teams for update to rowfence_member_write
  using (true) with check (id in (select core.own_team_ids(as_manager => true)));
create policy remove on core.teams for delete to rowfence_member_write
  using (org_id = (select * from fence.my_org_with('teams.manage')));

create policy seen_team on core.team_members as restrictive to rowfence_member
  using (exists (select from core.teams t
    where (t.org_id, t.id) = (team_members.org_id, team_members.team_id) offset 0));
create policy read on core.team_members for select to rowfence_member using (true);

grant select on core.teams, core.team_members to rowfence_member;
grant insert (name, description, managers_see), update (name, description, managers_see), delete
on core.teams to rowfence_member_write;

create or replace view core.team_list with (security_invoker) as
select t.org_id, t.id, t.name, t.description,
       array(select member_id from core.team_members tm
             where (tm.org_id, tm.team_id) = (t.org_id, t.id) order by member_id) as member_ids,
       array(select member_id from core.team_members tm
             where (tm.org_id, tm.team_id) = (t.org_id, t.id) and is_manager order by member_id) as manager_ids,
       t.created_at, t.updated_at,
       array(select m.name from core.team_members tm,
               lateral (select name from core.members m where (m.org_id, m.id) = (tm.org_id, tm.member_id) offset 0) m
             where (tm.org_id, tm.team_id) = (t.org_id, t.id) order by m.name) as member_names,
       t.managers_see,
       array(select member_id from core.team_members tm
             where (tm.org_id, tm.team_id) = (t.org_id, t.id) and shows_records order by member_id) as showing_ids
from core.teams t;
grant select on core.team_list to rowfence_member;
comment on column core.team_list.member_names is 'The names of those of its members whom you may read.';

-- Both gates, for a change to who is in a team.
create or replace function core.require_team_manager(team uuid) returns void
language plpgsql stable as $$
begin
  if not exists (
    select from core.teams where id = team and org_id = fence.org_overseen()
      and (org_id = fence.org_with_any('teams.view', 'teams.manage') or id in (select core.own_team_ids(false))))
  then
    perform fence.fail_unseen();
  elsif team not in (select core.own_team_ids(true)) then
    perform fence.require('teams.manage');
  end if;
end
$$;

create or replace function core.check_staff(member_ids uuid[]) returns void
language sql as $$
  select fence.check_reference('member_ids', member_ids <@ array(
    select id from core.members where id = any (member_ids) and audience = 'staff' and status <> 'removed'));
$$;

-- SECURITY DEFINER because no audience writes who is in a team.
create or replace function core.show_records(team uuid, is_shown boolean default true) returns void
language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
declare
  target core.teams;
begin
  -- It lasts, and covers every module, so a key that is limited to less must not do it.
  perform fence.admit('user');
  update core.teams set name = name
  where id = team and org_id = fence.org_overseen()
    and (id in (select core.own_team_ids(false)) or org_id = fence.org_with_any('teams.view', 'teams.manage'))
  returning * into target;
  perform fence.fail_unseen() where not found;
  update core.team_members set shows_records = is_shown where (team_id, member_id) = (team, fence.member_id());
  if not found then
    perform fence.fail(409, 'not_in_team', 'Only a member of the team can show their own records to its managers.');
  elsif is_shown and not target.managers_see then
    perform fence.fail(409, 'wrong_state', 'The team''s managers see no records. Turn its managersSee on first.');
  end if;
end
$$;
comment on function core.show_records is
  'Let the team''s managers see the records that you see, or with isShown false stop that.';

-- SECURITY DEFINER because teams.view alone lists no member.
create or replace function core.people_in_teams() returns table (id uuid, name text)
language sql stable security definer set search_path = pg_catalog, pg_temp as $$
  select fence.require('teams.view', 'teams.manage');
  select id, name from core.members
  where org_id = fence.org_overseen() and id in (select member_id from core.team_members) order by name, id;
$$;
comment on function core.people_in_teams is 'The name of everyone who is in a team.';

-- The three below are SECURITY DEFINER because a manager picks from staff whom they may not list.

create or replace function core.team_candidates(team uuid) returns table (id uuid, name text, email text)
language sql stable security definer set search_path = pg_catalog, pg_temp as $$
  select core.require_team_manager(team);
  select id, name, email from core.members where audience = 'staff' and status <> 'removed' order by name;
$$;
comment on function core.team_candidates is
  'The staff who may be put in a team. For its managers, or with teams.manage.';

create or replace function core.set_team_members(team uuid, member_ids uuid[]) returns void
language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
begin
  perform core.require_team_manager(team);
  perform core.check_staff(member_ids), core.require_sight_to_give(team, member_ids, as_managers => false);
  insert into core.team_members (team_id, member_id) select team, unnest(member_ids) on conflict do nothing;
  delete from core.team_members where team_id = team and member_id <> all (member_ids) and not is_manager;
end
$$;
comment on function core.set_team_members is
  'Replace a team''s members. Its managers stay. For them, or with teams.manage.';

create or replace function core.set_team_managers(team uuid, member_ids uuid[]) returns void
language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
begin
  perform fence.require('teams.manage');
  perform core.require_team_manager(team);
  perform core.check_staff(member_ids), core.require_sight_to_give(team, member_ids, as_managers => true);
  insert into core.team_members (team_id, member_id, is_manager) select team, unnest(member_ids), true
    on conflict do nothing;
  update core.team_members set is_manager = member_id = any (member_ids) where team_id = team;
end
$$;
comment on function core.set_team_managers is 'Replace a team''s managers. A former manager stays in the team.';

grant execute on function core.own_team_ids, core.people_in_teams, core.team_candidates to rowfence_member;
grant execute on function core.set_team_members, core.set_team_managers, core.show_records to rowfence_member_write;

call fence.expose('core.team_list', 'staff', '/teams', base => 'core.teams', sort => 'name');
call fence.narrow('/teams', 'id', 'select core.own_team_ids(as_manager => false)',
                  unless => $$fence.org_with_any('teams.view', 'teams.manage') is not null$$);
call fence.expose_function('core.people_in_teams', 'staff', 'GET', '/teams/people');
call fence.expose_action('core.team_candidates', 'staff', '/teams', 'candidates', method => 'GET');
call fence.expose_action('core.set_team_members', 'staff', '/teams', 'members', method => 'PUT');
call fence.expose_action('core.set_team_managers', 'staff', '/teams', 'managers', method => 'PUT');
call fence.expose_action('core.show_records', 'staff', '/teams', 'show');

comment on table core.teams is 'A group of staff.';
comment on column core.teams.managers_see is 'Whether its managers see the records of each member who agrees.';
comment on column core.team_members.shows_records is 'Whether the member lets the team''s managers see their records.';
comment on column core.team_list.showing_ids is 'The members who let its managers see their records.';
comment on constraint teams_name_given on core.teams is 'name must not be blank.';
