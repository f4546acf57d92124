-- Who is calling. Any login can SET a variable, so fence.proof holds a secret and never a claim,
-- and every answer here is looked up afresh in each statement.
--
-- These are SECURITY DEFINER because no audience may read credentials, and they belong to
-- rowfence_core because they run before there is an org to be fenced to.
set local role rowfence_core;

create or replace function fence.hash_proof(proof text) returns bytea
language sql stable parallel safe
return sha256(convert_to(proof, 'UTF8'));

-- The org with this slug or id. No slug has the form of an id.
create or replace function fence.org_named(name text) returns uuid
language plpgsql stable parallel restricted as $$
begin
  if length(name) = 36 and name ~ '^[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}$' then
    return name::uuid;
  end if;
  return (select id from core.orgs where slug = org_named.name);
end
$$;

create or replace function fence.caller(
  out login text, out user_id uuid, out session_id uuid, out key_id uuid,
  out org_id uuid, out member_id uuid, out party_id uuid, out audience text,
  out administered_org_id uuid, out is_super_admin boolean,
  out direct_permissions text[], out key_permissions text[], out has_several_orgs boolean)
language plpgsql stable parallel restricted as $$
declare
  wanted_org text;
  credential record;
  key record;
  login_org uuid;
begin
  -- The usual caller is a member with a session. One query with no parameters is planned only once.
  select l.kind, u.id, s.id, u.is_super_admin, m.org_id, m.org_id, m.id, m.party_id, m.audience, m.permissions,
         count(*) over () > 1
  into login, user_id, session_id, is_super_admin, org_id, administered_org_id, member_id, party_id, audience,
       direct_permissions, has_several_orgs
  from fence.logins l, core.credentials c
  join core.sessions s on s.id = c.session_id and s.expires_at > statement_timestamp()
  join core.users u on u.id = s.user_id and u.status = 'active'
  join core.members m on m.user_id = u.id and m.status = 'active'
  join core.orgs o on o.id = m.org_id and o.status = 'active'
  where l.name = session_user and pg_get_userbyid(l.role_oid) = session_user and l.kind in ('api', 'auth')
    and c.hash = fence.hash_proof(current_setting('fence.proof', true))
    and lower(coalesce(current_setting('fence.org', true), '')) in ('', o.slug, o.id::text);
  if has_several_orgs then
    select null, null, null, null, null, null
    into org_id, administered_org_id, member_id, party_id, audience, direct_permissions;
  end if;
  if session_id is not null then
    return;
  end if;

  wanted_org := lower(nullif(current_setting('fence.org', true), ''));
  select l.kind, l.org_id into login, login_org from fence.logins l
  where l.name = session_user and pg_get_userbyid(l.role_oid) = session_user;
  if not found then
    return;
  elsif login not in ('api', 'auth') then
    -- A reporting login stands for one member, whatever the variables say.
    select u.id, u.is_super_admin, m.org_id, m.org_id, m.id, m.party_id, m.audience, m.permissions
    into user_id, is_super_admin, org_id, administered_org_id, member_id, party_id, audience, direct_permissions
    from core.reporting_logins r
    join core.members m on (m.org_id, m.id) = (r.org_id, r.member_id) and m.status = 'active'
    join core.users u on u.id = m.user_id and u.status = 'active'
    join core.orgs o on o.id = m.org_id and o.status = 'active'
    where r.org_id = login_org and r.username = session_user::text collate "default"
      and (r.expires_at is null or r.expires_at > statement_timestamp());
    return;
  end if;

  select c.key_org_id, c.key_id, s.id as session_id, u.id as user_id, u.is_super_admin into credential
  from core.credentials c
  left join core.sessions s on s.id = c.session_id and s.expires_at > statement_timestamp()
  left join core.users u on u.id = s.user_id and u.status = 'active'
  where c.hash = fence.hash_proof(current_setting('fence.proof', true));

  if credential.user_id is not null then
    user_id := credential.user_id;
    session_id := credential.session_id;
    is_super_admin := credential.is_super_admin;
  elsif credential.key_id is not null then
    select k.member_id, k.permissions, o.slug, u.id as user_id, u.is_super_admin into key
    from core.api_keys k
    join core.orgs o on o.id = k.org_id and o.status = 'active'
    left join core.members m on (m.org_id, m.id) = (k.org_id, k.member_id) and m.status = 'active'
    left join core.users u on u.id = m.user_id and u.status = 'active'
    where (k.org_id, k.id) = (credential.key_org_id, credential.key_id)
      and (k.expires_at is null or k.expires_at > statement_timestamp())
      and (k.member_id is null or u.id is not null);
    if not found then
      return;
    end if;
    key_id := credential.key_id;
    key_permissions := key.permissions;
    user_id := key.user_id;
    is_super_admin := key.is_super_admin;
    if wanted_org not in (key.slug, credential.key_org_id::text) then
      return;
    elsif key.member_id is null then
      org_id := credential.key_org_id;
      administered_org_id := org_id;
      audience := 'sync';
      return;
    end if;
    select m.org_id, m.id, m.party_id, m.audience, m.permissions
    into org_id, member_id, party_id, audience, direct_permissions
    from core.members m where (m.org_id, m.id) = (credential.key_org_id, key.member_id);
  end if;

  administered_org_id := org_id;
  if org_id is null and is_super_admin then
    select o.id into administered_org_id from core.orgs o
    where o.slug = wanted_org or o.id::text = wanted_org;
  end if;
end
$$;

create or replace function fence.org_as(audience text) returns uuid
language plpgsql stable parallel restricted security definer set search_path = pg_catalog, pg_temp as $$
declare
  caller record := fence.caller();
begin
  return case when caller.audience = audience then caller.org_id end;
end
$$;
comment on function fence.org_as is 'The caller''s org if they are a member of that audience, else null.';

create or replace function fence.org_with_any(variadic permissions text[]) returns uuid
language plpgsql stable parallel restricted security definer set search_path = pg_catalog, pg_temp as $$
declare
  caller record := fence.caller();
  wanted text[] := permissions;
begin
  if caller.key_permissions is not null then
    wanted := array(select unnest(permissions) intersect select unnest(caller.key_permissions));
  end if;
  if caller.administered_org_id is null or cardinality(wanted) = 0 then
    return null;
  elsif caller.is_super_admin or caller.audience = 'sync' or caller.direct_permissions && wanted then
    return caller.administered_org_id;
  end if;
  perform from core.member_roles mr join core.roles r on (r.org_id, r.id) = (mr.org_id, mr.role_id)
  where (mr.org_id, mr.member_id) = (caller.org_id, caller.member_id) and r.permissions && wanted
  limit 1;
  return case when found then caller.org_id end;
end
$$;
comment on function fence.org_with_any is 'The caller''s org if they hold one of those permissions, else null.';

create or replace function fence.org_with(permission text) returns uuid
language sql stable parallel restricted
return fence.org_with_any(permission);
comment on function fence.org_with is 'The caller''s org if they hold that permission, else null.';

create or replace function fence.org_id() returns uuid
language plpgsql stable parallel restricted security definer set search_path = pg_catalog, pg_temp as $$
begin return (fence.caller()).org_id; end
$$;
comment on function fence.org_id is 'The org that the caller is a member or a sync key of, else null.';

create or replace function fence.user_id() returns uuid
language plpgsql stable parallel restricted security definer set search_path = pg_catalog, pg_temp as $$
begin return (fence.caller()).user_id; end
$$;
comment on function fence.user_id is 'The caller''s user id, else null.';

create or replace function fence.member_id() returns uuid
language plpgsql stable parallel restricted security definer set search_path = pg_catalog, pg_temp as $$
begin return (fence.caller()).member_id; end
$$;
comment on function fence.member_id is 'The caller''s member id, else null.';

create or replace function fence.party_id() returns uuid
language plpgsql stable parallel restricted security definer set search_path = pg_catalog, pg_temp as $$
begin return (fence.caller()).party_id; end
$$;
comment on function fence.party_id is 'The id of the caller''s customer, carrier or other party, else null.';

create or replace function fence.party_as(audience text) returns uuid
language plpgsql stable parallel restricted security definer set search_path = pg_catalog, pg_temp as $$
declare
  caller record := fence.caller();
begin
  return case when caller.audience = audience then caller.party_id end;
end
$$;
comment on function fence.party_as is 'The caller''s party if it is of that audience, else null.';

create or replace function fence.audience() returns text
language plpgsql stable parallel restricted security definer set search_path = pg_catalog, pg_temp as $$
begin return (fence.caller()).audience; end
$$;
comment on function fence.audience is 'The caller''s audience. It names no org, so a policy uses org_as instead.';

create or replace function fence.org_visited() returns uuid
language plpgsql stable parallel restricted security definer set search_path = pg_catalog, pg_temp as $$
declare
  named uuid := fence.org_named(lower(current_setting('fence.org', true)));
begin
  return (select id from core.orgs where id = named and status = 'active');
end
$$;
comment on function fence.org_visited is 'The active org that fence.org names. Anyone can name any, so it is for what is public.';

-- Those below serve administrative tables alone. Business records never use them.

create or replace function fence.org_administered() returns uuid
language plpgsql stable parallel restricted security definer set search_path = pg_catalog, pg_temp as $$
begin return (fence.caller()).administered_org_id; end
$$;
comment on function fence.org_administered is 'The caller''s org, or any org that a super admin names.';

create or replace function fence.org_overseen() returns uuid
language plpgsql stable parallel restricted security definer set search_path = pg_catalog, pg_temp as $$
declare
  caller record := fence.caller();
begin
  return case when caller.audience = 'staff' or caller.is_super_admin then caller.administered_org_id end;
end
$$;
comment on function fence.org_overseen is 'As org_administered, for staff and super admins only.';

create or replace function fence.session_id() returns uuid
language plpgsql stable parallel restricted security definer set search_path = pg_catalog, pg_temp as $$
begin return (fence.caller()).session_id; end
$$;
comment on function fence.session_id is 'The caller''s session. Null for a key.';

create or replace function fence.account_id() returns uuid
language plpgsql stable parallel restricted security definer set search_path = pg_catalog, pg_temp as $$
declare
  caller record := fence.caller();
begin
  return case when caller.session_id is not null then caller.user_id end;
end
$$;
comment on function fence.account_id is 'The caller''s user id if they signed in, and null for a key.';

create or replace function fence.is_super_admin() returns boolean
language plpgsql stable parallel restricted security definer set search_path = pg_catalog, pg_temp as $$
declare
  caller record := fence.caller();
begin
  return caller.session_id is not null and caller.is_super_admin;
end
$$;
comment on function fence.is_super_admin is 'Whether the caller is a super admin who signed in.';

grant execute on function
  fence.org_as, fence.org_with, fence.org_with_any, fence.org_id, fence.user_id, fence.member_id,
  fence.party_id, fence.org_administered, fence.org_overseen, fence.session_id, fence.account_id,
  fence.is_super_admin, fence.party_as, fence.audience
to rowfence_any;
