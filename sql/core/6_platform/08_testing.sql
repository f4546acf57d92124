-- Acting as a member in a test's transaction. Nothing here has rights of its own: each becomes rowfence_core, which
-- only the migrating login can. Every audience may call them, so that a test can go from one member to the next.

create or replace function fence.refuse_test_commit() returns trigger language plpgsql as $$
begin
  raise 'a transaction that acts as a member for a test cannot commit. Put it between BEGIN and ROLLBACK, and give '
    'SET CONSTRAINTS names in place of ALL';
end
$$;
create constraint trigger refuse_commit after insert on fence.test_transactions initially deferred
  for each row execute function fence.refuse_test_commit();

-- Lets the migrating login present a proof until the transaction ends, and leaves it as rowfence_core with no caller.
create or replace procedure fence.begin_test()
language plpgsql set search_path = pg_catalog, pg_temp as $$
begin
  if not pg_has_role(session_user, 'rowfence_core', 'member') then
    raise insufficient_privilege using message = 'only the migrating login can act as a member';
  end if;
  set local role rowfence_owner;
  set local fence.proof = '';
  insert into fence.test_transactions values (pg_current_xact_id(), session_user) on conflict do nothing;
  set local role rowfence_core;
end
$$;

create or replace function fence.add_test_org(slug text) returns uuid
language plpgsql set search_path = pg_catalog, pg_temp as $$
declare
  org uuid;
  role text := current_setting('role');
  proof text := current_setting('fence.proof', true);
begin
  call fence.begin_test();
  insert into core.orgs (name, slug) values (slug, slug) returning id into org;
  perform core.seed_roles(org), set_config('fence.proof', proof, true), set_config('role', role, true);
  return org;
end
$$;

-- Gives the member's id. Null permissions stand for all of the audience's. A party is made unless one is named.
create or replace function fence.add_test_member(email text, org text, audience text default 'staff',
  permissions text[] default null, party_id uuid default null) returns uuid
language plpgsql set search_path = pg_catalog, pg_temp as $$
#variable_conflict use_variable
declare
  own_org uuid;
  member uuid;
  role text := current_setting('role');
  proof text := current_setting('fence.proof', true);
begin
  call fence.begin_test();
  own_org := fence.org_named(org);
  if own_org is null then
    raise 'there is no org %', org;
  elsif not exists (select from fence.audiences a where a.name = audience and kind in ('staff', 'party')) then
    raise 'there is no audience % that has members', audience;
  elsif not permissions <@ core.permissions_of_audience(audience) then
    raise 'not all of % are permissions of the % audience', permissions, audience;
  end if;
  if audience <> 'staff' and party_id is null then
    party_id := fence.new_id();
    insert into core.parties (org_id, id, audience, name) values (own_org, party_id, audience, email);
  end if;
  email := core.fold_email(email);
  insert into core.users (email, name, email_verified_at) values (email, email, now()) on conflict do nothing;
  insert into core.members (org_id, user_id, audience, party_id, name, email, permissions)
  select own_org, u.id, audience, party_id, u.name, u.email,
    coalesce(permissions, core.permissions_of_audience(audience))
  from core.users u where u.email = email returning id into member;
  perform set_config('fence.proof', proof, true), set_config('role', role, true);
  return member;
end
$$;

-- From here on, the transaction's statements run as that member's would, under their audience's role.
create or replace procedure fence.act_as(email text, org text default null)
language plpgsql set search_path = pg_catalog, pg_temp as $$
declare
  proof text := gen_random_uuid();
  found_as record;
begin
  call fence.begin_test();
  select s.user_id, s.org_id, a.write_role, count(*) over () as choices into found_as
  from core.users u join core.standings s on s.user_id = u.id join fence.audiences a on a.name = s.audience
  where u.email = core.fold_email(act_as.email) and u.status = 'active' and coalesce(org, '') = any (org_names);
  if not found then
    raise '% is no active member of %', email, coalesce(org, 'any org');
  elsif found_as.choices > 1 then
    raise '% belongs to several orgs. Pass one as org', email;
  end if;
  perform core.open_session(found_as.user_id, proof, '1 day', has_passes => false, has_second_factor => true);
  perform set_config('fence.proof', proof, true), set_config('fence.org', found_as.org_id::text, true),
    set_config('role', found_as.write_role, true);
end
$$;

grant execute on routine fence.begin_test, fence.add_test_org, fence.add_test_member, fence.act_as to rowfence_any;
