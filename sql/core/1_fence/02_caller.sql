-- Who is calling. Any login can SET a variable, so fence.proof holds a secret and never a user's id, and
-- every answer here is looked up afresh in each statement.
set local role rowfence_core;

-- Owner: rowfence_core.
create or replace function fence.hash_proof(proof text) returns bytea
language sql stable parallel safe
return sha256(convert_to(proof, 'UTF8'));

-- The org with this slug or id. No slug has the form of an id.
-- Owner: rowfence_core.
create or replace function fence.org_named(name text) returns uuid
language plpgsql stable parallel restricted as $$
begin
  if length(name) = 36 and name ~ '^[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}$' then
    return name::uuid;
  end if;
  return (select id from core.orgs where slug = org_named.name);
end
$$;

-- Its cost is what counts. It keeps the planner from scanning a small core.passes, and hashing again for each row.
-- Owner: rowfence_core.
create or replace function fence.no_proof() returns bytea
language plpgsql stable parallel safe cost 2000 as $$ begin return null; end $$;

-- The caller's own pass, which is the fast path for a member with a session or a key. It has one row at most.
-- It reads as its owner, since no audience may read core.passes. No condition of a query can reach past `offset 0`,
-- so not even EXPLAIN ANALYZE tells of another's pass.
-- Owner: rowfence_core.
create or replace view fence.pass with (security_barrier) as
select org_id, member_id, party_id, audience, user_id, is_super_admin, session_id, key_id, key_permissions,
  (select permissions from core.standings s where (s.org_id, s.member_id) = (p.org_id, p.member_id))
from core.passes p
where hash = coalesce(fence.hash_proof(current_setting('fence.proof', true)), fence.no_proof())
  and login_name = session_user and pg_get_userbyid(login_oid) = session_user and login_kind = 'api'
  and expires_at > statement_timestamp() and user_status = 'active'
  and coalesce(current_setting('fence.org', true), '') = any (org_names)
offset 0;
comment on view fence.pass is 'Your own session or key, if it is found ahead of time. Policies use the vocabulary.';
comment on column fence.pass.org_id is 'Your org.';
comment on column fence.pass.member_id is 'Your member id.';
comment on column fence.pass.party_id is 'Your customer, carrier or other party.';
comment on column fence.pass.audience is 'Your audience.';
comment on column fence.pass.user_id is 'Your user id.';
comment on column fence.pass.is_super_admin is 'Whether you are a super admin.';
comment on column fence.pass.session_id is 'Your session, unless you call with a key.';
comment on column fence.pass.key_id is 'Your key, unless you call with a session.';
comment on column fence.pass.key_permissions is 'The permissions that your key is limited to.';
comment on column fence.pass.permissions is 'The permissions that you hold as a member.';
grant select on fence.pass to rowfence_any;
grant execute on function fence.hash_proof, fence.no_proof to rowfence_any;

-- Each kind of credential has a lookup of its own. It gives one row, or none if the credential is not valid.

-- A reporting login stands for one member, whatever the variables say.
-- Owner: rowfence_core.
create or replace function fence.caller_by_login(login_org uuid)
returns table (user_id uuid, is_super_admin boolean, org_id uuid, member_id uuid, party_id uuid, audience text,
               permissions text[])
language sql stable parallel restricted as $$
  select u.id, u.is_super_admin, s.org_id, s.member_id, s.party_id, s.audience, s.permissions
  from core.reporting_logins r
  join core.standings s on (s.org_id, s.member_id) = (r.org_id, r.member_id)
  join core.users u on u.id = s.user_id and u.status = 'active'
  where r.org_id = login_org and r.username = session_user::text collate "default"
    and (r.expires_at is null or r.expires_at > statement_timestamp())
    and (u.has_second_factor or not (select requires_second_factor from core.orgs where id = login_org));
$$;

-- A session has a row for each org that `wanted_org` could mean, or else one with no org.
-- Owner: rowfence_core.
create or replace function fence.caller_by_session(session uuid, wanted_org text)
returns table (user_id uuid, is_super_admin boolean, org_id uuid, member_id uuid, party_id uuid, audience text,
               permissions text[], has_several_orgs boolean)
language sql stable parallel restricted as $$
  select u.id, u.is_super_admin, s.org_id, s.member_id, s.party_id, s.audience, s.permissions, count(*) over () > 1
  from core.sessions n
  join core.users u on u.id = n.user_id and u.status = 'active'
  left join core.standings s on s.user_id = u.id and wanted_org = any (s.org_names)
    and (n.has_second_factor or not (select requires_second_factor from core.orgs where id = s.org_id))
  where n.id = session and n.expires_at > statement_timestamp();
$$;

-- A key is a member's, or else an integration's sync key, which has no user.
-- Owner: rowfence_core.
create or replace function fence.caller_by_key(key_org uuid, key uuid, wanted_org text)
returns table (user_id uuid, is_super_admin boolean, org_id uuid, member_id uuid, party_id uuid, audience text,
               permissions text[], key_permissions text[], is_wanted_org boolean)
language sql stable parallel restricted as $$
  select u.id, u.is_super_admin, k.org_id, s.member_id, s.party_id, coalesce(s.audience, 'sync'), s.permissions,
    k.permissions, wanted_org in ('', o.slug, k.org_id::text)
  from core.api_keys k
  join core.orgs o on o.id = k.org_id and o.status = 'active'
  left join core.standings s on (s.org_id, s.member_id) = (k.org_id, k.member_id)
  left join core.users u on u.id = s.user_id and u.status = 'active'
  where (k.org_id, k.id) = (key_org, key)
    and (k.expires_at is null or k.expires_at > statement_timestamp())
    and (k.member_id is null or u.id is not null and (u.has_second_factor or not o.requires_second_factor));
$$;

-- A server that has leased a webhook acts as its member, within the key that made it. See 9_webhooks/03_sending.sql.
-- Owner: rowfence_core.
create or replace function fence.caller_by_lease(hash bytea)
returns table (key_id uuid, user_id uuid, is_super_admin boolean, org_id uuid, member_id uuid, party_id uuid,
               audience text, permissions text[], key_permissions text[])
language sql stable parallel restricted as $$
  select coalesce(w.key_id, w.id), u.id, u.is_super_admin, s.org_id, s.member_id, s.party_id, s.audience,
    s.permissions, k.permissions
  from core.webhook_senders l
  join core.webhooks w on (w.org_id, w.id) = (l.org_id, l.webhook_id)
  join core.standings s on (s.org_id, s.member_id) = (w.org_id, w.member_id)
  join core.users u on u.id = s.user_id and u.status = 'active'
  left join core.api_keys k on (k.org_id, k.id) = (w.org_id, w.key_id)
  where l.lease_hash = hash and l.leased_until > statement_timestamp()
    and (k.expires_at is null or k.expires_at > statement_timestamp())
    and (u.has_second_factor or not (select requires_second_factor from core.orgs where id = s.org_id));
$$;

-- The org that this transaction erases, exports or imports, else null. See 6_platform/03_maintenance.sql.
-- SECURITY DEFINER because no other role may read the proofs.
-- Owner: rowfence_core.
create or replace function fence.org_in_maintenance() returns uuid
language sql stable parallel restricted security definer set search_path = pg_catalog, pg_temp as $$
  select maintained_org from core.maintenance_proofs
  where hash = fence.hash_proof(current_setting('fence.proof', true));
$$;
grant execute on function fence.org_in_maintenance to rowfence_owner;

-- Everything about the caller: from their pass if they have one, and else by the kind of their credential.
-- Scans are off, since a plan that was cached while a table was small stays in use as it grows.
-- Owner: rowfence_core.
create or replace function fence.caller(
  out login text, out user_id uuid, out session_id uuid, out key_id uuid,
  out org_id uuid, out member_id uuid, out party_id uuid, out audience text,
  out administered_org_id uuid, out is_super_admin boolean,
  out permissions text[], out key_permissions text[], out has_several_orgs boolean)
language plpgsql stable parallel restricted set enable_seqscan = off as $$
declare
  wanted_org text;
  credential record;
  is_wanted_org boolean;
begin
  select 'api', p.user_id, p.session_id, p.key_id, p.is_super_admin,
    p.org_id, p.member_id, p.party_id, p.audience, p.permissions, p.key_permissions, p.org_id
  into login, user_id, session_id, key_id, is_super_admin,
    org_id, member_id, party_id, audience, permissions, key_permissions, administered_org_id
  from fence.pass p;
  if found then
    return;
  end if;

  select l.kind, l.org_id as login_org, c.session_id, c.key_org_id, c.key_id into credential
  from (select r.kind, r.org_id from fence.logins r
        where r.name = session_user and pg_get_userbyid(r.role_oid) = session_user
        -- The migrating login, in a transaction that cannot commit. See 6_platform/08_testing.sql.
        union all select 'auth', null from fence.test_transactions t
        where t.id = pg_current_xact_id_if_assigned() and t.login = session_user
        limit 1) l
  left join core.credentials c on c.hash = fence.hash_proof(current_setting('fence.proof', true));
  login := credential.kind;
  wanted_org := lower(coalesce(current_setting('fence.org', true), ''));

  if login not in ('api', 'auth') then
    select c.*, c.org_id
    into user_id, is_super_admin, org_id, member_id, party_id, audience, permissions, administered_org_id
    from fence.caller_by_login(credential.login_org) c;
    return;
  elsif credential.session_id is not null then
    select credential.session_id, c.*
    into session_id, user_id, is_super_admin, org_id, member_id, party_id, audience, permissions, has_several_orgs
    from fence.caller_by_session(credential.session_id, wanted_org) c;
  elsif credential.key_id is not null then
    select credential.key_id, c.*
    into key_id, user_id, is_super_admin, org_id, member_id, party_id, audience, permissions, key_permissions,
      is_wanted_org
    from fence.caller_by_key(credential.key_org_id, credential.key_id, wanted_org) c;
  elsif current_setting('fence.migrating', true) = 'on' then
    -- With an org and no audience, only the tables' owner reaches any row.
    org_id := fence.org_in_maintenance();
  elsif current_setting('fence.proof', true) <> '' then
    select * into key_id, user_id, is_super_admin, org_id, member_id, party_id, audience, permissions, key_permissions
    from fence.caller_by_lease(fence.hash_proof(current_setting('fence.proof')));
  end if;

  if has_several_orgs or not is_wanted_org then
    select null, null, null, null, null into org_id, member_id, party_id, audience, permissions;
  end if;
  administered_org_id := org_id;
  -- A super admin may administer an org without being its member, though not with a key.
  if org_id is null and is_super_admin and key_id is null then
    select o.id into administered_org_id from core.orgs o
    where o.id = fence.org_named(wanted_org) and o.status <> 'erasing'
      and (not o.requires_second_factor or (select n.has_second_factor from core.sessions n where n.id = session_id));
  end if;
end
$$;
