-- For sort=-createdAt. A caller who sees a few of the org's rows has an index of their own.
-- The condition holds for every row. It keeps the index from any query but one by time, for which the engine repeats
-- it. Otherwise Postgres may take it to find one row by its id, and read all of a large org's entries.
create index members_by_time on core.members (org_id, created_at, id) where created_at >= '-infinity';
create index members_by_party_and_time on core.members (org_id, party_id, created_at, id)
  where created_at >= '-infinity';
create index invites_by_time on core.invites (org_id, created_at, id) where created_at >= '-infinity';
create index invites_by_party_and_time on core.invites (org_id, party_id, created_at, id)
  where created_at >= '-infinity';
create index api_keys_by_time on core.api_keys (org_id, created_at, id) where created_at >= '-infinity';
create index api_keys_by_member_and_time on core.api_keys (org_id, member_id, created_at, id)
  where created_at >= '-infinity';
create index reporting_logins_by_time on core.reporting_logins (org_id, created_at, id) where created_at >= '-infinity';
create index reporting_logins_by_member_and_time on core.reporting_logins (org_id, member_id, created_at, id)
  where created_at >= '-infinity';
create index roles_by_time on core.roles (org_id, created_at, id) where created_at >= '-infinity';
create index roles_by_audience_and_time on core.roles (org_id, audience, created_at, id)
  where created_at >= '-infinity';
create index parties_by_time on core.parties (org_id, created_at, id) where created_at >= '-infinity';
create index teams_by_time on core.teams (org_id, created_at, id) where created_at >= '-infinity';
create index users_by_time on core.users (created_at, id) where created_at >= '-infinity';
create index orgs_by_time on core.orgs (created_at, id) where created_at >= '-infinity';
create index waitlist_by_time on core.waitlist (created_at, id) where created_at >= '-infinity';

-- For the audit log's other filters.
create index audit_log_by_action on core.audit_log (org_id, action, id);
create index audit_log_by_type on core.audit_log (org_id, entity_type, id);
