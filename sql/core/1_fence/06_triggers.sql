-- The triggers that fence.protect puts on a table, and one for modules to use.

-- Refuses a change unless the row's status is one of those given. Arguments: a noun, then the statuses.
create or replace function fence.only_in_state() returns trigger language plpgsql as $$
begin
  perform fence.require_state(tg_argv[0], old.status, variadic tg_argv[1:]);
  return coalesce(new, old);
end
$$;

-- Refuses a reference to a row that the writer cannot see, as it would one to no row. Arguments: the
-- column, the table that it refers to, and that table's column; then any further pairs of such columns.
-- A policy cannot do this for its own table.
create or replace function fence.require_seen() returns trigger language plpgsql as $$
declare
  own text[] := array[tg_argv[0]] || array(select tg_argv[n] from generate_series(3, tg_nargs - 1, 2) as n);
  other text[] := array(select tg_argv[n] from generate_series(2, tg_nargs - 1, 2) as n);
  is_seen boolean;
begin
  execute (
    select format('select %s or %s or %s',
      string_agg(format('($1).%I is null', own_column), ' or '),
      string_agg(format('($1).%1$I = ($2).%1$I', own_column), ' and '),
      case when bool_and(pg_catalog.has_column_privilege(tg_argv[1], other_column, 'select'))
        then format('exists (select from %s where %s)', tg_argv[1],
          string_agg(format('%I = ($1).%I', other_column, own_column), ' and '))
        else 'false' end)
    from unnest(own, other) as pairs (own_column, other_column))
  into is_seen using new, old;
  perform fence.check_reference(tg_argv[0], is_seen);
  return new;
end
$$;

-- Argument: the column, unless it is updated_at.
create or replace function fence.stamp() returns trigger language plpgsql as $$
begin
  if tg_nargs > 0 then
    return pg_catalog.jsonb_populate_record(new, pg_catalog.jsonb_build_object(tg_argv[0], pg_catalog.now()));
  end if;
  new.updated_at := pg_catalog.now();
  return new;
end
$$;

-- RETURNING fails on a row whose grant an AFTER trigger has yet to write. So the new key is left in
-- fence.outcome, for a second statement to select by. A key of several columns is left as a JSON array.
create or replace function fence.note_key() returns trigger language plpgsql as $$
declare
  version jsonb := pg_catalog.to_jsonb(new);
begin
  if tg_nargs = 1 then
    perform pg_catalog.set_config('fence.outcome', version ->> tg_argv[0], true);
  else
    perform pg_catalog.set_config(
      'fence.outcome', pg_catalog.to_jsonb(array(select version ->> pg_catalog.unnest(tg_argv)))::text, true);
  end if;
  return new;
end
$$;

-- A delete has no WITH CHECK, so its policy alone would skip the rows in silence. An insert or an update
-- needs this too where a trigger with rights of its own fires before WITH CHECK, and may skip it.
create or replace function fence.refuse_quiet_delete() returns trigger language plpgsql as $$
begin
  if pg_catalog.row_security_active(tg_relid) and not fence.is_kept_login() then
    perform fence.require(variadic fence.permissions_for(tg_relid, current_user,
      case tg_op when 'INSERT' then 'a' when 'UPDATE' then 'w' else 'd' end::"char"));
  end if;
  return null;
end
$$;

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

-- The start of an entry in this org: who is acting, and from where.
-- Owner: rowfence_core.
create or replace function core.audit_header(org uuid) returns core.audit_log
language plpgsql stable as $$
declare
  caller record := fence.caller();
  request record := fence.request_details();
  entry core.audit_log;
begin
  -- A statement can swap its proof after the policies have passed and before this runs.
  if caller.login = 'api' and caller.org_id is distinct from org and caller.is_super_admin is not true
     and (org <> '00000000-0000-0000-0000-000000000000' or caller.user_id is null)
  then
    perform from core.members m where (m.org_id, m.user_id) = (org, caller.user_id);
    if not found then
      perform fence.fail(403, 'identity_changed', 'The caller changed while the statement ran.');
    end if;
  end if;

  if caller.user_id is not null then
    select u.name into entry.actor_name from core.users u where u.id = caller.user_id;
  elsif caller.key_id is not null then
    select k.name into entry.actor_name from core.api_keys k where (k.org_id, k.id) = (caller.org_id, caller.key_id);
  end if;
  if entry.actor_name is null then
    entry.actor_name := case when fence.is_kept_login() then session_user else 'System' end;
  end if;
  entry.org_id := org;
  entry.user_id := caller.user_id;
  entry.member_id := case when caller.org_id = org then caller.member_id end;
  entry.address := request.address;
  entry.user_agent := request.user_agent;
  entry.request_id := request.id;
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

-- Arguments: the entity type; the org, key, label and subject columns; the primary key's columns
-- and the secret ones, as arrays; the action column; the columns of a key that has several, as an array;
-- the column that holds the time of the last change. It fires once a statement, so a bulk write
-- resolves its caller once. SECURITY DEFINER because no audience may write the log.
-- Owner: rowfence_core.
create or replace function fence.audit() returns trigger
language plpgsql security definer set search_path = pg_catalog, pg_temp set timezone = 'UTC' as $$
declare
  primary_key text[] := tg_argv[5];
  long_key name[] := nullif(tg_argv[8], '{}');
  secrets text[] := tg_argv[6];
  changes refcursor;
  before jsonb;
  after jsonb;
  latest jsonb;
  changed text[];
  org uuid;
  entry core.audit_log;
begin
  if current_setting('fence.migrating', true) = 'on' then
    if pg_has_role(session_user, 'rowfence_owner', 'member') or fence.org_in_maintenance() is not null then
      return null;
    end if;
  end if;
  if tg_op = 'INSERT' then
    open changes for select null::jsonb, to_jsonb(n.*) from new_rows n;
  elsif tg_op = 'DELETE' then
    open changes for select to_jsonb(o.*), null::jsonb from old_rows o;
  else
    -- A full join is never a nested loop, which a plan made for one row would be.
    open changes for
      select o.version, n.version
      from (select version, array(select version -> unnest(primary_key))::text as key
            from (select to_jsonb(r.*) as version from old_rows r offset 0) r) o
      full join (select version, array(select version -> unnest(primary_key))::text as key
            from (select to_jsonb(r.*) as version from new_rows r offset 0) r) n
        using (key);
  end if;

  loop
    fetch changes into before, after;
    exit when not found;
    changed := null;
    if before is not null and after is not null then
      changed := array(select key from jsonb_each(after)
        where value <> before -> key and key not in (coalesce(tg_argv[9], 'updated_at'), tg_argv[7]));
      continue when changed = '{}';
    end if;
    latest := coalesce(after, before);
    org := coalesce((latest ->> tg_argv[1])::uuid, '00000000-0000-0000-0000-000000000000');
    if entry.org_id is distinct from org then
      entry := core.audit_header(org);
    end if;
    entry.subject_id := case when after is not null or tg_argv[4] <> tg_argv[2] then latest ->> tg_argv[4] end;
    perform core.write_audit_entry(entry,
      tg_argv[0] || case when before is null then '_create' when after is null then
        '_delete' else '_' || coalesce(after ->> tg_argv[7], 'update') end,
      tg_argv[0], case when long_key is null then latest ->> tg_argv[2] else fence.key_text(latest, long_key) end,
      latest ->> tg_argv[3], before - secrets, after - secrets, changed);
  end loop;
  close changes;
  return null;
end
$$;

grant execute on function fence.audit to rowfence_owner;
