-- The triggers that fence.protect puts on a table, and one for modules to use.

-- Refuses a change unless the row's status is one of those given. Arguments: a noun, then the statuses.
create or replace function fence.only_in_state() returns trigger language plpgsql as $$
begin
  perform fence.require_state(tg_argv[0], old.status, variadic tg_argv[1:]);
  return coalesce(new, old);
end
$$;

create or replace function fence.stamp() returns trigger language plpgsql as $$
begin
  new.updated_at := pg_catalog.now();
  return new;
end
$$;

-- RETURNING fails on a row whose grant an AFTER trigger has yet to write. So the new key is left in
-- fence.outcome, for a second statement to select by.
create or replace function fence.note_key() returns trigger language plpgsql as $$
begin
  perform pg_catalog.set_config('fence.outcome', pg_catalog.to_jsonb(new) ->> tg_argv[0], true);
  return new;
end
$$;

-- A delete has no WITH CHECK, so its policy alone would skip the rows in silence.
create or replace function fence.refuse_quiet_delete() returns trigger language plpgsql as $$
begin
  if pg_catalog.row_security_active(tg_relid) then
    perform fence.require(variadic fence.permissions_for(tg_relid, current_user, 'd'));
  end if;
  return null;
end
$$;

set local role rowfence_core;

-- fence.request is the caller's own word, so it may be anything, and is never a reason to fail.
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

create or replace function core.write_audit_entry(
  org_id uuid, action text, entity_type text, entity_id text,
  entity_name text default null, before jsonb default null, after jsonb default null,
  changed_fields text[] default null, detail text default null)
returns void language plpgsql as $$
declare
  caller record := fence.caller();
  request record := fence.request_details();
  entry_id uuid := fence.new_id();
  actor_name text;
begin
  -- A statement can swap its proof after the policies have passed and before this runs.
  if caller.login = 'api' and caller.org_id is distinct from org_id and caller.is_super_admin is not true then
    perform from core.members m where (m.org_id, m.user_id) = (write_audit_entry.org_id, caller.user_id);
    if not found then
      perform fence.fail(403, 'identity_changed', 'The caller changed while the statement ran.');
    end if;
  end if;

  if caller.user_id is not null then
    select u.name into actor_name from core.users u where u.id = caller.user_id;
  elsif caller.key_id is not null then
    select k.name into actor_name from core.api_keys k where (k.org_id, k.id) = (caller.org_id, caller.key_id);
  end if;

  insert into core.audit_log (org_id, id, user_id, member_id, actor_name, action, entity_type,
                              entity_id, detail, address, user_agent, request_id)
  values (org_id, entry_id, caller.user_id, case when caller.org_id = org_id then caller.member_id end,
          coalesce(actor_name, 'System'), action, entity_type,
          entity_id, detail, request.address, request.user_agent, request.id);
  if coalesce(before, after) is not null then
    insert into core.audit_contents
    values (org_id, entry_id, entity_type, entity_name, before, after, changed_fields);
  end if;
end
$$;

-- Arguments: the entity type, then the org, key and label columns, then any secret columns.
-- SECURITY DEFINER because no audience may write the log.
create or replace function fence.audit() returns trigger
language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
declare
  before jsonb := to_jsonb(old);
  after jsonb := to_jsonb(new);
  latest jsonb := coalesce(after, before);
  changed text[];
begin
  if current_setting('fence.migrating', true) = 'on' and pg_has_role(session_user, 'rowfence_owner', 'member') then
    return null;
  end if;
  if tg_op = 'UPDATE' then
    changed := array(select key from jsonb_each(after) where value <> before -> key and key <> 'updated_at');
    if changed = '{}' then
      return null;
    end if;
  end if;
  perform core.write_audit_entry(
    coalesce((latest ->> tg_argv[1])::uuid, '00000000-0000-0000-0000-000000000000'),
    tg_argv[0] || case tg_op when 'INSERT' then '_create' when 'UPDATE' then '_update' else '_delete' end,
    tg_argv[0], latest ->> tg_argv[2], latest ->> tg_argv[3],
    before - tg_argv[4:], after - tg_argv[4:], changed);
  return null;
end
$$;

grant execute on function fence.audit to rowfence_owner;
