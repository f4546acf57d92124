-- Orgs and their parties.
call fence.protect('core.orgs', org_column => 'id', administrative => true, open_to => '{user,platform}');
call fence.protect('core.parties', administrative => true, audited => false);
-- core.lock_org rewrites the row as it is, which is no change to the org.
create or replace trigger zz_fence_stamp before update on core.orgs for each row
  when (new is distinct from old) execute function fence.stamp();

create policy core on core.orgs to rowfence_core using (true);
create policy core on core.parties to rowfence_core using (true);
grant select, insert, update, delete on core.orgs to rowfence_core;
grant select, insert, update, delete on core.parties to rowfence_core;

create policy read on core.orgs for select to rowfence_member using (true);
create policy own_party on core.parties as restrictive to rowfence_member
  using (org_id = (select fence.org_overseen()) or id = (select * from fence.my_party_id()));
create policy read_own on core.parties for select to rowfence_member
  using (id = (select * from fence.my_party_id()));
create policy read on core.parties for select to rowfence_member
  using (org_id = (select * from fence.my_org_with_any('members.view', 'members.manage', 'members.invite')));
grant select on core.orgs, core.parties to rowfence_member;

-- The platform's super admins see every row.
create policy super_admins on core.orgs as restrictive to rowfence_platform using ((select fence.is_super_admin()));
create policy read_platform on core.orgs for select to rowfence_platform using (true);
grant select on core.orgs to rowfence_platform;

set local role rowfence_core;

-- SECURITY DEFINER because it spans the user's orgs.
-- Owner: rowfence_core.
create or replace function core.own_org_ids() returns setof uuid
language sql stable security definer set search_path = pg_catalog, pg_temp as $$
  select org_id from core.members where user_id = (select fence.account_id()) and status = 'active';
$$;

-- SECURITY DEFINER because the org has no member until this has run.
-- Owner: rowfence_core.
create or replace function core.create_org(name text, slug text) returns uuid
language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
declare
  founder core.members;
begin
  perform fence.admit('user');
  if not (select org_creation from core.settings) and not fence.is_super_admin() then
    perform fence.fail(403, 'org_creation_off', 'The operator has turned off creating orgs.');
  end if;
  perform fence.check_length('name', name, 200), fence.check_length('slug', slug, 63);
  perform core.require_allowance('orgs by ' || fence.user_id(), 100, '1 day', 'new orgs a day');

  -- One statement, so that the founder is already a member when the audit trigger fires.
  with org as (insert into core.orgs (name, slug) values (name, slug) returning id)
  insert into core.members (org_id, user_id, audience, name, email)
  select org.id, u.id, 'staff', u.name, u.email from org, core.users u where u.id = fence.user_id()
  returning * into founder;
  perform core.seed_roles(founder.org_id);
  insert into core.member_roles
  select org_id, founder.id, id, audience from core.roles r where org_id = founder.org_id and r.name = 'owner';
  return founder.org_id;
end
$$;
comment on function core.create_org is 'Create an org, and become its owner.';

-- Raises unless the caller signed in as an owner of the org, and it is in that state. SECURITY DEFINER because
-- an owner of an org that is not active has no standing in it.
-- Owner: rowfence_core.
create or replace function core.require_org_owner(org uuid, wanted_status text) returns boolean
language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
declare
  target core.orgs := (select o from core.orgs o where id = org);
  member core.members := (
    select m from core.members m where (org_id, user_id) = (org, fence.account_id()) and status <> 'removed');
begin
  perform fence.admit('user');
  perform fence.fail_unseen() where member.id is null;
  perform core.fail_blocked('org_suspended', target) where target.status = 'suspended';
  perform fence.require_state('org', target.status, wanted_status);
  target.status := 'active';
  perform core.fail_blocked(core.obstacle(target, member.status, has_second_factor), target)
  from core.sessions where id = (select fence.session_id());
  if not core.is_owner(org, member.id) then
    perform fence.fail(403, 'owner_only', 'Only an owner of the org may do this.');
  end if;
  return true;
end
$$;
grant execute on function core.own_org_ids, core.create_org, core.require_org_owner to rowfence_user;

-- For a module's table of customers, carriers or the like: keeps a party for each row. Fire it
-- after insert, update and delete, with the audience as its argument. SECURITY DEFINER because no
-- audience writes parties. The policies of the module's table judge the write.
-- Owner: rowfence_core.
create or replace function fence.keep_party() returns trigger
language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
begin
  if tg_op = 'INSERT' then
    insert into core.parties (org_id, id, audience, name) values (new.org_id, new.id, tg_argv[0], new.name);
  elsif tg_op = 'UPDATE' then
    update core.parties set name = new.name where (org_id, id) = (new.org_id, new.id) and name <> new.name;
  else
    delete from core.parties where (org_id, id) = (old.org_id, old.id);
  end if;
  return null;
end
$$;
grant execute on function fence.keep_party to rowfence_owner;

set local role rowfence_owner;

create policy own_orgs on core.orgs as restrictive to rowfence_user
  using (id = any (array(select core.own_org_ids())) and status in ('active', 'suspended'));
create policy read_own on core.orgs for select to rowfence_user using (true);
-- USING raises too, or any member could hold the org's lock with SELECT … FOR UPDATE.
create policy change_own on core.orgs for update to rowfence_user
  using (core.require_org_owner(id, 'active')) with check (core.require_org_owner(id, 'active'));
grant select, update (name, requires_second_factor) on core.orgs to rowfence_user;

call fence.expose('core.orgs', 'user', '/orgs', sort => 'name');
call fence.expose_function('core.create_org', 'user', 'POST', '/orgs', answers_with => '/orgs', creates => true);
call fence.expose('core.parties', 'member', '/parties', sort => 'name');
call fence.narrow('/parties', 'id', 'select fence.party_id()',
                  unless => $$fence.org_overseen() = fence.org_with_any(
                    'members.view', 'members.manage', 'members.invite')$$);

comment on table core.orgs is 'A tenant.';
comment on column core.orgs.slug is 'Names the org in the Rowfence-Org header.';
comment on column core.orgs.requires_second_factor is 'Whether a member needs a second factor to reach its rows.';
comment on column core.orgs.closed_at is 'When an owner closed it. It is erased 30 days later.';
comment on table core.parties is 'A customer, carrier or other outside company whose people may be members.';
comment on constraint orgs_name_given on core.orgs is 'name must not be blank.';
comment on constraint orgs_slug_form on core.orgs is
  'slug must be lowercase letters and digits with single hyphens between, and neither a UUID nor "invites".';
