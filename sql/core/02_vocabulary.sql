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

-- The usual caller, a member with a session on the API's login, as their pass has them. One who has
-- several orgs and names none has a row for each. Its readers turn off enable_seqscan, since their
-- plans outlast the time when the table is small.
create or replace view fence.signed_in with (security_invoker) as
select login_kind as login, user_id, session_id, is_super_admin, org_id, member_id, party_id, audience, permissions
from core.passes
where hash = fence.hash_proof(current_setting('fence.proof', true))
  and login_name = session_user and pg_get_userbyid(login_oid) = session_user and login_kind = 'api'
  and expires_at > statement_timestamp() and user_status = 'active'
  and lower(coalesce(current_setting('fence.org', true), '')) = any (org_names);

create or replace function fence.caller(
  out login text, out user_id uuid, out session_id uuid, out key_id uuid,
  out org_id uuid, out member_id uuid, out party_id uuid, out audience text,
  out administered_org_id uuid, out is_super_admin boolean,
  out permissions text[], out key_permissions text[], out has_several_orgs boolean)
language plpgsql stable parallel restricted set enable_seqscan = off as $$
declare
  wanted_org text;
  shown record;
  key record;
begin
  select s.login, s.user_id, s.session_id, s.is_super_admin, s.org_id, s.member_id, s.party_id, s.audience, s.permissions, s.org_id
  into login, user_id, session_id, is_super_admin, org_id, member_id, party_id, audience, permissions, administered_org_id
  from (select *, count(*) over () from fence.signed_in) s where count = 1;
  if found then
    return;
  end if;

  select l.kind as login, l.org_id as login_org, c.session_id, c.key_org_id, c.key_id into shown
  from fence.logins l left join core.credentials c on c.hash = fence.hash_proof(current_setting('fence.proof', true))
  where l.name = session_user and pg_get_userbyid(l.role_oid) = session_user;
  login := shown.login;
  wanted_org := lower(coalesce(current_setting('fence.org', true), ''));

  if login not in ('api', 'auth') then
    -- A reporting login stands for one member, whatever the variables say.
    select u.id, u.is_super_admin, s.org_id, s.member_id, s.party_id, s.audience, s.permissions
    into user_id, is_super_admin, org_id, member_id, party_id, audience, permissions
    from core.reporting_logins r
    join core.standings s on (s.org_id, s.member_id) = (r.org_id, r.member_id)
    join core.users u on u.id = s.user_id and u.status = 'active'
    where r.org_id = shown.login_org and r.username = session_user::text collate "default"
      and (r.expires_at is null or r.expires_at > statement_timestamp());
    administered_org_id := org_id;
    return;
  elsif shown.session_id is not null then
    select u.id, n.id, u.is_super_admin, s.org_id, s.member_id, s.party_id, s.audience, s.permissions, count(*) over () > 1
    into user_id, session_id, is_super_admin, org_id, member_id, party_id, audience, permissions, has_several_orgs
    from core.sessions n
    join core.users u on u.id = n.user_id and u.status = 'active'
    left join core.standings s on s.user_id = u.id and wanted_org = any (s.org_names)
    where n.id = shown.session_id and n.expires_at > statement_timestamp();
    if has_several_orgs then
      select null, null, null, null, null into org_id, member_id, party_id, audience, permissions;
    end if;
  elsif shown.key_id is not null then
    select k.org_id, k.permissions as own_permissions, o.slug, u.id as user_id, u.is_super_admin,
           s.member_id, s.party_id, s.audience, s.permissions
    into key
    from core.api_keys k
    join core.orgs o on o.id = k.org_id and o.status = 'active'
    left join core.standings s on (s.org_id, s.member_id) = (k.org_id, k.member_id)
    left join core.users u on u.id = s.user_id and u.status = 'active'
    where (k.org_id, k.id) = (shown.key_org_id, shown.key_id)
      and (k.expires_at is null or k.expires_at > statement_timestamp())
      and (k.member_id is null or u.id is not null);
    if not found then
      return;
    end if;
    key_id := shown.key_id;
    key_permissions := key.own_permissions;
    user_id := key.user_id;
    is_super_admin := key.is_super_admin;
    if wanted_org not in ('', key.slug, key.org_id::text) then
      return;
    end if;
    org_id := key.org_id;
    member_id := key.member_id;
    party_id := key.party_id;
    audience := coalesce(key.audience, 'sync');
    permissions := key.permissions;
  end if;

  administered_org_id := org_id;
  if org_id is null and is_super_admin then
    select o.id into administered_org_id from core.orgs o where o.id = fence.org_named(wanted_org);
  end if;
end
$$;

-- The five that policies call most ask fence.signed_in for their one value, which costs less.
-- Any answer but one row is left to fence.caller.

create or replace function fence.org_as(audience text) returns uuid
language plpgsql stable parallel restricted security definer set search_path = pg_catalog, pg_temp set enable_seqscan = off as $$
declare
  answers uuid[] := array(select case when s.audience = org_as.audience then s.org_id end from fence.signed_in s);
  caller record;
begin
  if cardinality(answers) = 1 then
    return answers[1];
  end if;
  caller := fence.caller();
  return case when caller.audience = audience then caller.org_id end;
end
$$;
comment on function fence.org_as is 'The caller''s org if they are a member of that audience, else null.';

create or replace function fence.org_with_any(variadic permissions text[]) returns uuid
language plpgsql stable parallel restricted security definer set search_path = pg_catalog, pg_temp set enable_seqscan = off as $$
declare
  answers uuid[] := array(
    select case when s.permissions && org_with_any.permissions or s.is_super_admin and org_with_any.permissions <> '{}' then s.org_id end
    from fence.signed_in s);
  caller record;
begin
  if cardinality(answers) = 1 then
    return answers[1];
  end if;
  caller := fence.caller();
  if caller.key_permissions is not null then
    permissions := array(select key from unnest(permissions) as key where key = any (caller.key_permissions));
  end if;
  return case when caller.permissions && permissions or (caller.is_super_admin or caller.audience = 'sync') and permissions <> '{}'
    then caller.administered_org_id end;
end
$$;
comment on function fence.org_with_any is 'The caller''s org if they hold one of those permissions, else null.';

create or replace function fence.org_with(permission text) returns uuid
language sql stable parallel restricted
return fence.org_with_any(permission);
comment on function fence.org_with is 'The caller''s org if they hold that permission, else null.';

create or replace function fence.org_id() returns uuid
language plpgsql stable parallel restricted security definer set search_path = pg_catalog, pg_temp set enable_seqscan = off as $$
declare
  answers uuid[] := array(select org_id from fence.signed_in);
begin
  if cardinality(answers) = 1 then
    return answers[1];
  end if;
  return (fence.caller()).org_id;
end
$$;
comment on function fence.org_id is 'The org that the caller is a member or a sync key of, else null.';

create or replace function fence.user_id() returns uuid
language plpgsql stable parallel restricted security definer set search_path = pg_catalog, pg_temp as $$
begin return (fence.caller()).user_id; end
$$;
comment on function fence.user_id is 'The caller''s user id, else null.';

create or replace function fence.member_id() returns uuid
language plpgsql stable parallel restricted security definer set search_path = pg_catalog, pg_temp set enable_seqscan = off as $$
declare
  answers uuid[] := array(select member_id from fence.signed_in);
begin
  if cardinality(answers) = 1 then
    return answers[1];
  end if;
  return (fence.caller()).member_id;
end
$$;
comment on function fence.member_id is 'The caller''s member id, else null.';

create or replace function fence.party_id() returns uuid
language plpgsql stable parallel restricted security definer set search_path = pg_catalog, pg_temp set enable_seqscan = off as $$
declare
  answers uuid[] := array(select party_id from fence.signed_in);
begin
  if cardinality(answers) = 1 then
    return answers[1];
  end if;
  return (fence.caller()).party_id;
end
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
