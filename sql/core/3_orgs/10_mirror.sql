-- Staff who come from an outside system of record. The sync never touches a user: it mails an
-- invite, and the member gets an account only when the holder of that address accepts.
call fence.declare_permission('members.sync', 'Mirror staff from an outside system, with a sync key.', '{sync}');

create or replace function core.read_mirrored(
  item jsonb, place text,
  out external_id text, out name text, out email text, out role_ids uuid[], out status text, out attributes jsonb)
language plpgsql as $$
declare
  fault record;
begin
  if jsonb_typeof(item) <> 'object' then
    perform fence.fail(400, 'invalid_value', place || ' must be an object.', place);
  end if;
  for fault in
    select left(key, 100) as key, type
    from jsonb_each(item)
    full join (values ('externalId', 'string', true), ('name', 'string', true), ('email', 'string', true),
                      ('roles', 'array', false), ('active', 'boolean', false), ('attributes', 'object', false)
              ) as fields (key, type, is_required) using (key)
    where jsonb_typeof(value) is distinct from type and (value is not null or is_required)
       or type = 'string' and (item ->> key !~ '\S' or length(item ->> key) > 200)
  loop
    perform fence.fail(400, case when fault.type is null then 'unknown_field' else 'invalid_value' end,
      format('%s.%s %s.', place, fault.key, case when fault.type is null then 'is not a field of a member'
        when fault.type = 'string' then 'must be a string of 1 to 200 characters'
          else 'must be a JSON ' || fault.type end),
      place || '.' || fault.key);
  end loop;

  for fault in
    select wanted from jsonb_array_elements_text(item -> 'roles') as wanted
    where not exists (select from core.roles r where r.name = wanted and audience = 'staff' and r.name <> 'owner')
  loop
    perform fence.fail(400, 'unknown_role',
      format('%s.roles names %s, which is no staff role that a sync may give.', place, left(fault.wanted, 100)),
        place || '.roles');
  end loop;

  external_id := item ->> 'externalId';
  name := item ->> 'name';
  attributes := item -> 'attributes';
  status := case item -> 'active' when 'true' then 'active' when 'false' then 'suspended' end;
  role_ids := case when item ? 'roles' then array(select id from core.roles r where item -> 'roles' ? r.name) end;
  begin
    email := core.valid_email(item ->> 'email');
  exception when sqlstate 'RF400' then
    perform fence.fail(400, 'invalid_value', place || '.' || sqlerrm, place || '.email');
  end;
end
$$;

-- Returns whether it queued a mail.
create or replace function core.invite_mirrored(member core.members) returns boolean
language plpgsql as $$
declare
  needs_invite boolean := member.user_id is null and member.status = 'active';
  invite_id uuid;
begin
  for invite_id in
    update core.invites set status = 'revoked'
    where member_id = member.id and status = 'pending' and (email <> member.email or not needs_invite) returning id
  loop
    perform core.mail_invite(member.org_id, invite_id, sends => false);
  end loop;
  if needs_invite and not exists (
    select from core.invites where email = member.email and member_id = member.id and status = 'pending')
  then
    insert into core.invites (email, audience, member_id) values (member.email, 'staff', member.id) returning id
      into invite_id;
    perform core.mail_invite(member.org_id, invite_id, sends => true);
    return true;
  end if;
  return false;
end
$$;

-- SECURITY DEFINER because a sync key has no grant on members.
create or replace function core.sync_members(members jsonb, out created int, out updated int)
language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
declare
  item record;
  member core.members;
  mails int := 0;
begin
  perform fence.require_audience('sync'), fence.require('members.sync');
  perform core.lock_org(fence.org_id());
  if jsonb_typeof(members) <> 'array' or jsonb_array_length(members) > 2000 then
    perform fence.fail(400, 'invalid_value', 'members must be an array of at most 2,000.', 'members');
  end if;
  perform fence.fail(400, 'invalid_value',
    format('externalId %s is in members twice.', left(value ->> 'externalId', 200)), 'members')
  from jsonb_array_elements(members) where value ? 'externalId' group by value ->> 'externalId' having count(*) > 1;

  created := 0;
  updated := 0;
  for item in
    select given.*, place
    from jsonb_array_elements(members) with ordinality as items (value, n), format('members[%s]', n - 1) as place,
         core.read_mirrored(value, place) as given
  loop
    perform fence.fail(409, 'already_member', format('%s.email belongs to another member.', item.place),
      item.place || '.email')
    from core.members where email = item.email and status <> 'removed'
      and external_id is distinct from item.external_id;

    update core.members
    set name = item.name, email = item.email,
        status = coalesce(item.status, status), attributes = coalesce(item.attributes, attributes)
    where external_id = item.external_id returning * into member;
    if found then
      updated := updated + 1;
    else
      insert into core.members (audience, external_id, name, email, status, attributes)
      values ('staff', item.external_id, item.name, item.email, coalesce(item.status, 'active'),
        coalesce(item.attributes, '{}'))
      returning * into member;
      created := created + 1;
    end if;

    if item.role_ids is not null then
      insert into core.member_roles select member.org_id, member.id, unnest(item.role_ids), 'staff'
        on conflict do nothing;
      delete from core.member_roles where member_id = member.id and role_id <> all (item.role_ids);
    end if;
    mails := mails + core.invite_mirrored(member)::int;
  end loop;
  perform fence.spend('mails_per_day', mails);
end
$$;
comment on function core.sync_members is
  'Mirror staff, all or nothing. Each has externalId, name and email, and may have roles (names), active and '
    'attributes.';
grant execute on function core.sync_members to rowfence_sync;

call fence.expose_function('core.sync_members', 'sync', 'PUT', '/sync/members');
