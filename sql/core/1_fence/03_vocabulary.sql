-- The vocabulary of policies: what a policy may ask about the caller.
--
-- These are SECURITY DEFINER because no audience may read credentials, and they belong to
-- rowfence_core because they run before there is an org to be fenced to.
set local role rowfence_core;

-- The five functions that policies call most read their one value from fence.pass, which is cheaper.
-- For a caller who has none, they fall back to fence.caller.

-- Owner: rowfence_core.
create or replace function fence.org_as(audience text) returns uuid
language plpgsql stable parallel restricted security definer set search_path = pg_catalog, pg_temp as $$
declare
  org uuid;
  own text;
begin
  select p.org_id, p.audience into org, own from fence.pass p;
  if not found then
    select c.org_id, c.audience into org, own from fence.caller() c;
  end if;
  return case when own = audience then org end;
end
$$;
comment on function fence.org_as is 'The caller''s org if they are a member of that audience, else null.';

-- Owner: rowfence_core.
create or replace function fence.org_with_any(variadic permissions text[]) returns uuid
language plpgsql stable parallel restricted security definer set search_path = pg_catalog, pg_temp as $$
declare
  org uuid;
  held text[];
  holds_all boolean;
  allowed text[];
begin
  select p.org_id, p.permissions, p.is_super_admin, p.key_permissions into org, held, holds_all, allowed
  from fence.pass p;
  if not found then
    select c.administered_org_id, c.permissions, c.is_super_admin or c.audience = 'sync', c.key_permissions
    into org, held, holds_all, allowed from fence.caller() c;
  end if;
  if not permissions <@ allowed then
    permissions := array(select key from unnest(permissions) as key where key = any (allowed));
  end if;
  return case when held && permissions or holds_all and permissions <> '{}' then org end;
end
$$;
comment on function fence.org_with_any is 'The caller''s org if they hold one of those permissions, else null.';

-- Owner: rowfence_core.
create or replace function fence.org_with(permission text) returns uuid
language sql stable parallel restricted
return fence.org_with_any(permission);
comment on function fence.org_with is 'The caller''s org if they hold that permission, else null.';

-- Owner: rowfence_core.
create or replace function fence.org_id() returns uuid
language plpgsql stable parallel restricted security definer set search_path = pg_catalog, pg_temp as $$
declare
  answer uuid;
begin
  select org_id into answer from fence.pass;
  return case when found then answer else (fence.caller()).org_id end;
end
$$;
comment on function fence.org_id is 'The org that the caller is a member or a sync key of, else null.';

-- Owner: rowfence_core.
create or replace function fence.user_id() returns uuid
language plpgsql stable parallel restricted security definer set search_path = pg_catalog, pg_temp as $$
begin return (fence.caller()).user_id; end
$$;
comment on function fence.user_id is 'The caller''s user id, else null.';

-- Owner: rowfence_core.
create or replace function fence.member_id() returns uuid
language plpgsql stable parallel restricted security definer set search_path = pg_catalog, pg_temp as $$
declare
  answer uuid;
begin
  select member_id into answer from fence.pass;
  return case when found then answer else (fence.caller()).member_id end;
end
$$;
comment on function fence.member_id is 'The caller''s member id, else null.';

-- Owner: rowfence_core.
create or replace function fence.party_id() returns uuid
language plpgsql stable parallel restricted security definer set search_path = pg_catalog, pg_temp as $$
declare
  answer uuid;
begin
  select party_id into answer from fence.pass;
  return case when found then answer else (fence.caller()).party_id end;
end
$$;
comment on function fence.party_id is 'The id of the caller''s customer, carrier or other party, else null.';

-- Owner: rowfence_core.
create or replace function fence.party_as(audience text) returns uuid
language plpgsql stable parallel restricted security definer set search_path = pg_catalog, pg_temp as $$
declare
  caller record := fence.caller();
begin
  return case when caller.audience = audience then caller.party_id end;
end
$$;
comment on function fence.party_as is 'The caller''s party if it is of that audience, else null.';

-- Owner: rowfence_core.
create or replace function fence.audience() returns text
language plpgsql stable parallel restricted security definer set search_path = pg_catalog, pg_temp as $$
begin return (fence.caller()).audience; end
$$;
comment on function fence.audience is 'The caller''s audience. It names no org, so a policy uses org_as instead.';

-- Owner: rowfence_core.
create or replace function fence.org_visited() returns uuid
language plpgsql stable parallel restricted security definer set search_path = pg_catalog, pg_temp as $$
declare
  named uuid := fence.org_named(lower(current_setting('fence.org', true)));
begin
  return (select id from core.orgs where id = named and status = 'active');
end
$$;
comment on function fence.org_visited is
  'The active org that fence.org names. Anyone can name any, so it is for what is public.';

-- The functions below are for administrative tables only. Policies on business records never use them.

-- Owner: rowfence_core.
create or replace function fence.org_administered() returns uuid
language plpgsql stable parallel restricted security definer set search_path = pg_catalog, pg_temp as $$
begin return (fence.caller()).administered_org_id; end
$$;
comment on function fence.org_administered is 'The caller''s org, or any org that a super admin names.';

-- Owner: rowfence_core.
create or replace function fence.org_overseen() returns uuid
language plpgsql stable parallel restricted security definer set search_path = pg_catalog, pg_temp as $$
declare
  caller record := fence.caller();
begin
  return case when caller.audience = 'staff' or caller.is_super_admin then caller.administered_org_id end;
end
$$;
comment on function fence.org_overseen is 'As org_administered, for staff and super admins only.';

-- Owner: rowfence_core.
create or replace function fence.session_id() returns uuid
language plpgsql stable parallel restricted security definer set search_path = pg_catalog, pg_temp as $$
begin return (fence.caller()).session_id; end
$$;
comment on function fence.session_id is 'The caller''s session. Null for a key.';

-- Owner: rowfence_core.
create or replace function fence.key_id() returns uuid
language plpgsql stable parallel restricted security definer set search_path = pg_catalog, pg_temp as $$
begin
  -- A webhook that no key made stands in for one, with its own id.
  return (select key_id from fence.caller() c
          where not exists (select from core.webhook_senders s where (s.org_id, webhook_id) = (c.org_id, key_id)));
end
$$;
comment on function fence.key_id is 'The caller''s key. Null for a session and for a reporting login.';

-- Owner: rowfence_core.
create or replace function fence.account_id() returns uuid
language plpgsql stable parallel restricted security definer set search_path = pg_catalog, pg_temp as $$
declare
  caller record := fence.caller();
begin
  return case when caller.session_id is not null then caller.user_id end;
end
$$;
comment on function fence.account_id is 'The caller''s user id if they signed in, and null for a key.';

-- Owner: rowfence_core.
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
  fence.is_super_admin, fence.party_as, fence.audience, fence.key_id
to rowfence_any;
