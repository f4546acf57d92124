-- Keeps standings and passes, which the vocabulary reads, equal to what orgs, members and roles say. They
-- change in the same statement as those do, so they are never behind. `rowfence check` compares them.
call fence.seal('core.standings');
call fence.seal('core.passes', holds_secrets => true);
create policy core on core.standings to rowfence_core using (true);
create policy core on core.passes to rowfence_core using (true);
grant select, insert, delete on core.standings, core.passes to rowfence_core;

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

-- Owner: rowfence_core.
create or replace view core.due_passes with (security_invoker) as
select c.hash, c.session_id, n.expires_at, u.status as user_status, u.is_super_admin,
       l.name as login_name, l.role_oid as login_oid, l.kind as login_kind, s.*
from core.standings s
join core.users u on u.id = s.user_id
join core.sessions n on n.user_id = u.id
join core.credentials c on c.session_id = n.id and c.has_passes
join core.orgs o on o.id = s.org_id and (n.has_second_factor or not o.requires_second_factor)
join fence.logins l on l.kind = 'api';

-- Rebuilds the standings and passes of these members, or else of all of the org's. It reads only after it has
-- locked the org, so the later of two concurrent changes sees the earlier.
-- Owner: rowfence_core.
create or replace function core.derive_standings(org uuid, member_ids uuid[] default null) returns void
language plpgsql as $$
declare
  user_ids uuid[];
begin
  perform core.lock_org(org);
  member_ids := coalesce(member_ids, array(select id from core.members where org_id = org));
  user_ids := array(select user_id from core.members where org_id = org and id = any (member_ids));
  -- These locks keep their sessions from ending meanwhile. A session that begins meanwhile gets no passes.
  perform from core.users where id = any (user_ids) for share;
  perform from core.sessions where user_id = any (user_ids) for key share;
  delete from core.standings where org_id = org and member_id = any (member_ids);
  insert into core.standings select * from core.due_standings where org_id = org and member_id = any (member_ids);
  insert into core.passes select * from core.due_passes where org_id = org and member_id = any (member_ids);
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
    perform core.derive_standings(new.org_id, array[new.id]);
  when 'roles' then
    -- Locks before listing the role's holders, since a concurrent transaction may be adding one.
    perform core.lock_org(new.org_id);
    perform core.derive_standings(new.org_id,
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
    perform core.derive_standings(org_id, array_agg(member_id)) from old_rows group by org_id order by org_id;
  end if;
  if tg_op <> 'DELETE' then
    perform core.derive_standings(org_id, array_agg(member_id)) from new_rows group by org_id order by org_id;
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
  org uuid;
begin
  for org in select core.orgs_out_of_step() order by 1 loop
    perform core.lock_org(org);
    -- Deletes the passes too, since foreign keys did not cascade while triggers were off.
    delete from core.passes where org_id = org;
    delete from core.standings where org_id = org;
    perform core.derive_standings(org);
  end loop;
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
  when ((new.user_id, new.status, new.audience, new.party_id, new.permissions)
        is distinct from (old.user_id, old.status, old.audience, old.party_id, old.permissions))
  execute function core.follow_standings();
create trigger derive_standings after update on core.roles for each row
  when (new.permissions <> old.permissions) execute function core.follow_standings();
create trigger derive_given after insert on core.member_roles referencing new table new_rows
  execute function core.follow_member_roles();
create trigger derive_changed after update on core.member_roles referencing old table old_rows new table new_rows
  execute function core.follow_member_roles();
create trigger derive_taken after delete on core.member_roles referencing old table old_rows
  execute function core.follow_member_roles();
