-- Sharing one record, for a table of fence.keep_grants. These have no rights of their own. A module calls them from
-- its SECURITY DEFINER actions, after it has checked its permission. Each checks the caller's sight.

-- The table's column for the record, once it is known that the caller has a grant for it.
create or replace function fence.require_held(grants regclass, target anyelement) returns name
language plpgsql stable as $$
declare
  record_column name := (select t.record_column from fence.grant_tables t where relation = grants::text);
  is_held boolean;
begin
  execute format('select exists (select from %s where (member_id, %I) = ($1, $2))', grants, record_column)
  into is_held using fence.member_id(), target;
  perform fence.fail_unseen() where not is_held;
  return record_column;
end
$$;

create or replace function fence.require_one_receiver(member uuid, team uuid) returns void language sql as $$
  select fence.fail(400, 'required', 'Give memberId or teamId, and not both.', 'member_id')
  where num_nonnulls(member, team) <> 1;
$$;

-- The staff and the teams that a record can be shared with.
create or replace function fence.receivers() returns table (kind text, id uuid, name text)
language sql stable as $$
  select 'member', id, name from core.members
  where audience = 'staff' and status = 'active' and id <> (select fence.member_id())
    and org_id = (select fence.org_as('staff'))
  union all
  select 'team', id, name from core.teams where org_id = (select fence.org_as('staff'))
  order by 1, 3, 2;
$$;

-- A repeat changes nothing. Gives whether the grant is new.
create or replace function fence.share_record(grants regclass, target anyelement, member uuid, team uuid,
  reason text default 'shared') returns boolean
language plpgsql as $$
declare
  record_column name := fence.require_held(grants, target);
  added bigint;
begin
  perform fence.require_one_receiver(member, team);
  perform fence.check_reference(case when team is null then 'member_id' else 'team_id' end,
    exists (select from fence.receivers() where (kind, id) in (('member', member), ('team', team))));
  execute format($sql$
    insert into %1$s (member_id, team_id, %2$I, reason, granted_by) select $1, $2, $3, $4, fence.member_id()
    where not exists (select from %1$s g where (g.%2$I, g.reason) = ($3, $4)
                      and (member_id, team_id) is not distinct from ($1, $2))
  $sql$, grants, record_column) using member, team, target, reason;
  get diagnostics added = row_count;
  return added > 0;
end
$$;

-- Takes back the grants of a member or a team that have one of these reasons. That is for whoever gave or has them,
-- and for those who hold the record in their own right, and not because someone shared it or through a team.
create or replace function fence.unshare_record(grants regclass, target anyelement, member uuid, team uuid,
  reasons text[] default '{shared}') returns void
language plpgsql as $$
declare
  record_column name := fence.require_held(grants, target);
  outcome record;
  is_seen boolean;
begin
  perform fence.require_one_receiver(member, team);
  execute format($sql$
    with named as (
      select id, granted_by = $5 or member_id = $5 or exists (
        select from %1$s where (member_id, %2$I) = ($5, $3) and source_id is null and granted_by is null) as is_allowed
      from %1$s where %2$I = $3 and (member_id, team_id) is not distinct from ($1, $2) and reason = any ($4)
    ), removed as (delete from %1$s where id in (select id from named where is_allowed) returning 1)
    select (select count(*) from named) as named, (select count(*) from removed) as removed
  $sql$, grants, record_column) into outcome using member, team, target, reasons, fence.member_id();
  if outcome.named = 0 then
    perform fence.fail(409, 'not_shared', 'They have no grant for this record that you could take back.');
  elsif outcome.removed = 0 then
    perform fence.fail(403, 'not_your_share', 'Only whoever shared it, or holds it in their own right, can do this.');
  end if;
  -- A team does not count. It can be emptied or deleted, and only a member's grants can be reassigned.
  execute format('select exists (select from %s g join core.members m on m.id = g.member_id '
    'where g.%I = $1 and g.source_id is null and m.status = ''active'')', grants, record_column)
  into is_seen using target;
  perform fence.fail(409, 'last_holder', 'No member would hold the record. Share it with a member first.')
  where not is_seen;
end
$$;

-- Nobody gains sight by moving one member's records to another.
create or replace function fence.check_reassignment(giver uuid, receiver uuid) returns void
language plpgsql stable as $$
begin
  perform fence.check_reference('from_member_id',
    exists (select from core.members where id = giver and audience = 'staff'));
  perform fence.check_reference('to_member_id',
    exists (select from core.members where id = receiver and audience = 'staff' and status = 'active'));
  if fence.sees_records_of(receiver) then
    perform fence.fail(403, 'above_ceiling',
      'Nobody can move records to themself, or to a member whose records they see as a manager.', 'to_member_id');
  elsif giver = receiver then
    perform fence.fail(400, 'invalid_value', 'toMemberId must name another member.', 'to_member_id');
  end if;
end
$$;

-- Moves one member's own grants to another, and gives for how many records. The caller need hold none.
create or replace function fence.reassign_records(grants regclass, giver uuid, receiver uuid) returns int
language plpgsql as $$
declare
  kept fence.grant_tables := (select t from fence.grant_tables t where relation = grants::text);
  moved int;
begin
  perform fence.check_reassignment(giver, receiver);
  execute format($sql$
    with moved as (update %s set member_id = $2 where member_id = $1 and source_id is null returning %I as record)
    select count(distinct record) from moved
  $sql$, grants, kept.record_column) into moved using giver, receiver;
  perform fence.log_action('records_reassign', 'member', giver::text,
    format('%s %s to the member %s', moved, kept.noun, receiver));
  return moved;
end
$$;

-- Each grant for the record, with its path.
create or replace function fence.holders_of(grants regclass, target anyelement)
returns table (member_id uuid, member_name text, reason text, team_id uuid, team_name text, through_name text)
language plpgsql stable as $$
begin
  return query execute format($sql$
    select g.member_id, m.name::text, g.reason::text, g.team_id, t.name::text, through.name::text
    from %1$s g left join core.members m on m.id = g.member_id left join core.teams t on t.id = g.team_id
    left join core.members through
      on through.id = coalesce(g.granted_by, (select s.member_id from %1$s s where s.id = g.source_id))
    where g.%2$I = $1 and m.status is distinct from 'removed' order by m.name, g.reason, t.name, through.name
  $sql$, grants, fence.require_held(grants, target)) using target;
end
$$;

-- The org's staff who hold a permission, whether or not they have an account yet.
create or replace function fence.staff_with(permission text) returns setof uuid
language sql stable as $$
  select id from core.members m
  where audience = 'staff' and status = 'active' and (permission = any (permissions) or id in (
    select member_id from core.member_roles
    where role_id in (select r.id from core.roles r where permission = any (r.permissions))));
$$;
