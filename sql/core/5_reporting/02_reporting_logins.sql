-- Reporting logins: a member's own Postgres login, which reads what they read. Nobody can create one for
-- another member, since it would show them that member's rows.
call fence.declare_permission('reporting.connect', 'Create a Postgres login that reads what you may read.', '{party}');

call fence.protect('core.reporting_logins', administrative => true);
call fence.declare_personal('core.reporting_logins', 'member_id', '{name}');
call fence.declare_limit('reporting_connections', 'The connection limits of reporting logins, added up.', 60, 25,
  per_owner => true);
call fence.meter('core.reporting_logins', 'reporting_connections', 'connection_limit');

create policy core on core.reporting_logins to rowfence_core using (true);
grant select, insert, update, delete on core.reporting_logins to rowfence_core;

create policy own_or_staff on core.reporting_logins as restrictive to rowfence_member
  using (org_id = (select fence.org_overseen()) or member_id = (select * from fence.my_member_id()));
create policy read_own on core.reporting_logins for select to rowfence_member
  using (member_id = (select * from fence.my_member_id()));
create policy read on core.reporting_logins for select to rowfence_member
  using (org_id = (select * from fence.my_org_with('keys.manage')));
grant select on core.reporting_logins to rowfence_member;

-- SECURITY DEFINER because no audience deletes logins: the ceiling applies to those of others.
create or replace function core.revoke_reporting_login(login uuid) returns void
language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
declare
  target core.reporting_logins;
begin
  select * into target from core.reporting_logins
  where id = login
    and (member_id = fence.member_id() or org_id = fence.org_overseen() and org_id = fence.org_with('keys.manage'));
  perform fence.fail_unseen() where not found;
  if core.outranks_caller(target.org_id, target.member_id) then
    perform fence.fail(403, 'outranked', 'This login''s member outranks you.');
  end if;
  delete from core.reporting_logins where id = login;
end
$$;
comment on function core.revoke_reporting_login is
  'Revoke a login of your own, or with keys.manage any, and end its connections.';
grant execute on function core.revoke_reporting_login to rowfence_member_write;

set local role rowfence_core;

-- SECURITY DEFINER because no audience reads the settings.
-- Owner: rowfence_core.
create or replace function core.takes_plain_passwords() returns boolean
language sql stable security definer set search_path = pg_catalog, pg_temp as $$
  select plain_passwords from core.settings;
$$;

-- Owner: rowfence_core.
create or replace function core.give_password(login text, verifier text) returns void
language plpgsql as $$
begin
  if (verifier ~ '^SCRAM-SHA-256\$\d+:[A-Za-z0-9+/=]+\$[A-Za-z0-9+/=]+:[A-Za-z0-9+/=]+$'
      or verifier ~ '^[0-9a-f]{40}$' and core.takes_plain_passwords()) is not true then
    raise 'a password must arrive as a SCRAM verifier';
  end if;
  perform fence.set_login_password(login, verifier);
end
$$;

-- The schemas where a role can read something, with modules' before core.
-- Owner: rowfence_core.
create or replace function core.readable_schemas(role name) returns name[]
language sql stable as $$
  select array_agg(nspname order by nspname = 'core', nspname) from pg_namespace n
  where nspname !~ '^(pg_.*|information_schema|fence)$' and has_schema_privilege(role, n.oid, 'usage')
    and exists (select from pg_class c where relnamespace = n.oid and relkind in ('r', 'p', 'v')
                  and has_any_column_privilege(role, c.oid, 'select'));
$$;

-- For `migrate`, since a module brings a schema.
-- Owner: rowfence_core.
create or replace function core.extend_search_paths() returns void
language sql set row_security = on as $$
  with paths as materialized (select name, core.readable_schemas(read_role) as schemas from fence.audiences)
  select fence.extend_search_path(l.name, schemas)
  from fence.logins l join pg_roles role on (role.oid, role.rolname) = (l.role_oid, l.name)
  join core.reporting_logins r on (r.org_id, r.username) = (l.org_id, l.name::text collate "default")
  join core.members m on (m.org_id, m.id) = (r.org_id, r.member_id)
  join paths on paths.name = m.audience
  where l.kind = 'reporting' and l.made_in = current_database();
$$;

-- Owner: rowfence_core.
create or replace function core.add_reporting_login(
  org uuid, member uuid, name text, verifier text, connection_limit int, expires_at timestamptz)
returns core.reporting_logins language plpgsql as $$
declare
  login core.reporting_logins;
  reader name := (select a.read_role from core.members m join fence.audiences a on a.name = m.audience
                  where (m.org_id, m.id) = (org, member));
begin
  perform core.lock_org(org), fence.check_length('name', name, 200);
  if expires_at <= now() then
    perform fence.fail(400, 'invalid_value', 'expiresAt must be in the future.', 'expires_at');
  elsif (select count(*) from core.reporting_logins r where (r.org_id, r.member_id) = (org, member)) >= 5 then
    perform fence.fail(409, 'too_many_logins', 'A member may have 5 reporting logins. Revoke one first.');
  end if;
  insert into core.reporting_logins (org_id, member_id, name, username, connection_limit, expires_at)
  values (org, member, name, 'rowfence_report_' || left(encode(sha256(uuid_send(gen_random_uuid())), 'hex'), 24),
    connection_limit, expires_at)
  returning * into login;
  insert into fence.logins (name, role_oid, kind, org_id, made_in)
  values (login.username, fence.create_login(login.username, reader, connection_limit, expires_at), 'reporting',
    org, current_database());
  perform fence.extend_search_path(login.username, core.readable_schemas(reader)),
    core.give_password(login.username, verifier);
  return login;
end
$$;

-- Owner: rowfence_core.
create or replace function core.change_reporting_password(org uuid, login uuid, verifier text)
  returns core.reporting_logins
language plpgsql as $$
declare
  target core.reporting_logins;
begin
  update core.reporting_logins set rotated_at = now() where (org_id, id) = (org, login) returning * into strict target;
  if not exists (select from fence.logins where name = target.username and made_in = current_database()) then
    perform fence.fail(409, 'wrong_state', 'This login belongs to the database that this one was copied from.');
  end if;
  perform core.give_password(target.username, verifier);
  return target;
end
$$;

-- The next two issue a credential, so they are the auth login's, and SECURITY DEFINER. The server
-- makes the password, passes its verifier, and fills in the answer's password and url.

-- Owner: rowfence_core.
create or replace function core.create_reporting_login(
  scram_verifier text, inout name text default 'Reporting', inout connection_limit int default 5,
    inout expires_at timestamptz default null,
  out id uuid, out username text, out password text, out url text)
language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
begin
  perform fence.require('reporting.connect'), fence.admit('user');
  if fence.member_id() is null then
    perform fence.fail(403, 'not_a_member', 'Only a member of the org may have a reporting login.');
  end if;
  perform core.require_allowance('logins by ' || fence.user_id(), 50, '1 day', 'new reporting logins a day');
  select l.id, l.username into id, username
  from core.add_reporting_login(fence.org_id(), fence.member_id(), name, scram_verifier, connection_limit,
    expires_at) l;
end
$$;
comment on function core.create_reporting_login is 'Create a Postgres login of your own. Its password is shown once.';

-- Owner: rowfence_core.
create or replace function core.rotate_reporting_login(
  inout id uuid, scram_verifier text, out username text, out password text, out url text)
language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
begin
  perform fence.require('reporting.connect'), fence.admit('user');
  perform from core.reporting_logins r where (r.org_id, r.id, r.member_id) = (fence.org_id(), $1, fence.member_id());
  perform fence.fail_unseen() where not found;
  username := (core.change_reporting_password(fence.org_id(), id, scram_verifier)).username;
end
$$;
comment on function core.rotate_reporting_login is 'Give a login of your own a new password, and end its connections.';

-- Lets each login connect only while its member may, for one org or for all if null.
-- Owner: rowfence_core.
create or replace function core.settle_logins(only_org uuid) returns void
language plpgsql as $$
declare
  login record;
begin
  for login in
    select l.name, l.made_in = current_database() as is_ours, role.rolcanlogin,
           (m.status = 'active' and u.status = 'active' and o.status = 'active'
             and (u.has_second_factor or not o.requires_second_factor)
             and r.expires_at <= now() is not true) is true as is_live
    from fence.logins l join pg_roles role on (role.oid, role.rolname) = (l.role_oid, l.name)
    left join core.reporting_logins r on (r.org_id, r.username) = (l.org_id, l.name::text collate "default")
    left join core.members m on (m.org_id, m.id) = (r.org_id, r.member_id)
    left join core.users u on u.id = m.user_id
    left join core.orgs o on o.id = r.org_id
    where l.kind in ('reporting', 'retired') and (only_org is null or l.org_id = only_org)
  loop
    perform fence.end_connections(login.name, login.is_ours) where not login.is_live;
    perform fence.allow_login(login.name, login.is_live) where login.is_ours and login.is_live <> login.rolcanlogin;
  end loop;
end
$$;

-- SECURITY DEFINER because the registry is global.
-- Owner: rowfence_core.
create or replace function core.follow_standing() returns trigger
language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
begin
  if tg_table_name = 'users' then
    perform core.settle_logins(org_id) from core.members where user_id = new.id;
  elsif tg_table_name = 'orgs' then
    perform core.settle_logins(new.id);
  elsif tg_table_name = 'members' then
    perform core.settle_logins(new.org_id);
  else
    update fence.logins set kind = 'retired' where name = old.username;
    perform core.settle_logins(old.org_id);
  end if;
  return null;
end
$$;

-- Ends the connections of expired logins, and any that
-- slipped in while a revocation was committing. Only then can a role be dropped.
-- Owner: rowfence_core.
create or replace function core.sweep_logins() returns void
language sql as $$
  select core.settle_logins(null);
  delete from fence.logins where name in (select name from fence.logins where kind = 'retired' for update skip locked)
    and case when kind <> 'retired' then false when made_in <> current_database() then true
      else fence.drop_login(name) end;
$$;

grant execute on function core.create_reporting_login, core.rotate_reporting_login, core.takes_plain_passwords
to rowfence_auth;
grant execute on function core.follow_standing to rowfence_owner;

set local role rowfence_owner;

create trigger end_logins after delete on core.reporting_logins for each row execute function core.follow_standing();
create trigger end_logins after update on core.members for each row when (new.status <> old.status)
  execute function core.follow_standing();
create trigger end_logins after update on core.users for each row
  when ((new.status, new.has_second_factor) <> (old.status, old.has_second_factor))
  execute function core.follow_standing();
create trigger end_logins after update on core.orgs for each row
  when ((new.status, new.requires_second_factor) <> (old.status, old.requires_second_factor))
  execute function core.follow_standing();

call fence.schedule('core.sweep_logins', '5 seconds');
call fence.expose('core.reporting_logins', 'member', '/reporting-logins');
call fence.narrow('/reporting-logins', 'member_id', 'select fence.member_id()',
                  unless => $$fence.org_overseen() = fence.org_with('keys.manage')$$);
call fence.expose_function('core.create_reporting_login', 'member', 'POST', '/reporting-logins', creates => true,
  issues_credential => true);
call fence.expose_function('core.rotate_reporting_login', 'member', 'POST', '/reporting-logins/{id}/rotate',
  issues_credential => true);
call fence.expose_function('core.revoke_reporting_login', 'member', 'DELETE', '/reporting-logins/{id}');
call fence.expose_function('core.revoke_reporting_login', 'member', 'POST', '/reporting-logins/{id}/revoke');

comment on table core.reporting_logins is
  'A member''s own Postgres login, which reads what they read and writes nothing.';
comment on constraint reporting_logins_name_given on core.reporting_logins is 'name must not be blank.';
comment on constraint reporting_logins_limit_in_range on core.reporting_logins is
  'connectionLimit must be from 1 to 20.';
