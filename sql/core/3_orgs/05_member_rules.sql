-- Rules that hold for members however they are changed. These are SECURITY DEFINER, and belong to
-- rowfence_core, because the change that fires them may have just ended the caller's own membership.
set local role rowfence_core;

-- Owner: rowfence_core.
create or replace function core.require_an_owner(org uuid) returns void
language plpgsql as $$
begin
  perform core.lock_org(org);
  perform from core.roles r
  join core.member_roles mr on (mr.org_id, mr.role_id) = (r.org_id, r.id)
  join core.members m on (m.org_id, m.id) = (mr.org_id, mr.member_id) and m.status = 'active'
  join core.users u on u.id = m.user_id and u.status = 'active'
  where r.org_id = org and r.is_system and r.name = 'owner';
  if not found and (select closed_at is null from core.orgs where id = org) then
    perform fence.fail(409, 'last_owner', 'An org must keep one active owner. Name another owner first.');
  end if;
end
$$;

-- Owner: rowfence_core.
create or replace function core.after_role_loss() returns trigger
language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
begin
  if (core.rank_of_roles(old.org_id, array[old.role_id])).is_owner then
    perform core.require_an_owner(old.org_id);
  end if;
  return null;
end
$$;

-- Owner: rowfence_core.
create or replace function core.after_member_exit() returns trigger
language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
begin
  -- core.evict_holder suspends even a last owner, whose org would otherwise pass to whoever has the mailbox.
  if core.is_owner(new.org_id, new.id) and not (new.status = 'suspended' and core.is_vacant(new.user_id)) then
    perform core.require_an_owner(new.org_id);
  end if;
  if new.status = 'removed' or new.user_id is null then
    delete from core.api_keys where (org_id, member_id) = (new.org_id, new.id);
    delete from core.reporting_logins where (org_id, member_id) = (new.org_id, new.id);
    delete from core.webhooks where (org_id, member_id) = (new.org_id, new.id);
  end if;
  if new.status = 'removed' then
    delete from core.member_roles where (org_id, member_id) = (new.org_id, new.id);
    delete from core.team_members where (org_id, member_id) = (new.org_id, new.id);
    -- An invite from before the removal must not be a way back in.
    update core.invites set status = 'revoked' where org_id = new.org_id and email = new.email and status = 'pending';
    update core.members set permissions = '{}', party_id = null where (org_id, id) = (new.org_id, new.id);
  end if;
  return null;
end
$$;

-- Owner: rowfence_core.
create or replace function core.fail_mirrored() returns void language sql as $$
  select fence.fail(403, 'member_is_mirrored',
    'This member is mirrored from another system, and only its sync may change them.');
$$;

-- Owner: rowfence_core.
create or replace function core.require_sync_of(org uuid) returns void
language plpgsql as $$
begin
  if coalesce(fence.org_as('sync'), fence.org_in_maintenance()) is distinct from org then
    perform core.fail_mirrored();
  end if;
end
$$;

-- Linking or unlinking an account changes nothing that the other system owns.
-- Owner: rowfence_core.
create or replace function core.guard_mirrored() returns trigger
language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
begin
  if coalesce(old.external_id, new.external_id) is not null
     and to_jsonb(old) - '{user_id,updated_at}'::text[] is distinct from to_jsonb(new) - '{user_id,updated_at}'::text[]
  then
    perform core.require_sync_of(coalesce(new.org_id, old.org_id));
  end if;
  return coalesce(new, old);
end
$$;

-- Once for a statement, since a sync may change thousands. As a condition of a join, external_id could lead the
-- planner to an index that has all of the org's mirrored members.
-- Owner: rowfence_core.
create or replace function core.guard_mirrored_roles() returns trigger
language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
begin
  if tg_op <> 'INSERT' then
    perform core.require_sync_of(org_id) from old_rows r
    where (select external_id from core.members m where (m.org_id, m.id) = (r.org_id, r.member_id)) is not null
    group by org_id;
  end if;
  if tg_op <> 'DELETE' then
    perform core.require_sync_of(org_id) from new_rows r
    where (select external_id from core.members m where (m.org_id, m.id) = (r.org_id, r.member_id)) is not null
    group by org_id;
  end if;
  return null;
end
$$;

grant execute on function
  core.after_role_loss, core.after_member_exit, core.fail_mirrored, core.guard_mirrored, core.guard_mirrored_roles
to rowfence_owner;

set local role rowfence_owner;

create trigger keep_an_owner after delete on core.member_roles
  for each row execute function core.after_role_loss();
create trigger on_exit after update on core.members for each row
  when (new.status <> old.status and new.status <> 'active' or old.user_id is not null and new.user_id is null)
  execute function core.after_member_exit();
create trigger guard_mirrored before insert or update or delete on core.members
  for each row execute function core.guard_mirrored();
create trigger guard_given after insert on core.member_roles referencing new table new_rows
  execute function core.guard_mirrored_roles();
create trigger guard_changed after update on core.member_roles referencing old table old_rows new table new_rows
  execute function core.guard_mirrored_roles();
create trigger guard_taken after delete on core.member_roles referencing old table old_rows
  execute function core.guard_mirrored_roles();
