-- API keys, which act as their member, and sync keys, which belong to the org.
call fence.declare_permission('keys.manage', 'See and revoke every key and reporting login, and create sync keys.');

call fence.protect('core.api_keys', administrative => true);
call fence.declare_personal('core.api_keys', 'member_id', '{name}');
call fence.declare_limit('api_keys', 'API keys and sync keys, until they are revoked.', 5000, 50);
call fence.meter('core.api_keys', 'api_keys');

create policy core on core.api_keys to rowfence_core using (true);
grant select, insert, delete on core.api_keys to rowfence_core;

create policy own_or_staff on core.api_keys as restrictive to rowfence_member
  using (org_id = (select fence.org_overseen()) or member_id = (select * from fence.my_member_id()));
create policy read_own on core.api_keys for select to rowfence_member
  using (member_id = (select * from fence.my_member_id()));
create policy read on core.api_keys for select to rowfence_member
  using (org_id = (select * from fence.my_org_with('keys.manage')));
grant select on core.api_keys to rowfence_member;

-- Both functions need a session. A key that could make keys would outlive its own expiry.

-- SECURITY DEFINER because no audience deletes keys: the ceiling applies to those of others.
create or replace function core.revoke_api_key(key uuid) returns void
language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
declare
  target core.api_keys;
begin
  perform fence.admit('user');
  select * into target from core.api_keys
  where id = key and (member_id = fence.member_id() or org_id = fence.org_with('keys.manage'));
  if not found then
    perform fence.fail_unseen();
  elsif core.outranks_caller(target.org_id, target.member_id) then
    perform fence.fail(403, 'outranked', 'This key''s member outranks you.');
  end if;
  delete from core.api_keys where id = key;
end
$$;
comment on function core.revoke_api_key is 'Revoke a key of your own, or with keys.manage any key.';
grant execute on function core.revoke_api_key to rowfence_member_write;

set local role rowfence_core;

-- It issues a credential, so it is the auth login's, and SECURITY DEFINER.
-- Owner: rowfence_core.
create or replace function core.create_api_key(
  inout name text, inout kind text default 'member', inout permissions text[] default null,
  inout expires_at timestamptz default null, out id uuid, out token text)
language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
declare
  caller record := fence.caller();
begin
  perform fence.admit('user'), fence.check_length('name', name, 200);
  if caller.member_id is null then
    perform core.explain_missing_org(caller.session_id);
    perform fence.fail(403, 'not_a_member', 'Only a member of the org may create a key.');
  elsif kind not in ('member', 'sync') then
    perform fence.fail(400, 'invalid_value', 'kind must be one of member, sync.', 'kind');
  elsif expires_at <= now() then
    perform fence.fail(400, 'invalid_value', 'expiresAt must be in the future.', 'expires_at');
  elsif kind = 'sync' then
    perform fence.admit('staff', '{keys.manage}');
    permissions := core.givable_permissions(caller.org_id, 'sync',
      coalesce(permissions, core.permissions_of_audience('sync')));
    -- Such a key can give any role but the owner's, so its maker must be able to as well.
    if 'members.sync' = any (permissions) then
      perform core.givable_permissions(caller.org_id, 'staff', core.permissions_of_audience('staff'));
    end if;
  elsif permissions is not null then
    permissions := core.givable_permissions(caller.org_id, caller.audience, permissions);
  end if;

  token := format('rf_%s_%s', case kind when 'sync' then 'sync' else 'key' end,
                  replace(gen_random_uuid()::text || gen_random_uuid(), '-', ''));
  id := fence.new_id();
  insert into core.api_keys (org_id, id, member_id, name, permissions, expires_at)
  values (caller.org_id, id, case kind when 'member' then caller.member_id end, name, permissions, expires_at);
  -- A pass needs these locks. As at core.open_session, the auth login does not wait for them.
  perform from core.orgs o, core.users u where (o.id, u.id, kind) = (caller.org_id, caller.user_id, 'member')
  for no key update skip locked;
  insert into core.credentials (hash, key_org_id, key_id, issuer_id, has_passes)
  values (fence.hash_proof(encode(sha256(convert_to(token, 'UTF8')), 'hex')), caller.org_id, id, caller.user_id, found);
end
$$;
comment on function core.create_api_key is
  'Create a key. Its token is shown once. The kind is member, or with keys.manage sync.';
grant execute on function core.create_api_key to rowfence_auth;

-- The member who made the caller's key, for a module's record of what it did. Null if that is not known.
-- SECURITY DEFINER because no module reads credentials.
-- Owner: rowfence_core.
create or replace function fence.key_maker(out id uuid, out name text)
language sql stable security definer set search_path = pg_catalog, pg_temp as $$
  select m.id, m.name from fence.caller() k
  join core.credentials c on (c.key_org_id, c.key_id) = (k.org_id, k.key_id)
  join core.members m on (m.org_id, m.user_id) = (k.org_id, c.issuer_id) order by m.id desc;
$$;
grant execute on function fence.key_maker to rowfence_owner;

set local role rowfence_owner;

call fence.expose('core.api_keys', 'member', '/api-keys');
call fence.narrow('/api-keys', 'member_id', 'select fence.member_id()',
                  unless => $$fence.org_overseen() = fence.org_with('keys.manage')$$);
call fence.expose_function('core.create_api_key', 'member', 'POST', '/api-keys', creates => true,
  issues_credential => true);
call fence.expose_function('core.revoke_api_key', 'member', 'DELETE', '/api-keys/{id}');

comment on table core.api_keys is 'A long-lived token of a member, or of the org''s integration.';
comment on column core.api_keys.permissions is
  'The most that the key may do. Null stands for all that its member holds.';
comment on constraint api_keys_name_given on core.api_keys is 'name must not be blank.';
