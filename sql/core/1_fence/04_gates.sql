-- The two gates as checks that raise. Policies decide; these say why, and guard definer functions.
set local role rowfence_core;

-- Owner: rowfence_core.
create or replace function fence.require(variadic permissions text[]) returns void
language plpgsql stable as $$
begin
  if cardinality(permissions) > 0 and fence.org_with_any(variadic permissions) is null then
    perform fence.fail(403, 'missing_permission',
      format('You need the permission %s.', array_to_string(permissions, ' or ')));
  end if;
end
$$;
comment on function fence.require is 'Raises unless the caller holds one of those permissions.';

-- SECURITY DEFINER to call fence.caller, which says why a caller has no org.
-- Owner: rowfence_core.
create or replace function fence.admit(audience text, permissions text[] default '{}') returns void
language plpgsql stable security definer set search_path = pg_catalog, pg_temp as $$
declare
  caller record := fence.caller();
begin
  if audience = 'guest' then
    return;
  elsif caller.user_id is null and caller.key_id is null then
    perform core.explain_credential() where caller.login in ('api', 'auth');
    perform fence.fail(401, 'invalid_token', 'The token is unknown, expired or revoked. Sign in again.');
  elsif audience in ('user', 'platform') then
    if caller.session_id is null then
      perform fence.fail(403, 'session_required', 'A key cannot do this. Sign in.');
    elsif audience = 'platform' and not caller.is_super_admin then
      perform fence.fail(403, 'wrong_audience', 'This is for super admins.');
    end if;
    return;
  elsif caller.has_several_orgs then
    perform fence.fail(400, 'org_required',
      'You belong to several orgs. Name one in the Rowfence-Org header.', 'Rowfence-Org');
  elsif caller.administered_org_id is null then
    perform core.explain_missing_org(caller.session_id);
    perform fence.fail(403, 'not_a_member', case when current_setting('fence.org', true) <> ''
      then 'You are not an active member of that org.'
      else 'You are not an active member of any org.' end);
  elsif (audience = caller.audience
         or audience = 'member' and caller.member_id is not null
         or audience in ('member', 'staff') and caller.is_super_admin) is not true then
    perform fence.fail(403, 'wrong_audience', format('This is for the %s audience.', audience));
  end if;
  perform fence.require(variadic permissions);
end
$$;
comment on function fence.admit is
  'Raises unless the caller is of that audience and holds one of those permissions. A super admin '
  'passes as staff, so a function over business records calls fence.require_audience instead.';

-- Whether fence.admit would pass.
-- Owner: rowfence_core.
create or replace function fence.admits(audience text, permissions text[]) returns boolean
language plpgsql stable as $$
begin
  perform fence.admit(audience, permissions);
  return true;
exception when sqlstate 'RF403' then
  return false;
end
$$;

-- Owner: rowfence_core.
create or replace function fence.require_audience(audience text) returns void
language plpgsql stable as $$
begin
  if fence.org_as(audience) is null then
    perform fence.admit(audience);
    perform fence.fail(403, 'wrong_audience', format('This is for the %s audience.', audience));
  end if;
end
$$;
comment on function fence.require_audience is 'Raises unless the caller is a member of that audience.';

-- The permissions that a piece of SQL asks for, read from its text.
-- Owner: rowfence_core.
create or replace function fence.permissions_named(source text) returns text[]
language sql immutable
return array(
  select distinct key[1] collate "C"
  from regexp_matches(source, 'fence\.(?:(?:my_)?org_with(?:_any)?|require)\(([^)]*)\)', 'g') as calls (arguments),
       regexp_matches(arguments[1], '''([a-z0-9_.]{2,})''', 'g') as keys (key)
  order by 1);

-- The permissions of which the role needs one to run a command (r, a, w or d) on the table. Empty if it needs none.
-- Owner: rowfence_core.
create or replace function fence.permissions_for(relation regclass, role name, command "char")
returns text[] language plpgsql stable set search_path = pg_catalog, pg_temp as $$
begin return (
  with policies as (
    select fence.permissions_named(pg_get_expr(
      case when command in ('a', 'w') then coalesce(polwithcheck, polqual) else polqual end, polrelid)) as keys
    from pg_policy
    where polrelid = relation and polpermissive and polcmd in (command, '*')
      and exists (select from unnest(polroles) as roles (id) where id = 0 or pg_has_role(role, id, 'usage'))
  )
  select array(
    select distinct unnest(keys) collate "C" from policies
    where not exists (select from policies where keys = '{}') order by 1));
end
$$;

grant execute on function
  fence.require, fence.admit, fence.admits, fence.require_audience, fence.permissions_named, fence.permissions_for
to rowfence_any;
