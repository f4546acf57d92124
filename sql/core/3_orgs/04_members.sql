-- Members. Staff oversee them all. A party's people see and manage their own party alone.
call fence.declare_permission('members.view', 'See members and roles.', '{party}');
call fence.declare_permission('members.manage', 'Change, suspend and remove members, and set their roles.', '{party}');

call fence.protect('core.members', administrative => true);
call fence.protect('core.member_roles', administrative => true, entity_column => 'member_id');
call fence.declare_personal('core.members', 'id', '{name,email,attributes,external_id}');
call fence.declare_limit('members', 'Members, with suspended and mirrored ones.', 100000, 100);
call fence.meter('core.members', 'members', $$(status <> 'removed')::int$$);

create policy core on core.members to rowfence_core using (true);
create policy core on core.member_roles to rowfence_core using (true);
grant select, insert, update, delete on core.members, core.member_roles to rowfence_core;

create policy own_party on core.members as restrictive to rowfence_member
  using (org_id = (select fence.org_overseen()) or party_id = (select * from fence.my_party_id()));
create policy read_self on core.members for select to rowfence_member
  using (id = (select * from fence.my_member_id()));
create policy read on core.members for select to rowfence_member
  using (org_id = (select * from fence.my_org_with_any('members.view', 'members.manage')));
create policy change on core.members for update to rowfence_member_write
  using (true) with check (org_id = (select * from fence.my_org_with('members.manage')));

create policy seen_member on core.member_roles as restrictive to rowfence_member
  using (exists (select from core.members m
    where (m.org_id, m.id) = (member_roles.org_id, member_roles.member_id) offset 0));
create policy read on core.member_roles for select to rowfence_member using (true);

grant select on core.members, core.member_roles to rowfence_member;
-- Status, roles and permissions change only through the functions below.
grant update (name, attributes) on core.members to rowfence_member_write;

create or replace view core.member_list with (security_invoker) as
select m.org_id, m.id, m.user_id, m.name, m.email, m.audience, m.party_id, m.status, m.attributes,
       array(select role_id from core.member_roles mr
             where (mr.org_id, mr.member_id) = (m.org_id, m.id) order by role_id) as role_ids,
       m.permissions, m.external_id, m.created_at, m.updated_at,
       array(select r.name from core.member_roles mr,
               lateral (select name from core.roles r where (r.org_id, r.id) = (mr.org_id, mr.role_id) offset 0) r
             where (mr.org_id, mr.member_id) = (m.org_id, m.id) order by r.name) as role_names,
       (select name from core.parties p
        where (p.org_id, p.id, p.audience) = (m.org_id, m.party_id, m.audience)) as party_name
from core.members m
where m.status <> 'removed';
grant select on core.member_list to rowfence_member;

-- Both gates and the ceiling, for any change to a member. Returns the member.
create or replace function core.member_to_change(member uuid) returns core.members
language plpgsql as $$
declare
  target core.members;
begin
  perform core.lock_org(fence.org_with('members.manage'));
  perform fence.require('members.manage');
  select * into target from core.members
  where id = member and status <> 'removed' and (org_id = fence.org_overseen() or party_id = fence.party_id());
  if not found then
    perform fence.fail_unseen();
  elsif target.external_id is not null then
    perform core.fail_mirrored();
  elsif core.outranks_caller(target.org_id, target.id) then
    perform fence.fail(403, 'outranked', 'This member outranks you.');
  end if;
  return target;
end
$$;

-- The rest are SECURITY DEFINER because they read or write what no audience may.

create or replace function core.guard_member_edit() returns trigger
language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
begin
  perform core.member_to_change(old.id);
  -- Pages trust attributes, so a party's own administrator may not choose them.
  if new.attributes <> old.attributes and fence.org_overseen() is distinct from old.org_id then
    perform fence.fail(403, 'staff_only', 'Only the org''s own administrators write attributes.', 'attributes');
  end if;
  return new;
end
$$;
-- The condition names the roles that are exempt, since a statement can switch among all the others.
create trigger guard_edit before update on core.members for each row
  when (current_user not in ('rowfence_owner', 'rowfence_core') and row_security_active('core.members'::regclass))
  execute function core.guard_member_edit();

create or replace function core.set_member_roles(member uuid, role_ids uuid[]) returns void
language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
declare
  target core.members;
begin
  perform fence.require('members.manage');
  target := core.member_to_change(member);
  role_ids := core.givable_roles(target.org_id, target.audience, role_ids);
  insert into core.member_roles select target.org_id, target.id, unnest(role_ids), target.audience
    on conflict do nothing;
  delete from core.member_roles where member_id = target.id and role_id <> all (role_ids);
end
$$;
comment on function core.set_member_roles is 'Replace a member''s roles.';

create or replace function core.set_member_permissions(member uuid, permissions text[]) returns void
language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
declare
  target core.members;
  given text[];
begin
  perform fence.require('members.manage');
  target := core.member_to_change(member);
  given := core.givable_permissions(target.org_id, target.audience, permissions);
  update core.members set permissions = given where id = target.id;
end
$$;
comment on function core.set_member_permissions is 'Replace the permissions that a member holds directly.';

create or replace function core.move_member(member uuid, new_status text, variadic from_statuses text[]) returns void
language plpgsql as $$
declare
  target core.members := core.member_to_change(member);
begin
  perform fence.require_state('member', target.status, variadic from_statuses);
  if target.id = fence.member_id() then
    perform fence.admit('user');
  end if;
  update core.members set status = new_status where id = target.id;
end
$$;

create or replace function core.suspend_member(member uuid) returns void
language sql security definer set search_path = pg_catalog, pg_temp as $$
  select fence.require('members.manage');
  select core.move_member(member, 'suspended', 'active');
$$;
comment on function core.suspend_member is 'Take away a member''s access, and keep their roles.';

create or replace function core.restore_member(member uuid) returns void
language sql security definer set search_path = pg_catalog, pg_temp as $$
  select fence.require('members.manage');
  select core.move_member(member, 'active', 'suspended');
$$;
comment on function core.restore_member is 'Give a suspended member their access back.';

create or replace function core.remove_member(member uuid) returns void
language sql security definer set search_path = pg_catalog, pg_temp as $$
  select fence.require('members.manage');
  select fence.warn(format('Only this member saw some records, and now nobody does. %s.',
    string_agg(kind || ': ' || count, ', ')))
  from core.sole_records(member) having count(*) > 0;
  select core.move_member(member, 'removed', 'active', 'suspended');
$$;
comment on function core.remove_member is
  'Remove a member, with their roles, teams and keys. The header Rowfence-Warning counts what only they saw.';

create or replace function core.leave_org() returns void
language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
begin
  perform fence.admit('user');
  perform core.lock_org(fence.org_id());
  update core.members set status = 'removed' where id = (select fence.member_id());
  if not found then
    perform fence.fail(403, 'not_a_member', 'You are not an active member of that org.');
  end if;
end
$$;
comment on function core.leave_org is 'Leave the org.';

grant execute on function
  core.set_member_roles, core.set_member_permissions, core.suspend_member, core.restore_member,
  core.remove_member, core.leave_org
to rowfence_member_write;

call fence.expose('core.member_list', 'member', '/members', base => 'core.members', sort => 'name',
                  read_permissions => '{members.view,members.manage}');
call fence.narrow('/members', 'party_id', 'select fence.party_id()', unless => $$fence.org_overseen() is not null$$);
call fence.expose_action('core.set_member_roles', 'member', '/members', 'roles', method => 'PUT');
call fence.expose_action('core.set_member_permissions', 'member', '/members', 'permissions', method => 'PUT');
call fence.expose_action('core.suspend_member', 'member', '/members', 'suspend');
call fence.expose_action('core.restore_member', 'member', '/members', 'restore');
call fence.expose_function('core.remove_member', 'member', 'DELETE', '/members/{id}');
call fence.expose_function('core.leave_org', 'member', 'POST', '/members/leave');

comment on table core.members is 'A person in one org. A removed member''s row stays, for the records that name it.';
comment on view core.member_list is 'A person in one org, with their roles.';
comment on column core.member_list.role_names is 'The names of those of their roles that you may read.';
comment on column core.member_list.party_name is 'The name of their party, if you may read it.';
comment on column core.members.user_id is 'Null until a mirrored member has accepted their invite.';
comment on column core.members.permissions is 'Those given directly, besides the roles''.';
comment on column core.members.attributes is 'Free-form facts, such as department and level.';
comment on column core.members.external_id is 'Set for a mirrored member, whom only the sync may change.';
comment on constraint members_name_given on core.members is 'name must not be blank.';
comment on constraint members_attributes_form on core.members is 'attributes must be an object of at most 16 KiB.';
