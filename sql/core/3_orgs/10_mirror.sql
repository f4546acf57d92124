-- Staff who come from an outside system of record. The sync never touches a user: it mails an
-- invite, and the member gets an account only when the holder of that address accepts.
call fence.declare_permission('members.sync', 'Mirror staff from an outside system, with a sync key.', '{sync}');

-- `roles` maps the name of each role that a sync may give to its id.
create or replace function core.read_mirrored(
  item jsonb, place text, roles jsonb,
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
    where (roles ? wanted) is not true
  loop
    perform fence.fail(400, 'unknown_role',
      format('%s.roles names %s, which is no staff role that a sync may give.', place, left(fault.wanted, 100)),
        place || '.roles');
  end loop;

  external_id := item ->> 'externalId';
  name := item ->> 'name';
  attributes := item -> 'attributes';
  status := case item -> 'active' when 'true' then 'active' when 'false' then 'suspended' end;
  role_ids := case when item ? 'roles'
    then array(select distinct (roles ->> wanted)::uuid from jsonb_array_elements_text(item -> 'roles') as wanted) end;
  begin
    email := core.valid_email(item ->> 'email');
  exception when sqlstate 'RF400' then
    perform fence.fail(400, 'invalid_value', place || '.' || sqlerrm, place || '.email');
  end;
end
$$;

-- For after a bulk insert. Every index starts with the org. While the statistics say that an org has one row they all
-- look alike, and the planner may pick one that makes each lookup read the whole org. A small sample shows that,
-- and autovacuum soon takes a full one.
create or replace procedure core.refresh_statistics(relation text, added int)
language plpgsql set default_statistics_target = 10 as $$
begin
  if added > 100 and added > (select reltuples / 10 from pg_class where oid = relation::regclass) then
    execute format('analyze %s', relation::regclass);
  end if;
end
$$;

-- Below, each step is one statement for the whole batch. Rows are found by `= any`, and matched through a JSON object
-- by their key. A join's plan would rest on statistics that a first sync makes wrong, and could be quadratic.

-- Gives each of these members the invite that they need, and no other. Returns how many mails it queued.
create or replace function core.invite_mirrored(org uuid, member_ids uuid[]) returns int
language plpgsql as $$
declare
  wanted jsonb := (select coalesce(jsonb_object_agg(id, email), '{}') from core.members
                   where org_id = org and id = any (member_ids) and user_id is null and status = 'active');
  invite_ids uuid[];
begin
  with revoked as (
    update core.invites set status = 'revoked'
    where org_id = org and member_id = any (member_ids) and status = 'pending'
      and email is distinct from wanted ->> member_id::text
    returning id)
  select array_agg(id) into invite_ids from revoked;
  perform core.mail_invite(org, id, sends => false) from unnest(invite_ids) as id;

  with made as (
    insert into core.invites (org_id, email, audience, member_id)
    select org, wanted ->> id, 'staff', id::uuid
    from (select jsonb_object_keys(wanted)
          except
          select member_id::text from core.invites
          where org_id = org and member_id = any (member_ids) and status = 'pending') as missing (id)
    order by id
    returning id)
  select coalesce(array_agg(id), '{}') into invite_ids from made;
  perform core.mail_invite(org, id, sends => true) from unnest(invite_ids) as id;
  return cardinality(invite_ids);
end
$$;

-- Fails unless each email in the batch will be one member's alone. `given` is as in core.sync_members.
create or replace function core.require_own_emails(org uuid, given jsonb) returns void
language sql as $$
  select fence.fail(409, 'already_member', format('members[%s].email belongs to another member.', n),
    format('members[%s].email', n))
  from (select n, row_number() over (partition by email order by n nulls first) as claim
        from (select value ->> 'email', (value ->> 'n')::int from jsonb_each(given)
              union all
              select email, null from core.members
              where org_id = org and email = any (array(select value ->> 'email' from jsonb_each(given)))
                and status <> 'removed' and (given ? external_id) is not true) as claims (email, n)
        order by n) as ranked
  where claim > 1 and n is not null;
$$;

-- `wanted` maps a member's id to the ids of all of their roles.
create or replace function core.set_mirrored_roles(org uuid, wanted jsonb) returns void
language plpgsql as $$
declare
  member_ids uuid[] := array(select jsonb_object_keys(wanted)::uuid);
begin
  insert into core.member_roles
  select org, key::uuid, role::uuid, 'staff' from jsonb_each(wanted), jsonb_array_elements_text(value) as role
  except
  select org_id, member_id, role_id, audience from core.member_roles
  where org_id = org and member_id = any (member_ids);
  delete from core.member_roles
  where org_id = org and member_id = any (member_ids) and not wanted -> member_id::text ? role_id::text;
end
$$;

-- SECURITY DEFINER because a sync key has no grant on members.
create or replace function core.sync_members(members jsonb, out created int, out updated int)
language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
declare
  org uuid := fence.org_id();
  roles jsonb;
  -- By externalId: what core.read_mirrored makes of each item, and its place `n`.
  given jsonb;
  external_ids text[];
  ids jsonb;
begin
  perform fence.require_audience('sync'), fence.require('members.sync');
  perform core.lock_org(org);
  if jsonb_typeof(members) <> 'array' or jsonb_array_length(members) > 2000 then
    perform fence.fail(400, 'invalid_value', 'members must be an array of at most 2,000.', 'members');
  end if;
  perform fence.fail(400, 'invalid_value',
    format('externalId %s is in members twice.', left(value ->> 'externalId', 200)), 'members')
  from jsonb_array_elements(members) where value ? 'externalId' group by value ->> 'externalId' having count(*) > 1;

  roles := (select jsonb_object_agg(name, id) from core.roles where audience = 'staff' and name <> 'owner');
  select coalesce(jsonb_object_agg(item.external_id, to_jsonb(item) || jsonb_build_object('n', n - 1)), '{}') into given
  from jsonb_array_elements(members) with ordinality as items (value, n),
       core.read_mirrored(value, format('members[%s]', n - 1), roles) as item;
  external_ids := array(select jsonb_object_keys(given));
  perform core.require_own_emails(org, given);

  update core.members m
  set (name, email, status, attributes) = (
    select g.name, g.email, coalesce(g.status, m.status), coalesce(g.attributes, m.attributes)
    from jsonb_to_record(given -> m.external_id) as g (name text, email text, status text, attributes jsonb))
  where org_id = org and external_id = any (external_ids) and exists (
    select from jsonb_to_record(given -> m.external_id) as g (name text, email text, status text, attributes jsonb)
    where (g.name, g.email) <> (m.name, m.email) or g.status <> m.status or g.attributes <> m.attributes);

  insert into core.members (org_id, audience, external_id, name, email, status, attributes)
  select org, 'staff', missing.id, g.name, g.email, coalesce(g.status, 'active'), coalesce(g.attributes, '{}')
  from (select unnest(external_ids)
        except
        select external_id from core.members where org_id = org and external_id = any (external_ids)) as missing (id),
    jsonb_to_record(given -> missing.id) as g (n int, name text, email text, status text, attributes jsonb)
  order by g.n;
  get diagnostics created = row_count;
  call core.refresh_statistics('core.members', created);
  updated := cardinality(external_ids) - created;

  select jsonb_object_agg(id, given -> external_id -> 'role_ids') into ids
  from core.members where org_id = org and external_id = any (external_ids);
  perform core.set_mirrored_roles(org, jsonb_strip_nulls(ids));
  perform fence.spend('mails_per_day', core.invite_mirrored(org, array(select jsonb_object_keys(ids))::uuid[]));
end
$$;
comment on function core.sync_members is
  'Mirror staff, all or nothing. Each has externalId, name and email, and may have roles (names), active and '
    'attributes.';
grant execute on function core.sync_members to rowfence_sync;

call fence.expose_function('core.sync_members', 'sync', 'PUT', '/sync/members');
