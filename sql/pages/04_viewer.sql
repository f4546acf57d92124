-- Who is looking at a site. The site's tables are read as rowfence_guest, whoever that is, with
-- fence.org naming the site.
set local role rowfence_core;

-- SECURITY DEFINER to look up the caller. It tells callers only about themselves.
-- Owner: rowfence_core.
create or replace function pages.viewer() returns jsonb
language plpgsql stable parallel restricted security definer set search_path = pg_catalog, pg_temp as $$
declare
  caller record := fence.caller();
begin
  if caller.member_id is null then
    return jsonb_build_object('user', caller.user_id);
  end if;
  return jsonb_build_object(
    'user', caller.user_id, 'org', caller.org_id,
    'attributes', (select attributes from core.members m where (m.org_id, m.id) = (caller.org_id, caller.member_id)),
    'roles', array(select role_id from core.member_roles mr
      where (mr.org_id, mr.member_id) = (caller.org_id, caller.member_id)),
    'permissions', array(
      select key from unnest(case when caller.is_super_admin then core.permissions_of_audience(caller.audience)
                                  else core.permissions_of_member(caller.org_id, caller.member_id) end) as key
      where caller.key_permissions is null or key = any (caller.key_permissions)));
end
$$;

grant execute on function pages.viewer to rowfence_guest;

set local role rowfence_owner;

-- Each guard needs a signed-in user. A role guard needs one of its roles, and a permission guard all of its
-- permissions.
create or replace function pages.passes(org uuid, guards jsonb, viewer jsonb) returns boolean
language plpgsql immutable as $$
declare
  guard jsonb;
begin
  for i in 0 .. jsonb_array_length(guards) - 1 loop
    guard := guards -> i;
    if (case when guard = '{}' then viewer ->> 'user' is not null
             when viewer ->> 'org' is distinct from org::text then false
             when guard ? 'roles' then viewer -> 'roles' ?| translate(guard ->> 'roles', '[]', '{}')::text[]
             when guard ? 'permissions' then viewer -> 'permissions' @> (guard -> 'permissions')
             else pages.evaluate(guard -> 'steps', viewer -> 'attributes') end) is not true
    then
      return false;
    end if;
  end loop;
  return true;
end
$$;

-- A page that names roles or permissions needs them, even if it is marked public.
create or replace function pages.opens(org uuid, is_public boolean, role_ids uuid[], permissions text[], viewer jsonb)
  returns boolean
language plpgsql stable as $$
begin
  return (is_public and role_ids = '{}' and permissions = '{}'
    or viewer ->> 'org' = org::text and (role_ids = '{}' or viewer -> 'roles' ?| role_ids::text[])
      and viewer -> 'permissions' ?& permissions) is true;
end
$$;

grant execute on function pages.passes, pages.opens, pages.evaluate to rowfence_guest, rowfence_core;
