-- Keeps standings and passes, which the vocabulary reads, equal to what orgs, members and roles say. They
-- change in the same statement as those do, so they are never behind. `rowfence check` compares them.
call fence.seal('core.standings');
call fence.seal('core.passes', holds_secrets => true);
create policy core on core.standings to rowfence_core using (true);
create policy core on core.passes to rowfence_core using (true);
grant select, insert, delete, update (permissions) on core.standings to rowfence_core;
grant select, insert, delete, update (org_names) on core.passes to rowfence_core;

set local role rowfence_core;

-- Owner: rowfence_core.
create or replace view core.due_standings with (security_invoker) as
select m.org_id, m.id as member_id, m.user_id, m.party_id, m.audience, array['', o.slug, o.id::text] as org_names,
       array(select key from (
               select unnest(m.permissions)
               union
               select unnest(r.permissions) from core.member_roles mr
                 join core.roles r on (r.org_id, r.id) = (mr.org_id, mr.role_id)
               where (mr.org_id, mr.member_id) = (m.org_id, m.id)
             ) as held (key) order by key collate "C") as permissions
from core.members m join core.orgs o on o.id = m.org_id
where m.status = 'active' and o.status = 'active' and m.user_id is not null;

-- A session's pass answers to an empty fence.org only if its user has no other org.
-- Owner: rowfence_core.
create or replace view core.due_passes with (security_invoker) as
select c.hash, c.session_id, c.expires_at, u.status as user_status, u.is_super_admin,
       l.name as login_name, l.role_oid as login_oid, l.kind as login_kind,
       s.org_id, s.member_id, s.user_id, s.party_id, s.audience,
       case when c.session_id is not null and exists (
         select from core.standings other where other.user_id = s.user_id and other.org_id <> s.org_id offset 0)
         then s.org_names[2:] else s.org_names end as org_names,
       c.key_id, c.key_permissions
from core.standings s
join core.users u on u.id = s.user_id
cross join lateral (
  select c.hash, n.id, null, null, n.expires_at, n.has_second_factor
  from core.sessions n join core.credentials c on c.session_id = n.id and c.has_passes
  where n.user_id = s.user_id
  union all
  select c.hash, null, k.id, k.permissions, coalesce(k.expires_at, 'infinity'), u.has_second_factor
  from core.api_keys k join core.credentials c on (c.key_org_id, c.key_id) = (k.org_id, k.id) and c.has_passes
  where (k.org_id, k.member_id) = (s.org_id, s.member_id)
) as c (hash, session_id, key_id, key_permissions, expires_at, has_second_factor)
join core.orgs o on o.id = s.org_id and (c.has_second_factor or not o.requires_second_factor)
join fence.logins l on l.kind = 'api';

-- Replaces the standings and passes of these members, or else of all of the org's. It reads only after it has
-- locked the org, so the later of two concurrent changes sees the earlier.
-- Owner: rowfence_core.
create or replace function core.derive_standings(org uuid, member_ids uuid[] default null) returns void
language plpgsql as $$
declare
  user_ids uuid[];
begin
  perform core.lock_org(org);
  member_ids := coalesce(member_ids, array(select id from core.members where org_id = org));
  user_ids := array(select user_id from core.members where org_id = org and id = any (member_ids)
                    union select user_id from core.standings where org_id = org and member_id = any (member_ids));
  -- These locks keep their sessions from ending meanwhile, and from gaining a pass in another org. A session that
  -- begins meanwhile gets no passes.
  perform from core.users where id = any (user_ids) for share;
  perform from core.sessions where user_id = any (user_ids) order by id for no key update;
  delete from core.standings where org_id = org and member_id = any (member_ids);
  insert into core.standings select * from core.due_standings where org_id = org and member_id = any (member_ids);
  -- Their passes in other orgs may have become the only one, or have ceased to be.
  update core.passes p set org_names = case org_names[1] when '' then org_names[2:] else ''::text || org_names end
  where user_id = any (user_ids) and session_id is not null
    and (org_names[1] = '') = exists (
      select from core.standings other where other.user_id = p.user_id and other.org_id <> p.org_id offset 0);
  insert into core.passes select * from core.due_passes where org_id = org and member_id = any (member_ids);
end
$$;

-- For a change of permissions alone. It touches no pass, and so holds up no sign-in and no sign-out.
-- Owner: rowfence_core.
create or replace function core.derive_permissions(org uuid, member_ids uuid[]) returns void
language plpgsql as $$
begin
  perform core.lock_org(org);
  update core.standings s
  set permissions = coalesce(
    (select due.permissions from core.due_standings due where (due.org_id, due.member_id) = (s.org_id, s.member_id)),
    '{}')
  where org_id = org and member_id = any (member_ids);
end
$$;

-- For a key that is new or changed. The lock on the user makes it take turns with core.mark_session, and is an update
-- for the reason given at core.lock_org.
-- Owner: rowfence_core.
create or replace function core.derive_key_passes(org uuid, key uuid) returns void
language plpgsql as $$
declare
  member uuid := (select member_id from core.api_keys where (org_id, id) = (org, key));
begin
  perform core.lock_org(org);
  update core.users set name = name where id = (select user_id from core.members where (org_id, id) = (org, member));
  delete from core.passes
  where hash = any (array(select hash from core.credentials where (key_org_id, key_id) = (org, key)));
  insert into core.passes select * from core.due_passes where (org_id, member_id, key_id) = (org, member, key);
end
$$;

-- SECURITY DEFINER because no audience may write a standing.
-- Owner: rowfence_core.
create or replace function core.follow_standings() returns trigger
language plpgsql security definer set search_path = pg_catalog, pg_temp set row_security = on as $$
begin
  case tg_table_name
  when 'orgs' then
    perform core.derive_standings(new.id);
  when 'members' then
    if tg_name = 'derive_permissions' then
      perform core.derive_permissions(new.org_id, array[new.id]);
    else
      perform core.derive_standings(new.org_id, array[new.id]);
    end if;
  when 'users' then
    delete from core.passes where user_id = new.id and session_id is null;
    insert into core.passes select * from core.due_passes where user_id = new.id and session_id is null;
  when 'api_keys' then
    perform core.derive_key_passes(new.org_id, new.id);
  when 'credentials' then
    perform core.derive_key_passes(new.key_org_id, new.key_id);
  when 'roles' then
    -- Locks before listing the role's holders, since a concurrent transaction may be adding one.
    perform core.lock_org(new.org_id);
    perform core.derive_permissions(new.org_id,
      array(select member_id from core.member_roles where (org_id, role_id) = (new.org_id, new.id)));
  end case;
  return null;
end
$$;

-- Once for a statement, which may give or take a role for thousands. SECURITY DEFINER as above.
-- Owner: rowfence_core.
create or replace function core.follow_member_roles() returns trigger
language plpgsql security definer set search_path = pg_catalog, pg_temp set row_security = on as $$
begin
  if tg_op <> 'INSERT' then
    perform core.derive_permissions(org_id, array_agg(member_id)) from old_rows group by org_id order by org_id;
  end if;
  if tg_op <> 'DELETE' then
    perform core.derive_permissions(org_id, array_agg(member_id)) from new_rows group by org_id order by org_id;
  end if;
  return null;
end
$$;

-- The orgs whose rows were changed while triggers were off. SECURITY DEFINER because it reaches every org.
-- Owner: rowfence_core.
create or replace function core.orgs_out_of_step() returns setof uuid
language sql stable security definer set search_path = pg_catalog, pg_temp set row_security = on as $$
  select org_id from core.due_standings due full join core.standings kept using (org_id, member_id)
  where due::text is distinct from kept::text
  union
  select org_id from core.due_passes due full join core.passes kept using (hash, org_id, login_name)
  where due::text is distinct from kept::text;
$$;

-- `migrate` calls this, and so does `setup`, since a new login has no passes.
-- Owner: rowfence_core.
create or replace function core.mend_standings() returns void
language plpgsql security definer set search_path = pg_catalog, pg_temp set row_security = on as $$
declare
  orgs uuid[] := array(select core.orgs_out_of_step() order by 1);
begin
  perform core.lock_org(org) from unnest(orgs) as org;
  -- Foreign keys did not cascade while triggers were off.
  delete from core.passes where org_id = any (orgs);
  delete from core.standings s
  where org_id = any (orgs)
    and not exists (select from core.members m where (m.org_id, m.id) = (s.org_id, s.member_id));
  perform core.derive_standings(org) from unnest(orgs) as org;
end
$$;

grant execute on function core.follow_standings, core.follow_member_roles, core.orgs_out_of_step, core.mend_standings
to rowfence_owner;

set local role rowfence_owner;

-- Triggers fire in the order of their names. These must come first, since the others may look up the caller.
create trigger derive_standings after update on core.orgs for each row
  when ((new.slug, new.status, new.requires_second_factor) <> (old.slug, old.status, old.requires_second_factor))
  execute function core.follow_standings();
create trigger derive_first_standing after insert on core.members for each row
  when (new.user_id is not null) execute function core.follow_standings();
create trigger derive_standings after update on core.members for each row
  when ((new.user_id, new.status, new.audience, new.party_id)
        is distinct from (old.user_id, old.status, old.audience, old.party_id))
  execute function core.follow_standings();
create trigger derive_permissions after update on core.members for each row
  when (new.permissions <> old.permissions) execute function core.follow_standings();
create trigger derive_permissions after update on core.roles for each row
  when (new.permissions <> old.permissions) execute function core.follow_standings();
create trigger derive_passes after update on core.users for each row
  when (new.has_second_factor <> old.has_second_factor) execute function core.follow_standings();
create trigger derive_passes after insert on core.credentials for each row
  when (new.key_id is not null and new.has_passes) execute function core.follow_standings();
create trigger derive_passes after update on core.api_keys for each row
  when ((new.member_id, new.permissions, new.expires_at)
        is distinct from (old.member_id, old.permissions, old.expires_at))
  execute function core.follow_standings();
create trigger derive_given after insert on core.member_roles referencing new table new_rows
  execute function core.follow_member_roles();
create trigger derive_changed after update on core.member_roles referencing old table old_rows new table new_rows
  execute function core.follow_member_roles();
create trigger derive_taken after delete on core.member_roles referencing old table old_rows
  execute function core.follow_member_roles();
