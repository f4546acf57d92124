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

-- What a member reaches with no permission.
call fence.declare_open('core.orgs', 'member', 'their own org');
call fence.declare_open('core.permissions', 'member', 'the permissions that their audience may hold');
call fence.declare_open('core.parties', 'member', 'their own party', 't.id = caller.party_id');
call fence.declare_open('core.members', 'member', 'themself', 't.id = caller.member_id');
call fence.declare_open('core.member_roles', 'member', 'their own', 't.member_id = caller.member_id');
call fence.declare_open('core.api_keys', 'member', 'their own', 't.member_id = caller.member_id');
call fence.declare_open('core.reporting_logins', 'member', 'their own', 't.member_id = caller.member_id');
call fence.declare_open('core.teams', 'staff', 'those that they are in',
  't.id in (select team_id from core.team_members where (org_id, member_id) = (t.org_id, caller.member_id))');
call fence.declare_open('core.teams', 'staff', 'those that they manage', $$
  t.id in (select team_id from core.team_members
           where (org_id, member_id) = (t.org_id, caller.member_id) and is_manager)
$$, verbs => '{change}');
call fence.declare_open('core.team_members', 'staff', 'those of the teams that they are in',
  't.team_id in (select team_id from core.team_members where (org_id, member_id) = (t.org_id, caller.member_id))');
call fence.declare_open_function('core.show_records', 'Any member of a team decides for their own records.');
call fence.declare_open_function('core.leave_org', 'Any member may leave.');
call fence.declare_open_function('core.revoke_api_key', 'Any member may revoke their own.');
call fence.declare_open_function('core.revoke_reporting_login', 'Any member may revoke their own.');

-- What a function tells of rows that its caller cannot read.
call fence.declare_revealed('core.own_team_ids', 'core.team_members', 'The caller''s own teams.');
call fence.declare_revealed('core.team_candidates', 'core.members', 'A manager picks from the org''s staff.');
call fence.declare_revealed('core.people_in_teams', 'core.members', 'The names of the teams'' members.');
call fence.declare_revealed('core.sole_records', 'core.team_members', 'Who else sees a record through a team.');
call fence.declare_revealed('core.own_limits', 'core.usage', 'The totals that count against the limits.');
call fence.declare_revealed('core.own_limits', 'core.member_roles', 'The limits depend on who owns the org.');

call fence.declare_arguments('core.set_org_limit', $$select 'members' as name, '100' as value$$);
call fence.declare_arguments('core.set_platform_limit', $$select 'members' as name, '100' as value$$);
