-- Tools for the seeds. The schema belongs to the superuser, and no other role may use it.
create schema if not exists demo;
create table if not exists demo.seeded (module text primary key);
create table if not exists demo.accounts (
  name text primary key, user_id uuid not null, org_id uuid, member_id uuid, party_id uuid);
alter table demo.seeded enable row level security, force row level security;
alter table demo.accounts enable row level security, force row level security;

-- Seeds write as the superuser, with a member's identity, so that defaults, actions and the audit
-- log behave as in real use. For that the superuser is a registered login until tidy_up.
insert into fence.logins select rolname, oid, 'auth' from pg_roles where rolname = session_user;

create or replace procedure demo.act_as(account text) language plpgsql as $$
declare
  proof text := gen_random_uuid();
begin
  delete from core.sessions where expires_at = now() + interval '1 hour';
  perform core.open_session(user_id, proof, '1 hour') from demo.accounts where name = account;
  perform set_config('fence.proof', proof, true);
end
$$;

create or replace procedure demo.add_account(
  account text, full_name text, domain text, org_slug text default null, role_name text default null,
    party_name text default null)
language plpgsql as $$
declare
  person core.users;
  role core.roles := (select r from core.roles r join core.orgs o on o.id = r.org_id
                      where o.slug = org_slug and r.name = role_name);
  member core.members;
begin
  insert into core.users (email, name, email_verified_at)
  values (account || '@' || domain, full_name, now()) returning * into person;
  if org_slug is not null then
    insert into core.members (org_id, user_id, audience, party_id, name, email)
    select o.id, person.id, coalesce(role.audience, 'staff'),
           (select id from core.parties where org_id = o.id and name = party_name), person.name, person.email
    from core.orgs o where o.slug = org_slug
    returning * into strict member;
  end if;
  if role_name is not null then
    insert into core.member_roles values (member.org_id, member.id, role.id, role.audience);
  end if;
  insert into demo.accounts values (account, person.id, member.org_id, member.id, member.party_id);
end
$$;

create or replace function demo.party(account text) returns uuid language sql
return (select party_id from demo.accounts where name = account);

create or replace procedure demo.open_account(account_id uuid, password_hash text, proof text) language sql as $$
  insert into core.passwords values (account_id, password_hash)
    on conflict (user_id) do update set hash = excluded.hash;
  select core.open_session(account_id, proof, '30 days');
$$;

create or replace procedure demo.add_sync_key(org uuid, proof text) language sql as $$
  with key as (
    insert into core.api_keys (org_id, name, permissions)
    values (org, 'Demo integration', core.permissions_of_audience('sync')) returning org_id, id)
  insert into core.credentials (hash, key_org_id, key_id) select fence.hash_proof(proof), org_id, id from key;
$$;

create or replace procedure demo.renew_sync_key(proof text) language plpgsql as $$
declare
  org uuid := (select org_id from demo.accounts where name = 'admin');
begin
  delete from core.api_keys where member_id is null and name = 'Demo integration';
  call demo.add_sync_key(org, proof);
end
$$;

-- The name of the account's reporting login, which gets this password. Null if it has no org.
create or replace function demo.reporting_login(account text, verifier text) returns text language plpgsql as $$
declare
  member core.members := (select m from core.members m join demo.accounts a on a.member_id = m.id
    where a.name = account and m.status = 'active');
  login uuid := (select id from core.reporting_logins where member_id = member.id order by id limit 1);
begin
  if login is not null then
    return (core.change_reporting_password(member.org_id, login, verifier)).username;
  elsif member.id is not null then
    -- The demo's own logins take none of the room that the org has for others.
    insert into core.org_limits as l
    select member.org_id, name, standard + 10 from core.limit_values where name = 'reporting_connections'
    on conflict (org_id, name) do update set most = l.most + 10;
    return (core.add_reporting_login(member.org_id, member.id, 'Demo', verifier, 10, null)).username;
  end if;
  return null;
end
$$;

create or replace procedure demo.tidy_up() language sql as $$
  delete from fence.logins where name = session_user;
  revoke all on all routines in schema demo from public;
$$;
