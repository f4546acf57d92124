-- The vocabulary of policies: what a policy may ask about the caller.
--
-- These are SECURITY DEFINER because no audience may read credentials, and they belong to
-- rowfence_core because they run before there is an org to be fenced to.
set local role rowfence_core;

-- The five functions that policies call most read their one value from fence.signed_in, which is cheaper.
-- Unless that gives exactly one row, they fall back to fence.caller.

-- Owner: rowfence_core.
create or replace function fence.org_as(audience text) returns uuid
language plpgsql stable parallel restricted security definer set search_path = pg_catalog, pg_temp
  set enable_seqscan = off as $$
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

-- Owner: rowfence_core.
create or replace function fence.org_with_any(variadic permissions text[]) returns uuid
language plpgsql stable parallel restricted security definer set search_path = pg_catalog, pg_temp
  set enable_seqscan = off as $$
declare
  answers uuid[] := array(
    select case when s.permissions && org_with_any.permissions or s.is_super_admin and org_with_any.permissions <> '{}'
      then s.org_id end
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
  return case when caller.permissions && permissions or (caller.is_super_admin or caller.audience = 'sync')
    and permissions <> '{}'
    then caller.administered_org_id end;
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
language plpgsql stable parallel restricted security definer set search_path = pg_catalog, pg_temp
  set enable_seqscan = off as $$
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

-- Owner: rowfence_core.
create or replace function fence.user_id() returns uuid
language plpgsql stable parallel restricted security definer set search_path = pg_catalog, pg_temp as $$
begin return (fence.caller()).user_id; end
$$;
comment on function fence.user_id is 'The caller''s user id, else null.';

-- Owner: rowfence_core.
create or replace function fence.member_id() returns uuid
language plpgsql stable parallel restricted security definer set search_path = pg_catalog, pg_temp
  set enable_seqscan = off as $$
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

-- Owner: rowfence_core.
create or replace function fence.party_id() returns uuid
language plpgsql stable parallel restricted security definer set search_path = pg_catalog, pg_temp
  set enable_seqscan = off as $$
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
  fence.is_super_admin, fence.party_as, fence.audience
to rowfence_any;
