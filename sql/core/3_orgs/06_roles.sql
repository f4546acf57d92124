-- Roles and the permission catalogue. A party's people see those of their own audience alone.
call fence.declare_permission('roles.manage', 'Create, change and delete custom roles.');
call fence.declare_role('owner', 'Owner', 'Holds every permission, and alone may name or change owners.', null);
call fence.declare_role('admin', 'Administrator', 'Holds every permission.', null);

call fence.protect('core.roles', administrative => true);

create policy core on core.roles to rowfence_core using (true);
grant select, insert, update, delete on core.roles to rowfence_core;

create policy own_audience on core.roles as restrictive to rowfence_member
  using (org_id = (select fence.org_overseen())
         or (org_id, audience) in (
           select org_id, audience from core.members where id = (select * from fence.my_member_id())));
create policy read on core.roles for select to rowfence_member
  using (org_id = (
    select * from fence.my_org_with_any('roles.manage', 'members.view', 'members.manage', 'members.invite')));
create policy add on core.roles for insert to rowfence_member_write
  with check (org_id = (select * from fence.my_org_with('roles.manage')));
create policy change on core.roles for update to rowfence_member_write
  using (true) with check (org_id = (select * from fence.my_org_with('roles.manage')));
create policy remove on core.roles for delete to rowfence_member_write
  using (org_id = (select * from fence.my_org_with('roles.manage')));

grant select on core.roles to rowfence_member;
grant insert (audience, name, display_name, description, permissions),
      update (name, display_name, description, permissions),
      delete
on core.roles to rowfence_member_write;

-- Whether one of the role's holders outranks the caller, and has these permissions from nowhere else. The caller's
-- rank is looked up once, since a role may have thousands of holders.
create or replace function core.takes_from_a_superior(role core.roles, taken_away text[]) returns boolean
language plpgsql stable as $$
declare
  own record := core.rank_of_caller(role.org_id);
  higher_roles uuid[] := array(
    select id from core.roles
    where org_id = role.org_id
      and (not permissions <@ own.permissions or is_system and name = 'owner' and not own.is_owner));
begin
  return exists (
    select from core.member_roles holder,
      lateral (select permissions from core.members m
               where (m.org_id, m.id) = (holder.org_id, holder.member_id) offset 0) m,
      lateral (select array_agg(role_id) from core.member_roles mr
               where (mr.org_id, mr.member_id) = (holder.org_id, holder.member_id)) as held (role_ids)
    where (holder.org_id, holder.role_id) = (role.org_id, role.id)
      and case when role_ids && higher_roles or not m.permissions <@ own.permissions
        then not taken_away <@ (m.permissions || array(
          select unnest(r.permissions) from core.roles r
          where r.org_id = role.org_id and r.id = any (role_ids) and r.id <> role.id)) end);
end
$$;

-- SECURITY DEFINER to see each of the role's holders.
create or replace function core.guard_role_edit() returns trigger
language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
declare
  org uuid := coalesce(old.org_id, new.org_id);
  taken_away text[] := array(select unnest(old.permissions) except select unnest(new.permissions));
begin
  perform core.lock_org(fence.org_with('roles.manage'));
  if (org = fence.org_with('roles.manage')) is not true then
    raise insufficient_privilege using message = 'roles.manage is needed in this org';
  elsif old.is_system then
    perform fence.fail(403, 'system_role', 'A system role cannot be changed or deleted.');
  elsif not old.permissions <@ (core.rank_of_caller(org)).permissions then
    perform fence.fail(403, 'outranked', 'This role holds permissions that you do not.');
  end if;

  if taken_away <> '{}' and core.takes_from_a_superior(old, taken_away) then
    perform fence.fail(403, 'outranked', 'This would take permissions from a member who outranks you.');
  elsif tg_op = 'DELETE' then
    return old;
  end if;

  perform core.check_audience(new.audience);
  new.permissions := core.givable_permissions(org, new.audience, new.permissions);
  new.display_name := coalesce(new.display_name, new.name);
  perform fence.fail(409, 'already_exists', format('A built-in role is called %s already.', r.display_name), field)
  from core.roles r,
    (values ('name', new.name, old.name), ('display_name', new.display_name, old.display_name)) as n (field, given, was)
  where r.org_id = org and r.is_system and given is distinct from was
    and core.fold_name(given) in (core.fold_name(r.display_name), core.fold_name(r.name));
  return new;
end
$$;
create trigger guard_edit before insert or update or delete on core.roles for each row
  when (current_user not in ('rowfence_owner', 'rowfence_core') and row_security_active('core.roles'::regclass))
  execute function core.guard_role_edit();

create or replace function core.check_audience(audience text) returns void
language sql as $$
  select fence.fail(400, 'invalid_value', format('audience must be one of %s.', string_agg(name, ', ' order by name)),
    'audience')
  from fence.audiences where kind in ('staff', 'party') having bool_or(name = audience) is not true;
$$;
grant execute on function core.check_audience to rowfence_core;

call fence.expose('core.roles', 'member', '/roles', sort => 'name');
call fence.narrow('/roles', 'audience', 'select fence.audience()', unless => $$fence.org_overseen() is not null$$);
call fence.expose('core.permissions', 'member', '/permissions', key_column => 'key', sort => 'key', page_size => 1000);

comment on table core.roles is 'A named set of permissions, for one audience of one org.';
comment on column core.roles.audience is 'staff, or a party audience such as customer.';
comment on column core.roles.is_system is 'True for a role that a module ships and keeps up to date.';
comment on table core.permissions is 'A permission that an installed module declares.';
comment on column core.permissions.audiences is 'Who may hold it. party stands for every party audience.';
comment on constraint roles_name_given on core.roles is 'name must not be blank.';
