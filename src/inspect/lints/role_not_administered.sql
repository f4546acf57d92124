-- From Postgres 16 on, CREATEROLE manages only the roles that it holds ADMIN on. Those made on 15 lack it.
select format('role %I', managed.rolname),
  format('%I cannot manage it, so setup, a new audience or the revoking of a login may fail. A superuser must mend '
    'this.', manager.rolname),
  format('grant %I to %I with admin true%s;', managed.rolname, manager.rolname,
    case when not exists (select from pg_auth_members where (roleid, member) = (managed.oid, manager.oid)) then
      ', inherit false, set false' end)
from (
  select read_role, session_user from fence.audiences
  union select write_role, session_user from fence.audiences
  union select unnest('{rowfence_owner,rowfence_trigger,rowfence_core,rowfence_logins,'
    'rowfence_inspector,rowfence_any,rowfence_api,rowfence_auth,rowfence__feed}'::name[]), session_user
  union select read_role, 'rowfence_logins' from fence.audiences where kind in ('staff', 'party')
  union select name, case when kind in ('api', 'auth') then session_user else 'rowfence_logins' end from fence.logins
) as needed (role, manager_name)
join pg_roles managed on managed.rolname = needed.role
join pg_roles manager on manager.rolname = needed.manager_name
where current_setting('server_version_num')::int >= 160000
  and not pg_has_role(manager.oid, managed.oid, 'member with admin option')
