-- What fence.narrow declares.
alter table fence.resources add narrowing jsonb;

-- Each ends in its list's order, so that a caller who sees a few of the org's rows reads only those.
drop index core.invites_by_party, core.api_keys_by_member, core.reporting_logins_by_member;
create index invites_by_party on core.invites (org_id, party_id, id);
create index api_keys_by_member on core.api_keys (org_id, member_id, id);
create index reporting_logins_by_member on core.reporting_logins (org_id, member_id, id);
create index roles_by_audience on core.roles (org_id, audience, name);
