-- What `rowfence verify` holds the core's policies to, beyond the org and a party's own column.
call fence.claim('core.parties', 'party', 'its own party', 't.id = caller.party_id');
call fence.claim('core.member_roles', 'party', 'those of its own people',
  '(t.org_id, t.member_id) in (select org_id, id from core.members where party_id = caller.party_id)');
call fence.claim('core.roles', 'party', 'those of its own audience', 't.audience = caller.audience');
call fence.claim('core.teams', 'party', 'none', 'false');
call fence.claim('core.team_members', 'party', 'none', 'false');
call fence.claim('core.api_keys', 'party', 'the member''s own', 't.member_id = caller.member_id');
call fence.claim('core.reporting_logins', 'party', 'the member''s own', 't.member_id = caller.member_id');

call fence.claim('core.sessions', 'user', 'the user''s own', 't.user_id = caller.user_id');
call fence.claim('core.orgs', 'user', 'those that the user belongs to',
  't.id in (select org_id from core.members where user_id = caller.user_id and status = ''active'')');
call fence.claim('core.orgs', 'platform', 'all, for a super admin', 'caller.is_super_admin');
call fence.claim('core.waitlist', 'platform', 'all, for a super admin', 'caller.is_super_admin');
call fence.claim('core.users', 'platform', 'all, for a super admin', 'caller.is_super_admin');

call fence.claim('core.audit_log', 'platform', 'the platform''s own entries, for a super admin',
  'caller.is_super_admin and t.org_id = ''00000000-0000-0000-0000-000000000000''');
call fence.claim('core.audit_contents', 'platform', 'the platform''s own entries, for a super admin',
  'caller.is_super_admin and t.org_id = ''00000000-0000-0000-0000-000000000000''');
call fence.claim('core.audit_contents', 'staff', 'none about a kind of record that the reader has no permission for', $$
  not exists (
    select from fence.tables audited, fence.permissions_for(audited.relation::regclass, 'rowfence_staff', 'r') as needed
              where audited.entity = t.entity_type and needed <> '{}' and not needed && caller.permissions)$$);
call fence.claim('core.audit_log', 'owner', 'none', 'false');
call fence.claim('core.audit_contents', 'owner', 'none', 'false');
