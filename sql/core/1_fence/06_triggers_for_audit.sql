-- Writes the audit log. See 4_audit/01_audit_log.sql for who may read it.
set local role rowfence_core;

-- The caller sets fence.request, so it may hold anything. A malformed value must never cause an error.
-- Owner: rowfence_core.
create or replace function fence.request_details(out id text, out address text, out user_agent text)
language plpgsql stable as $$
declare
  request jsonb;
begin
  request := nullif(current_setting('fence.request', true), '');
  id := left(request ->> 'id', 100);
  address := left(request ->> 'address', 100);
  user_agent := left(request ->> 'userAgent', 400);
exception when data_exception then
  id := left(current_setting('fence.request'), 100);
end
$$;

-- Who is acting, from where, and in which org of their own. `is_confined` says that a change in another org needs
-- core.confirm_actor.
-- Owner: rowfence_core.
create or replace function core.audit_actor(out entry core.audit_log, out is_confined boolean)
language plpgsql stable as $$
declare
  request record := fence.request_details();
begin
  select p.org_id, p.user_id, p.member_id, (select name from core.users where id = p.user_id), not p.is_super_admin
  into entry.org_id, entry.user_id, entry.member_id, entry.actor_name, is_confined
  from fence.pass p;
  if not found then
    select c.org_id, c.user_id, c.member_id, c.login = 'api' and c.is_super_admin is not true, coalesce(
      (select name from core.users where id = c.user_id),
      (select name from core.api_keys where (org_id, id) = (c.org_id, c.key_id)),
      case when fence.is_kept_login() then session_user::text collate "default" else 'System' end)
    into entry.org_id, entry.user_id, entry.member_id, is_confined, entry.actor_name
    from fence.caller() c;
  end if;
  entry.address := request.address;
  entry.user_agent := request.user_agent;
  entry.request_id := request.id;
end
$$;

-- A statement can swap its proof after the policies have passed and before the audit trigger runs.
-- Owner: rowfence_core.
create or replace function core.confirm_actor(org uuid, actor uuid) returns boolean
language plpgsql stable as $$
begin
  if org <> '00000000-0000-0000-0000-000000000000' or actor is null then
    perform from core.members where (org_id, user_id) = (org, actor);
    if not found then
      perform fence.fail(403, 'identity_changed', 'The caller changed while the statement ran.');
    end if;
  end if;
  return true;
end
$$;

-- For a module's definer trigger, which reads through the caller's org. With another org or none it would find no
-- reason to refuse. SECURITY DEFINER to ask which login this is.
-- Owner: rowfence_core.
create or replace function fence.confirm_org(org uuid) returns void
language plpgsql stable security definer set search_path = pg_catalog, pg_temp as $$
begin
  if fence.org_id() is distinct from org and (fence.caller()).login = 'api' then
    perform fence.fail(403, 'identity_changed', 'The caller changed while the statement ran.');
  end if;
end
$$;
grant execute on function fence.confirm_org to rowfence_owner;

-- The start of an entry in this org.
-- Owner: rowfence_core.
create or replace function core.audit_header(org uuid) returns core.audit_log
language plpgsql stable as $$
declare
  actor record := core.audit_actor();
  entry core.audit_log := actor.entry;
begin
  if entry.org_id is distinct from org then
    perform core.confirm_actor(org, entry.user_id) where actor.is_confined;
    entry.org_id := org;
    entry.member_id := null;
  end if;
  return entry;
end
$$;

-- Owner: rowfence_core.
create or replace function core.write_audit_entry(
  entry core.audit_log, action text, entity_type text, entity_id text,
  entity_name text default null, before jsonb default null, after jsonb default null,
  changed_fields text[] default null, detail text default null)
returns void language plpgsql as $$
begin
  entry.id := fence.new_id();
  insert into core.audit_log (org_id, id, user_id, member_id, actor_name, action, entity_type,
                              entity_id, subject_id, detail, address, user_agent, request_id)
  values (entry.org_id, entry.id, entry.user_id, entry.member_id, entry.actor_name, action, entity_type,
          entity_id, entry.subject_id, detail, entry.address, entry.user_agent, entry.request_id);
  if coalesce(before, after) is not null then
    insert into core.audit_contents
    values (entry.org_id, entry.id, entity_type, entity_name, before, after, changed_fields);
  end if;
end
$$;

-- For an action of a module: an entry that says what was done, beside those of the rows that it changed. Every
-- auditor reads the detail, unless a policy on the log goes by the subject. SECURITY DEFINER because no module may
-- write the log.
-- Owner: rowfence_core.
create or replace function fence.log_action(action text, entity_type text, entity_id text, detail text default null,
  subject_id uuid default null) returns void
language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
declare
  entry core.audit_log := core.audit_header(fence.org_id());
begin
  entry.subject_id := subject_id;
  perform core.write_audit_entry(entry, action, entity_type, entity_id, detail => detail);
end
$$;

-- The two rows that record one change. Postgres inlines it. `arguments` are those of fence.audit.
-- Owner: rowfence_core.
create or replace function core.describe_change(actor core.audit_log, is_confined boolean, arguments text[],
  id uuid, made_at timestamptz, before jsonb, after jsonb, changed text[])
returns table (entry core.audit_log, contents core.audit_contents) language sql stable as $$
  select
    row(org, id, made_at, actor.user_id, case when org = actor.org_id then actor.member_id end, actor.actor_name,
      arguments[0] || case when before is null then '_create' when after is null then '_delete'
                           else '_' || coalesce(after ->> arguments[7], 'update') end,
      arguments[0],
      case when arguments[8] <> '{}' then fence.key_text(latest, arguments[8]::name[]) else latest ->> arguments[2] end,
      case when after is not null or arguments[4] <> arguments[2] then (latest ->> arguments[4])::uuid end,
      null, actor.address, actor.user_agent, actor.request_id)::core.audit_log,
    row(org, id, arguments[0], latest ->> arguments[3], before - arguments[6]::text[], after - arguments[6]::text[],
      changed, null, null, null)::core.audit_contents
  from (select coalesce(after, before)) as versions (latest),
    lateral (select coalesce((latest ->> arguments[1])::uuid, '00000000-0000-0000-0000-000000000000')) as orgs (org)
  where case when is_confined and org is distinct from actor.org_id then core.confirm_actor(org, actor.user_id)
             else true end;
$$;

-- Arguments: the entity type; the org, key, label and subject columns; the primary key's columns
-- and the secret ones, as arrays; the action column; the columns of a key that has several, as an array;
-- the column that holds the time of the last change. It fires once a statement, and logs all of its rows with one.
-- SECURITY DEFINER because no audience may write the log.
-- Owner: rowfence_core.
create or replace function fence.audit() returns trigger
language plpgsql security definer set search_path = pg_catalog, pg_temp set timezone = 'UTC'
  set bytea_output = 'hex' set intervalstyle = 'postgres' set extra_float_digits = 1
  set plan_cache_mode = force_generic_plan as $$
declare
  actor record;
begin
  if current_setting('fence.migrating', true) = 'on' then
    if pg_has_role(session_user, 'rowfence_owner', 'member') or fence.org_in_maintenance() is not null then
      return null;
    end if;
  end if;
  actor := core.audit_actor();

  if tg_op = 'INSERT' then
    with changes as (
      select c.* from (select fence.new_id(), clock_timestamp(), to_jsonb(r.*) from new_rows r) as r (id, at, after),
        core.describe_change(actor.entry, actor.is_confined, tg_argv, id, at, null, after, null) c
    ), logged as (insert into core.audit_log select (entry).* from changes)
    -- The last three make it an entry of the change log too. See 8_feed/01_log.sql.
    insert into core.audit_contents
    select (contents).org_id, (contents).id, (contents).entity_type, (contents).entity_name, null, (contents).after,
      null, pg_current_xact_id(), nextval('core.change_log_place_seq'), pg_current_snapshot()
    from changes;
  elsif tg_op = 'DELETE' then
    with changes as (
      select c.* from (select fence.new_id(), clock_timestamp(), to_jsonb(r.*) from old_rows r) as r (id, at, before),
        core.describe_change(actor.entry, actor.is_confined, tg_argv, id, at, before, null, null) c
    ), logged as (insert into core.audit_log select (entry).* from changes)
    insert into core.audit_contents select (contents).* from changes;
  else
    with pairs as (
      select fence.new_id() as id, clock_timestamp() as at, before, after,
        case when before is not null and after is not null then array(
          select key from jsonb_each(after)
          where value <> before -> key and key not in (coalesce(tg_argv[9], 'updated_at'), tg_argv[7])) end as changed
      -- A full join is never a nested loop, which a plan made for one row would be.
      from (select to_jsonb(r.*) from old_rows r offset 0) as o (before)
      full join (select to_jsonb(r.*) from new_rows r offset 0) as n (after)
        on array(select before -> unnest(tg_argv[5]::text[]))::text
         = array(select after -> unnest(tg_argv[5]::text[]))::text
    ), changes as (
      select c.* from pairs,
        core.describe_change(actor.entry, actor.is_confined, tg_argv, id, at, before, after, changed) c
      where changed is distinct from '{}'
    ), logged as (insert into core.audit_log select (entry).* from changes)
    insert into core.audit_contents select (contents).* from changes;
  end if;
  return null;
end
$$;

grant execute on function fence.audit, fence.log_action to rowfence_owner;
