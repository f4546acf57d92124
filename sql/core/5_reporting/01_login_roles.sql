-- The Postgres roles behind reporting logins. These functions are SECURITY DEFINER because only
-- rowfence_logins has CREATEROLE, and only rowfence_core may call them. They read no table.
grant create on schema fence to rowfence_logins;
set local role rowfence_logins;

-- Fails unless the name is a reporting login's, so that a bug in a caller cannot affect any other role.
-- Owner: rowfence_logins.
create or replace function fence.reporting_role(login text) returns text
language plpgsql immutable as $$
begin
  if login !~ '^rowfence_report_[0-9a-f]{24}$' then
    raise '% is no reporting login', login;
  end if;
  return login;
end
$$;

-- Owner: rowfence_logins.
create or replace function fence.create_login(login text, read_role name, connections int, expires_at timestamptz)
  returns oid
language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
declare
  setting text;
begin
  execute format('create role %I login inherit connection limit %s valid until %L in role %I',
                 fence.reporting_role(login), connections, coalesce(expires_at, 'infinity'), read_role);
  foreach setting in array array['statement_timeout = ''5min''', 'idle_in_transaction_session_timeout = ''5min''',
    'idle_session_timeout = ''1h''', 'lock_timeout = ''10s''', 'default_transaction_read_only = on', 'jit = off']
  loop
    execute format('alter role %I set %s', login, setting);
  end loop;
  -- Only a member of a role may end its connections.
  execute format('grant %I to rowfence_logins', login);
  return login::regrole;
end
$$;

-- Owner: rowfence_logins.
create or replace function fence.end_connections(login text, in_every_database boolean) returns void
language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
begin
  perform pg_stat_clear_snapshot();
  perform pg_terminate_backend(pid) from pg_stat_activity
  where usename = fence.reporting_role(login) and (in_every_database or datname = current_database());
end
$$;

-- Owner: rowfence_logins.
create or replace function fence.set_login_password(login text, verifier text) returns void
language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
begin
  -- Ends the connections first, since the login's own open transaction could hold a lock on its role's row.
  perform fence.end_connections(login, true);
  execute format('alter role %I password %L', login, verifier);
end
$$;

-- Owner: rowfence_logins.
create or replace function fence.allow_login(login text, is_allowed boolean) returns void
language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
begin
  if is_allowed <> (select rolcanlogin from pg_roles where rolname = fence.reporting_role(login)) then
    execute format('alter role %I %s', login, case when is_allowed then 'login' else 'nologin' end);
  end if;
-- A suspended login sees no rows even if it can still connect, so the suspension must not fail here.
exception when insufficient_privilege then
  raise warning 'cannot alter the role %. Run `rowfence check`', login;
end
$$;

-- Owner: rowfence_logins.
create or replace function fence.reporting_connections() returns table (login name, pid int, started_at timestamptz)
language sql security definer set search_path = pg_catalog, pg_temp as $$
  select usename, pid, backend_start from pg_stat_activity
  where usename ~ '^rowfence_report_[0-9a-f]{24}$' and backend_type = 'client backend';
$$;

-- Owner: rowfence_logins.
create or replace function fence.end_backends(login text, pids int[]) returns void
language sql security definer set search_path = pg_catalog, pg_temp as $$
  select pg_terminate_backend(pid) from pg_stat_activity
  where usename = fence.reporting_role(login) and pid = any (pids);
$$;

-- False if the role cannot be changed now. The login's own transaction may hold the lock on its row.
-- Owner: rowfence_logins.
create or replace function fence.limit_login(login text, connections int) returns boolean
language plpgsql security definer set search_path = pg_catalog, pg_temp set lock_timeout = '50ms' as $$
begin
  execute format('alter role %I connection limit %s', fence.reporting_role(login), connections);
  return true;
-- A change of the role that commits meanwhile is an internal error.
exception when lock_not_available or insufficient_privilege or undefined_object or internal_error then
  return false;
end
$$;

-- Adds schemas at the end of the login's own path, or else of the database's, so that each name in an analyst's queries
-- keeps its meaning. It leaves a role that cannot be changed now, as limit_login does.
-- Owner: rowfence_logins.
create or replace function fence.extend_search_path(login text, schemas name[]) returns void
language plpgsql security definer set search_path = pg_catalog, pg_temp set lock_timeout = '50ms' as $$
declare
  setting text := coalesce(
    (select substr(own, 13, 4000) from pg_roles, unnest(rolconfig) as own
     where rolname = login and own ^@ 'search_path='),
    (select reset_val from pg_settings where name = 'search_path'));
  path name[] := array(select coalesce(replace(part[1], '""', '"'), lower(part[2]))
                       from regexp_matches(setting, '"((?:[^"]|"")*)"|([^\s,"]+)', 'g') as part);
begin
  if not schemas <@ path then
    path := path || array(select schema from unnest(schemas) as schema where schema <> all (path));
    execute format('alter role %I set search_path = %s', fence.reporting_role(login),
      (select string_agg(quote_literal(schema), ', ') from unnest(path) as schema));
  end if;
exception when lock_not_available or insufficient_privilege or undefined_object or internal_error then
  raise warning 'cannot set the search_path of %. The next migrate that changes something tries again', login;
end
$$;

-- False while it is connected, or owns something in another database.
-- Owner: rowfence_logins.
create or replace function fence.drop_login(login text) returns boolean
language plpgsql security definer set search_path = pg_catalog, pg_temp set lock_timeout = '1s' as $$
begin
  if exists (select from pg_stat_activity where usename = login) then
    return false;
  elsif to_regrole(fence.reporting_role(login)) is not null then
    execute format('drop owned by %1$I; drop role %1$I', login);
  end if;
  return true;
exception when dependent_objects_still_exist or lock_not_available or insufficient_privilege then
  return false;
end
$$;

grant execute on function fence.create_login, fence.end_connections, fence.set_login_password, fence.allow_login,
  fence.reporting_connections, fence.end_backends, fence.limit_login, fence.extend_search_path, fence.drop_login
to rowfence_core;
