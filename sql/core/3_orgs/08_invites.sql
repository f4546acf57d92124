-- Invites. No audience writes the table, so the ceiling is checked on each path: create, edit,
-- resend and accept.
call fence.declare_permission('members.invite', 'Invite people, and see and revoke invites.', '{party}');

call fence.protect('core.invites', administrative => true, label_column => 'email');
call fence.declare_personal('core.invites', 'email', '{email}', deletes_row => true);
call fence.declare_limit('mails_per_day', 'Invites mailed in the last 24 hours.', 20000, 200, '24 hours',
  per_owner => true);

create policy core on core.invites to rowfence_core using (true);
grant select, insert, update on core.invites to rowfence_core;

create policy own_party on core.invites as restrictive to rowfence_member
  using (org_id = (select fence.org_overseen()) or party_id = (select * from fence.my_party_id()));
create policy read on core.invites for select to rowfence_member
  using (org_id = (select * from fence.my_org_with('members.invite')));
grant select on core.invites to rowfence_member;

set local role rowfence_core;

-- Queues an invite's mail, and revokes its earlier links. SECURITY DEFINER because the outbox is global.
-- Owner: rowfence_core.
create or replace function core.mail_invite(org uuid, invite uuid, sends boolean) returns void
language plpgsql security definer set search_path = pg_catalog, pg_temp set enable_seqscan = off as $$
begin
  delete from core.outbox where (invite_org_id, invite_id) = (org, invite);
  delete from core.link_tokens where (invite_org_id, invite_id) = (org, invite);
  if sends then
    -- A sync has no user, and counts all of its mail at once.
    perform fence.spend('mails_per_day'),
      core.require_allowance('invites by ' || fence.user_id(), 1000, '1 day', 'invites a day by one user'),
      core.require_allowance(concat_ws(' ', 'invites from', org, 'to', email), 20, '1 day',
        'invites a day to one address')
    from core.invites where (org_id, id) = (org, invite) and fence.user_id() is not null;
    insert into core.outbox (kind, invite_org_id, invite_id) values ('invite', org, invite);
  end if;
end
$$;
grant execute on function core.mail_invite to rowfence_owner;

-- So that the inviter hears of a full org, and not the invitee. SECURITY DEFINER because it reads the counts.
-- Owner: rowfence_core.
create or replace function core.require_room_for_member() returns void
language sql security definer set search_path = pg_catalog, pg_temp as $$
  select core.require_room(fence.org_administered(), 'members', 1);
$$;
grant execute on function core.require_room_for_member to rowfence_owner;

-- Whether the inviter could still send this invite today. A sync's invite has no inviter, and gives no role.
-- Owner: rowfence_core.
create or replace function core.is_inviter_in_standing(invite core.invites) returns boolean
language plpgsql stable as $$
declare
  inviter core.members;
  given record := core.rank_of_roles(invite.org_id, invite.role_ids);
begin
  if invite.member_id is not null
     or exists (select from core.users where id = invite.invited_by and status = 'active' and is_super_admin) then
    return true;
  end if;
  select m.* into inviter from core.members m join core.users u on u.id = m.user_id and u.status = 'active'
  where (m.org_id, m.user_id, m.status) = (invite.org_id, invite.invited_by, 'active')
    and (m.audience = 'staff' or m.party_id = invite.party_id);
  return (given.permissions || '{members.invite}') <@ core.permissions_of_member(invite.org_id, inviter.id)
    and (not given.is_owner or core.is_owner(invite.org_id, inviter.id));
end
$$;

-- The stored status, unless that is pending and the invite cannot be accepted now.
-- Owner: rowfence_core.
create or replace function core.invite_state(invite core.invites) returns text
language sql stable as $$
  select case when invite.status <> 'pending' then invite.status when invite.expires_at <= now() then 'expired'
              when core.is_inviter_in_standing(invite) then 'pending' else 'blocked' end;
$$;

-- The same, for an invite that the caller may see. SECURITY DEFINER because they may not see its sender.
-- Owner: rowfence_core.
create or replace function core.state_of_invite(org uuid, invite uuid) returns text
language sql stable security definer set search_path = pg_catalog, pg_temp as $$
  select core.invite_state(i) from core.invites i
  where (org_id, id) = (org, invite) and org = fence.org_with('members.invite')
    and (org = fence.org_overseen() or party_id = fence.party_id());
$$;
grant execute on function core.state_of_invite to rowfence_member, rowfence_owner;

-- Owner: rowfence_core.
create or replace function core.open_invite(proof text) returns core.invites
language plpgsql as $$
declare
  link core.link_tokens := core.find_link('invite', proof);
  invite core.invites;
begin
  select i.* into invite from core.invites i join core.orgs o on o.id = i.org_id and o.status = 'active'
  where (i.org_id, i.id) = (link.invite_org_id, link.invite_id) and i.status = 'pending' and i.expires_at > now()
  for update of i;
  if not found then
    perform core.fail_link();
  end if;
  return invite;
end
$$;

-- Owner: rowfence_core.
create or replace function core.admit_invited(invite core.invites, account core.users) returns core.members
language plpgsql as $$
declare
  member core.members;
begin
  perform core.lock_org(invite.org_id);
  select * into member from core.members where (org_id, user_id) = (invite.org_id, account.id);
  if member.status <> 'removed' then
    perform fence.fail(409, 'already_member', 'You are a member of this org already.');
  end if;
  -- Someone who comes back is a new member, and inherits nothing from the old one.
  update core.members set user_id = null where (org_id, id) = (member.org_id, member.id);

  if invite.member_id is not null then
    update core.members set user_id = account.id
    where (org_id, id) = (invite.org_id, invite.member_id) and user_id is null returning * into strict member;
  else
    perform fence.fail(403, 'above_ceiling',
      'Whoever sent this invite may no longer give what it holds. Ask for a new one.')
    where not core.is_inviter_in_standing(invite);
    perform core.fail_mirrored() from core.members
    where (org_id, email) = (invite.org_id, invite.email) and external_id is not null;
    insert into core.members (org_id, user_id, audience, party_id, name, email)
    values (invite.org_id, account.id, invite.audience, invite.party_id, account.name, account.email)
    returning * into member;
    insert into core.member_roles
    select org_id, member.id, id, audience from core.roles where org_id = invite.org_id and id = any (invite.role_ids);
  end if;

  update core.invites set status = 'accepted' where (org_id, id) = (invite.org_id, invite.id);
  perform core.mail_invite(invite.org_id, invite.id, sends => false);
  return member;
end
$$;

-- These two redeem a credential before there is a member: the auth login's, and SECURITY DEFINER.

-- Owner: rowfence_core.
create or replace function core.preview_invite(proof text) returns json
language sql security definer set search_path = pg_catalog, pg_temp as $$
  select json_build_object('orgName', o.name, 'orgSlug', o.slug, 'email', i.email, 'audience', i.audience, 'expiresAt',
    i.expires_at)
  from core.open_invite(proof) i join core.orgs o on o.id = i.org_id;
$$;

-- With a session, the invite must be for its user. Without one it makes the account and signs it in. The link
-- proves the mailbox, so it also takes an unconfirmed account from whoever made that, as a reset would.
-- Owner: rowfence_core.
create or replace function core.accept_invite(
  proof text, name text, password_hash text, session_proof text, lifetime interval,
  out org_id uuid, out member_id uuid, out is_new_account boolean)
language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
#variable_conflict use_column
declare
  invite core.invites := core.open_invite(proof);
  account core.users;
  member core.members;
begin
  perform core.lock_org(invite.org_id);
  select * into account from core.users u where u.email = invite.email for no key update;
  is_new_account := fence.user_id() is null;
  if not is_new_account and account.id is distinct from fence.account_id() or fence.user_id() <> account.id then
    perform fence.fail(403, 'wrong_email', 'This invite is for another email. Sign in with that one.');
  elsif is_new_account and account.id is not null
        and (account.email_verified_at is not null or account.has_second_factor or password_hash is null) then
    perform fence.fail(401, 'sign_in_required', 'The invited email has an account. Sign in to accept.');
  elsif is_new_account then
    if password_hash is null then
      perform fence.fail(400, 'required', 'password is required for a new account.', 'password');
    end if;
    if account.id is null then
      account.id := core.create_user(invite.email, name, password_hash);
    else
      perform fence.check_length('name', name, 200), core.evict_holder(account.id), core.lift_lockout(invite.email);
      insert into core.passwords values (account.id, password_hash);
      update core.users set name = coalesce(substring($2 from '\S(?:.*\S)?'), name) where id = account.id;
    end if;
    perform core.sign_user_in(account.id, session_proof, lifetime, challenge => null);
    perform set_config('fence.proof', session_proof, true);
  end if;
  perform core.mark_confirmed(account.id);
  select * into strict account from core.users where id = fence.user_id();

  member := core.admit_invited(invite, account);
  org_id := member.org_id;
  member_id := member.id;
end
$$;
grant execute on function core.preview_invite, core.accept_invite to rowfence_auth;

set local role rowfence_owner;

-- The rest are SECURITY DEFINER because no audience writes invites.

create or replace function core.invite(
  email text, audience text default null, party_id uuid default null, role_ids uuid[] default '{}')
returns uuid language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
declare
  org uuid := fence.org_administered();
  party core.parties;
  invite_id uuid;
begin
  perform fence.require('members.invite');
  perform core.lock_org(org);
  email := core.valid_email(email);
  -- A party's administrator invites to their own party, whatever they send.
  party_id := case when fence.org_overseen() = org then party_id else fence.party_id() end;
  select * into party from core.parties where id = party_id;
  perform fence.check_reference('party_id', found or party_id is null);
  audience := coalesce(audience, party.audience, 'staff');
  perform core.check_audience(audience);
  if party_id is null and audience <> 'staff' then
    perform fence.fail(400, 'required', format('partyId is required for the %s audience.', audience), 'party_id');
  elsif party.audience <> audience then
    perform fence.fail(case when fence.org_overseen() = org then 400 else 403 end, 'wrong_audience',
      format('audience must be %s for this party.', party.audience), 'audience');
  end if;
  role_ids := core.givable_roles(org, audience, role_ids);

  -- Only members whom the inviter can see, or the answer would tell who else is in the org.
  perform fence.fail(409, 'already_member', 'This email belongs to a member already.', 'email')
  from core.members m
  where m.email = invite.email and m.status <> 'removed' and org = fence.org_with_any('members.view', 'members.manage')
    and (org = fence.org_overseen() or m.party_id = invite.party_id);
  perform fence.fail(409, 'already_invited', 'This email has an invite already. Resend or revoke that one.', 'email')
  from core.invites i
  where i.email = invite.email and i.party_id is not distinct from invite.party_id
    and core.state_of_invite(i.org_id, i.id) = 'pending';

  perform core.require_room_for_member();
  insert into core.invites (email, audience, party_id, role_ids, invited_by)
  values (email, audience, party_id, role_ids, fence.user_id()) returning id into invite_id;
  perform core.mail_invite(org, invite_id, sends => true);
  return invite_id;
end
$$;
comment on function core.invite is 'Invite someone by mail.';

create or replace function core.invite_to_change(invite uuid) returns core.invites
language plpgsql as $$
declare
  target core.invites;
begin
  select * into target from core.invites
  where id = invite and (org_id = fence.org_overseen() or party_id = fence.party_id()) for update;
  if not found then
    perform fence.fail_unseen();
  end if;
  perform fence.require_state('invite', target.status, 'pending');
  perform core.givable_roles(target.org_id, target.audience,
    array(select id from core.roles where id = any (target.role_ids)));
  return target;
end
$$;

create or replace function core.set_invite_roles(invite uuid, role_ids uuid[]) returns void
language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
declare
  target core.invites;
  given uuid[];
begin
  perform fence.require('members.invite');
  target := core.invite_to_change(invite);
  perform core.fail_mirrored() where target.member_id is not null;
  given := core.givable_roles(target.org_id, target.audience, role_ids);
  update core.invites set role_ids = given, invited_by = fence.user_id() where id = invite;
end
$$;
comment on function core.set_invite_roles is 'Replace the roles of a pending invite.';

create or replace function core.resend_invite(invite uuid) returns void
language sql security definer set search_path = pg_catalog, pg_temp as $$
  select fence.require('members.invite');
  select core.invite_to_change(invite);
  update core.invites set expires_at = default, invited_by = fence.user_id() where id = invite;
  select core.mail_invite(fence.org_administered(), invite, sends => true);
$$;
comment on function core.resend_invite is 'Mail a new link, good for another 7 days. The old one stops working.';

create or replace function core.revoke_invite(invite uuid) returns void
language sql security definer set search_path = pg_catalog, pg_temp as $$
  select fence.require('members.invite');
  select core.invite_to_change(invite);
  update core.invites set status = 'revoked' where id = invite;
  select core.mail_invite(fence.org_administered(), invite, sends => false);
$$;
comment on function core.revoke_invite is 'Revoke a pending invite.';

grant execute on function core.invite, core.set_invite_roles, core.resend_invite, core.revoke_invite
  to rowfence_member_write;

create or replace view core.invite_list with (security_invoker) as
select org_id, id, email, audience, party_id, role_ids,
       case status when 'pending' then core.state_of_invite(org_id, id) else status end as status,
       invited_by, member_id, expires_at, created_at, updated_at
from core.invites;
grant select on core.invite_list to rowfence_member;

call fence.expose('core.invite_list', 'member', '/invites', base => 'core.invites');
call fence.narrow('/invites', 'party_id', 'select fence.party_id()', unless => $$fence.org_overseen() is not null$$);
call fence.expose_function('core.invite', 'member', 'POST', '/invites', answers_with => '/invites', creates => true);
call fence.expose_action('core.set_invite_roles', 'member', '/invites', 'roles', method => 'PUT');
call fence.expose_action('core.resend_invite', 'member', '/invites', 'resend');
call fence.expose_action('core.revoke_invite', 'member', '/invites', 'revoke');
call fence.expose_function('core.revoke_invite', 'member', 'DELETE', '/invites/{id}');

comment on table core.invites is 'An offer of membership, bound to one email.';
comment on view core.invite_list is 'An offer of membership, bound to one email.';
comment on column core.invite_list.status is
  'Its state. It is blocked while its sender may not give what it holds. Resending mends that, and expiry.';
comment on column core.invites.member_id is 'Set when accepting links an account to a mirrored member.';
