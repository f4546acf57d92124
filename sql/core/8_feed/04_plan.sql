-- What a module can declare about the feed, and how `migrate` puts the feed's plan in place.

-- Leaves an exposed list out of the feed. A table that no other list reads is then not logged.
create or replace procedure fence.keep_from_feed(path text)
language plpgsql set search_path = pg_catalog, pg_temp set row_security = on as $$
begin
  if not exists (select from fence.resources r where r.path = keep_from_feed.path) then
    raise '% must be exposed first', path;
  end if;
  insert into fence.unfollowed_paths values (path, fence.current_module()) on conflict do nothing;
end
$$;

-- For a function in a policy or a view: which rows can change its answer. A change to one resets the lists that use
-- it. The rule is SQL over the row `t`, and runs as the follower. With no relation, no row can.
create or replace procedure fence.declare_reads(function regproc, relation regclass default null,
  rule text default 'true')
language plpgsql set search_path = pg_catalog, pg_temp set row_security = on as $$
begin
  if relation is not null then
    execute format('explain select from %s t where %s', relation, rule);
  end if;
  insert into fence.function_reads
  values (function::oid::regprocedure::text, coalesce(relation::text, ''), fence.current_module(), rule);
end
$$;

-- Changes when a view does, or a policy by which the role reads a table.
create or replace function fence.digest_of(relations text[], role name) returns text
language sql stable set search_path = pg_catalog, pg_temp set datestyle = 'ISO' set timezone = 'UTC' as $$
  select encode(sha256(convert_to(coalesce(string_agg(
    case relkind when 'v' then pg_get_viewdef(oid) else fence.condition_for(oid, role, 'r') end, ' ' order by n), ''),
    'UTF8')), 'hex')
  from unnest(relations) with ordinality as listed (name, n) join pg_class on oid = to_regclass(name);
$$;
grant execute on function fence.digest_of, fence.condition_for to rowfence__feed;

-- An audience's feed is worked out by a role that has the audience's grants and policies, and may also read the log.
-- Only the migrating login belongs to it. Everyone else reaches it through the one function that it owns.
create or replace procedure fence.add_feed_role(audience fence.audiences)
language plpgsql set search_path = pg_catalog, pg_temp as $$
declare
  role text := 'rowfence__feed_' || audience.name;
  function text := format('fence.%I', 'changes_for_' || audience.name);
  wanted record;
begin
  set local role none;
  if to_regrole(role) is null then
    execute format('create role %I nologin', role);
  end if;
  for wanted in
    select * from (values (audience.read_role::text, role), ('rowfence__feed', role), (role, session_user::text))
      as memberships (role, member)
    where not pg_has_role(member, memberships.role, 'usage')
  loop
    execute format('grant %I to %I', wanted.role, wanted.member);
  end loop;
  if to_regproc(function) is null then
    perform set_config('role', role, true);
    execute format('create function %s(cursor text, paths text[], most int) '
      'returns table (resource text, id text, kind text, moment bigint) '
      'language plpgsql stable security definer set search_path = pg_catalog, pg_temp as %L', function,
      format('begin return query select * from fence.read_changes(%L, cursor, paths, most); end', audience.name));
    execute format('revoke execute on function %1$s from public; grant execute on function %1$s to rowfence_core',
      function);
  end if;
  set local role rowfence_owner;
end
$$;

-- `logged` has each table's name, org column and columns to leave out. Gives whether anything changed.
create or replace function fence.install_feed(steps jsonb, logged jsonb) returns boolean
language plpgsql set search_path = pg_catalog, pg_temp set row_security = on as $$
declare
  planned fence.feed_steps[] := array(
    select jsonb_populate_record(s, jsonb_build_object('digest', fence.digest_of(definitions, a.read_role)))
    from jsonb_populate_recordset(null::fence.feed_steps, steps) s join fence.audiences a on a.name = s.audience
    order by s.audience, s.place);
  has_changed boolean := planned <> array(select s from fence.feed_steps s order by audience, place);
  follower fence.audiences;
  statement text;
begin
  foreach follower in array array(
    select a from fence.audiences a where kind in ('member', 'staff', 'party', 'sync') order by name)
  loop
    call fence.add_feed_role(follower);
  end loop;
  if has_changed then
    delete from fence.feed_steps;
    insert into fence.feed_steps select * from unnest(planned);
  end if;
  -- The audit trigger's first argument is the entity, its second the org column, and its seventh the secret columns.
  delete from fence.audited_feeds;
  insert into fence.audited_feeds
  select arguments[1], name, left_out
  from jsonb_to_recordset(logged) as tables (name text, org_column text, left_out text[])
  join pg_trigger on (tgrelid, tgname) = (name::regclass, 'fence_audit_insert') and tgenabled in ('O', 'A'),
    lateral (select array(select convert_from(decode(part, 'escape'), 'UTF8')
                          from string_to_table(encode(tgargs, 'escape'), '\000') as part)) as parts (arguments)
  where arguments[2] = org_column and arguments[7]::text[] <@ left_out;
  for statement in
    with wanted as (
      select name::regclass as relation, 'fence_feed_' || event as trigger, event, transitions,
        array[name, org_column, left_out::text] as arguments
      from jsonb_to_recordset(logged) as tables (name text, org_column text, left_out text[]),
        (values ('insert', 'new table new_rows'), ('update', 'old table old_rows new table new_rows'),
                ('delete', 'old table old_rows'), ('truncate', null)) as events (event, transitions)
      where event <> 'insert' or name not in (select relation from fence.audited_feeds))
    select case when trigger is null then format('drop trigger %I on %s', tgname, tgrelid::regclass)
      else format('create or replace trigger %I after %s on %s %s execute function fence.log_change(%L, %L, %L)',
        trigger, event, relation, 'referencing ' || transitions, arguments[1], arguments[2], arguments[3]) end
    from wanted full join (select * from pg_trigger where tgfoid = 'fence.log_change'::regproc) as live
      on (tgrelid, tgname::text) = (relation::oid, trigger)
    where tgenabled in ('D', 'R') or tgargs is distinct from (
      select string_agg(convert_to(argument, 'UTF8') || '\x00'::bytea, '') from unnest(arguments) as argument)
  loop
    execute statement;
    has_changed := true;
  end loop;
  return has_changed;
end
$$;

-- It is a log itself, and a second entry for each of its own would slow every write.
call fence.keep_from_feed('/audit');

call fence.declare_reads('core.own_team_ids', 'core.team_members', 't.member_id = (select fence.member_id())');
call fence.declare_reads('core.state_of_invite', 'core.standings',
  $$exists (select from core.invites i where i.status = 'pending' and i.invited_by = t.user_id)$$);
call fence.declare_reads('core.state_of_invite', 'core.roles',
  $$exists (select from core.invites i where i.status = 'pending' and t.id = any (i.role_ids))$$);
