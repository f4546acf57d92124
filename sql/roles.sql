-- The cluster-wide roles. `migrate` runs this first, as the migrating login, which needs
-- CREATEROLE and must own the database. Audience roles come from fence.declare_audience.
do $$
declare
  wanted record;
begin
  for wanted in
    select * from (values
      -- Owns every table and every module's functions. Fenced to the caller's org.
      ('rowfence_owner', 'inherit'),
      -- Owns the functions that must work before there is a member.
      ('rowfence_core', 'inherit'),
      -- Runs an adopted table's own triggers. A foreign key's cascade lifts row security for a table's
      -- owner, so this role owns no table.
      ('rowfence_trigger', 'inherit'),
      -- Owns the functions that create and drop reporting logins.
      ('rowfence_logins', 'inherit createrole'),
      -- Reads every org's rows, for `verify` and `explain`. Only the migrating login belongs to it.
      ('rowfence_inspector', 'inherit'),
      -- Reads the change log. Each audience has a role below it. No audience's role has two underscores there.
      ('rowfence__feed', 'inherit'),
      -- Holds what every audience needs: the vocabulary and the use of the schemas.
      ('rowfence_any', 'inherit'),
      -- An API login belongs to this. It may become an audience, and inherits nothing from one.
      ('rowfence_api', 'noinherit'),
      -- An auth login belongs to this. It alone issues and redeems credentials.
      ('rowfence_auth', 'inherit')
    ) as roles (name, options)
    where to_regrole(name) is null
  loop
    execute format('create role %I nologin %s', wanted.name, wanted.options);
  end loop;

  for wanted in
    select * from (values
      ('rowfence_any', 'rowfence_owner'),
      ('rowfence_any', 'rowfence_trigger'),
      ('rowfence_trigger', 'rowfence_owner'),
      ('rowfence_any', 'rowfence_core'),
      ('rowfence_any', 'rowfence_auth'),
      ('rowfence_any', 'rowfence_logins'),
      ('rowfence_any', 'rowfence_inspector'),
      ('rowfence_any', 'rowfence__feed'),
      ('rowfence_logins', session_user::text),
      ('rowfence_inspector', session_user::text),
      -- So that `verify` and `explain` can become each audience.
      ('rowfence_api', session_user::text),
      ('rowfence_trigger', session_user::text),
      ('rowfence_owner', session_user::text),
      ('rowfence_core', session_user::text)
    ) as memberships (role, member)
    where not pg_has_role(member, role, 'usage')
  loop
    execute format('grant %I to %I', wanted.role, wanted.member);
  end loop;

  execute format('grant create on database %I to rowfence_owner', current_database());

  -- A temporary or public object left on a pooled connection could capture a later caller's proof.
  execute format('revoke temporary, create on database %I from public', current_database());
  if to_regnamespace('public') is not null and has_schema_privilege('public', 'public', 'create') then
    revoke create on schema public from public;
  end if;
  -- A revoke of what another role granted does nothing, and is no error.
  for wanted in
    select format('%s on %s', lower(privilege_type), object) as privilege, grantor::regrole
    from (select 'schema public', nspacl from pg_namespace where nspname = 'public'
          union all select format('database %I', datname), datacl from pg_database where datname = current_database()
         ) as objects (object, grants), aclexplode(grants)
    where grantee = 0 and privilege_type in ('CREATE', 'TEMPORARY')
  loop
    raise 'every login holds %, and only % can take that away. As that role, run: revoke % from public',
      wanted.privilege, wanted.grantor, wanted.privilege;
  end loop;
end
$$;

set local role rowfence_logins;
alter default privileges revoke execute on routines from public;

set local role rowfence_core;
alter default privileges revoke execute on routines from public;

set local role rowfence_owner;
alter default privileges revoke execute on routines from public;
